"""What a job will need, and how to spread it over the ranks."""

import functools
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import collective, split_ranks
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.modelling.cell_sizes import cell_edges

GIB = 2**30


@dataclass(frozen=True)
class Job:
    """The size of the work at some frequencies.

    Attributes:
        unknowns: At the highest frequency. For a mesh file, those of the mesh it stands in for.
        frequencies: How many are held at once.
        fields: Fields that every group keeps, at each frequency.
        samples: Of the model's grid.
    """

    unknowns: int
    frequencies: int
    fields: int
    samples: int

    @classmethod
    def of(
        cls, case: Case, velocity: NDArray, frequencies: Sequence[float], metric: str | None
    ) -> "Job":
        """The job of fitting ``frequencies`` in a metric, or for ``None`` of simulating each."""
        unknowns = cell_edges(case, velocity, max(frequencies), finer=metric is None).unknowns
        keeps = metric in ("variable", "focused") or (metric and case.survey.is_reciprocal)
        fields = len(case.survey.receivers) if keeps else 0
        return cls(unknowns, len(frequencies) if metric else 1, fields, velocity.size)

    def memory(self, mesh_ranks: int, teams: int = 1) -> float:
        """The peak, in bytes on each rank, if ``teams`` share out the frequencies."""
        local = self.unknowns / mesh_ranks
        factors = 60 * math.log2(self.unknowns) * local
        matrices = 1600 * local
        batch = min(GIB / 2, 7 * 64 * 16 * local)
        problem = factors + matrices + batch + 16 * self.fields * local
        return 0.2 * GIB + 50 * 8 * self.samples + self.frequencies / teams * problem


@dataclass(frozen=True)
class Layout:
    """``teams`` share out the frequencies; in each, groups share out the sources."""

    team: int
    teams: int
    mesh_comm: MPI.Comm
    group_comm: MPI.Comm

    def __str__(self) -> str:
        sizes = self.teams, self.group_comm.size, self.mesh_comm.size
        return "{} over frequencies × {} over sources × {} over the mesh".format(*sizes)


def choose_layout(case: Case, job: Job, comm: MPI.Comm) -> Layout:
    """Split the mesh only as far as memory requires, for that slows the solves. Collective."""
    chosen = case.settings.parallel.mesh_ranks
    if chosen and comm.size % chosen:
        raise InputError(f"parallel.mesh_ranks = {chosen} does not divide the {comm.size} ranks")
    given = case.settings.parallel.memory
    available = given * GIB if given else _memory_per_rank(comm.py2f())
    for mesh_ranks in [chosen] if chosen else range(1, comm.size + 1):
        if comm.size % mesh_ranks == 0:
            teams = math.gcd(comm.size // mesh_ranks, job.frequencies)
            if (needed := job.memory(mesh_ranks, teams)) <= available:
                return _layout(comm.py2f(), teams, mesh_ranks)
    raise InputError(
        f"this job has {job.unknowns:,} unknowns and needs about {needed / GIB:,.1f} GiB on each "
        f"of {comm.size} rank(s), but each has {available / GIB:,.1f} GiB. Use more nodes, lower "
        "data.frequencies or mesh.points_per_wavelength, check model.spacing and the lowest "
        "velocity, or state the GiB for each rank in parallel.memory"
    )


@functools.cache
def _layout(handle: int, teams: int, mesh_ranks: int) -> Layout:
    """Cached, because communicators are a scarce resource."""
    comm = MPI.Comm.f2py(handle)
    team_comm, across = split_ranks(comm, teams)
    return Layout(across.rank, teams, *split_ranks(team_comm, team_comm.size // mesh_ranks))


@functools.cache
def _memory_per_rank(handle: int) -> float:
    """The least share of a node's memory, or of its container's or batch job's limit."""
    comm = MPI.Comm.f2py(handle)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.size
    node.Free()
    with collective(comm):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]
    return comm.allreduce(0.9 * min(limits) / neighbours, MPI.MIN)


def _cgroup_limits() -> list[int]:
    root, limits = Path("/sys/fs/cgroup"), []
    files = [root / "memory" / "memory.limit_in_bytes"]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        files += [root / folder / "memory.max" for folder in (group, *group.parents)]
    for file in files:
        with suppress(OSError, ValueError):  # Absent, or "max".
            limits.append(int(file.read_text()))
    return limits
