"""Positions of sources or receivers from a text table."""

import logging
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PositiveInt

from dolfin_relax.errors import InputError
from dolfin_relax.formats.text import Table, read_table

__all__ = ["PositionFile", "read_positions"]

logger = logging.getLogger(__name__)

_COLUMNS = "`columns` (--source-columns, --receiver-columns)"


class PositionFile(BaseModel):
    """A table with one position in each row.

    Attributes:
        file: The text file.
        columns: The columns of x and of depth, counted from 1. Needed unless the table has
            headings such as ``x`` and ``z``, or just two columns.
    """

    model_config = ConfigDict(extra="forbid")

    file: Path
    columns: tuple[PositiveInt, PositiveInt] | None = None


def read_positions(source: PositionFile) -> NDArray[np.float64]:
    """Read positions ``(x, z)`` in metres, of shape ``(n, 2)``, in the order of the file."""
    path = source.file
    table = read_table(path)
    columns = [c - 1 for c in source.columns] if source.columns else _find_columns(path, table)
    width = table.values.shape[1]
    if max(columns) >= width or columns[0] == columns[1]:
        raise InputError(f"{path} has {width} columns; {_COLUMNS} must be two different ones")
    positions = table.values[:, columns]
    if table.names:
        positions *= [_metres_per_unit(path, table.names[column]) for column in columns]
    faulty = np.flatnonzero(~np.isfinite(positions).all(axis=1))
    if faulty.size:
        raise InputError(f"{path}: position {faulty[0] + 1} is not a pair of finite numbers")
    return positions


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[a-z]+", heading.lower()))


def _find_columns(path: Path, table: Table) -> list[int]:
    numeric = np.flatnonzero(~np.isnan(table.values).all(axis=0)).tolist()
    words = {column: _words(table.names[column]) for column in numeric if table.names}
    x = [c for c in words if words[c] & {"x", "sx", "rx", "gx", "distance"}]
    z = [c for c in words if words[c] & {"z", "sz", "rz", "gz", "depth"}]
    if any(found & {"elevation", "elev", "height"} for found in words.values()) and not z:
        raise InputError(
            f"{path} gives elevations, but z is depth and points down; change their sign and "
            f"heading, or set {_COLUMNS} to take them as they are"
        )
    if len(x) == len(z) == 1:
        logger.info("%s: x is column %d and depth column %d, by heading", path, x[0] + 1, z[0] + 1)
        return x + z
    if len(numeric) == 2:
        return numeric[::-1] if z == numeric[:1] or x == numeric[1:] else numeric
    first = " ".join(f"{value:g}" for value in table.values[0, :12])
    raise InputError(
        f"{path} has {len(numeric)} columns of numbers (first row: {first}); "
        f"set {_COLUMNS} to those of x and depth, counted from 1"
    )


def _metres_per_unit(path: Path, heading: str) -> float:
    for unit, metres in {"km": 1000.0, "ft": 0.3048, "feet": 0.3048}.items():
        if unit in _words(heading):
            logger.info("%s: converting column %r to metres", path, heading)
            return metres
    return 1.0
