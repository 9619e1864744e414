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
    dx: ufl.Measure,
    ds: ufl.Measure,
    *,
    compressibility: Field,
    admittance: Field,
    buoyancy: Field = 1,
    loss: Field = 1,
    stretch: tuple[Field, Field] = (1, 1),
) -> ufl.Form:
    """The form of ``−∇·(b ∇u) − b k² u`` with ``∂u/∂n = i k u`` on ``ds``, for ``exp(−iωt)``.

    The wavenumber is ``k = ω loss / v``. The form is affine in each of the three fields.

    Args:
        compressibility: ``b/v²``.
        admittance: ``b/v``.
        buoyancy: ``b``, the inverse of the relative density.
        loss: ``1 + i / 2Q``, for the quality factor ``Q``.
        stretch: The complex factors by which a perfectly matched layer stretches x and z.
    """
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b, (sx, sz) = buoyancy, stretch
    stiffness = b * (sz / sx * inner(u.dx(0), v.dx(0)) + sx / sz * inner(u.dx(1), v.dx(1)))
    mass = sx * sz * (omega * loss) ** 2 * compressibility * inner(u, v)
    impedance = 1j * omega * loss * admittance * inner(u, v)
    return stiffness * dx - mass * dx - impedance * ds
