"""One stage of an inversion, what it leaves behind, and a plan of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.optimize.result import Result

Stop = Callable[[Result], bool]

_SLOW = 0.92
"""Five steps that leave this share of the misfit gain little."""


@dataclass(frozen=True)
class Stage:
    """One minimisation, with nothing left open.

    Attributes:
        frequencies: Those that are fitted together.
        metric: ``"conventional"``, ``"variable"``, ``"focused"`` or ``"data-driven"``.
        smoothing: The lengths over which updates are smoothed: one, or one for each axis.
        iterations: The most steps.
        relative_rho: ``ρ`` as a fraction of the largest eigenvalue of ``G`` at the start.
        focus_width: The reach of the focused metric's auxiliary sources.
        draft: Whether it may trade some accuracy for time.
        levelled: Whether far receivers count as much as near ones, however weak their data.
        witness: A frequency that is left out of the fit, and on which its result is judged too.
    """

    frequencies: tuple[float, ...]
    metric: str
    smoothing: tuple[float, ...]
    iterations: int
    relative_rho: float
    focus_width: float
    draft: bool = False
    levelled: bool = False
    witness: float | None = None

    @property
    def is_relaxed(self) -> bool:
        """Whether it has auxiliary sources."""
        return self.metric in ("variable", "focused")

    @property
    def expected_evaluations(self) -> float:
        """If it takes all its steps: one at the start, and a few more for line searches."""
        return 1.15 * self.iterations + 1

    @property
    def work(self) -> float:
        """Its cost, in arbitrary units."""
        each = (2 if self.is_relaxed else 1) / (2 if self.draft else 1)
        return (self.iterations + 4) * each * sum(frequency**2 for frequency in self.frequencies)


@dataclass(frozen=True)
class StageResult:
    """What one stage did.

    Attributes:
        number: Its place in the run, from 1.
        after: The number of the stage whose model it started from; 0 for the start.
        model: The model that it ended with.
        values: Its misfit at the start and after each iteration.
        residual: The relative residual of that model, on the stage's own traces and mesh.
        unexplained: The same less the noise, where that is known. With a witness, the mean of
            that and the witness's: a cycle-skipped model may fit, but it does not predict.
        reason: Why it stopped, as in :class:`Result`.
        unknowns: Of its largest mesh.
    """

    number: int
    after: int
    stage: Stage
    model: NDArray[np.float64]
    values: tuple[float, ...]
    residual: float
    unexplained: float
    evaluations: int
    reason: str
    unknowns: int
    seconds: float


@dataclass(frozen=True)
class Plan:
    """Openings run from the start, one after another, until one fits; the sweep continues the best.

    Each opening, and the repair, ends with the same stage: the trial by which they are compared.

    Attributes:
        openings: The first is plain least squares.
        repair: Continues the best opening, while none fits and it helps.
        good_enough: Unexplained shares at which a trial ends the search: the first by itself,
            and the second if there is more evidence.
        history: How many stages ran under an earlier plan.
        origin: Which of those the first opening continues; 0 for the start.
    """

    openings: tuple[tuple[Stage, ...], ...]
    repair: tuple[Stage, ...]
    sweep: tuple[Stage, ...]
    good_enough: tuple[float, float] = (0.0, 0.0)
    history: int = 0
    origin: int = 0

    @property
    def stages(self) -> list[Stage]:
        """Every one that may run but the repair, in order."""
        return [stage for stages in (*self.openings, self.sweep) for stage in stages]


def until_levelled_off(
    descend: Callable[[Stop], Result],
    callback: Stop,
    noise: Callable[[NDArray], float],
    patience: float = 0,
) -> Result:
    """Call ``descend`` with a callback that also stops it where further steps would do harm.

    They would fit noise once the misfit is what the ``noise`` alone would leave at that model, and
    errors of the modelling once they gain little; but the first ``patience`` steps may be slow.
    """
    was_stopped = False

    def stop(result: Result) -> bool:
        nonlocal was_stopped
        was_stopped, left = callback(result), np.subtract(result.values[-6:], noise(result.x))
        is_slow = result.iterations >= max(5, patience) and left[-1] > _SLOW * left[0]
        return was_stopped or left[-1] <= 0 or is_slow

    result = descend(stop)
    is_level = result.reason == "callback" and not was_stopped
    return replace(result, reason="levelled off") if is_level else result


def less_noise(residual: float, noise: float) -> float:
    """A relative residual without the noise, which is a share of the data's power."""
    return float(np.sqrt(max(residual**2 - noise, 0.1 * residual**2) / max(1 - noise, 0.1)))
