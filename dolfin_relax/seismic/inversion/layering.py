"""What sedimentary rock is usually like, as a factor on the misfit of a default stage.

A cycle-skipped model delays the waves by a period, mostly in a false slow zone below faster rock.
Real velocities mostly rise with depth, and change slowly along the line.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.stages import LineStage, reach

_SMOOTH_REVERSAL, _SMOOTH_LATERAL = 0.01, 0.02
"""Slopes below these cost their square, and not their size."""


class Layered:
    """``misfit · exp(reversals · mean |(∂z log v)₋| + lateral · mean |∂x log(v / v₀)|)``.

    Slopes are per wavelength, and a reversal counts only beyond the start's own. As a factor, it
    has the same say in any metric and at any size of the misfit, and cannot stop a perfect fit.
    """

    def __init__(
        self, case: Case, stage: LineStage, misfit: Callable[[NDArray], tuple[float, NDArray]]
    ) -> None:
        self._misfit, self._weights = misfit, (stage.reversals, stage.lateral)
        free, self._start = ~case.fixed, np.log(case.model.values)
        pairs = free[1:] & free[:-1], free[:, 1:] & free[:, :-1]
        self._scales = [
            both * reach(case) / h for both, h in zip(pairs, case.model.spacing, strict=True)
        ]
        self._counts = [int(both.sum()) or 1 for both in pairs]
        self._allowed = np.diff(self._start, axis=0).clip(max=0), np.diff(self._start, axis=1)

    def __call__(self, velocity: NDArray) -> tuple[float, NDArray[np.float64]]:
        value, derivative = self._misfit(velocity)
        exponent, slope = 0.0, np.zeros_like(velocity)
        for axis, size, flux in self._terms(velocity):
            exponent += size
            slope -= np.diff(flux, axis=axis, prepend=0, append=0)
        factor = np.exp(exponent)
        return factor * value, factor * (derivative + value * slope / velocity)

    def factor(self, velocity: NDArray) -> float:
        """That on the misfit."""
        return float(np.exp(sum(size for _, size, _ in self._terms(velocity))))

    def _terms(self, velocity: NDArray) -> Iterator[tuple[int, float, NDArray]]:
        """For each axis: its part of the exponent, and the derivative in each difference."""
        logarithm = np.log(velocity)
        for axis, ε in enumerate((_SMOOTH_REVERSAL, _SMOOTH_LATERAL)):
            if weight := self._weights[axis] / self._counts[axis]:
                slope = (np.diff(logarithm, axis=axis) - self._allowed[axis]) * self._scales[axis]
                slope = slope if axis else slope.clip(max=0)
                root = np.sqrt(slope * slope + ε * ε)
                yield axis, weight * (root - ε).sum(), weight * slope / root * self._scales[axis]
