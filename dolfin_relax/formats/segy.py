"""SEG-Y files of either byte order."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
import segyio
from numpy.typing import NDArray
from segyio import BinField, TraceField

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import read_bytes, reading

logger = logging.getLogger(__name__)

FOOT = 0.3048
_FILE_HEADER, _TEXT_HEADER, _TRACE_HEADER = 3600, 3200, 240
_BYTES_PER_SAMPLE = {1: 4, 2: 4, 3: 2, 5: 4, 6: 8, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 16: 1}

ByteOrder = Literal["big", "little"]


def _short(head: bytes, field: int, order: ByteOrder) -> int:
    return int.from_bytes(head[field - 1 : field + 1], order)


def segy_byte_order(head: bytes) -> ByteOrder | None:
    """The byte order in which a file starts with a SEG-Y header, or None if it does not."""
    orders: tuple[ByteOrder, ...] = ("big", "little")
    for order in orders:
        if len(head) >= _FILE_HEADER and _short(head, BinField.Format, order) in _BYTES_PER_SAMPLE:
            return order
    return None


@contextmanager
def open_segy(path: Path) -> Iterator[segyio.SegyFile]:
    """Open a SEG-Y file as a plain sequence of traces, once its size agrees with its header."""
    head = read_bytes(path, _FILE_HEADER)
    order = segy_byte_order(head)
    if order is None:
        raise InputError(f"{path} is not SEG-Y: it has no file header with a known sample format")
    code, count = _short(head, BinField.Format, order), _short(head, BinField.Samples, order)
    start = _FILE_HEADER + _TEXT_HEADER * _short(head, BinField.ExtendedHeaders, order)
    stored = path.stat().st_size - start
    if stored <= 0 or (count and stored % (_TRACE_HEADER + count * _BYTES_PER_SAMPLE[code])):
        raise InputError(
            f"{path} is truncated or its SEG-Y header is wrong: the {max(stored, 0)} bytes after "
            f"the header are not a whole, positive number of traces of {count} samples"
        )
    with reading(path, "SEG-Y"), segyio.open(path, ignore_geometry=True, endian=order) as file:
        logger.info(
            "%s: SEG-Y, %s-endian, %s, %d traces of %d samples",
            *(path, order, file.format, file.tracecount, len(file.samples)),
        )
        yield file


def scaled(file: segyio.SegyFile, field: int, scalar: int) -> NDArray[np.float64]:
    """A field of every trace header; a positive scalar multiplies it, a negative one divides."""
    values, factors = (file.attributes(key)[:].astype(float) for key in (field, scalar))
    return values * np.maximum(factors, 1) / np.maximum(-factors, 1)


def sample_interval(file: segyio.SegyFile) -> int:
    """The sample interval as stored, from the binary header or else from the first trace."""
    return (file.bin[BinField.Interval] or file.header[0][TraceField.TRACE_SAMPLE_INTERVAL]) % 2**16


def in_feet(file: segyio.SegyFile) -> bool:
    """Whether the binary header says that lengths are in feet."""
    return bool(file.bin[BinField.MeasurementSystem] == 2)
