"""An inversion from start to finish."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.checkpoint import Journal
from dolfin_relax.seismic.inversion.run import Observer, Run
from dolfin_relax.seismic.inversion.stage_result import StageResult
from dolfin_relax.seismic.inversion.strategy import follow
from dolfin_relax.seismic.results.fit import DataFit, fit_data, warn_of_conventions


@dataclass(frozen=True)
class InversionResult:
    """A finished inversion, the same on every rank.

    Attributes:
        finished: Of every stage that was run.
        kept: Those that led to the result, in order.
    """

    finished: list[StageResult]
    kept: list[StageResult]
    start_fit: DataFit
    fit: DataFit
    seconds: float

    @property
    def velocity(self) -> NDArray[np.float64]:
        """The result, in m/s on the grid of the start."""
        return self.kept[-1].velocity

    @property
    def evaluations(self) -> int:
        """Of the value and the gradient, in all stages."""
        return sum(done.evaluations for done in self.finished)


def invert(
    case: Case,
    comm: MPI.Comm,
    observe: Observer = lambda progress: False,
    journal: Journal | None = None,
) -> InversionResult:
    """Invert a case that :func:`check_feasible` has passed, or carry on. Collective."""
    journal = journal or Journal(None, case, comm, resume=False)
    with single_threaded():
        start_fit = fit_data(case, case.model.values, comm)
        warn_of_conventions(case, start_fit)
        run = Run(case, comm, observe, journal)
        kept = [follow(run)]
        while kept[0].after:
            kept.insert(0, run.finished[kept[0].after - 1])
        fit = fit_data(case, kept[-1].velocity, comm)
    return InversionResult(run.finished, kept, start_fit, fit, journal.seconds)
