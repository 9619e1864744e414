"""The unit of length on the axes of a report."""

import numpy as np

from dolfin_relax.formats.models.grid import Grid

_LARGE = 2000.0
"""A section that is at least this many metres long or deep is drawn in kilometres."""


def length_unit(grid: Grid) -> tuple[float, str]:
    """The unit's length in metres, and its symbol."""
    return (1000.0, "km") if max(np.ptp(grid.x), np.ptp(grid.z)) >= _LARGE else (1.0, "m")
