"""A case with its files read and checked."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import describe_shape, require_memory
from dolfin_relax.formats.models.files import ModelFile, read_model
from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.formats.surveys.files import read_survey
from dolfin_relax.formats.surveys.positions import PositionFile, read_positions
from dolfin_relax.formats.surveys.survey import Survey, check_frequencies
from dolfin_relax.parallel import on_first_rank
from dolfin_relax.seismic.case.case_file import read_settings
from dolfin_relax.seismic.case.settings import Line, Settings

logger = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Case:
    """Everything that an inversion or a simulation may use. The truth is no part of the former.

    Attributes:
        settings: The case file.
        model: The starting model, or for a simulation the true one, in m/s.
        survey: The chosen frequencies in ascending order, with the time factor ``exp(−iωt)``.
        quality: The quality factor on the model's grid, if there is attenuation.
        density: The density in kg/m³ on the model's grid, if one is given.
        grams: For each frequency, a caller's own Gram matrix in place of the data-driven one.
    """

    settings: Settings
    model: Grid
    survey: Survey
    quality: NDArray[np.float64] | None = None
    density: NDArray[np.float64] | None = None
    grams: NDArray | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest velocity: by default, wide of the start's own."""
        values = self.model.values
        return self.settings.model.bounds or (0.7 * values.min(), 2 * values.max())

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """True at the samples that keep their starting value."""
        depth = self.settings.model.fixed_above
        rows = self.model.z < (-np.inf if depth is None else depth)
        return np.broadcast_to(rows[:, None], self.model.values.shape)


def read_case(
    path: Path | str, overrides: Sequence[str] = (), comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Case, Grid | None]:
    """Read a case to invert, and apart from it the true model if it has one. Collective."""
    return on_first_rank(comm, lambda: _read_inversion(read_settings(Path(path), overrides)))


def read_simulation(
    path: Path | str, overrides: Sequence[str] = (), comm: MPI.Comm = MPI.COMM_WORLD
) -> Case:
    """Read a case to simulate: its model is ``model.truth``, and its data are zero. Collective."""
    return on_first_rank(comm, lambda: _read_simulation(read_settings(Path(path), overrides)))


def _read_inversion(settings: Settings) -> tuple[Case, Grid | None]:
    start = _read_grid(settings, _required(settings.model.start, "model.start"))
    survey = read_survey(_required(settings.data.file, "data.file"))
    wanted = np.sort(settings.data.frequencies or survey.frequencies)
    check_frequencies(Path("data.frequencies"), wanted)
    chosen = [frequency_index(survey, f, "data.frequencies") for f in wanted]
    data = survey.data[chosen].conj() if settings.data.conjugate else survey.data[chosen]
    case = _case(
        settings, start, replace(survey, frequencies=survey.frequencies[chosen], data=data)
    )
    for stage in settings.inversion.stages or ():
        for frequency in stage.frequencies or ():
            frequency_index(case.survey, frequency, "inversion.stages")

    (lowest, highest), movable = case.bounds, start.values[~case.fixed]
    if not movable.size:
        raise InputError(
            f"model.fixed_above leaves nothing free: the model ends at {start.z[-1]:g} m"
        )
    if movable.min() < lowest or movable.max() > highest:
        raise InputError(
            f"model.start runs from {movable.min():g} to {movable.max():g} m/s, outside "
            f"model.bounds of {lowest:g} to {highest:g} m/s"
        )
    if settings.model.truth is None:
        return case, None
    return case, _on_grid(_read_grid(settings, settings.model.truth), start, "model.truth")


def _read_simulation(settings: Settings) -> Case:
    truth = _read_grid(settings, _required(settings.model.truth, "model.truth"))
    frequencies, acquisition = settings.data.frequencies, settings.acquisition
    if acquisition is None:
        survey = read_survey(_required(settings.data.file, "[acquisition] or data.file"))
        sources, receivers, mask = survey.sources, survey.receivers, survey.mask
        frequencies = frequencies or tuple(survey.frequencies)
        widths = survey.source_width, survey.receiver_width
    else:
        sources, receivers = _positions(acquisition.sources), _positions(acquisition.receivers)
        mask = np.broadcast_to(True, (len(receivers), len(sources)))
        widths = acquisition.source_width, acquisition.receiver_width
    wanted = np.sort(_required(frequencies, "data.frequencies"))
    check_frequencies(Path("data.frequencies"), wanted)
    require_memory(Path("the survey"), shape := (wanted.size, *mask.shape), itemsize=16)
    survey = Survey(wanted, sources, receivers, np.zeros(shape, complex), mask.copy(), *widths)
    return _case(settings, truth, survey)


