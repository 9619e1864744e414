"""The cells of the rectangular mesh for one frequency."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.modelling.flattening import Flattening

DEGREE = 4
POINTS_PER_WAVELENGTH = 8.0
"""At the lowest velocity. On Marmousi it keeps the data within 1.5 %."""
_PML_CELLS = 4
"""Half as many again in the finer mesh of a simulation."""
_MOST_GROWTH = {"acoustic": 2, "sh": 4}
"""The greatest ratio of a cell's height to its width. Shear velocities grow steeply with depth."""
_FEWEST_ALONG_LAND = 96
"""Nodes within the longest offset of a land line, whose near traces and thin layers need them."""
_MOST_FOR_NEAR_PAIRS = 400_000
"""Unknowns that a simulation may spend on resolving its shortest offsets."""


@dataclass(frozen=True)
class CellEdges:
    """The lines of a tensor-product mesh, a perfectly matched layer included.

    With topography, ``z`` is the level coordinate of :class:`Flattening`.
    """

    x: NDArray[np.float64]
    z: NDArray[np.float64]

    @property
    def unknowns(self) -> int:
        """The number of dofs."""
        return (DEGREE * (self.x.size - 1) + 1) * (DEGREE * (self.z.size - 1) + 1)


def node_spacing(case: Case, velocity: NDArray, frequency: float) -> float:
    """The mean distance between nodes that the slowest wave needs."""
    points = case.settings.mesh.points_per_wavelength or POINTS_PER_WAVELENGTH
    spacing = float(_slowest(_level(case, velocity)[0], frequency).min() / frequency / points)
    if case.settings.physics.waves == "sh":
        fewest = _FEWEST_ALONG_LAND * points / POINTS_PER_WAVELENGTH
        return min(spacing, max(case.survey.longest_offset / fewest, *case.model.spacing))
    return spacing


def _simulation_spacing(case: Case, spacing: float) -> float:
    """Finer than an inversion's ``spacing``, and within reason fine enough for the nearest pair."""
    survey, grid = case.survey, case.model
    offsets = survey.offsets[survey.mask]
    width = min(survey.source_width, survey.receiver_width)
    near = max(width, offsets[offsets > 0].min(initial=np.inf) / 4)
    affordable = np.sqrt(np.ptp(grid.x) * np.ptp(grid.z) / _MOST_FOR_NEAR_PAIRS)
    return float(min(spacing / 1.5, max(near, affordable)))


def cell_edges(case: Case, velocity: NDArray, frequency: float, finer: bool) -> CellEdges:
    """Cells sized for the slowest wave, but taller at depths where every wave is faster."""
    spacing = node_spacing(case, velocity, frequency)
    spacing = _simulation_spacing(case, spacing) if finer else spacing
    physics, size = case.settings.physics, DEGREE * spacing
    grid, depths = _level(case, velocity)
    slowest = _slowest(grid, frequency)
    # An inversion may yet lower the velocity, and the field is singular at a probe.
    growth = np.clip(0.85 * slowest / slowest.min(), 1, _MOST_GROWTH[physics.waves])
    depths = np.unique(np.rint(depths))
    growth[(abs(grid.z[:, None] - depths) < size).any(axis=1)] = 1
    if physics.waves == "sh" and finer:
        # A cell that holds a sharp interface is too stiff, so the cells around one stay thin.
        growth = ndimage.minimum_filter1d(growth, 2 * int(size / grid.spacing[0]) + 1) / 2
    x = _divide(grid.x[[0, -1]], np.full(2, size))
    z = _divide(grid.z, size * growth)
    if physics.boundary == "pml":
        layer = size * np.arange(1, _PML_CELLS * (1.5 if finer else 1) + 1)
        x = np.concatenate([x[0] - layer[::-1], x, x[-1] + layer])
        z = np.concatenate([[] if physics.free_surface else z[0] - layer[::-1], z, z[-1] + layer])
    return CellEdges(x, z)


def _level(case: Case, velocity: NDArray) -> tuple[Grid, NDArray[np.float64]]:
    """The velocity and the probes' depths, in coordinates in which the ground is level."""
    probes = np.vstack([case.survey.sources, case.survey.receivers.reshape(-1, 2)])
    if case.ground is None:
        return replace(case.model, values=velocity), probes[:, 1]
    flattening = Flattening(case.model, case.ground)
    return flattening(velocity), flattening.levels(probes)


def _slowest(grid: Grid, frequency: float) -> NDArray[np.float64]:
    """The lowest velocity at each depth, of patches large enough for a wave to feel."""
    velocity = grid.values
    patch = np.ceil(velocity.min() / frequency / 4 / np.array(grid.spacing))
    slowness = ndimage.uniform_filter(1 / velocity, np.minimum(patch, velocity.shape).astype(int))
    return 1 / slowness.max(axis=1)


def _divide(positions: NDArray, sizes: NDArray) -> NDArray[np.float64]:
    """The fewest edges over ``positions`` whose cells keep to the local ``sizes``."""
    cells = np.concatenate([[0], np.cumsum(np.diff(positions) / np.minimum(sizes[1:], sizes[:-1]))])
    count = max(2, int(np.ceil(cells[-1] - 1e-6)))
    return np.interp(np.linspace(0, cells[-1], count + 1), cells, positions)
