"""Running stages, one after another, within a budget and with checkpoints."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from mpi4py import MPI

from dolfin_relax.errors import InputError, StoppedError
from dolfin_relax.optimize.result import Result
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.checkpoint import Journal
from dolfin_relax.seismic.inversion.descent import descend, first_model
from dolfin_relax.seismic.inversion.draft import stage_case
from dolfin_relax.seismic.inversion.misfit import Misfit, Term
from dolfin_relax.seismic.inversion.stage_result import StageResult
from dolfin_relax.seismic.inversion.stages import Stage

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """Where a run stands, after the start or an iteration of a stage.

    Attributes:
        number: Of the stage, from 1.
        evaluations: In all stages so far.
        fraction: An estimate of the share of the whole run's work that is done.
    """

    number: int
    stage: Stage
    result: Result
    evaluations: int
    fraction: float


Observer: TypeAlias = Callable[[Progress], bool]
"""Called on every rank. If it returns true on any, the run writes a checkpoint and stops."""


class Run:
    """Runs the stages that a strategy asks for, or takes their results from the journal."""

    def __init__(self, case: Case, comm: MPI.Comm, observe: Observer, journal: Journal) -> None:
        self.case, self.comm, self.finished = case, comm, list[StageResult]()
        self._observe, self._journal, self._expected_work = observe, journal, 1.0
        self._limit = case.settings.inversion.max_evaluations or 10**9

    @property
    def spent(self) -> int:
        """The evaluations so far."""
        return sum(done.evaluations for done in self.finished)

    @property
    def budget(self) -> int:
        """The evaluations that remain."""
        return self._limit - self.spent

    def expect(self, stages: list[Stage]) -> None:
        """Name the stages still to come, for the estimate of progress."""
        self._expected_work = sum(s.work for s in [o.stage for o in self.finished] + stages)

    def stage(self, stage: Stage, after: StageResult | None) -> StageResult:
        """Minimise a stage's misfit, from an earlier one or from the start. Collective."""
        earlier, index = self._journal.earlier, len(self.finished)
        if index < len(earlier.finished):
            done = earlier.finished[index]
            if (str(done.stage), done.after) != (str(stage), after.number if after else 0):
                raise InputError(f"stage {index + 1} of the checkpoint is not this case's")
        else:
            done = self._minimise(
                stage, after, earlier.running if index == len(earlier.finished) else None
            )
        self.finished.append(done)
        return done

    def _minimise(
        self, stage: Stage, after: StageResult | None, begun: Result | None
    ) -> StageResult:
        began, number, journal = time.perf_counter(), len(self.finished) + 1, self._journal
        case = stage_case(self.case, stage)
        velocity = first_model(case, stage, after.velocity if after else case.model.values)
        behind = sum(done.stage.work for done in self.finished)

        def report(result: Result) -> bool:
            journal.offer(self.finished, result)
            evaluations = self.spent + result.evaluations
            work = behind + stage.work * result.iterations / stage.iterations
            fraction = min(1, max(work / self._expected_work, evaluations / self._limit))
            stop = self._observe(Progress(number, stage, result, evaluations, fraction))
            return any(self.comm.allgather(stop))

        with Misfit(case, stage, velocity, self.comm) as misfit:
            unknowns = max(misfit.collect(velocity, _factorise))
            origin = f"stage {after.number}" if after else "the start"
            logger.info(
                "stage %d, from %s: %s; %s unknowns", number, origin, stage, f"{unknowns:,}"
            )
            result = descend(case, stage, misfit, velocity, begun, self.budget, report)
            residual = misfit.residual(result.x)
        found = result.x, result.values, residual, result.evaluations, result.reason
        seconds = time.perf_counter() - began
        done = StageResult(number, after.number if after else 0, stage, *found, unknowns, seconds)
        if result.reason in ("callback", "evaluations"):  # A later run may carry on with it.
            journal.save(self.finished, result)
        else:
            journal.save([*self.finished, done], None)
        if result.reason == "callback":
            raise StoppedError(
                f"interrupted in stage {number}, after {self.spent + result.evaluations} "
                "evaluations. The checkpoint is written: continue with --resume"
            )
        return done


def _factorise(term: Term) -> int:
    """MUMPS analyses the first matrix that it sees, so a resumed stage must show it the same."""
    term.waves.problem.update()
    return term.waves.problem.fields.dofs.total
