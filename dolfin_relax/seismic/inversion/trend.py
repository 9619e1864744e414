"""A scan of how the velocity grows with depth, which is what a poor start most often gets wrong."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.optimize.result import Result
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.data.editing import has_denser_sources, swapped
from dolfin_relax.seismic.inversion.stages import wavelength
from dolfin_relax.seismic.modelling.band import Band
from dolfin_relax.seismic.modelling.waves import Waves
from dolfin_relax.strategy.offsets import offset_levels
from dolfin_relax.strategy.run import Descent

_TOPS, _DEEPS = (0.0, 0.09, -0.09, 0.18), 0.06 * np.arange(-5, 8)
TRENDS = sorted(
    ((t, d) for t in _TOPS for d in _DEEPS if -0.37 < d - t < 0.45), key=lambda x: np.hypot(*x)
)
"""Changes of the velocity's logarithm, at the top of the free part and where diving waves turn."""
_REACH = 0.2
"""That depth, as a rough share of the longest offset."""
_CLEAR_GAIN = 0.95
"""A trend must lower the misfit to this share, or the start is about right as it is."""
_SHOTS = 12
_WINDOW = 2.0
"""In wavelengths along the spread."""
_STEEPER = 0.05
"""Near ties go to the steeper trend, for false minima are mostly too slow at depth."""
_DECAY = 0.1
"""The weight of how amplitudes fall with offset, without which too gentle a trend can win."""


def few_shots(case: Case) -> Case:
    """The case with enough of its shots to judge a model."""
    survey = case.survey
    order = np.lexsort(survey.sources.T[::-1])
    order = order[survey.mask.any(axis=0)[order]]
    shots = np.unique(order[((np.arange(_SHOTS) + 0.5) * order.size / _SHOTS).astype(int)])
    return case.subset(shots, np.arange(len(survey.mask)))


def scanned_case(case: Case) -> Case:
    """With a few shots; by reciprocity, those at the receivers if only the sources are dense."""
    survey, slowest = case.survey, float(case.model.values.min())
    if has_denser_sources(survey, survey.mask, slowest):
        case = replace(case, survey=swapped(survey), appraisal=None)
    return few_shots(case)


class TrendScan(Descent):
    """The best of ``velocity`` plus a linear function of the depth below the fixed part.

    Least squares has many basins among these, and tends to prefer a model that sends no energy to
    the far receivers. So observed and predicted data are each levelled by offset, and every window
    along the spread gets a complex factor of its own: what counts is how waves cross the window.
    """

    def __init__(self, case: Case, band: Band, velocity: NDArray) -> None:
        self._case, self._band, self._velocity, self.unknowns = case, band, velocity, band.unknowns
        survey, free = case.survey, ~case.fixed
        depth = np.cumsum(free, axis=0) * case.model.spacing[0]
        self._depth = depth / min(_REACH * survey.longest_offset, 0.6 * depth.max())
        slope, self._top = np.polyfit(
            self._depth[free], velocity[free], 1, w=np.exp(-self._depth[free])
        )
        self._deep = self._top + slope
        self._length = wavelength(case, band.frequencies[0])
        x = (survey.positions[..., 0] - survey.sources[:, 0]) / (_WINDOW * self._length)
        self._windows = np.exp(-((x - np.arange(x.min(), x.max() + 1)[:, None, None]) ** 2) / 2)
        self._windows /= self._windows.sum(axis=0)

    def _model(self, top: float, deep: float) -> NDArray[np.float64]:
        top, deep = self._top * np.expm1(top), self._deep * np.expm1(deep)
        # Beyond the diving waves nothing speaks for a velocity that falls with depth.
        below = max(deep - top, min(0.5 * (self._top - self._deep), 0)) * (self._depth - 1).clip(
            min=0
        )
        changed = np.clip(
            self._velocity + top + (deep - top) * self._depth.clip(max=1) + below,
            *self._case.bounds,
        )
        return np.where(self._case.fixed, self._velocity, changed)

    def _misfit(self, velocity: NDArray) -> float:
        def unexplained(waves: Waves) -> float:
            waves.set_velocity(velocity)
            case, found = self._case, waves.problem.simulate()
            traces = case.traces(waves.frequency, waves.elements.node_spacing)
            used, both = traces.weights > 0, (traces.data, found)
            levels = [offset_levels(x, case.survey.offsets, used, self._length) for x in both]
            d, p = (used * x / level for x, level in zip(both, levels, strict=True))
            cross, power = (np.einsum("wrs,rs->ws", self._windows, p.conj() * x) for x in (d, p))
            explained = np.sum(abs(cross) ** 2 / power.real.clip(min=1e-30)) / np.vdot(d, d).real
            return 1 - explained + _DECAY * np.log(levels[0] / levels[1])[used].std()

        trust = [self._case.trust(frequency)[0] for frequency in self._band.frequencies]
        return float(np.average(self._band.collect(unexplained), weights=trust))

    def run(self, begun: Result | None, budget: int, callback: Callable[[Result], bool]) -> Result:
        result = begun
        for trend in TRENDS[begun.evaluations if begun else 0 :]:
            if result and result.evaluations >= budget:
                return replace(result, reason="evaluations")
            value = self._misfit(trial := self._model(*trend))
            value *= 1 - _STEEPER * (trend[1] - trend[0])
            if result and value >= min(result.value, _CLEAR_GAIN * result.values[0]):
                trial, value = result.x, result.value
            values = (*result.values, value) if result else (value,)
            result = Result(trial, np.zeros(1), values, len(values))
            if callback(result):
                return replace(result, reason="callback")
        assert result is not None
        return replace(result, reason="iterations")

    def residuals(self, model: NDArray) -> tuple[float, float]:
        residual = float(np.sqrt(self._misfit(model)))
        return residual, residual
