"""Where each trace of a SEG-Y file was shot and recorded."""

import logging
from pathlib import Path

import numpy as np
import segyio
from numpy.typing import NDArray
from segyio import TraceField

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import setting
from dolfin_relax.formats.segy import FOOT, in_feet, scaled
from dolfin_relax.formats.surveys.layout import Layout, distinct, lay_out
from dolfin_relax.formats.surveys.positions import PositionFile, read_positions

logger = logging.getLogger(__name__)

# Trace identification codes: dead and dummy; time breaks, sweeps, signatures and the like.
_DEAD = (2, 3)
_AUXILIARY = (*range(4, 11), *range(18, 22))
_TABLES = f"give the positions with {setting('sources')} and {setting('receivers')}"


def locate_traces(
    path: Path,
    file: segyio.SegyFile,
    source_table: PositionFile | None,
    receiver_table: PositionFile | None,
    elevations: str | None,
) -> tuple[Layout, NDArray[np.bool_]]:
    """Take positions from the tables where given, and otherwise from the trace headers."""
    codes = file.attributes(TraceField.TraceIdentificationCode)[:]
    seismic = ~np.isin(codes, _AUXILIARY)
    live = seismic & ~np.isin(codes, _DEAD)
    if not live.any():
        raise InputError(f"{path} has no live trace: all are marked dead or auxiliary")
    # A dead trace keeps its place in the spread, unless its header was left blank.
    group_x, source_x = (file.attributes(key)[:] for key in (TraceField.GroupX, TraceField.SourceX))
    placed = live | (seismic & ((group_x != 0) | (source_x != 0)))
    shots = _number_shots(file, placed)

    positions = {}
    if source_table:
        table = read_positions(source_table)
        if len(table) != shots.max() + 1:
            raise InputError(
                f"{source_table.file} has {len(table)} positions, "
                f"but {path} has {shots.max() + 1} shots"
            )
        positions["source"] = table[shots]
    if receiver_table:
        positions["receiver"] = _receivers_from_table(path, receiver_table, shots, seismic)
    if missing := [role for role in ("source", "receiver") if role not in positions]:
        positions |= _from_headers(path, file, missing, placed, elevations)
    else:
        placed = seismic

    receivers, receiver_index = distinct(positions["receiver"], placed)
    pairs = (shots * len(receivers) + receiver_index)[live]
    if np.unique(pairs).size < pairs.size:
        raise InputError(
            f"{path}: several traces of one shot have the same receiver position, so the headers "
            f"lack coordinates or the file mixes components; keep only pressure, or {_TABLES}"
        )
    records, channels = (
        file.attributes(key)[:] for key in (TraceField.FieldRecord, TraceField.TraceNumber)
    )
    return lay_out(positions["source"], positions["receiver"], placed, records, channels), live


def _number_shots(file: segyio.SegyFile, placed: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Count shots by record number and source position; a blank trace goes by record or order."""
    fields = (
        TraceField.FieldRecord,
        TraceField.SourceX,
        TraceField.SourceY,
        TraceField.SourceDepth,
        TraceField.SourceSurfaceElevation,
    )
    keys = np.column_stack([file.attributes(field)[:] for field in fields])
    _, shots = distinct(keys, placed)
    records = dict(zip(keys[placed, 0], shots[placed], strict=True))
    if len(records) <= shots.max():
        records = {}
    for trace in np.flatnonzero(~placed).tolist():
        shots[trace] = records.get(keys[trace, 0], shots[max(trace - 1, 0)])
    return shots


def _receivers_from_table(
    path: Path, source: PositionFile, shots: NDArray[np.intp], seismic: NDArray[np.bool_]
) -> NDArray[np.float64]:
    table = read_positions(source)
    counts = np.bincount(shots[seismic])
    positions = np.zeros((shots.size, 2))
    if len(table) == seismic.sum():
        positions[seismic] = table
    elif (counts == len(table)).all():
        by_shot = np.flatnonzero(seismic)[np.argsort(shots[seismic], kind="stable")]
        positions[by_shot] = np.tile(table, (counts.size, 1))
    else:
        channels = " or ".join(map(str, np.unique(counts)[:4]))
        raise InputError(
            f"{source.file} has {len(table)} positions, but {path} has {seismic.sum()} traces in "
            f"shots of {channels}; give one row for each trace, or each channel of equal shots"
        )
    return positions


def _from_headers(
    path: Path,
    file: segyio.SegyFile,
    roles: list[str],
    placed: NDArray[np.bool_],
    elevations: str | None,
) -> dict[str, NDArray[np.float64]]:
    if np.isin(file.attributes(TraceField.CoordinateUnits)[:][placed], (2, 3, 4)).any():
        raise InputError(f"{path} has longitudes and latitudes, not lengths; {_TABLES}")
    fields = {
        "source": (TraceField.SourceX, TraceField.SourceY, TraceField.SourceSurfaceElevation),
        "receiver": (TraceField.GroupX, TraceField.GroupY, TraceField.ReceiverGroupElevation),
    }

    def stack(column: int, scalar: int) -> NDArray[np.float64]:
        return np.array([scaled(file, fields[role][column], scalar)[placed] for role in roles])

    x, y = (stack(column, TraceField.SourceGroupScalar) for column in (0, 1))
    heights = stack(2, TraceField.ElevationScalar)
    z = heights.copy() if elevations == "depths" else 0.0 - heights
    if roles[0] == "source":
        burial = scaled(file, TraceField.SourceDepth, TraceField.ElevationScalar)[placed]
        z[0] = np.where((burial != 0) & (elevations == "depths"), burial, z[0] + burial)
    if elevations is None and heights.max() > 0:
        raise InputError(
            f"{path} has positive elevations, up to {heights.max():g}. The standard makes them "
            f"heights above z = 0, but many programs store depths there; set "
            f"{setting('elevations')} to heights or to depths"
        )
    if np.ptp(y) > 0:
        if len(roles) == 1:
            raise InputError(f"{path}: its map coordinates cannot be mixed with a table; {_TABLES}")
        x = _along_line(path, x, y)
    metres = 1.0
    if in_feet(file):
        logger.warning("%s: the header says feet; converting positions to metres", path)
        metres = FOOT

    positions = {role: np.zeros((placed.size, 2)) for role in roles}
    for index, role in enumerate(roles):
        positions[role][placed] = metres * np.column_stack([x[index], z[index]])
    return positions


def _along_line(path: Path, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    """Distances along the straight line that best fits map coordinates."""
    if np.ptp(x) == 0:
        logger.info("%s: the line runs along Y, which becomes x", path)
        return y
    points = np.stack([x - x.mean(), y - y.mean()], axis=-1)
    normal, direction = np.linalg.eigh(np.cov(points.reshape(-1, 2).T)).eigenvectors.T
    along = points @ direction * np.sign(direction[np.abs(direction).argmax()])
    across = np.ptp(points @ normal)
    if across > 0.05 * np.ptp(along):
        raise InputError(
            f"{path} is not a two-dimensional survey: its positions spread {across:.0f} across a "
            f"line of length {np.ptp(along):.0f}; extract one straight line, or {_TABLES}"
        )
    if np.abs(direction[0]) > 1 - 1e-6:
        return x
    end = along.argmin()
    logger.warning(
        "%s: x is the distance along the line from its end at X = %.2f, Y = %.2f",
        *(path, x.flat[end], y.flat[end]),
    )
    return along - along.min()
