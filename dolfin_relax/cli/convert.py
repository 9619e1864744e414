"""``dolfin-relax convert``: a model to another format, or shot gathers to a survey."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from dolfin_relax.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel

_SURVEY_EXTENSIONS = (".h5", ".hdf5")
_PATH = click.Path(path_type=Path)

Settings = TypeVar("Settings", bound="BaseModel")


def _numbers(*counts: int) -> Callable[[click.Context, click.Parameter, str | None], Any]:
    """A parser of lists such as ``4,5,6`` or ``176x851``, of one of these lengths or of any."""

    def parse(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        if text is None:
            return None
        try:
            numbers = [float(word) for word in re.split(r"[\s,x×]+", text.strip("[]() "))]
        except ValueError:
            numbers = []
        if not numbers or (counts and len(numbers) not in counts):
            raise click.BadParameter(f"expected {option.metavar}, not {text!r}")
        return numbers[0] if counts and len(numbers) == 1 else numbers

    return parse


@click.command()
@click.argument("source", metavar="IN", type=_PATH)
@click.argument("target", metavar="OUT", type=_PATH)
@click.option("--overwrite", is_flag=True, help="Replace OUT if it exists.")
@click.option(
    "--spacing", metavar="D|DZ,DX", callback=_numbers(1, 2), help="Model: spacing in metres."
)
@click.option("--origin", metavar="X,Z", callback=_numbers(2), help="Model: first sample's place.")
@click.option("--shape", metavar="NZ,NX", callback=_numbers(2), help="Model: size of a raw file.")
@click.option("--dtype", metavar="TYPE", help="Model: float32, float64, int16, uint16 or int32.")
@click.option("--byte-order", metavar="little|big", help="Model: byte order of a raw file.")
@click.option("--axes", metavar="zx|xz", help="Model: stored order; xz has depth varying fastest.")
@click.option("--unit", metavar="UNIT", help="Model: m/s, km/s, ft/s, s/m, s/km, s2/m2 or s2/km2.")
@click.option("--dataset", metavar="NAME", help="Model: which array of the file.")
@click.option("--frequencies", metavar="F,F,...", callback=_numbers(), help="Gathers: in Hz.")
@click.option("--taper", type=float, help="Gathers: fraction of a trace faded out. [default: 0.1]")
@click.option("--delay", type=float, help="Gathers: time of the first sample in seconds.")
@click.option(
    "--elevations", metavar="heights|depths", help="Gathers: what positive elevations mean."
)
@click.option("--sources", type=_PATH, help="Gathers: table of positions, a row for each shot.")
@click.option("--receivers", type=_PATH, help="Gathers: likewise, for each channel or trace.")
@click.option(
    "--source-columns", metavar="X,Z", callback=_numbers(2), help="Gathers: counted from 1."
)
@click.option("--receiver-columns", metavar="X,Z", callback=_numbers(2), help="Gathers: likewise.")
@click.option("--source-width", type=float, help="Gathers: width in metres. [default: 0, a point]")
@click.option("--receiver-width", type=float, help="Gathers: likewise.")
def convert(source: Path, target: Path, overwrite: bool, **options: Any) -> None:
    """Convert a model, or turn SEG-Y shot gathers into a survey file.

    IN is recognised by its content. OUT is a model if it ends in .npy, .sgy, .segy, .rsf or
    .vtk, and a survey if it ends in .h5. A model in .npy is in m/s, [depth, lateral].

    \b
    Examples:
      dolfin-relax convert vp.segy vp.npy
      dolfin-relax convert vp.bin vp.rsf --shape 176,851 --spacing 20
      dolfin-relax convert models.h5 start.npy --dataset m0
      dolfin-relax convert results/velocity.npy vp.sgy --spacing 20
      dolfin-relax convert shots.sgy survey.h5 --frequencies 3,4,5
    """
    from dolfin_relax.formats.models.files import MODEL_EXTENSIONS

    extension = target.suffix.lower()
    if extension not in MODEL_EXTENSIONS + _SURVEY_EXTENSIONS:
        raise InputError(
            f"{target} must end in {', '.join(MODEL_EXTENSIONS)} for a model, or .h5 for a survey"
        )
    for path in [target, Path(f"{target}@")] if extension == ".rsf" else [target]:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; give --overwrite to replace it")
    given = {key: value for key, value in options.items() if value is not None}
    to_format = _convert_survey if extension in _SURVEY_EXTENSIONS else _convert_model
    click.echo(f"Wrote {target}: {to_format(source, target, given)}")


def _convert_model(source: Path, target: Path, options: dict[str, Any]) -> str:
    from dolfin_relax.formats.models.files import ModelFile, read_model, write_model

    settings = _validate(ModelFile, "a model", file=source, **options)
    grid = read_model(settings, need_spacing=target.suffix.lower() != ".npy")
    write_model(target, grid)
    (nz, nx), (dz, dx) = grid.values.shape, grid.spacing
    return (
        f"{nz} × {nx} samples (depth × lateral), "
        f"{grid.values.min():.6g} to {grid.values.max():.6g} m/s"
        + (f", dz = {dz:g} m, dx = {dx:g} m" if dz > 0 else "")
    )


def _convert_survey(source: Path, target: Path, options: dict[str, Any]) -> str:
    from dolfin_relax.formats.guards import read_bytes
    from dolfin_relax.formats.surveys.gathers import GatherFile, read_gathers
    from dolfin_relax.formats.surveys.survey import read_survey, write_survey

    if read_bytes(source, 4) == b"\x89HDF":
        survey = read_survey(source)
        if options:
            raise InputError(f"{source} is a survey file already; options apply only to SEG-Y")
    else:
        if "frequencies" not in options:
            raise InputError(
                f"{target} would be a survey, made from SEG-Y shot gathers; "
                "give --frequencies in Hz, such as --frequencies 3,4,5"
            )
        for role in ("source", "receiver"):
            columns = options.pop(f"{role}_columns", None)
            if f"{role}s" in options:
                options[f"{role}s"] = {"file": options[f"{role}s"], "columns": columns}
            elif columns:
                raise InputError(f"--{role}-columns needs a table in --{role}s")
        survey = read_gathers(_validate(GatherFile, "a survey", file=source, **options))
    write_survey(target, survey)
    lines = [f"{survey.frequencies.size} frequencies, {survey.mask.mean():.0%} of pairs measured"]
    for role, positions in {"sources": survey.sources, "receivers": survey.receivers}.items():
        (left, top), (right, bottom) = positions.min(axis=0), positions.max(axis=0)
        lines.append(
            f"  {len(positions)} {role} at x = {left:.8g} to {right:.8g} m, "
            f"z = {top:.8g} to {bottom:.8g} m"
        )
    return "\n".join(lines)


def _validate(kind: type[Settings], result: str, **values: Any) -> Settings:
    """Build a reader's settings, and name the flag of the first that is wrong."""
    from pydantic import ValidationError

    try:
        return kind(**values)
    except ValidationError as error:
        faults = error.errors()
        fault = next((f for f in faults if not f["type"].endswith("_type")), faults[0])
        key = str(fault["loc"][0])
        if "columns" in fault["loc"]:
            key = f"{key.removesuffix('s')}_columns"
        flag = f"--{key.replace('_', '-')}"
        if fault["type"] == "extra_forbidden":
            raise InputError(f"{flag} does not apply when OUT is {result}") from None
        raise InputError(f"{flag} {fault['input']}: {fault['msg']}") from None
