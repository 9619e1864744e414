"""Tikhonov and total-variation regularisation on the model's grid."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.stages import wavelength
from dolfin_relax.strategy.misfit import Misfit

_EPSILON = 0.01
"""Total variation treats a change of less than this share in a wavelength as smooth."""


class Regularised:
    """``misfit + tikhonov · mean ½ |∇(v − v₀)|² + total_variation · mean (√(|∇v|² + ε²) − ε)``.

    The slope ``∇`` has no unit: it is the change over the longest wavelength in the start's slowest
    part, as a share of the start's mean velocity. So one weight suits cases of any size.
    """

    def __init__(self, case: Case, misfit: Misfit) -> None:
        self._misfit, self._start = misfit, case.model.values
        self._settings = case.settings.inversion
        scale = wavelength(case, case.survey.frequencies[0]) / self._start.mean()
        self._factors = (scale / np.array(case.model.spacing))[:, None, None]

    def __call__(self, velocity: NDArray) -> tuple[float, NDArray[np.float64]]:
        value, derivative = self._misfit(velocity)
        for density, weight, slope in self._terms(velocity):
            value, derivative = value + density.mean(), derivative + self._transpose(weight * slope)
        return float(value), derivative

    def gauss_newton(self, velocity: NDArray, direction: NDArray) -> NDArray[np.float64]:
        """The misfit's product, plus the regularisers' with their weights held fixed."""
        product = self._misfit.gauss_newton(velocity, direction)
        for _, weight, _ in self._terms(velocity):
            product += self._transpose(weight * self._slope(direction))
        return product

    def _terms(self, velocity: NDArray) -> Iterator[tuple[NDArray, NDArray | float, NDArray]]:
        """For each regulariser ``φ(|slope|²)``: its density, the weight ``2 φ′``, and the slope."""
        if α := self._settings.tikhonov:
            slope = self._slope(velocity - self._start)
            yield α * np.square(slope).sum(axis=0) / 2, α, slope
        if β := self._settings.total_variation:
            slope = self._slope(velocity)
            root = np.sqrt(np.square(slope).sum(axis=0) + _EPSILON**2)
            yield β * (root - _EPSILON), β / root, slope

    def _slope(self, v: NDArray) -> NDArray:
        """Forward differences in depth and laterally; zero past the edges."""
        return self._factors * [np.diff(v, axis=0, append=v[-1:]), np.diff(v, append=v[:, -1:])]

    def _transpose(self, flux: NDArray) -> NDArray:
        """Of the slope, for a mean over the samples."""
        down, along = self._factors * flux / self._start.size
        return -np.diff(down, axis=0, prepend=0) - np.diff(along, prepend=0)
