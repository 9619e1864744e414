"""Traces as any format records them."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Kind = IntEnum(
    "Kind",
    "UNSTATED PRESSURE VERTICAL CROSSLINE INLINE TRANSVERSE RADIAL MOTION AUXILIARY DEAD",
    start=0,
)

HEADER = np.dtype(
    [
        ("file", "i4"),
        ("record", "i8"),
        ("channel", "i8"),
        ("kind", "i1"),
        # Map coordinates, in metres or degrees; then lengths in metres.
        ("source", "f8", 2),
        ("receiver", "f8", 2),
        ("source_elevation", "f8"),
        ("source_depth", "f8"),
        ("receiver_elevation", "f8"),
        ("receiver_depth", "f8"),
        ("water_depth", "f8"),
        ("offset", "f8"),
        # The number of samples; then times in seconds.
        ("count", "i8"),
        ("interval", "f8"),
        ("delay", "f8"),
        # From stored numbers to true values, SEG-Y's code for their unit, and what is still in
        # them: a gain in dB, and a number of repeated shots.
        ("scale", "f8"),
        ("unit", "i1"),
        ("gain", "f8"),
        ("summed", "f4"),
    ]
)


@dataclass(frozen=True)
class Recording:
    """One file of traces.

    Attributes:
        path: The file.
        description: Its format and encoding.
        headers: For each trace, what the file and the settings say, as a `HEADER`.
        samples: Gives the stored values of some traces of one length, in ascending order.
        doubts: What a user should know before trusting the file.
        geographic: Whether the coordinates are longitudes and latitudes.
        holds_sums: Whether the format defines a stack as the sum of its shots, not their mean.
    """

    path: Path
    description: str
    headers: NDArray[np.void]
    samples: Callable[[NDArray[np.intp]], NDArray[np.float64]]
    doubts: list[str]
    geographic: bool = False
    holds_sums: bool = False
