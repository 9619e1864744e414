"""How to spread a job over the ranks."""

from dataclasses import dataclass

from mpi4py import MPI

from dolfin_relax.errors import InputError
from dolfin_relax.memory import memory_per_rank
from dolfin_relax.parallel import split_once
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.modelling.resources import GIB, Job, Split

_WIDTHS = 64, 32, 16, 8, 4
"""Of a batch of sources."""


@dataclass(frozen=True)
class Layout:
    """A split with this rank's place in it.

    Attributes:
        memory: The estimate for each rank, in bytes.
    """

    split: Split
    team: int
    mesh_comm: MPI.Comm
    group_comm: MPI.Comm
    memory: float

    def __str__(self) -> str:
        return "{} over frequencies × {} over sources × {} over the mesh".format(*self.split)


def choose_layout(case: Case, job: Job, comm: MPI.Comm) -> Layout:
    """The fastest split that fits in memory. Collective."""
    chosen, given = case.settings.parallel.mesh_ranks, case.settings.parallel.memory
    if chosen and comm.size % chosen:
        raise InputError(f"parallel.mesh_ranks = {chosen} does not divide the {comm.size} ranks")
    available = given * GIB if given else memory_per_rank(comm)
    splits = [
        Split(teams, comm.size // mesh_ranks // teams, mesh_ranks, widest)
        for mesh_ranks in ([chosen] if chosen else _divisors(comm.size))
        for teams in _divisors(comm.size // mesh_ranks)
        for widest in _WIDTHS
        if teams <= len(job.sizes)
    ]
    fitting = [split for split in splits if job.memory(split) <= available]
    if not fitting:
        needed = min(map(job.memory, splits))
        raise InputError(
            f"this job has {job.unknowns:,} unknowns and needs about {needed / GIB:,.1f} GiB on "
            f"each of {comm.size} rank(s), but each has {available / GIB:,.1f} GiB. Use more "
            "nodes, lower data.frequencies or mesh.points_per_wavelength, check model.spacing and "
            "the lowest velocity, or state the GiB for each rank in parallel.memory"
        )
    split = min(fitting, key=job.evaluation)
    team_comm, across = split_once(comm, split.teams)
    return Layout(split, across.rank, *split_once(team_comm, split.groups), job.memory(split))


def _divisors(count: int) -> list[int]:
    return [part for part in range(1, count + 1) if count % part == 0]
