"""An order for the values of the unknowns that does not depend on how the mesh is split."""

import zlib
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfin_relax.pde.dofs import Dofs, cell_dofs
from dolfin_relax.pde.forms import Unknown
from dolfin_relax.pde.parameters import Parameters
from dolfin_relax.versions import cell_nodes


class Ordering:
    """Moves vectors between the ranks of ``comm`` and one whole array on the first. Collective.

    The dofs of a ``Function`` come as they first appear in its cells, which are sorted by the
    coordinates of their nodes. Without ``unknowns``, the ranks' parts follow one another.

    Attributes:
        layout: On the first rank, a description that differs for another mesh or space.
    """

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], unknowns: Sequence[Unknown]) -> None:
        self._comm, self._shape = comm, shape
        ends = np.cumsum([0, *comm.allgather(int(np.prod(shape)))])
        self._cuts, self._order, self.layout = ends[1:-1], np.arange(0), f"{ends[-1]} values"
        if not unknowns:
            self._order = np.arange(ends[-1])
        for unknown, part in zip(
            unknowns, Parameters(list(unknowns), comm).slices if unknowns else (), strict=True
        ):
            # Where the unknown's values, in their global numbering, lie among all ranks' parts.
            places = comm.gather(ends[comm.rank] + np.arange(part.start, part.stop))
            found = _first_appearance(unknown) if isinstance(unknown, fem.Function) else None
            if places is not None:
                order, name = found or (slice(None), "a constant")
                self._order = np.append(self._order, np.concatenate(places)[order])
                self.layout += f", {name}"

    def gather(self, vector: NDArray) -> NDArray:
        """The whole vector on the first rank, and nothing on the others."""
        parts = self._comm.gather(vector.ravel())
        return np.empty(0) if parts is None else np.concatenate(parts)[self._order]

    def scatter(self, whole: NDArray) -> NDArray:
        """The inverse of :meth:`gather`."""
        parts = None
        if self._comm.rank == 0:
            parts = np.split(whole[self._order.argsort()], self._cuts)
        return self._comm.scatter(parts).reshape(self._shape)


def _first_appearance(function: fem.Function) -> tuple[NDArray[np.int64], str] | None:
    """On the first rank, the global dofs in order, and a name for their mesh and element."""
    V = function.function_space
    mesh = V.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = mesh.geometry.x[cell_nodes(mesh)[:count]]
    parts = mesh.comm.gather((nodes, Dofs(V).global_indices()[cell_dofs(V)[:count]]))
    if parts is None:
        return None
    nodes, dofs = map(np.concatenate, zip(*parts, strict=True))
    cells = np.lexsort(nodes.reshape(len(nodes), -1).T)
    name = f"{dofs.shape[1]} a cell on the mesh {zlib.crc32(nodes[cells].tobytes()):08x}"
    if V.element.needs_dof_transformations:  # Their signs follow the numbering of the vertices.
        name += f", on edges or faces as {mesh.comm.size} rank(s) orient them"
    dofs = dofs[cells].ravel()
    return dofs[np.sort(np.unique(dofs, return_index=True)[1])], name
