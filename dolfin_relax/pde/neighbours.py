"""Which dofs of the unknowns are neighbours, and how much of the domain each stands for."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfin_relax.pde.assembly.operator import Operator
from dolfin_relax.pde.dofs import Dofs
from dolfin_relax.pde.parameters import Parameters
from dolfin_relax.pde.probes.cells import Cells
from dolfin_relax.pde.smoothing import gradient_terms, sobolev_product


class Neighbours:
    """The edges of the unknowns' stiffness matrices ``K``. Collective on the mesh.

    An edge of length ``l`` crosses a face of the size ``−K_ab l``. That is exact for linear
    elements on a lattice, and for the jumps between cells. A rank has the edges of its own cells.

    Attributes:
        ends: Of shape ``(2, num_edges)``, as places in the vectors that :meth:`spread` gives.
        lengths, areas: Of each edge, and of its face.
        size: That of those vectors.
        volumes: For each owned value; 1 for a constant.
        positions: Likewise, of shape ``(num_values, 3)``; NaN for a constant.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.volumes, self.size = np.ones(parameters.size), 0
        self.positions = np.full((parameters.size, 3), np.nan)
        self._owned, self._fields = parameters.size, list[tuple[slice, Dofs, slice]]()
        edges = [np.empty((4, 0))]
        for unknown, where in zip(parameters.unknowns, parameters.slices, strict=True):
            if isinstance(unknown, fem.Function):
                dofs = Dofs(unknown.function_space)
                x = dofs.positions()
                self.volumes[where], self.positions[where] = _volumes(dofs), x[: dofs.owned]
                first, second, weights = _stiffness(dofs)
                lengths = np.linalg.norm(x[first] - x[second], axis=1)
                found = np.array(
                    [first + self.size, second + self.size, lengths, weights * lengths]
                )
                edges.append(found[:, lengths > 1e-9 * abs(x).max(initial=0)])
                self._fields.append((where, dofs, slice(self.size, self.size + dofs.size)))
                self.size += dofs.size
        table = np.hstack(edges)
        self.ends, self.lengths, self.areas = table[:2].astype(int), table[2], table[3]

    def spread(self, x: NDArray) -> NDArray[np.float64]:
        """The fields with their ghosts, one after another."""
        values = np.zeros(self.size)
        for where, dofs, place in self._fields:
            values[place][: dofs.owned] = x[where]
            dofs.update_ghosts(values[None, place])
        return values

    def collect(self, values: NDArray) -> NDArray[np.float64]:
        """The transpose of :meth:`spread`."""
        x, values = np.zeros(self._owned), values.copy()
        for where, dofs, place in self._fields:
            dofs.assemble(values[None, place])
            x[where] = values[place][: dofs.owned]
        return x


def _volumes(dofs: Dofs) -> NDArray[np.float64]:
    """The diagonal of the mass matrix, scaled so that each component fills the domain."""
    operator = Operator(sobolev_product(dofs.V, 0), [], dofs, "the mass matrix")
    operator.update()
    masses = operator.matrix.diagonal().real[None].copy()
    dofs.assemble(masses)
    masses = masses[0, : dofs.owned]
    total = Cells(dofs.V.mesh).volume() * dofs.V.value_size
    return masses * total / dofs.comm.allreduce(masses.sum())


def _stiffness(dofs: Dofs) -> tuple[NDArray, NDArray, NDArray]:
    """The negative entries of ``K`` above its diagonal: their rows, columns and sizes."""
    if dofs.V.ufl_element().family_name == "real":
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    u, v = ufl.TrialFunction(dofs.V), ufl.TestFunction(dofs.V)
    form = sum(width * ufl.inner(B(u), B(v)) * dx for B, width, dx in gradient_terms(dofs.V))
    operator = Operator(form, [], dofs, "the stiffness matrix")
    operator.update()
    K = operator.matrix.real.tocoo()
    keep = (K.row < K.col) & (K.data < -1e-9 * abs(K.data).max(initial=0))
    return K.row[keep], K.col[keep], -K.data[keep]
