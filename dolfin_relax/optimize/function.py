"""The function that is minimised or tested, and the space of its vectors."""

from collections.abc import Callable
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import collective
from dolfin_relax.pde.parameters import Parameters

Vector: TypeAlias = NDArray[np.float64]
Differentiable: TypeAlias = Callable[[Vector], tuple[float, Vector]]
"""Gives the value at ``x`` and the derivative ``∂J/∂x``. An objective also has ``x``, its current
point; ``comm``, over which its vectors are distributed; ``smoother()``, a preconditioner;
and for checkpoints its ``unknowns`` and ``group_comm``."""


class Space:
    """The vectors of ``function``, starting from ``x`` or else from its current point."""

    def __init__(self, function: object, x: ArrayLike | None) -> None:
        self.comm: MPI.Comm = getattr(function, "comm", MPI.COMM_SELF)
        self._unknowns = getattr(function, "unknowns", None)
        x = getattr(function, "x", None) if x is None else x
        with collective(self.comm):
            if x is None:
                raise InputError("a plain function needs a starting point")
            self.start = np.array(x, float)
            if not np.isfinite(self.start).all():
                raise InputError("the starting point holds NaN or infinite values")

    def dot(self, a: Vector, b: Vector) -> float:
        """The pairing of a derivative with a direction. Collective."""
        return float(sum(self.comm.allgather(np.vdot(a, b))))

    def largest(self, a: Vector) -> float:
        """The largest magnitude. Collective."""
        return float(self.comm.allreduce(abs(a).max(initial=0), MPI.MAX))

    def box(self, bounds: tuple[Any, Any], fixed: Any) -> tuple[Vector, Vector, NDArray[np.bool_]]:
        """The bounds and the fixed values, shaped like the start, which they hold. Collective."""
        if len(bounds) != 2:
            raise InputError(f"bounds must be (lowest, highest); got {len(bounds)} items")
        lower = self.like(bounds[0], "the lower bound", -np.inf)
        upper = self.like(bounds[1], "the upper bound", np.inf)
        is_fixed = self.like(fixed, "fixed").astype(bool)
        with collective(self.comm):
            if not (lower <= upper).all():
                raise InputError("each lower bound must be at most its upper bound")
            if (~is_fixed & ((self.start < lower) | (self.start > upper))).any():
                raise InputError("the starting point is outside the bounds")
        return lower, upper, is_fixed

    def like(self, values: Any, name: str, default: float = 0.0) -> NDArray:
        """``values`` in the shape of the start. Collective.

        They are a number, a vector, or ``None`` for the ``default``; for an objective also a
        ``Function``, or a list with an entry for each unknown.
        """
        with collective(self.comm):
            if self._unknowns:
                values = Parameters(self._unknowns, self.comm).lay_out(values, default, name)
            try:
                return np.broadcast_to(default if values is None else values, self.start.shape)
            except ValueError:
                raise InputError(
                    f"{name} must be one value or have shape {self.start.shape}; "
                    f"got {np.shape(values)}"
                ) from None
