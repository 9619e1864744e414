"""A mesh as its file lists it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Block:
    """Elements of one meshio type: their nodes in VTK's order, and their tags, 0 for none."""

    kind: str
    dim: int
    nodes: NDArray[np.int64]
    tags: NDArray[np.int64]


@dataclass(frozen=True)
class MeshFile:
    """Points, elements of every dimension, and the tag of each physical ``(name, dimension)``."""

    points: NDArray[np.float64]
    blocks: list[Block]
    names: dict[tuple[str, int], int]
