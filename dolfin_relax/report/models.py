"""Figures of velocity models and of auxiliary sources."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.results.folder import model_error
from dolfin_relax.seismic.results.inspection import Inspection


def models_figure(
    case: Case, models: Mapping[str, NDArray], truth: Grid | None, columns: int = 1
) -> Figure:
    """Velocity sections on one colour scale, with the truth last and their errors, if known."""
    panels = dict(models)
    if truth:
        panels = {
            f"{name}: error {model_error(v, truth, case.air):.3f}": v for name, v in models.items()
        }
        panels["Truth"] = truth.values
    low, high = np.percentile(truth.values if truth else list(panels.values()), [0.1, 99.9])
    return _sections(case.model, panels, (low, high), "viridis", "velocity (m/s)", columns)


def update_figure(grid: Grid, velocity: NDArray, truth: Grid | None) -> Figure:
    """What the inversion added to the start, and what it should have."""
    panels = {"Result − start": velocity - grid.values}
    if truth:
        panels["Truth − start"] = truth.values - grid.values
    limit = np.percentile(np.abs(list(panels.values())), 99.5) or 1
    return _sections(grid, panels, (-limit, limit), "berlin", "change (m/s)")


def illumination_figure(grid: Grid, lit: NDArray) -> Figure:
    """Where the data feel the model."""
    decibels = 10 * np.log10(np.maximum(lit, 1e-9))
    return _sections(grid, {"Illumination": decibels}, (-40, 0), "inferno", "sensitivity (dB)")


def uncertainty_figure(grid: Grid, spread: NDArray) -> Figure:
    """The standard deviation of the velocity."""
    return _sections(grid, {"Uncertainty": spread}, (0, spread.max()), "cividis", "m/s")


def _sections(
    grid: Grid,
    panels: Mapping[str, NDArray],
    limits: tuple[float, float],
    colours: str,
    label: str,
    columns: int = 1,
) -> Figure:
    rows = -(-len(panels) // columns)
    figure = _canvas(grid, rows, columns)
    extent = np.array([grid.x[0], grid.x[-1], grid.z[-1], grid.z[0]]) / 1000
    for ax, (title, values) in zip(figure.axes, panels.items(), strict=False):
        image = ax.imshow(values, colours, extent=tuple(extent), aspect="auto", clim=limits)
        ax.set_title(title)
    for ax in figure.axes[len(panels) :]:
        ax.set_axis_off()
    figure.colorbar(image, ax=figure.axes, label=label, aspect=15 * rows)
    return figure


def auxiliary_figure(grid: Grid, inspection: Inspection) -> Figure:
    """The size of the sources that the relaxation adds to a few shots."""
    samples = inspection.auxiliary
    assert samples is not None
    figure, sizes = _canvas(grid, len(inspection.shots), 1), np.abs(samples.values)[..., 0]
    corners = samples.cells
    if corners.shape[1] == 4:
        corners = np.vstack([corners[:, :3], corners[:, [0, 2, 3]]])
    triangles = Triangulation(samples.points[:, 0] / 1000, samples.points[:, 1] / 1000, corners)
    limits = 0, np.percentile(sizes, 99.9) or 1
    for ax, size, shot in zip(figure.axes, sizes, inspection.shots, strict=True):
        image = ax.tripcolor(triangles, size, shading="gouraud", cmap="magma", clim=limits)
        ax.plot(*shot / 1000, "c*", markersize=11, clip_on=False)
        ax.set(xlim=grid.x[[0, -1]] / 1000, ylim=grid.z[[-1, 0]] / 1000)
    figure.colorbar(
        image, ax=figure.axes, label="|auxiliary source| (1/m²)", aspect=15 * len(sizes)
    )
    return figure


def _canvas(grid: Grid, rows: int, columns: int) -> Figure:
    height = np.clip(6.5 * np.ptp(grid.z) / np.ptp(grid.x), 1.2, 4) + 0.55
    figure = Figure((7 * columns + 1.2, rows * height + 0.3), layout="constrained")
    for ax in figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat:
        ax.set(xlabel="x (km)", ylabel="depth (km)")
        ax.label_outer()
    return figure
