from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.stats import truncnorm

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]

WORLD, CELLS = MPI.COMM_WORLD, mesh.CellType
MESHES = {
    "interval": lambda: mesh.create_unit_interval(WORLD, 3),
    "triangle": lambda: mesh.create_unit_square(WORLD, 3, 2),
    "quadrilateral": lambda: mesh.create_unit_square(WORLD, 3, 2, CELLS.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(WORLD, 2, 1, 1),
    "hexahedron": lambda: mesh.create_unit_cube(WORLD, 2, 1, 1, CELLS.hexahedron),
}


def read(probes, V, expression):
    u = fem.Function(V)
    u.interpolate(expression)
    return V.mesh.comm.allreduce(probes.loads.conj() @ u.x.array)


@pytest.mark.parametrize("cell", MESHES)
def test_points_read_a_polynomial_exactly(cell):
    V = fem.functionspace(MESHES[cell](), ("Lagrange", 3))
    dim = V.mesh.geometry.dim
    vertices = np.array([[0, 0, 0], [1 / 3, 0.5, 1], [2 / 3, 0.5, 0], [0.5, 1, 1], [1, 1, 1]])
    x = np.vstack([vertices, np.random.default_rng(0).uniform(size=(10, 3))])[:, :dim]
    found = read(dr.points(V, x), V, lambda x: x[0] ** 3 + x[0] * x[dim - 1])
    assert found == pytest.approx(x[:, 0] ** 3 + x[:, 0] * x[:, -1], abs=1e-12)


@pytest.mark.parametrize("cell", MESHES)
@pytest.mark.parametrize("width", [0.05, 0.2, 3.0])
def test_gaussians_have_the_right_moments_at_any_width(cell, width):
    V = fem.functionspace(MESHES[cell](), ("Lagrange", 2))
    centres = np.array([[0.01, 0.3, 0.5], [0.66, 0.5, 0.9]])[:, : V.mesh.geometry.dim]
    x = centres[:, 0]
    second = truncnorm(-x / width, (1 - x) / width, loc=x, scale=width).moment(2)
    found = read(dr.gaussians(V, centres, width), V, lambda x: x[0] ** 2)
    assert found == pytest.approx(second, rel=1e-4)


def test_a_gaussian_with_unit_peak():
    V = fem.functionspace(MESHES["triangle"](), ("Lagrange", 1))
    probes = dr.gaussians(V, [[0.5, 0.5]], 0.05, normalize=False)
    assert read(probes, V, lambda x: 1 + 0 * x[0]) == pytest.approx(2 * np.pi * 0.05**2)


def test_directions_and_subspaces():
    domain = MESHES["triangle"]()
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    V, x = fem.functionspace(domain, vector), [[0.2, 0.7]]
    assert read(dr.points(V, x, direction=[2, 1]), V, lambda x: x[:2]) == pytest.approx(1.1)
    assert read(dr.points(V.sub(1), x), V, lambda x: x[:2]) == pytest.approx(0.7)
    with pytest.raises(dr.InputError, match="direction"):
        dr.points(V, x)
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([scalar, vector]))
    w = fem.Function(W)
    w.sub(1).interpolate(lambda x: x[:2])
    loads = dr.points(W.sub(1), x, direction=[2, 1]).loads
    assert WORLD.allreduce(loads @ w.x.array) == pytest.approx(1.1)
    for space, advice in (W, "one part"), (fem.functionspace(domain, ("Regge", 1)), "UFL forms"):
        with pytest.raises(dr.InputError, match=advice):
            dr.points(space, x)


def test_a_point_in_the_bounding_box_but_outside_the_mesh_is_refused():
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])
    domain = mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 2]]), element, corners)
    V = fem.functionspace(domain, ("Lagrange", 1))
    with pytest.raises(dr.InputError, match=r"point 1 at \[0.9, 0.9\] is outside"):
        dr.points(V, [[0.1, 0.1], [0.9, 0.9]])
    with pytest.raises(dr.InputError, match=r"spans \[0.0, 0.0\] to \[1.0, 1.0\]"):
        dr.gaussians(V, [[400, 20]], 0.1)


def test_probes_are_chosen_and_joined():
    V = fem.functionspace(MESHES["triangle"](), ("Lagrange", 1, (2,)))
    x = np.array([[0.1, 0.2], [0.5, 0.6], [0.9, 0.3]])
    first, second = (dr.points(V.sub(i), x) for i in range(2))
    joined = first[1:] + second[[True, False, True]] + first[-3]
    assert joined.positions == pytest.approx(x[[1, 2, 0, 2, 0]])
    assert read(joined, V, lambda x: x[:2]) == pytest.approx([0.5, 0.9, 0.2, 0.3, 0.1])
    assert (first + first.combine(np.eye(3))).positions is None
    with pytest.raises(dr.InputError, match="one or more"):
        first[3:]
    with pytest.raises(dr.InputError, match="one space"):
        first + dr.points(fem.functionspace(V.mesh, ("Lagrange", 2)), x)
