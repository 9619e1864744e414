"""Whether a result still looks cycle-skipped, judged without the truth.

A whole skipped cycle is back in phase, so phases cannot show it. What gives it away is that the
model explains the long offsets only roughly, or needs velocities as low as it may have.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.results.fit import DataFit

_BANDS = 12
_LIMITS = 0.15, 0.2
_MOST_ON_BOUND = 0.02
_FINDINGS = {
    "fits": "The result does not look cycle-skipped",
    "doubtful": "The result may be cycle-skipped",
    "cycle-skipped": "The result looks cycle-skipped, unless it is unfinished or lacks physics",
}


@dataclass(frozen=True)
class Diagnosis:
    """What speaks for or against a result.

    Attributes:
        verdict: ``"fits"``, ``"doubtful"`` or ``"cycle-skipped"``.
        message: The verdict and its reason, for the user.
        score: The median of ``by_offset``.
        limits: The scores above which a result is doubtful, and cycle-skipped.
        on_bound: The share of the free samples that were driven down to the lowest velocity.
        offsets: The mean of each band of offsets, in metres.
        by_offset: In each band, the relative residual less the noise.
    """

    verdict: str
    message: str
    score: float
    limits: tuple[float, float]
    on_bound: float
    offsets: list[float]
    by_offset: list[float]


def diagnose(case: Case, velocity: NDArray, fit: DataFit) -> Diagnosis:
    """Judge a model by its fit."""
    offsets, _, by_offset = residual_by_offset(case.survey, fit)
    score, lowest = float(np.median(by_offset)), case.bounds[0]
    driven = (velocity < 1.001 * lowest) & (case.model.values > 1.1 * lowest)
    on_bound = float(driven[~case.fixed].mean())
    level = max(int(np.searchsorted(_LIMITS, score)), on_bound > _MOST_ON_BOUND)
    verdict = list(_FINDINGS)[level]
    message = f"{_FINDINGS[verdict]}: at a typical offset, {score:.0%} of the data is unexplained"
    if on_bound > _MOST_ON_BOUND:
        message += f", and {on_bound:.0%} of the model has sunk to its lower bound"
    if level and len(make_plan(case).stages[-1].frequencies) < case.survey.frequencies.size:
        message += ". Fitting the frequencies in turn also raises that share, in a sound result too"
    if not level and case.survey.frequencies.size == 1:
        message += ". A wrong model can fit a single frequency that well too"
    curve = offsets.tolist(), by_offset.tolist()
    return Diagnosis(verdict, f"{message}.", score, _LIMITS, on_bound, *curve)


def residual_by_offset(survey: Survey, fit: DataFit) -> tuple[NDArray, NDArray, NDArray]:
    """For bands of offset: their mean, ``‖E‖ / ‖D‖``, and the same less the noise."""
    used, E = (fit.weights > 0) & (fit.observed != 0), fit.observed - fit.predicted
    offsets = np.broadcast_to(survey.offsets, used.shape)[used]
    edges = np.histogram_bin_edges(offsets, _BANDS)
    band = np.unique(np.digitize(offsets, edges[1:-1]), return_inverse=True)[1]
    # Where the survey is so sparse that the waves look white too, nothing counts as noise.
    is_dense = _white_share(survey, fit.predicted) < 0.05
    noise = is_dense * _white_share(survey, E) * np.square(abs(E)).sum((1, 2))
    noise = np.broadcast_to((noise / used.sum((1, 2)))[:, None, None], used.shape)
    e, d, n = (np.bincount(band, x[used]) for x in (abs(E) ** 2, abs(fit.observed) ** 2, noise))
    less_noise = np.maximum(e - n, 0) / np.maximum(d - n, 0.1 * d)
    return np.bincount(band, offsets) / np.bincount(band), np.sqrt(e / d), np.sqrt(less_noise)


def _white_share(survey: Survey, data: NDArray) -> NDArray[np.float64]:
    """At each frequency, the share of the power that is uncorrelated from trace to trace.

    Waves leave the high wavenumbers of a dense survey empty. So the weakest quarter of the spectrum
    is noise, whose power is exponentially distributed.
    """
    rows, columns = (np.lexsort(line.T[::-1]) for line in (survey.receivers, survey.sources))
    taper = np.outer(*(np.hanning(count + 2)[1:-1] for count in data.shape[1:]))
    power = abs(np.fft.fft2(taper * data[:, rows][:, :, columns])) ** 2
    floor = np.quantile(power, 0.25, axis=(1, 2)) / -np.log(0.75)
    return np.minimum(floor / np.maximum(power.mean(axis=(1, 2)), np.finfo(float).tiny), 1)
