"""The stages of a user's own wave problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from dolfin_relax.optimize.minimize import minimize
from dolfin_relax.optimize.result import Result
from dolfin_relax.pde.problem import Problem
from dolfin_relax.relaxation.functional import Functional, Sum
from dolfin_relax.relaxation.metrics import (
    ConventionalMetric,
    FocusedMetric,
    Metric,
    VariableMetric,
)
from dolfin_relax.relaxation.objective import Objective
from dolfin_relax.strategy.run import Descent
from dolfin_relax.strategy.stage import Plan, Stage, StageResult, less_noise, until_levelled_off

_GOOD_ENOUGH = 0.08, 0.15


@dataclass(frozen=True)
class Wave:
    """A problem with its data. Its frequency is the inverse of its wavelength.

    Attributes:
        weights: Of each pair, such that the weighted data have the norm 1.
        noise: The share of the weighted data's power that is noise, as far as it is known.
    """

    problem: Problem
    data: NDArray
    weights: NDArray[np.float64]
    frequency: float
    noise: float


def make_plan(waves: Sequence[Wave], metric: str) -> Plan:
    """Lengths are in wavelengths. A named ``metric`` is used in every stage of the same plan."""
    frequencies = sorted({wave.frequency for wave in waves})
    has_centres = all(wave.problem.sources.positions is not None for wave in waves)

    def stage(
        name: str, at: Sequence[float], smoothing: float, count: int, focus: float = 0.4
    ) -> Stage:
        name = "variable" if name == "focused" and not has_centres else name
        chosen = name if metric == "auto" else metric
        return Stage(
            tuple(at), chosen, (smoothing / at[0],), count, 0.01, focus / at[0], levelled=True
        )

    lowest, trial = frequencies[:1], stage("conventional", frequencies[:2], 0.25, 15)
    openings: list[tuple[Stage, ...]] = [(trial,)]
    for focus in (0.4, 0.2, 1.3) if has_centres and metric in ("auto", "focused") else (1.0,):
        narrowing = (stage("focused", lowest, length, 15, focus) for length in (2.0, 0.5))
        openings.append((*narrowing, trial))
    # Small, strong scatterers need sharp updates and only a little relaxation.
    openings.append((replace(stage("variable", lowest, 0.05, 60), relative_rho=0.1), trial))
    pairs = [frequencies[i : i + 2] for i in range(1, len(frequencies) - 2)]
    across = np.unique(np.linspace(0, len(frequencies) - 1, 3).round().astype(int))
    last = [frequencies[i] for i in across]
    sweep = [stage("conventional", pair, 0.15, max(6, min(15, 60 // len(pairs)))) for pair in pairs]
    sweep.append(stage("conventional", last, 0.15 * last[0] / last[-1], 40))
    return Plan(tuple(openings), (), tuple(sweep), _GOOD_ENOUGH)


@dataclass(frozen=True)
class WaveTask:
    """Prepares stages for ``waves``, whose coefficient starts at ``start``. Collective.

    Attributes:
        options: For :func:`minimize`.
    """

    waves: Sequence[Wave]
    start: NDArray[np.float64]
    plan: Plan
    inner_product: Callable[[Problem], ufl.Form]
    estimate_strengths: bool
    regulariser: Any
    options: dict[str, Any]

    def __call__(self, stage: Stage, lineage: list[StageResult]) -> Descent:
        self.waves[0].problem.parameters.set(lineage[-1].model if lineage else self.start)
        return _Minimisation(self, stage)

    def objective(self, wave: Wave, stage: Stage | None = None) -> Objective:
        """In the metric of ``stage``, or else the conventional one."""
        metric: Metric = ConventionalMetric()
        if stage and stage.is_relaxed:
            R, rho = self.inner_product(wave.problem), stage.relative_rho
            metric = VariableMetric(R, relative_rho=rho)
            if stage.metric == "focused":
                metric = FocusedMetric(R, width=stage.focus_width, relative_rho=rho)
        estimates = self.estimate_strengths
        return Objective(
            wave.problem, wave.data, metric, weights=wave.weights, estimate_strengths=estimates
        )


def relative_residual(
    waves: Sequence[Wave], objectives: Sequence[Objective]
) -> tuple[float, float]:
    """Its root mean square over ``waves`` at the current coefficient; and that less the noise."""
    pairs = zip(waves, objectives, strict=True)
    squares = [
        np.linalg.norm(wave.weights * objective.residual()) ** 2 for wave, objective in pairs
    ]
    residual = float(np.sqrt(np.mean(squares)))
    return residual, less_noise(residual, float(np.mean([wave.noise for wave in waves])))


class _Minimisation(Descent):
    def __init__(self, task: WaveTask, stage: Stage) -> None:
        self._task, self._stage = task, stage
        self._waves = [wave for wave in task.waves if wave.frequency in stage.frequencies]
        self._objectives = [task.objective(wave, stage) for wave in self._waves]
        self.unknowns = max(wave.problem.fields.dofs.total for wave in self._waves)

    def run(self, begun: Result | None, budget: int, callback: Callable[[Result], bool]) -> Result:
        task, stage, is_sweep = self._task, self._stage, self._stage in self._task.plan.sweep
        misfit: Functional = Sum([(2 / len(self._waves), term) for term in self._objectives])
        noise = np.mean([wave.noise for wave in self._waves]) * (not stage.is_relaxed)
        if task.regulariser is not None:
            if stage.is_relaxed and (relaxed := misfit.value()) > 0:
                # Relaxing shrinks the misfit, and must not hand the problem to the regulariser.
                plain = relative_residual(self._waves, self._objectives)[0] ** 2
                misfit = (plain / relaxed) * misfit
            misfit = misfit + task.regulariser

        def descend(stop: Callable[[Result], bool]) -> Result:
            smoother = misfit.smoother(stage.smoothing[0])
            limits: dict[str, Any] = {"max_iterations": stage.iterations, "max_evaluations": budget}
            return minimize(
                misfit, begun, preconditioner=smoother, callback=stop, **limits | task.options
            )

        return (
            until_levelled_off(descend, callback, lambda x: float(noise))
            if is_sweep
            else descend(callback)
        )

    def residuals(self, model: NDArray) -> tuple[float, float]:
        self._objectives[0].x = model
        return relative_residual(self._waves, self._objectives)
