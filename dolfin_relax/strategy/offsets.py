"""Weights by the distance from the source.

Near receivers record far more than distant ones, and fit almost any model. Left as they are, they
rule the misfit and hide a skipped cycle.
"""

import numpy as np
from numpy.typing import NDArray


def offset_levels(data: NDArray, offsets: NDArray, used: NDArray, length: float) -> NDArray:
    """For each trace, the usual size of the ``used`` data within about ``length`` of its offset."""
    band = (offsets[used] / length).astype(int)
    count = np.bincount(band)
    power, middle = (
        np.bincount(band, x)[count > 0] / count[count > 0]
        for x in (abs(data[used]) ** 2, offsets[used])
    )
    power = power.clip(min=1e-12 * power.max() + np.finfo(float).tiny)
    return np.exp(np.interp(offsets, middle, np.log(power) / 2))
