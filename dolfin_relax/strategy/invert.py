"""The whole strategy in one call, for any wave problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import single_threaded
from dolfin_relax.pde.problem import Problem
from dolfin_relax.relaxation.data import measurements
from dolfin_relax.strategy.follow import follow
from dolfin_relax.strategy.journal import Journal, RunState
from dolfin_relax.strategy.offsets import offset_levels
from dolfin_relax.strategy.run import Run
from dolfin_relax.strategy.stage import StageResult
from dolfin_relax.strategy.verdict import FINDINGS
from dolfin_relax.strategy.waves import Wave, WaveTask, make_plan, relative_residual

_LIMITS = 0.12, 0.2
_NEAR = 0.25
"""In wavelengths. So near a source, what a receiver reads depends on the mesh."""


@dataclass(frozen=True)
class StrategyResult:
    """What :func:`invert` did. ``x`` is distributed like the mesh; the rest is alike everywhere.

    Attributes:
        x: The answer, which the coefficient also holds.
        stages: Every stage that ran: its ``stage``, ``residual``, ``evaluations`` and ``model``.
        kept: The numbers, from 1, of those that led to the answer.
        residual: The relative residual of the answer over all problems, levelled by distance.
        verdict: ``"fits"``, ``"doubtful"`` or ``"cycle-skipped"``. Noise that was not stated
            looks like a poor fit.
        message: The verdict and its reason.
    """

    x: NDArray[np.float64]
    stages: list[StageResult]
    kept: list[int]
    residual: float
    verdict: str
    message: str

    @property
    def evaluations(self) -> int:
        """Of the value and the derivative, in all stages."""
        return sum(done.evaluations for done in self.stages)


def invert(
    problems: Sequence[Problem],
    data: Sequence[ArrayLike],
    *,
    wavelengths: Sequence[float],
    bounds: tuple[Any, Any] = (None, None),
    fixed: Any = False,
    inner_product: ufl.Form | Sequence[ufl.Form] | None = None,
    masks: Sequence[ArrayLike] | None = None,
    noise: float = 0.0,
    estimate_strengths: bool = False,
    regulariser: Any = None,
    metric: Literal["auto", "conventional", "variable", "focused"] = "auto",
    max_evaluations: int | None = None,
) -> StrategyResult:
    """Find the coefficient of wave problems from a start that may skip cycles. Collective.

    Least squares is tried first. Unless it fits, relaxed openings follow, each from the start, and
    the one that fits best is carried on from the longest waves to the shortest. Where the probes
    have positions, pairs within a quarter of a wavelength are left out, and the others are levelled
    by their distance.

    Args:
        problems: They share one coefficient, which holds the start and then the answer.
        data: For each problem, ``data[receiver, source]``.
        wavelengths: For each problem, in the mesh's unit of length.
        bounds: As in :func:`minimize`.
        fixed: Likewise.
        inner_product: For the relaxed metrics, or one for each problem. By default that of L².
        masks: For each problem, false where a pair was not measured.
        noise: Its root mean square as a share of the data's. The fit goes no further.
        estimate_strengths: As in :class:`Objective`.
        regulariser: Added to the square of the relative residual.
        metric: A named one is used in every stage.
        max_evaluations: Stop after this many. By default a run takes at most about 400.
    """
    if isinstance(problems, Problem):
        raise InputError("give lists of problems, data and wavelengths, even of one")
    masks = [None] * len(problems) if masks is None else masks  # type: ignore[list-item]
    forms = (
        inner_product if isinstance(inner_product, Sequence) else [inner_product] * len(problems)
    )
    lists = {"data": data, "wavelengths": wavelengths, "masks": masks, "inner_product": forms}
    _check(problems, lists, noise, metric, max_evaluations)
    waves = [_wave(*each, noise) for each in zip(problems, data, masks, wavelengths, strict=True)]
    given = dict(zip(map(id, problems), forms, strict=True))

    def form(problem: Problem) -> ufl.Form:
        return given[id(problem)] or ufl.inner(*problem.a.arguments()[::-1]) * ufl.dx

    parameters, plan = problems[0].parameters, make_plan(waves, metric)
    options = {"bounds": bounds, "fixed": fixed}
    task = WaveTask(waves, parameters.get(), plan, form, estimate_strengths, regulariser, options)
    journal, answer = Journal(RunState(plan), parameters.comm), task.start
    run = Run(task, journal, parameters.comm, max_evaluations, lambda progress: False)
    with single_threaded():
        try:
            kept = follow(run)
            answer = kept[-1].model
        finally:  # After a failure, the start is not lost.
            parameters.set(answer)
        residual, unexplained = relative_residual(waves, [task.objective(wave) for wave in waves])
    verdict = list(FINDINGS)[np.searchsorted(_LIMITS, unexplained)]
    message = f"{FINDINGS[verdict]}: {unexplained:.0%} of the data is unexplained."
    numbers = [done.number for done in kept]
    return StrategyResult(answer, run.finished, numbers, residual, verdict, message)


def _check(
    problems: Any, lists: dict[str, Any], noise: float, metric: str, limit: int | None
) -> None:
    if not (len(problems) and all(isinstance(problem, Problem) for problem in problems)):
        raise InputError("problems must be a list of Problems")
    for name, items in lists.items():
        if not hasattr(items, "__len__") or len(items) != len(problems):
            raise InputError(f"{name} must have an entry for each of the {len(problems)} problems")
    if len({tuple(map(id, problem.parameters.unknowns)) for problem in problems}) > 1:
        raise InputError("the problems must share their coefficient")
    if not all(0 < length < np.inf for length in lists["wavelengths"]):
        raise InputError(f"wavelengths must be positive and finite; got {lists['wavelengths']}")
    if not 0 <= noise < 1:
        raise InputError(f"noise must be at least 0 and below 1; got {noise}")
    if metric not in ("auto", "conventional", "variable", "focused"):
        raise InputError(f"metric must be auto, conventional, variable or focused; got {metric!r}")
    if limit is not None and limit < 1:
        raise InputError(f"max_evaluations must be positive; got {limit}")


def _wave(problem: Problem, data: ArrayLike, mask: Any, wavelength: float, noise: float) -> Wave:
    present = np.ones(problem.shape, bool) if problem.spread is None else problem.spread.present
    sources, receivers, offsets = problem.sources.positions, problem.receivers.positions, None
    if sources is not None and receivers is not None and len(receivers) == len(present):
        offsets = np.linalg.norm(receivers[:, None] - sources, axis=2)
        present = present & (offsets > _NEAR * wavelength)
        if not present.any():
            raise InputError(
                f"every receiver is within a quarter of the wavelength {wavelength:g} of every "
                "source: give wavelengths in the mesh's unit of length"
            )
    D, weights = measurements(data, mask, None, None, present)
    if not D.any():
        raise InputError("the data of a problem are all zero")
    used = weights > 0
    if offsets is not None:
        weights = weights / offset_levels(D, offsets, used, wavelength)
    weights /= np.linalg.norm(weights * D)
    share = noise**2 * np.mean(abs(D[used]) ** 2) * np.sum(weights**2)
    return Wave(problem, D, weights, 1 / wavelength, float(share))
