"""What a job will need, and how to spread it over the ranks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.memory import memory_per_rank
from dolfin_relax.parallel import split_once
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
    available = given * GIB if given else memory_per_rank(comm)
    for mesh_ranks in [chosen] if chosen else range(1, comm.size + 1):
        if comm.size % mesh_ranks == 0:
            teams = math.gcd(comm.size // mesh_ranks, job.frequencies)
            if (needed := job.memory(mesh_ranks, teams)) <= available:
                return _layout(comm, teams, mesh_ranks)
    raise InputError(
        f"this job has {job.unknowns:,} unknowns and needs about {needed / GIB:,.1f} GiB on each "
        f"of {comm.size} rank(s), but each has {available / GIB:,.1f} GiB. Use more nodes, lower "
        "data.frequencies or mesh.points_per_wavelength, check model.spacing and the lowest "
        "velocity, or state the GiB for each rank in parallel.memory"
    )


def _layout(comm: MPI.Comm, teams: int, mesh_ranks: int) -> Layout:
    team_comm, across = split_once(comm, teams)
    return Layout(across.rank, teams, *split_once(team_comm, team_comm.size // mesh_ranks))
