"""A model sampled on a regular grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Grid:
    """Samples of a quantity on a rectangle, with z pointing down.

    Attributes:
        values: Shape ``(depth, lateral)``; a velocity is in m/s.
        spacing: ``(dz, dx)`` in metres, in the order of the axes of ``values``.
        origin: The position ``(x, z)`` of ``values[0, 0]``, in metres.
    """

    values: NDArray[np.float64]
    spacing: tuple[float, float]
    origin: tuple[float, float] = (0.0, 0.0)

    @property
    def x(self) -> NDArray[np.float64]:
        """The lateral position of each column."""
        return self.origin[0] + self.spacing[1] * np.arange(self.values.shape[1], dtype=float)

    @property
    def z(self) -> NDArray[np.float64]:
        """The depth of each row."""
        return self.origin[1] + self.spacing[0] * np.arange(self.values.shape[0], dtype=float)