def frequency_index(survey: Survey, frequency: float, key: str = "a stage") -> int:
    """Where a survey has a frequency, allowing for single precision."""
    index = int(abs(survey.frequencies - frequency).argmin())
    if abs(survey.frequencies[index] - frequency) > 1e-5 * frequency:
        known = ", ".join(f"{f:g}" for f in survey.frequencies)
        raise InputError(f"{key} asks for {frequency:g} Hz, but the data are at {known} Hz")
    return index


def _case(settings: Settings, model: Grid, survey: Survey) -> Case:
    physics = settings.physics
    if settings.mesh.file and physics.boundary == "pml":
        raise InputError('a mesh file has no room for a PML: set physics.boundary = "first-order"')
    _check_positions(model, survey)
    if physics.free_surface and not settings.mesh.file:
        for name, positions, width in (
            ("source", survey.sources, survey.source_width),
            ("receiver", survey.receivers, survey.receiver_width),
        ):
            if not width and positions[:, 1].max() <= model.z[0]:
                raise InputError(f"every {name} is on the free surface, where the pressure is zero")
    quality = _read_property(settings, physics.quality, model, "physics.quality")
    density = _read_property(settings, physics.density, model, "physics.density")
    if density is not None and density.max() < 25:
        logger.info("physics.density is in g/cm³, judging by its range")
        density = 1000 * density
    return Case(settings, model, survey, quality, density)


def _check_positions(model: Grid, survey: Survey) -> None:
    low, high = np.array([[model.x[0], model.z[0]], [model.x[-1], model.z[-1]]])
    slack = 1e-9 * (high - low)
    for name, positions in (("source", survey.sources), ("receiver", survey.receivers)):
        outside = np.flatnonzero(((positions < low - slack) | (positions > high + slack)).any(1))
        if outside.size:
            x, z = positions[outside[0]]
            raise InputError(
                f"{name} {outside[0]} at x = {x:g}, z = {z:g} m is outside the model "
                f"({outside.size} of {len(positions)} are). The {name}s span "
                f"{_extent(positions.min(0), positions.max(0))}, and the model "
                f"{_extent(low, high)}; check their units, model.spacing and the origin"
            )
    if survey.offsets.max() < min(model.spacing):
        both = np.vstack([survey.sources, survey.receivers])
        raise InputError(
            f"the whole survey, {_extent(both.min(0), both.max(0))}, is within one cell of the "
            f"model, {_extent(low, high)}; positions must be in metres"
        )


def _extent(low: NDArray, high: NDArray) -> str:
    return f"x = {low[0]:g} to {high[0]:g} m, z = {low[1]:g} to {high[1]:g} m"


def _read_grid(settings: Settings, source: ModelFile) -> Grid:
    return read_model(
        source.model_copy(update={"spacing": source.spacing or settings.model.spacing})
    )


def _read_property(
    settings: Settings, source: float | ModelFile | None, model: Grid, key: str
) -> NDArray[np.float64] | None:
    if not isinstance(source, ModelFile):
        return None if source is None else np.full(model.values.shape, source)
    # A unit of m/s leaves the values as they are.
    defaults = {"unit": "m/s", "spacing": source.spacing or model.spacing}
    defaults["origin"] = source.origin or model.origin
    return _on_grid(read_model(source.model_copy(update=defaults)), model, key).values


def _on_grid(grid: Grid, model: Grid, key: str) -> Grid:
    """``grid`` at the samples of ``model``, whose rectangle it must cover."""
    slack = 1e-3 * min(model.spacing)
    ends = [np.array([g.x[0], g.z[0], -g.x[-1], -g.z[-1]]) for g in (grid, model)]
    same_spacing = np.allclose(grid.spacing, model.spacing)
    if (ends[0] > ends[1] + slack).any() or (same_spacing and not np.allclose(ends[0], ends[1])):
        raise InputError(
            f"{key} has {describe_shape(grid.values.shape)} samples over "
            f"{_extent(ends[0][:2], -ends[0][2:])}, but the model has "
            f"{describe_shape(model.values.shape)} over {_extent(ends[1][:2], -ends[1][2:])}"
        )
    if same_spacing:
        return grid
    rows = np.array([np.interp(model.x, grid.x, row) for row in grid.values])
    return replace(model, values=np.array([np.interp(model.z, grid.z, c) for c in rows.T]).T)


def _positions(source: Line | PositionFile) -> NDArray[np.float64]:
    if isinstance(source, Line):
        return np.linspace(source.first, source.last, source.count)
    return read_positions(source)


def _required(value: T | None, key: str) -> T:
    if value is None:
        raise InputError(f"the case needs {key}")
    return value
