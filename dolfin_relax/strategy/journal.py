"""The record of a run: its plan, the finished stages, and the state of the running one."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

from dolfin_relax.errors import InputError, SolverError
from dolfin_relax.optimize.checkpoint import Pace
from dolfin_relax.optimize.result import Result
from dolfin_relax.parallel import collective
from dolfin_relax.strategy.stage import Plan, StageResult


@dataclass(frozen=True)
class RunState:
    """How far a run came.

    Attributes:
        running: The state of the stage after the finished ones, if it has begun.
        seconds: Spent so far.
    """

    plan: Plan
    finished: tuple[StageResult, ...] = ()
    running: Result | None = None
    seconds: float = 0.0


class Journal:
    """Has the first rank ``write`` a run's state, from an ``earlier`` one on. Collective."""

    def __init__(
        self, earlier: RunState, comm: MPI.Comm, write: Callable[[RunState], None] | None = None
    ) -> None:
        self.earlier, self._comm, self._write = earlier, comm, write
        self._pace, self._began = Pace(comm), time.perf_counter()
        self._unwritten: RunState | None = None

    @property
    def seconds(self) -> float:
        """Spent in this run and in those that it continues."""
        return self.earlier.seconds + time.perf_counter() - self._began

    def offer(self, finished: Sequence[StageResult], running: Result) -> None:
        """Save an iteration if that is due, or else keep it for :meth:`flush`."""
        self._note(finished, running)
        if self._pace.is_due():
            self.save(finished, running)

    def save(self, finished: Sequence[StageResult], running: Result | None) -> None:
        """Replace the file, or leave it whole and fail."""
        self._note(finished, running)
        with self._pace.writing(), collective(self._comm):
            try:
                self.flush()
            except InputError as error:  # The input was good: it is the run that has failed.
                raise SolverError(f"{error}. Mend that, and continue with --resume") from None

    def flush(self) -> None:
        """Write the last iteration, unless the file has it. Local: for a signal handler too."""
        state, self._unwritten = self._unwritten, None
        if state is not None and self._write is not None and self._comm.rank == 0:
            self._write(state)

    def _note(self, finished: Sequence[StageResult], running: Result | None) -> None:
        self._unwritten = replace(
            self.earlier, finished=tuple(finished), running=running, seconds=self.seconds
        )
