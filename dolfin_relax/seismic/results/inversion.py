"""An inversion from start to finish."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.checkpoint import open_journal
from dolfin_relax.seismic.inversion.descent import LineTask
from dolfin_relax.seismic.results.diagnosis import Diagnosis, diagnose
from dolfin_relax.seismic.results.fit import DataFit, fit_data, warn_of_conventions
from dolfin_relax.strategy.follow import follow
from dolfin_relax.strategy.journal import Journal
from dolfin_relax.strategy.run import Observer, Run
from dolfin_relax.strategy.stage import StageResult


@dataclass(frozen=True)
class InversionResult:
    """A finished inversion, the same on every rank.

    Attributes:
        finished: Every stage that was run.
        kept: Those that led to the result, in order.
    """

    finished: list[StageResult]
    kept: list[StageResult]
    start_fit: DataFit
    fit: DataFit
    diagnosis: Diagnosis
    seconds: float

    @property
    def velocity(self) -> NDArray[np.float64]:
        """The result, in m/s on the grid of the start."""
        return self.kept[-1].model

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
    journal = journal or open_journal(None, case, comm)
    with single_threaded():
        warn_of_conventions(case, comm)
        with LineTask(case, comm) as task:
            run = Run(task, journal, comm, case.settings.inversion.max_evaluations, observe)
            kept = follow(run)
        start_fit, fit = fit_data(case, [case.model.values, kept[-1].model], comm)
        diagnosis = diagnose(case, kept[-1].model, fit)
    return InversionResult(run.finished, kept, start_fit, fit, diagnosis, journal.seconds)
