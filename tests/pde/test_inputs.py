"""Unusual input either works or is refused with its cause."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pdes
import pytest
import ufl
from dolfinx import default_scalar_type, fem, la, mesh
from examples import OLDEST, I
from ufl import ds, dx, grad, inner

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]

REAL = basix.ufl.real_element("triangle", (2,))
needs_real_elements = pytest.mark.skipif(OLDEST, reason="DOLFINx 0.10 has no real elements")


def square(comms, **options):
    """A space, a coefficient in it, and the integrands of the stiffness and the mass."""
    V, u, v = pdes.space(mesh.create_unit_square(comms[0], 4, 4, **options), ("Lagrange", 1))
    return V, pdes.smooth(V), inner(grad(u), grad(v)), inner(u, v)


def test_a_term_that_only_its_units_make_small(comms):
    V, c, stiffness, mass = square(comms)

    def problem(omega, speed):
        omega = fem.Constant(V.mesh, default_scalar_type(omega))
        a = (stiffness - omega**2 / speed**2 * mass) * dx + c * mass * ds
        return omega, pdes.PDE(a, [c]).problem(comms[1])

    assert problem(9e8, 3e8)[1].simulate() == pytest.approx(problem(3, 1)[1].simulate(), rel=1e-10)
    omega, late = problem(1, 3e8)
    omega.value[...] = 9e8
    with pytest.raises(dr.InputError, match="realistic values"):
        late.simulate()


def test_refusals(comms):
    V, c, stiffness, mass = square(comms)

    def refuse(match, a, unknown=c, **options):
        with pytest.raises(dr.InputError, match=match):
            pdes.PDE(a, [unknown], options, V).problem(comms[1])

    pair = pdes.coefficient(V.mesh, ("Lagrange", 1, (2,)))
    first, elsewhere = pair.sub(0), square(comms)[1]
    refuse("ufl.split", (first * stiffness + pair[1] * mass) * dx, pair)
    refuse("collapse", first * mass * dx, first)
    refuse("another mesh", elsewhere * mass * dx(V.mesh), elsewhere)
    refuse("default_scalar_type", fem.Constant(V.mesh, np.float32(1)) * c * mass * dx)
    bc = fem.dirichletbc(c, pdes.wall(V))
    refuse("boundary value is the coefficient", c * mass * dx, bcs=[bc])
    refuse("list of boundary conditions", c * mass * dx, bcs=bc)
    zero = fem.dirichletbc(default_scalar_type(0), pdes.wall(V), V)
    refuse("3 lists for 2 sources", c * mass * dx, bcs=[[zero]] * 3)
    refuse("the same dofs", c * mass * dx, bcs=[[zero], []])
    refuse("only lists of them", c * mass * dx, bcs=[[zero], zero])
    refuse("bcs must hold only", c * mass * dx, bcs=[0.0])
    state, v = fem.Function(V), ufl.TestFunction(V)
    refuse("TrialFunction", c * inner(state, v) * dx)
    refuse("loads go in sources", c * mass * dx - inner(state, v) * dx)
    blocks = ufl.MixedFunctionSpace(V, V.clone())
    a = sum(map(inner, ufl.TrialFunctions(blocks), ufl.TestFunctions(blocks))) * c * dx
    refuse("mixed_element", a)


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_interior_facets_need_ghost_cells():
    _, c, _, mass = square([MPI.COMM_WORLD], ghost_mode=mesh.GhostMode.none)
    with pytest.raises(dr.InputError, match="shared_facet"):
        pdes.PDE(c * mass * dx + ufl.avg(mass) * ufl.dS, [c]).problem(MPI.COMM_SELF)


def test_read_only_arrays_open_bounds_and_conditions_from_a_generator(comms):
    def frozen(values):
        return np.broadcast_to(values, np.shape(values))

    V, c, stiffness, _ = square(comms)
    probes = dr.points(V, frozen(pdes.POSITIONS[:, :2])).combine(frozen([1, 2, 3, 4]))
    bcs = (fem.dirichletbc(default_scalar_type(0), dofs, V) for dofs in [pdes.wall(V)])
    options = {"sources": probes, "receivers": probes, "bcs": bcs, "group_comm": comms[1]}
    problem = dr.Problem(c * stiffness * dx, c, **options)
    objective = dr.Objective(problem, frozen(1.1 * problem.simulate()))
    x = frozen(objective.x)
    result = dr.minimize(objective, x, bounds=(frozen(x / 2), None), max_iterations=10)
    assert result.value < 1e-2 * result.values[0]
    with pytest.raises(dr.InputError, match="lowest, highest"):
        dr.minimize(objective, bounds=[(0, 2)] * 3)


@pytest.mark.parametrize("family", ["N1curl", "RT"])
@pytest.mark.parametrize(("dim", "width"), [(2, 0.03), (3, 0)])
def test_probes_read_a_linear_field_on_edge_and_face_elements(comms, family, dim, width):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    u = fem.Function(fem.functionspace(create(comms[0], *dim * [3]), (family, 2)))
    slope = np.array([[1, 2, 3], [-2, 1, 0], [4, 1, -1]])[:dim, :dim]
    u.interpolate(lambda x: slope @ x[:dim] + 1)
    x, direction = pdes.POSITIONS[:, :dim], np.array([I, -2, 1])[:dim]
    probes = dr.gaussians(u.function_space, x, width, direction=direction)
    read = comms[0].allreduce(probes.loads @ u.x.array)
    assert read == pytest.approx((x @ slope.T + 1) @ direction, rel=1e-7)


@pytest.mark.parametrize("element", [("N1curl", 1), pytest.param(REAL, marks=needs_real_elements)])
def test_smoother_measures_a_field_by_its_mean_square(comms, element):
    V, _, stiffness, mass = square(comms)
    w = fem.Function(fem.functionspace(V.mesh, element))
    w.x.array[:] = 1
    problem = pdes.PDE((stiffness + inner(w, w) * mass) * dx, [w]).problem(comms[1])
    smoother = dr.Objective(problem, np.ones((3, 2))).smoother(
        0 if isinstance(element, tuple) else 1
    )
    load = fem.assemble_vector(fem.form(inner(w, ufl.TestFunction(w.function_space)) * dx))
    load.scatter_reverse(la.InsertMode.add)
    gradient = smoother(load.array[: problem.parameters.size].real)
    assert gradient == pytest.approx(2 * np.ones(problem.parameters.size))  # Two components.
