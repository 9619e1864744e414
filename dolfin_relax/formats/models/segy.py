"""Velocity models stored in SEG-Y."""

import logging
import re
from pathlib import Path

import numpy as np
import segyio
from numpy.typing import NDArray
from segyio import BinField, TraceField

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import require_memory
from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.formats.models.model_file import ModelFile, Samples
from dolfin_relax.formats.segy import FOOT, in_feet, open_segy, sample_interval, scaled

logger = logging.getLogger(__name__)

# The binary header cannot hold every spacing, so ours are also spelt out in the textual one.
_GEOMETRY = ("DX", "DZ", "X0", "Z0")
_SIGNATURE = "DOLFIN-RELAX VELOCITY MODEL IN M/S, LENGTHS IN METRES"


def read_segy(source: ModelFile) -> Samples:
    """Read a model that has one vertical profile in each trace."""
    path = source.file
    with open_segy(path) as file:
        require_memory(path, (file.tracecount, len(file.samples)))
        values = file.trace.raw[:]
        if np.mean(values < 0) > 0.1:
            raise InputError(
                f"{path} holds no velocities: its samples run from {np.nanmin(values):.6g} to "
                f"{np.nanmax(values):.6g}, like seismic amplitudes. To convert shot gathers to "
                "a survey, give --frequencies and an output that ends in .h5"
            )
        lines = [
            np.unique(file.attributes(key)[:]).size
            for key in (TraceField.INLINE_3D, TraceField.CROSSLINE_3D)
        ]
        if min(lines) > 1 and lines[0] * lines[1] == file.tracecount:
            raise InputError(f"{path} is a volume of {lines[0]} × {lines[1]} traces, not a section")

        text = bytes(file.text[0]).decode("latin-1")
        written = dict(re.findall(rf"\b({'|'.join(_GEOMETRY)}) = (\S+)", text))
        if _SIGNATURE in text and len(written) == len(_GEOMETRY):
            dx, dz, x, z = (float(written[key]) for key in _GEOMETRY)
            return Samples(values, "xz", (dx, dz), (x, z), unit="m/s")
        return _with_header_geometry(source, file, values)


def _with_header_geometry(source: ModelFile, file: segyio.SegyFile, values: NDArray) -> Samples:
    """Trust the sample interval, meant for time, only if it repeats the step between traces."""
    interval = sample_interval(file)
    x = _trace_positions(file)
    if x is None:
        doubt = f"its traces have no evenly spaced coordinates; its sample interval is {interval}"
        return Samples(values, "xz", doubt=doubt)
    if x[0] > x[-1]:
        logger.info("%s: reversing the traces, so that x increases", source.file)
        x, values = x[::-1], values[::-1]
    if in_feet(file) and source.unit == "ft/s":
        metres = FOOT
    else:
        metres = 1.0
        if in_feet(file) and source.spacing is None:
            logger.warning(
                "%s: the header says feet, but lengths are taken as metres unless `unit` is ft/s",
                source.file,
            )
    dx, starts = (x[-1] - x[0]) / (x.size - 1), (metres * x[0], 0.0)
    for dz in (interval / 1000, interval):
        if np.isclose(dz, dx, rtol=1e-3):
            return Samples(values, "xz", (metres * dx, metres * dz), starts)
    doubt = f"its traces are {dx:g} apart, but its sample interval, {interval}, has no sure unit"
    return Samples(values, "xz", starts=starts, doubt=doubt)


def _trace_positions(file: segyio.SegyFile) -> NDArray[np.float64] | None:
    """The first evenly spaced coordinates in the headers; on a slanted line, the distance."""
    for fields in (
        (TraceField.CDP_X, TraceField.CDP_Y),
        (TraceField.GroupX, TraceField.GroupY),
        (TraceField.SourceX, TraceField.SourceY),
    ):
        x, y = (scaled(file, field, TraceField.SourceGroupScalar) for field in fields)
        along = np.hypot(x - x[0], y - y[0]) if np.ptp(y) else x
        even, step = np.linspace(along[0], along[-1], along.size, retstep=True)
        if np.abs(along - even).max() < 0.25 * abs(step):
            return along
    return None


def write_segy(path: Path, grid: Grid) -> None:
    """Write big-endian IEEE floats, with the depth step in millimetres as the sample interval."""
    (nz, nx), (dz, dx) = grid.values.shape, grid.spacing
    if nz >= 2**15:
        raise InputError(f"a SEG-Y trace holds at most {2**15 - 1} samples, not {nz}")
    interval = round(1000 * dz) if 1000 * dz < 2**15 - 1 else min(round(dz), 2**15 - 1)
    divisor = next((d for d in (1000, 100, 10) if np.abs(grid.x).max() * d < 2**31 - 1), 1)
    geometry = zip(_GEOMETRY, (dx, dz, *grid.origin), strict=True)
    lines = [_SIGNATURE, *(f"{key} = {float(value)}" for key, value in geometry)]

    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = 5, range(nz), nx
    with segyio.create(path, spec) as file:
        file.text[0] = segyio.tools.create_text_header(dict(enumerate(lines, 1)))
        file.bin.update({BinField.Interval: interval, BinField.MeasurementSystem: 1})
        file.trace = np.ascontiguousarray(grid.values.T, np.float32)
        for index, x in enumerate(grid.x):
            file.header[index] = {
                TraceField.TRACE_SEQUENCE_LINE: index + 1,
                TraceField.CDP: index + 1,
                TraceField.SourceGroupScalar: -divisor,
                TraceField.CDP_X: round(x * divisor),
                TraceField.SourceX: round(x * divisor),
                TraceField.GroupX: round(x * divisor),
                TraceField.TRACE_SAMPLE_COUNT: nz,
                TraceField.TRACE_SAMPLE_INTERVAL: interval,
            }
