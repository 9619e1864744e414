"""Whether a result still looks cycle-skipped, judged without the truth.

A whole skipped cycle is back in phase, so phases cannot show it. What gives it away is that the
model explains the long offsets only roughly, or needs velocities as low as it may have.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.data.editing import noise_powers
from dolfin_relax.seismic.results.fit import DataFit
from dolfin_relax.strategy.verdict import FINDINGS

_BANDS = 12
_LIMITS = 0.22, 0.3
_LOWEST = 3
"""Frequencies that are judged. Higher ones mostly show how much detail is still missing."""
_MOST_ON_BOUND = 0.005
_MOST_NOISE = 0.4
"""The share of the data's power beyond which taking it out of the residual is guesswork."""
_MOST_OUTLYING = 0.1
"""The share of the data's power that a few traces may leave unexplained."""


@dataclass(frozen=True)
class Diagnosis:
    """What speaks for or against a result.

    Attributes:
        verdict: ``"fits"``, ``"doubtful"``, ``"cycle-skipped"`` or ``"cannot-tell"``.
        message: The verdict and its reason, for the user.
        score: The median of ``by_offset``.
        limits: The scores above which a result is doubtful, and cycle-skipped.
        on_bound: The share of the free samples that were driven down to the lowest velocity.
        offsets: The mean of each band of offsets, in metres.
        by_offset: In each band, the relative residual less the noise.
        noise: The noise's share of the data's power, at a typical offset.
        outliers: The share of the data's power in the residuals of a few wild traces.
        frequencies: Those that were judged: the lowest at which noise does not hide the answer.
    """

    verdict: str
    message: str
    score: float
    limits: tuple[float, float]
    on_bound: float
    offsets: list[float]
    by_offset: list[float]
    noise: float
    outliers: float
    frequencies: list[float]


def diagnose(case: Case, velocity: NDArray, fit: DataFit) -> Diagnosis:
    """Judge a model by its fit."""
    offsets, (d, e, n) = powers_by_offset(case, fit)
    usable = np.median(n / d, axis=1) < _MOST_NOISE
    judged = usable if usable.any() else ~usable
    judged = judged & (np.cumsum(judged) <= _LOWEST)
    d, e, n = (np.sum(x[judged] / d[judged], axis=0) for x in (d, e, n))
    by_offset = np.sqrt(np.maximum(e - n, 0) / np.maximum(d - n, 0.1 * d))
    score, noise, outliers = float(np.median(by_offset)), float(np.median(n / d)), _outliers(fit)

    on_bound = case.sunk(velocity)
    verdict = list(FINDINGS)[max(int(np.searchsorted(_LIMITS, score)), on_bound > _MOST_ON_BOUND)]
    reason = f"at a typical offset, {score:.0%} of the data is unexplained"
    if on_bound > _MOST_ON_BOUND:
        reason += f", and {on_bound:.1%} of the model has sunk to its lower bound"
    if outliers > _MOST_OUTLYING:
        verdict = "cannot-tell"
        reason = f"a few traces that no model fits hold {outliers:.0%} of the data's power"
        reason += "; see data.edit and data.exclude"
    elif not usable.any():
        verdict, reason = "cannot-tell", f"{noise:.0%} of the data's power is noise"
    elif verdict == "fits" and judged.sum() == 1:
        reason += ". A wrong model can fit a single frequency that well too"
    return Diagnosis(
        *(verdict, f"{FINDINGS[verdict]}: {reason}.", score, _LIMITS, on_bound),
        *(offsets.tolist(), by_offset.tolist(), noise, outliers),
        case.survey.frequencies[judged].tolist(),
    )


def powers_by_offset(case: Case, fit: DataFit) -> tuple[NDArray, NDArray]:
    """Bands of offset with as many traces each: their means, and powers in them.

    Returns:
        The offsets; and those of the data, the residual and the noise, each of shape
        ``(num_frequencies, num_bands)``.
    """
    survey, used = case.survey, (fit.weights > 0).all(axis=0) & fit.observed.any(axis=0)
    used = used if used.any() else (fit.weights > 0).any(axis=0)
    E, offsets = fit.observed - fit.predicted, survey.offsets[used]
    edges = np.quantile(offsets, np.arange(1, _BANDS) / _BANDS)
    band = np.unique(np.searchsorted(edges, offsets), return_inverse=True)[1]
    # What waves cannot have caused is noise. The residual shows it best, for it has few waves.
    recorded = replace(survey, data=E * fit.levels[:, None], mask=used)
    power = noise_powers(recorded, float(case.model.values.min()))
    if survey.is_reciprocal and (both := used & used.T).any():
        # Nor can waves make a pair differ from its reverse. That shows on a sparse line too.
        gains = 1 / np.where(fit.strengths != 0, fit.strengths, 1)[:, None]
        unit, spread = recorded.data * gains, abs(gains) ** 2 + abs(gains.mT) ** 2
        unlike = (abs(unit - unit.mT) ** 2 / spread)[:, both]
        power = np.fmin(power, np.median(unlike, axis=1) / np.log(2))
    power = np.where(np.isnan(power), list(map(case.noise, survey.frequencies)), power)
    noise = np.broadcast_to(power[:, None, None] / fit.levels[:, None] ** 2, E.shape)
    powers = [
        [np.bincount(band, row[used]) for row in x]
        for x in (abs(fit.observed) ** 2, abs(E) ** 2, noise)
    ]
    return np.bincount(band, offsets) / np.bincount(band), np.maximum(powers, np.finfo(float).tiny)


def _outliers(fit: DataFit) -> float:
    used = (fit.weights > 0).any(axis=0)
    d, e, p = (
        (abs(x[:, used]) ** 2 / np.square(abs(fit.observed)).sum(axis=(1, 2))[:, None]).mean(axis=0)
        for x in (fit.observed, fit.observed - fit.predicted, fit.predicted)
    )
    return float(e[(e > 30 * np.median(e)) & (e > np.maximum(np.median(d), 2 * p))].sum())
