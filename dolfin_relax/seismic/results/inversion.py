"""An inversion from start to finish."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.checkpoint import open_journal
from dolfin_relax.seismic.inversion.task import LineTask
from dolfin_relax.seismic.results.diagnosis import Diagnosis, diagnose
from dolfin_relax.seismic.results.fit import DataFit, fit_data, warn_of_conventions
from dolfin_relax.seismic.results.illumination import illuminate
from dolfin_relax.strategy.journal import Journal
from dolfin_relax.strategy.run import Observer, Run
from dolfin_relax.strategy.search import search
from dolfin_relax.strategy.stage import StageResult


@dataclass(frozen=True)
class InversionResult:
    """A finished inversion, the same on every rank.

    Attributes:
        finished: Every stage that was run.
        kept: Those that led to the result, in order.
        case: The case with the quality factor that the data chose, if they were to.
        validated: The model before a last stage took in the shots that were held out; ``None``
            if none were. ``validated_fit`` is its fit, or else that of the result.
        illumination: How strongly the data feel each sample, as a share of the most.
    """

    finished: list[StageResult]
    kept: list[StageResult]
    start_fit: DataFit
    fit: DataFit
    diagnosis: Diagnosis
    seconds: float
    case: Case
    validated: NDArray[np.float64] | None
    validated_fit: DataFit
    illumination: NDArray[np.float64]

    @property
    def velocity(self) -> NDArray[np.float64]:
        """The result, in m/s on the grid of the start."""
        return self.kept[-1].model

    @property
    def least_illumination(self) -> float:
        """That above which the data constrain the model."""
        return self.diagnosis.least_illumination

    @property
    def constrained(self) -> NDArray[np.bool_]:
        """True where they do."""
        return self.illumination > self.least_illumination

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
            run = Run(task, journal, case.settings.inversion.max_evaluations, observe)
            kept = search(run)
            case = task.case_after(kept[-1].stage, kept[:-1])
        velocity, holding = kept[-1].model, [done for done in kept if done.stage.holds_out]
        validated = holding[-1].model if holding and case.held_out.any() else None
        models = [case.model.values, velocity, velocity if validated is None else validated]
        start_fit, fit, validated_fit = fit_data(case, models, comm)
        lit = illuminate(case, velocity, comm)
        diagnosis = diagnose(case, velocity, validated_fit, validated is not None, lit)
    fits = start_fit, fit, diagnosis, journal.seconds
    return InversionResult(run.finished, kept, *fits, case, validated, validated_fit, lit)
