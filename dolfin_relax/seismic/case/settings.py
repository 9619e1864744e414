"""The keys of a case file. Lengths are in metres, velocities in m/s and frequencies in Hz."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, model_validator

from dolfin_relax.formats.models.files import ModelFile
from dolfin_relax.formats.surveys.gather_file import GatherFile
from dolfin_relax.formats.surveys.positions import PositionFile


def _as_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str | list) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False, strict=True)]
Count = Annotated[int, Field(gt=0, strict=True)]
Fraction = Annotated[float, Field(ge=0, lt=1, strict=True)]
Frequencies = Annotated[tuple[Positive, ...], BeforeValidator(_as_list), Field(min_length=1)]
GridFile = Annotated[ModelFile, BeforeValidator(_as_table)]
Numbers = Annotated[tuple[Annotated[int, Field(strict=True)], ...], BeforeValidator(_as_list)]
_WORD_FIRST = Field(union_mode="left_to_right")
"""A keyword is not the name of a file."""
MetricName = Literal["conventional", "variable", "data-driven", "focused", "windows", "multipliers"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Model(Section):
    start: Positive | GridFile | None = None
    depth: Positive | None = None
    truth: GridFile | None = None
    spacing: Positive | tuple[Positive, Positive] | None = None
    bounds: tuple[Positive, Positive] | None = None
    fixed_above: FiniteFloat | None = None
    fixed: Annotated[Literal["water"] | GridFile, _WORD_FIRST] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.bounds and self.bounds[0] >= self.bounds[1]:
            raise ValueError(f"bounds must be [lowest, highest]; got {list(self.bounds)}")
        return self

    @model_validator(mode="after")
    def _uniform_start(self) -> Self:
        if not isinstance(self.start, float):
            if self.depth is not None:
                raise ValueError("depth applies only to a start that is a number")
        elif self.depth is None:
            raise ValueError("a start that is a number needs model.depth, in metres")
        elif not 20 <= self.start <= 12_000:
            raise ValueError(f"start must be a velocity in m/s; got {self.start:g}")
        return self


class Line(Section):
    """Evenly spaced positions, ends included."""

    first: tuple[FiniteFloat, FiniteFloat]
    last: tuple[FiniteFloat, FiniteFloat]
    count: Annotated[Count, Field(le=1_000_000)]


class Acquisition(Section):
    """The geometry for ``simulate``, in place of that of ``data.file``."""

    sources: Line | Annotated[PositionFile, BeforeValidator(_as_table)]
    receivers: Line | Annotated[PositionFile, BeforeValidator(_as_table)]
    source_width: NotNegative = 0.0
    receiver_width: NotNegative = 0.0


class Exclude(Section):
    """Traces to leave out, by the survey's own numbers; a trace is ``[shot, channel]``."""

    shots: Numbers = ()
    channels: Numbers = ()
    traces: tuple[tuple[int, int], ...] = ()


class Data(Section):
    file: Annotated[GatherFile, BeforeValidator(_as_table)] | None = None
    frequencies: Frequencies | None = None
    estimate_source: bool | Literal["wavelet"] = False
    edit: bool = True
    exclude: Exclude = Exclude()
    conjugate: bool = False
    spreading: Literal["line", "point"] = "line"
    min_offset: NotNegative = 0.0
    max_offset: Positive | None = None
    offset_power: Annotated[float, Field(ge=-2, le=2, strict=True)] = 0.0


class Physics(Section):
    waves: Literal["acoustic", "sh"] = "acoustic"
    boundary: Literal["first-order", "pml"] = "first-order"
    free_surface: bool = False
    topography: bool = False
    quality: Annotated[Positive | Literal["auto"] | GridFile, _WORD_FIRST] | None = None
    density: Annotated[Positive | Literal["gardner"] | GridFile, _WORD_FIRST] | None = None

    @model_validator(mode="after")
    def _gardner_is_acoustic(self) -> Self:
        if self.waves == "sh" and self.density == "gardner":
            raise ValueError(
                'density = "gardner" needs the velocity of P waves; with waves = "sh", give a '
                "number or a file"
            )
        return self

    @model_validator(mode="after")
    def _topography_is_free_of_stress(self) -> Self:
        if self.topography and not (self.waves == "sh" and self.free_surface):
            raise ValueError('topography needs waves = "sh" and a free surface; else use mesh.file')
        return self


class Mesh(Section):
    file: Path | None = None
    points_per_wavelength: Annotated[float, Field(ge=3, le=100, strict=True)] | None = None


class StageSettings(Section):
    """One minimisation.

    Attributes:
        frequencies: Fitted together; by default all of the case's.
        metric: By default the one that ``inversion.metric`` names, or else the conventional one.
        smoothing: The standard deviations, in depth and laterally, of a Gaussian on the updates.
        depth_power: Updates are scaled by this power of the depth.
        iterations: The most steps.
        relative_rho: ``ρ`` as a fraction of the largest eigenvalue of ``G`` at the start.
        focus_width: The reach of the focused metric's auxiliary sources.
    """

    frequencies: Frequencies | None = None
    metric: MetricName | None = None
    smoothing: tuple[NotNegative, NotNegative] | None = None
    depth_power: Annotated[NotNegative, Field(le=3)] = 0.5
    iterations: Count = 20
    relative_rho: Positive | None = None
    focus_width: Positive | None = None


class Inversion(Section):
    metric: Literal["auto", MetricName] = "auto"
    max_evaluations: Count | None = None
    relative_rho: Positive = 0.01
    focus_width: Positive | None = None
    gram_tolerance: Fraction = 0.0
    exact: bool = False
    optimizer: Literal["lbfgs", "newton"] = "lbfgs"
    tikhonov: NotNegative = 0.0
    total_variation: NotNegative = 0.0
    stages: Annotated[tuple[StageSettings, ...], Field(min_length=1)] | None = None


class Simulation(Section):
    noise: NotNegative = 0.0
    seed: Annotated[int, Field(ge=0, strict=True)] = 0


class Report(Section):
    uncertainty: Annotated[int, Field(ge=0, le=2000, strict=True)] | bool = 0


class Parallel(Section):
    mesh_ranks: Count | None = None
    memory: Positive | None = None


class Settings(Section):
    """A whole case file."""

    model: Model = Model()
    acquisition: Acquisition | None = None
    data: Data = Data()
    physics: Physics = Physics()
    mesh: Mesh = Mesh()
    inversion: Inversion = Inversion()
    simulation: Simulation = Simulation()
    report: Report = Report()
    parallel: Parallel = Parallel()

    @model_validator(mode="before")
    @classmethod
    def _land_defaults(cls, tables: Any) -> Any:
        """For shear waves, the keys that are not given take the values of a land line."""
        physics, data, mesh = (tables.get(name, {}) for name in ("physics", "data", "mesh"))
        are_tables = all(isinstance(table, dict) for table in (physics, data, mesh))
        if not are_tables or physics.get("waves") != "sh":
            return tables
        defaults = {
            "free_surface": True,
            "topography": "file" not in mesh and physics.get("free_surface", True),
            "boundary": "first-order" if "file" in mesh else "pml",
            "quality": "auto",
        }
        return tables | {
            "physics": defaults | physics,
            "data": {"estimate_source": True, "spreading": "point"} | data,
        }
