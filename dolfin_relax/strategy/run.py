"""Running stages, one after another, within a budget and with checkpoints."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from mpi4py import MPI

from numpy.typing import NDArray

from dolfin_relax.errors import InputError, StoppedError
from dolfin_relax.optimize.result import Result
from dolfin_relax.strategy.journal import Journal
from dolfin_relax.strategy.stage import Stage, StageResult

logger = logging.getLogger(__name__)


class Descent(Protocol):
    """One stage of one inverse problem, ready to run. Its methods are collective.

    Attributes:
        unknowns: Of its largest mesh.
    """

    unknowns: int

    def run(self, begun: Result | None, budget: int, callback: Callable[[Result], bool]) -> Result:
        """Minimise, or carry on with what was ``begun``, within a budget of evaluations."""

    def residuals(self, model: NDArray) -> tuple[float, float]:
        """The relative residual, and the same less the noise."""


Task: TypeAlias = Callable[[Any, list[StageResult]], Descent]
"""Prepares a stage to continue a line of earlier ones, which for the start is empty."""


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
    """Runs the stages that a strategy asks for, or takes their results from the journal.

    Args:
        limit: Of the evaluations, if there is one.
    """

    def __init__(
        self, task: Task, journal: Journal, comm: MPI.Comm, limit: int | None, observe: Observer
    ) -> None:
        self.plan = journal.earlier.plan
        self.finished = list(journal.earlier.finished[: self.plan.history])
        self._task, self._journal, self._comm, self._observe = task, journal, comm, observe
        self._limit, self._expected_work = limit or 10**9, 1.0

    @property
    def spent(self) -> int:
        """The evaluations so far."""
        return sum(done.evaluations for done in self.finished)

    @property
    def budget(self) -> int:
        """The evaluations that remain."""
        return self._limit - self.spent

    def expect(self, stages: Sequence[Stage]) -> None:
        """Name the stages still to come, for the estimate of progress."""
        self._expected_work = sum(s.work for s in (*(o.stage for o in self.finished), *stages))

    def lineage(self, done: StageResult | None) -> list[StageResult]:
        """The stages that led to ``done``, and itself."""
        if done is None:
            return []
        return [*self.lineage(self.finished[done.after - 1] if done.after else None), done]

    def stage(self, stage: Stage, after: StageResult | None) -> StageResult:
        """Minimise a stage's misfit, from an earlier one or from the start. Collective."""
        earlier, index = self._journal.earlier, len(self.finished)
        if index < len(earlier.finished):
            done = earlier.finished[index]
            if (str(done.stage), done.after) != (str(stage), after.number if after else 0):
                raise InputError(f"stage {index + 1} of the checkpoint is not this case's")
        else:
            begun = earlier.running if index == len(earlier.finished) else None
            done = self._minimise(stage, after, begun)
        self.finished.append(done)
        return done

    def _minimise(
        self, stage: Stage, after: StageResult | None, begun: Result | None
    ) -> StageResult:
        began, number, journal = time.perf_counter(), len(self.finished) + 1, self._journal
        behind = sum(done.stage.work for done in self.finished)

        def report(result: Result) -> bool:
            journal.offer(self.finished, result)
            evaluations = self.spent + result.evaluations
            work = behind + stage.work * result.iterations / stage.iterations
            fraction = min(1, max(work / self._expected_work, evaluations / self._limit))
            stop = self._observe(Progress(number, stage, result, evaluations, fraction))
            return any(self._comm.allgather(stop))

        descent = self._task(stage, self.lineage(after))
        origin = f"stage {after.number}" if after else "the start"
        unknowns = f"{descent.unknowns:,}"
        logger.info("stage %d, from %s: %s; %s unknowns", number, origin, stage, unknowns)
        result = descent.run(begun, self.budget, report)
        residual, unexplained = descent.residuals(result.x)
        done = StageResult(
            number=number,
            after=after.number if after else 0,
            stage=stage,
            model=result.x,
            values=result.values,
            residual=residual,
            unexplained=unexplained,
            evaluations=result.evaluations,
            reason=result.reason,
            unknowns=descent.unknowns,
            seconds=time.perf_counter() - began,
        )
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
