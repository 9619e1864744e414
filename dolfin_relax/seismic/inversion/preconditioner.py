"""Smoothing and depth scaling of the updates."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dolfin_relax.seismic.case.case import Case


class GridSmoother:
    """``g ↦ zᵖ S Sᵀ zᵖ g``: L-BFGS then moves as it would in ``x``, for ``v = v₀ + zᵖ S x``.

    ``S`` is a Gaussian with the standard deviations ``widths`` (depth, lateral), in metres. The
    power of the depth ``z`` offsets the decay of the waves, and is zero where the model is fixed.
    A ``factor`` on the grid may go with it. Within a ``margin`` of either end of the line, in
    metres, all columns get the update of the innermost.
    """

    def __init__(
        self,
        case: Case,
        widths: tuple[float, ...],
        power: float,
        factor: NDArray | float = 1.0,
        margin: float = 0.0,
    ) -> None:
        grid = case.model
        depth = grid.z - grid.z[0] + grid.spacing[0] / 2
        self._scale = (depth / depth[-1])[:, None] ** power * factor * ~case.fixed
        self._spectrum = np.outer(*map(_gaussian, grid.values.shape, grid.spacing, widths))
        self._margin = min(int(margin / grid.spacing[1]), grid.x.size // 5)

    def __call__(self, derivative: NDArray) -> NDArray[np.float64]:
        n, folded = self._margin, derivative
        if n:
            folded = np.pad(derivative[:, n:-n], ((0, 0), (n, n)))
            folded[:, n] += derivative[:, :n].sum(axis=1)
            folded[:, -n - 1] += derivative[:, -n:].sum(axis=1)
        update = self._scale * fft.idctn(self._spectrum * fft.dctn(self._scale * folded))
        return np.pad(update[:, n:-n], ((0, 0), (n, n)), "edge") if n else update


def _gaussian(count: int, spacing: float, width: float) -> NDArray[np.float64]:
    """The eigenvalues of ``S Sᵀ``. Its edges reflect, so the cosine transform diagonalises it."""
    return np.exp(-((np.pi * np.arange(count) / (count * spacing) * width) ** 2))
