"""The acoustic Helmholtz equation in two dimensions."""

from typing import Any, TypeAlias

import ufl
from dolfinx import fem
from ufl import inner

Field: TypeAlias = Any
"""A number, a ``Constant``, a ``Function`` or a UFL expression."""


def helmholtz(
    V: fem.FunctionSpace,
    omega: Field,
    squared_slowness: Field,
    slowness: Field,
    dx: ufl.Measure,
    ds: ufl.Measure,
    *,
    buoyancy: Field = 1,
    loss: Field = 1,
    stretch: tuple[Field, Field] = (1, 1),
) -> ufl.Form:
    """The form of ``−∇·(b ∇u) − b k² u`` with ``∂u/∂n = i k u`` on ``ds``, for ``exp(−iωt)``.

    The wavenumber is ``k = ω loss / v``. The interior takes ``1/v²`` and the boundary ``1/v`` as
    separate fields, so that the form is affine in each.

    Args:
        buoyancy: ``b``, the inverse of the relative density.
        loss: ``1 + i / 2Q``, for the quality factor ``Q``.
        stretch: The complex factors by which a perfectly matched layer stretches x and z.
    """
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b, (sx, sz) = buoyancy, stretch
    stiffness = b * (sz / sx * inner(u.dx(0), v.dx(0)) + sx / sz * inner(u.dx(1), v.dx(1)))
    mass = b * sx * sz * (omega * loss) ** 2 * squared_slowness * inner(u, v)
    impedance = 1j * b * omega * loss * slowness * inner(u, v)
    return stiffness * dx - mass * dx - impedance * ds
