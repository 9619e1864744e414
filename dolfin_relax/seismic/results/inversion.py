"""An inversion from start to finish."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.checkpoint import Journal
from dolfin_relax.seismic.inversion.draft import stage_case
from dolfin_relax.seismic.inversion.misfit import data_driven_gram
from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.inversion.run import Observer, Run
from dolfin_relax.seismic.inversion.stage_result import Outcome
from dolfin_relax.seismic.inversion.strategy import follow
from dolfin_relax.seismic.modelling.resources import Job, choose_layout
from dolfin_relax.seismic.results.fit import DataFit, fit_data, warn_of_conventions


@dataclass(frozen=True)
class Inverted:
    """A finished inversion, the same on every rank.

    Attributes:
        outcomes: Of every stage that was run.
        kept: Those that led to the result, in order.
    """

    outcomes: list[Outcome]
    kept: list[Outcome]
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
        return sum(outcome.evaluations for outcome in self.outcomes)


def invert(
    case: Case,
    comm: MPI.Comm,
    observe: Observer = lambda progress: False,
    journal: Journal | None = None,
) -> Inverted:
    """Invert a case that :func:`check_feasible` has passed, or carry on. Collective."""
    journal = journal or Journal(None, case, comm, resume=False)
    with single_threaded():
        start_fit = fit_data(case, case.model.values, comm)
        warn_of_conventions(case, start_fit)
        run = Run(case, comm, observe, journal)
        kept = [follow(run)]
        while kept[0].after:
            kept.insert(0, run.outcomes[kept[0].after - 1])
        fit = fit_data(case, kept[-1].velocity, comm)
    return Inverted(run.outcomes, kept, start_fit, fit, journal.seconds)


def check_feasible(case: Case, comm: MPI.Comm) -> None:
    """Refuse now, before any solve, what a later stage would. Collective."""
    for stage in make_plan(case).stages:
        job = Job.of(stage_case(case, stage), case.model.values, stage.frequencies, stage.metric)
        choose_layout(case, job, comm)
        for frequency in stage.frequencies if stage.metric == "data-driven" else ():
            data_driven_gram(case, frequency)
