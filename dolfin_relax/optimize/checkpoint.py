"""Checkpoint files, and the state of a minimisation in them."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

from dolfin_relax.atomic import atomic_write, require_writable
from dolfin_relax.errors import InputError
from dolfin_relax.hdf5 import open_hdf5
from dolfin_relax.optimize.function import Differentiable, Space
from dolfin_relax.optimize.result import Result
from dolfin_relax.parallel import collective, on_first_rank
from dolfin_relax.pde.ordering import Ordering

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_WRITING_SHARE = 0.02
"""Of the run's time, while iterations are short."""
_LONG = 0.5
"""An iteration of this many seconds is always written: a launcher may not wait for the next."""


@contextmanager
def writing(path: Path, kind: str, version: int = FORMAT_VERSION) -> Iterator[h5py.File]:
    """An empty checkpoint that replaces ``path`` at the end of the block. Local."""
    # HDF5 does not recover from a full disk, so it writes to memory.
    with h5py.File(buffer := BytesIO(), "w", libver=("v110", "v110")) as file:
        file.attrs.update(format_version=version, kind=kind)
        yield file
    with atomic_write(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


@contextmanager
def reading(path: Path, kind: str, newest: int = FORMAT_VERSION) -> Iterator[h5py.File]:
    """A checkpoint of this kind, in a format that this release knows. Local."""
    try:
        with open_hdf5(path) as file:
            if file.attrs["kind"] != kind:
                raise InputError(f"{path} is a checkpoint of {file.attrs['kind']}, not of {kind}")
            if (version := file.attrs["format_version"]) > newest:
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to "
                    f"{newest}: upgrade dolfin-relax"
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is no checkpoint: {error}") from None


def store_result(group: h5py.Group, result: Result) -> None:
    """Write a result whose vectors are whole."""
    group.attrs.update(evaluations=result.evaluations, first_norm=result.first_norm)
    group.create_dataset("values", data=result.values, fletcher32=True)
    vectors = [result.x, result.derivative, *(vector for pair in result.pairs for vector in pair)]
    for number, vector in enumerate(vectors):
        shape = vector.shape if vector.nbytes < 2**30 else True
        group.create_dataset(f"vectors/{number}", data=vector, chunks=shape, fletcher32=True)


def load_result(group: h5py.Group) -> Result:
    """What :func:`store_result` wrote."""
    x, derivative, *rest = (group[f"vectors/{n}"][:] for n in range(len(group["vectors"])))
    return Result(
        x,
        derivative,
        tuple(group["values"][:].tolist()),
        int(group.attrs["evaluations"]),
        first_norm=float(group.attrs["first_norm"]),
        pairs=tuple(zip(rest[::2], rest[1::2], strict=True)),
    )


class Pace:
    """Spares short iterations a checkpoint each. Collective."""

    def __init__(self, *comms: MPI.Comm) -> None:
        self._comms, self._next, self._last = comms, 0.0, time.monotonic()

    def is_due(self) -> bool:
        """Whether to write now, by the clock of the first rank."""
        now = time.monotonic()
        due, self._last = now >= min(self._next, self._last + _LONG), now
        for comm in self._comms:
            due = comm.bcast(due)
        return due

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Time a write."""
        began = time.monotonic()
        yield
        self._last = time.monotonic()
        self._next = began + (self._last - began) / _WRITING_SHARE


class Checkpoint:
    """The file of one call of ``minimize``. Collective on the mesh and the groups.

    Vectors are stored whole, in an order that does not depend on the ranks.
    """

    def __init__(self, path: Path, function: Differentiable, space: Space) -> None:
        self._path, self._function, self._comm = path, function, space.comm
        self._groups: MPI.Comm = getattr(function, "group_comm", MPI.COMM_SELF)
        self._ordering = Ordering(space.comm, space.start.shape, getattr(function, "unknowns", ()))
        self._pace = Pace(self._comm, self._groups)
        with collective(self._groups):
            on_first_rank(self._comm, lambda: require_writable(path.parent))

    def load(self) -> Result | None:
        """The stored result, if there is one. It must belong to this function."""
        stored = None
        with collective(self._groups), collective(self._comm):
            if self._comm.rank == 0 and self._path.exists():
                with reading(self._path, "minimize") as file:
                    if file.attrs["layout"] != self._ordering.layout:
                        raise InputError(
                            f"{self._path} belongs to another mesh or coefficient: it holds "
                            f"{file.attrs['layout']}, not {self._ordering.layout}"
                        )
                    stored = load_result(file)
        empty = np.empty(0)
        bare = stored and stored.with_vectors(lambda _: empty)
        if (bare := self._comm.bcast(bare)) is None:
            return None
        result = (stored or bare).with_vectors(self._ordering.scatter)
        value = self._function(result.x)[0]
        if not abs(value - result.value) <= 1e-6 * abs(result.value) + 1e-10 * abs(bare.values[0]):
            raise InputError(
                f"{self._path} belongs to other data, another metric or another PDE: the value at "
                f"its point was {result.value:.8g} and is now {value:.8g}"
            )
        logger.info("resuming from iteration %d of %s", result.iterations, self._path)
        return replace(result, reason="")

    def save(self, result: Result) -> None:
        """Write a final result; one that still runs, when it is due."""
        if not (result.reason or self._pace.is_due()):
            return
        with self._pace.writing(), collective(self._groups):
            whole = result.with_vectors(self._ordering.gather)
            with collective(self._comm):
                if self._comm.rank == self._groups.rank == 0:
                    with writing(self._path, "minimize") as file:
                        file.attrs["layout"] = self._ordering.layout
                        store_result(file, whole)
