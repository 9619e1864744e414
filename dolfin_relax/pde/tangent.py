"""The change of a form's matrix along one direction of its coefficients."""

import ufl
from dolfinx import default_scalar_type, fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.algorithms import expand_derivatives

from dolfin_relax.pde.operator import Operator
from dolfin_relax.pde.parameters import Parameters
from dolfin_relax.pde.term import Term


class Tangent:
    """``dA[d] = d/dt A(c + t d)`` at ``t = 0``, for the current ``c``. Collective on the mesh."""

    def __init__(self, operator: Operator, parameters: Parameters) -> None:
        form = ufl.Form([i for term in operator.varying for i in term.form.integrals()])
        mesh, self._size = operator.dofs.V.mesh, operator.dofs.size
        self._direction = parameters.twin()
        t = ufl.variable(fem.Constant(mesh, default_scalar_type(0)))
        pairs = zip(parameters.unknowns, self._direction.unknowns, strict=True)
        moved = ufl.replace(form, {c: c + t * d for c, d in pairs})
        entity_maps = next(iter(operator.varying)).entity_maps
        self._term = Term(expand_derivatives(ufl.diff(moved, t)), operator.dofs, entity_maps)

    def matrix(self, direction: ArrayLike) -> sparse.csr_array:
        """The unassembled ``dA[direction]``."""
        self._direction.set(direction)
        term = self._term
        return sparse.csr_array((term.values(), (term.rows, term.columns)), (self._size,) * 2)
