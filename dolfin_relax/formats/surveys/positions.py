"""Positions of sources or receivers from a text table."""

import logging
import re
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PositiveInt

from dolfin_relax.errors import InputError
from dolfin_relax.formats.table import Table, read_table
from dolfin_relax.formats.units import LENGTHS

__all__ = ["PositionFile", "read_points", "read_positions"]

logger = logging.getLogger(__name__)

_COLUMNS = "`columns` (--source-columns, --receiver-columns)"


class PositionFile(BaseModel):
    """A table with one position in each row.

    Attributes:
        file: The text file.
        columns: The columns of x and of depth, or of x, y and depth, counted from 1. Needed
            unless the table has headings such as ``x`` and ``z``, or just two columns.
    """

    model_config = ConfigDict(extra="forbid")

    file: Path
    columns: Annotated[tuple[PositiveInt, ...], Field(min_length=2, max_length=3)] | None = None


def read_positions(source: PositionFile) -> NDArray[np.float64]:
    """Read positions ``(x, z)`` in metres, of shape ``(n, 2)``, in the order of the file."""
    points = read_points(source)
    if np.ptp(points[:, 1]) > 0:
        raise InputError(
            f"{source.file}: the `y` column varies, but x must be the distance along the line; "
            f"give that, or set {_COLUMNS} to those of x and depth to drop y"
        )
    return points[:, [0, 2]]


def read_points(source: PositionFile) -> NDArray[np.float64]:
    """Read points ``(x, y, z)`` in metres, of shape ``(n, 3)``. Without a column, y is NaN."""
    path = source.file
    table = read_table(path)
    columns = [c - 1 for c in source.columns] if source.columns else _find_columns(path, table)
    width = table.values.shape[1]
    if max(columns) >= width or len(set(columns)) < len(columns):
        raise InputError(f"{path} has {width} columns; {_COLUMNS} must be different ones of them")
    points = table.values[:, columns]
    if table.names:
        points *= [metres_per_unit(path, table.names[column]) for column in columns]
    faulty = np.flatnonzero(~(np.abs(points) < 1e15).all(axis=1))
    if faulty.size:
        raise InputError(f"{path}: position {faulty[0] + 1} is not made of finite numbers")
    return points if len(columns) == 3 else np.insert(points, 1, np.nan, axis=1)


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[a-z]+", heading.lower()))


def _find_columns(path: Path, table: Table) -> list[int]:
    numeric = np.flatnonzero(~np.isnan(table.values).all(axis=0)).tolist()
    words = {column: _words(table.names[column]) for column in numeric if table.names}
    x = [c for c in words if words[c] & {"x", "sx", "rx", "gx", "distance", "easting", "east"}]
    y = [c for c in words if words[c] & {"y", "sy", "ry", "gy", "northing", "north"}]
    z = [c for c in words if words[c] & {"z", "sz", "rz", "gz", "depth"}]
    if any(found & {"elevation", "elev", "height"} for found in words.values()) and not z:
        raise InputError(
            f"{path} gives elevations, but z is depth and points down; change their sign and "
            f"heading, or set {_COLUMNS} to take them as they are"
        )
    if len(x) == len(z) == 1:
        logger.info("%s: x is column %d and depth column %d, by heading", path, x[0] + 1, z[0] + 1)
        if len(y) > 1:
            raise InputError(f"{path} has several `y` columns; set {_COLUMNS}")
        return x + y + z
    if len(numeric) == 2 and y:
        if words[y[0]] & {"northing", "north"} or np.abs(table.values[:, y]).max() > 1e5:
            raise InputError(f"{path} gives `y` on the map, but no depths; add them, headed z")
        logger.warning("%s has no column z, so y is taken as the depth", path)
    if len(numeric) == 2:
        return numeric[::-1] if z == numeric[:1] or x == numeric[1:] else numeric
    first = " ".join(f"{value:g}" for value in table.values[0, :12])
    raise InputError(
        f"{path} has {len(numeric)} columns of numbers (first row: {first}); "
        f"set {_COLUMNS} to those of x and depth, counted from 1"
    )


def metres_per_unit(path: Path, heading: str) -> float:
    """The unit of length that the heading of a column names, or else metres."""
    metres = next((LENGTHS[word] for word in sorted(_words(heading)) if word in LENGTHS), 1.0)
    if metres != 1:
        logger.info("%s: converting column %r to metres", path, heading)
    return metres
