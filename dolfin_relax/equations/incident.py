"""Waves that come from afar, and receivers that lie afar, as loads around the scatterers.

Let ``A`` be the matrix of the background, ``w`` a wave in it, and ``χ`` the indicator of a box's
dofs. The load ``(Aχ − χA) w`` lies in one layer of cells, and its solution is ``χ w``: that is
Huygens' principle. With a scatterer in the box, the state is the total field inside, and the
scattered field outside. By reciprocity, such a load one layer further out reads the scattered field
at the source of ``w``. Neither load depends on the scatterer.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, special
from scipy.spatial.distance import cdist

from dolfin_relax.equations.scattering import check_wavenumber, corners, extent, scattering
from dolfin_relax.errors import InputError
from dolfin_relax.pde.assembly.jit import compile_form
from dolfin_relax.pde.dofs import Dofs
from dolfin_relax.pde.forms import require_complex_build
from dolfin_relax.pde.probes import Probes, as_positions


def plane_waves(
    V: fem.FunctionSpace,
    wavenumber: float,
    directions: ArrayLike,
    *,
    box: ArrayLike,
    receiving: bool = False,
) -> Probes:
    """The incident waves ``exp(i k d·x)``, for :func:`scattering`. Collective on the mesh.

    Args:
        V: A space of scalar Lagrange elements.
        wavenumber: ``k``.
        directions: The ``d``, of shape ``(num_probes, dim)`` and of any length.
        box: The lowest and the highest corner of a box around the scatterers. Two more cells of
            background must lie between it and any absorbing layer.
        receiving: Give receivers of the far field ``∫ exp(−i k d·x) k² (ε − 1) u``. Times the
            Green's function of the origin, that is the scattered field far away along ``d``.
    """
    d = as_positions(V, directions, "directions")
    if not d.any(axis=1).all():
        raise InputError("a direction is zero")
    d /= np.linalg.norm(d, axis=1, keepdims=True) * (-1 if receiving else 1)
    loads = _huygens(V, wavenumber, box, receiving, lambda x: np.exp(1j * wavenumber * d @ x.T))
    return Probes(V, loads)


def antennas(
    V: fem.FunctionSpace,
    wavenumber: float,
    positions: ArrayLike,
    *,
    box: ArrayLike,
    receiving: bool = False,
) -> Probes:
    """Unit point sources that need not be in the mesh, for :func:`scattering`. Collective on it.

    Their incident field is ``(i/4) H₀⁽¹⁾(k r)`` in 2D, and ``exp(i k r) / 4πr`` in 3D. The probes
    have no ``positions``, for a metric cannot be focused on a place outside the mesh.

    Args:
        V: A space of scalar Lagrange elements.
        wavenumber: ``k``.
        positions: Shape ``(num_probes, dim)``, more than two cells outside the box.
        box: As in :func:`plane_waves`.
        receiving: Give receivers of the scattered field at the positions.
    """
    positions, k = as_positions(V, positions), wavenumber

    def green(x: NDArray) -> NDArray:
        r = cdist(positions, x)
        if x.shape[1] == 2:
            return 0.25j * special.hankel1(0, k * r)
        return np.exp(1j * k * r) / (4 * np.pi * r if x.shape[1] == 3 else -2j * k)

    return Probes(V, _huygens(V, k, box, receiving, green, positions))


def _huygens(
    V: fem.FunctionSpace,
    wavenumber: float,
    box: ArrayLike,
    receiving: bool,
    waves: Callable[[NDArray], NDArray],
    poles: NDArray | None = None,
) -> sparse.csr_array:
    """The loads of ``waves``, which maps points to values of shape ``(num_waves, num_points)``."""
    require_complex_build("an incident wave")
    check_wavenumber(wavenumber)
    element = V.ufl_element()
    if element.is_mixed or V.value_shape or V.component() or element.discontinuous:
        raise InputError("incident waves need a space of continuous, scalar Lagrange elements")
    (low, high), dofs = corners(V.mesh, box), Dofs(V)
    x, margin = V.tabulate_dof_coordinates()[:, : low.size], 1e-9 * (high - low)
    χ = _within(x, low - margin, high + margin)
    if not dofs.comm.allreduce(χ.any(), MPI.LOR):
        raise InputError("the box holds no part of the mesh")
    χ = _grown(χ, dofs) if receiving else χ
    reached = x[_grown(χ, dofs)]
    low = np.min(dofs.comm.allgather(reached.min(axis=0, initial=np.inf)), axis=0) - margin
    high = np.max(dofs.comm.allgather(reached.max(axis=0, initial=-np.inf)), axis=0) + margin
    first, last = extent(V.mesh)
    if (low <= first).any() or (high >= last).any():
        raise InputError("the box needs two cells of background on each side, and then a layer")
    if poles is not None and (near := np.flatnonzero(_within(poles, low, high))).size:
        raise InputError(f"antenna {near[0]} is in the box or within two cells of it")

    form = compile_form(scattering(V, wavenumber))
    A = fem.assemble_matrix(form).to_scipy(ghosted=True).tocsr()[:, : dofs.size]
    inside = sparse.diags_array(χ.astype(float))
    commutator = sparse.csr_array((A @ inside - inside @ A).T)
    layer = np.flatnonzero(np.diff(commutator.indptr))
    loads = sparse.csr_array(waves(x[layer])) @ commutator[layer]
    return loads.conj() if receiving else loads


def _within(x: NDArray, low: NDArray, high: NDArray) -> NDArray[np.bool_]:
    return ((low <= x) & (x <= high)).all(axis=1)


def _grown(χ: NDArray[np.bool_], dofs: Dofs) -> NDArray[np.bool_]:
    """All dofs of the cells that touch ``χ``. Collective."""
    cells, marks = dofs.V.dofmap.list, np.zeros((1, dofs.size), complex)
    marks[0, cells[χ[cells].any(axis=1)]] = 1
    dofs.assemble(marks)
    dofs.update_ghosts(marks)
    return marks[0] != 0
