"""What a job will need, and how to spread it over the ranks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.memory import memory_per_rank
from dolfin_relax.parallel import split_once
from dolfin_relax.pde.states.fields import batch_width, bytes_in_a_batch
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.modelling.cell_sizes import DEGREE, cell_edges
from dolfin_relax.seismic.modelling.redundancy import Solves, count_solves
from dolfin_relax.seismic.modelling.waves import has_own_receivers, is_exact

GIB = 2**30


@dataclass(frozen=True)
class Size:
    """The problem at one frequency. A mesh file counts as the mesh that it stands in for.

    Attributes:
        windows: The Gram matrices that are kept.
        is_exact: Whether it is in double precision.
        follows: Whether the density follows the velocity.
    """

    unknowns: int
    sources: int
    stations: int
    solves: Solves
    windows: int
    is_exact: bool
    follows: bool

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype("c16" if self.is_exact else "c8")

    def batch(self, mesh_ranks: int, widest: int | None) -> float | None:
        """The ``memory`` of a :class:`Problem` whose batches are no wider, unless it is small."""
        each = bytes_in_a_batch(self._dtype) * self.unknowns / mesh_ranks
        return None if widest is None else max(2**28, (widest + 0.5) * each)

    def memory(self, mesh_ranks: int, groups: int, widest: int | None) -> float:
        """What a rank holds, in bytes."""
        local, dtype = self.unknowns / mesh_ranks, self._dtype
        factors = (6.1 if mesh_ranks == 1 else 6.5) * dtype.itemsize * math.log2(self.unknowns)
        matrices = 2600 if self.follows else 1100
        most = -(-max(self.sources, self.stations) // groups)
        # On a split mesh, PETSc sorts the entries of a solution to send them home.
        each = bytes_in_a_batch(dtype) + 66 * (mesh_ranks > 1)
        batch = batch_width(local, most, dtype, self.batch(mesh_ranks, widest)) * each
        rank = self.solves.fields
        grams = 16 * (3 * self.windows + 4 * bool(self.windows)) * rank**2
        return local * (factors + matrices + batch + dtype.itemsize * rank) + grams


@dataclass(frozen=True)
class Job:
    """The problems that are held at once.

    Attributes:
        samples: Of the model's grid.
        survey: The bytes of the survey, and of the fits that are made of it.
        traces: Bytes for the traces of each problem.
    """

    sizes: tuple[Size, ...]
    samples: int
    survey: float
    traces: float

    @classmethod
    def of(
        cls,
        case: Case,
        velocity: NDArray,
        frequencies: Sequence[float],
        *,
        relaxed: bool = False,
        focus: float = np.inf,
        draft: bool = False,
        once: bool = False,
        finer: bool = False,
    ) -> "Job":
        """The job of a :class:`Band` with these options, or with ``finer`` of a simulation."""
        survey, sizes = case.survey, []
        for frequency in sorted(frequencies):
            edges = cell_edges(case, velocity, frequency, finer)
            stations, exact = len(survey.mask), finer or is_exact(case, edges.unknowns)
            if has_own_receivers(survey):
                x, z = survey.positions[survey.mask].T
                cells = np.unique(
                    np.searchsorted(edges.x, x) + edges.x.size * np.searchsorted(edges.z, z)
                )
                is_level = np.ptp(z) < 1e-3 and not survey.receiver_width
                stations = min(x.size, cells.size * (DEGREE + 1) * (1 if is_level else 3))
            solves = count_solves(case, frequency, stations, relaxed, draft, not (exact or once))
            length = np.ptp(survey.sources, axis=0) / focus
            windows = relaxed * int(np.prod(np.where(length > 0.05, 2 * length + 16, 1)))
            follows = case.settings.physics.density == "gardner" and not (draft or once or finer)
            size = edges.unknowns, len(survey.sources), stations, solves, windows, exact, follows
            sizes.append(Size(*size))
        pairs = survey.mask.size
        traces = 150 * pairs + 500 * has_own_receivers(survey) * int(survey.mask.sum())
        return cls(
            tuple(sizes), velocity.size, pairs * (150 * survey.frequencies.size + 600), traces
        )

    @property
    def unknowns(self) -> int:
        """At the highest frequency."""
        return self.sizes[-1].unknowns

    @property
    def shared(self) -> float:
        """The bytes that a rank holds besides the problems."""
        return 0.3 * GIB + 8 * 120 * self.samples + self.survey

    def memory(
        self, mesh_ranks: int, teams: int = 1, groups: int = 1, widest: int | None = None
    ) -> float:
        """The peak, in bytes on each rank, if ``teams`` share out the frequencies."""
        each = [size.memory(mesh_ranks, groups, widest) + self.traces for size in self.sizes]
        held = max(sum(share(each, team, teams)) for team in range(teams))
        return self.shared + held


def share(items: Sequence[float], team: int, teams: int) -> list[float]:
    """A team's items, dealt out to and fro, so that each team has cheap ones and dear ones."""
    turns = team, 2 * teams - 1 - team
    return [item for i, item in enumerate(items) if i % (2 * teams) in turns]


@dataclass(frozen=True)
class Layout:
    """``teams`` share out the frequencies; in each, groups share out the sources.

    Attributes:
        memory: The estimate for each rank, in bytes.
        widest: A limit on the sources in a batch, where memory is short.
    """

    team: int
    teams: int
    mesh_comm: MPI.Comm
    group_comm: MPI.Comm
    memory: float
    widest: int | None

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
            teams = math.gcd(comm.size // mesh_ranks, len(job.sizes))
            groups = comm.size // mesh_ranks // teams
            for widest in (None, 8, 4):
                if (needed := job.memory(mesh_ranks, teams, groups, widest)) <= available:
                    team_comm, across = split_once(comm, teams)
                    return Layout(
                        across.rank, teams, *split_once(team_comm, groups), needed, widest
                    )
    raise InputError(
        f"this job has {job.unknowns:,} unknowns and needs about {needed / GIB:,.1f} GiB on each "
        f"of {comm.size} rank(s), but each has {available / GIB:,.1f} GiB. Use more nodes, lower "
        "data.frequencies or mesh.points_per_wavelength, check model.spacing and the lowest "
        "velocity, or state the GiB for each rank in parallel.memory"
    )
