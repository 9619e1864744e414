import itertools
import resource

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from examples import COMPLEX, OLDEST, SERIAL, I, random, waves
from scipy import linalg
from ufl import ds, dx, grad, inner

import dolfin_relax as dr
from dolfin_relax.pde.assembly.derivative import colour_columns

pytestmark = [pytest.mark.mpi, pytest.mark.real]

compares = pytest.mark.skipif(COMPLEX and OLDEST, reason="complex FFCx 0.10 compiles no comparison")


def poisson(comms, n=4, *, degree=1, cell=mesh.CellType.triangle):
    domain = mesh.create_unit_square(comms[0], n, n, cell)
    V = fem.functionspace(domain, ("Lagrange", degree))
    c = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="c")
    c.x.array[:] = 1
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(default_scalar_type(0), edge, V)
    return V, c, ufl.TrialFunction(V), ufl.TestFunction(V), bc


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    "options",
    [None, {"pc_type": "jacobi", "ksp_gmres_restart": 60, "ksp_rtol": 1e-13}, {"pc_type": "lu"}],
)
def test_data_and_adjoint_states_match_dense_solves(comms, symmetric, options):
    problem = waves(comms, symmetric=symmetric, petsc_options=options).problem
    A, _, Q, P = waves(symmetric=symmetric).matrices()
    data = P.conj().T @ linalg.solve(A, Q)
    assert problem.simulate() == pytest.approx(data, rel=1e-9)
    assert problem.fields.operator.is_symmetric == symmetric
    w = problem.adjoint_state(1).x.array  # The dot test: wᴴq = pᴴu.
    assert comms[0].allreduce(problem.sources.loads @ w.conj()) == pytest.approx(data[1], rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_converges_at_the_order_of_the_element(comms, degree):
    errors = []
    for n in (6, 12):
        V, c, u, v, bc = poisson(comms, n, degree=degree, cell=mesh.CellType.quadrilateral)
        x, normal = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
        c.interpolate(lambda x: 1 + x[0])
        exact = 1 + ufl.sin(3 * x[0]) * ufl.exp(I * x[1])
        a = inner(grad(u), grad(v)) * dx - c * inner(u, v) * dx - I * inner(u, v) * ds
        load = inner(-ufl.div(grad(exact)) - (1 + x[0]) * exact, v) * dx
        load += inner(ufl.dot(grad(exact), normal) - I * exact, v) * ds
        bc.g.value[...] = 1
        problem = dr.Problem(a, c, sources=[load], receivers=[load], bcs=[bc], group_comm=comms[1])
        error = problem.state(0) - exact
        square = fem.assemble_scalar(fem.form(inner(error, error) * dx))
        errors.append(np.sqrt(comms[0].allreduce(square).real))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


def test_shuffled_receivers_and_sources_on_shared_vertices(comms):
    vertices = np.array(list(itertools.product([0.25, 0.5, 0.75], repeat=2)))
    corner = np.random.default_rng(0).uniform(0.9, 1, (10, 2))  # Some rank owns none of these.
    order = np.random.default_rng(1).permutation(10)

    def simulate(comms, receivers):
        V, c, u, v, bc = poisson(comms)
        probes = {"sources": dr.points(V, vertices), "receivers": dr.points(V, receivers)}
        a = c * inner(grad(u), grad(v)) * dx
        return dr.Problem(a, c, bcs=[bc], group_comm=comms[1], **probes).simulate()

    assert simulate(comms, corner[order]) == pytest.approx(simulate(SERIAL, corner)[order])


def test_a_group_without_sources(comms):
    V, c, u, v, bc = poisson(comms)
    probes, a = dr.points(V, [[0.4, 0.4]]), c * inner(grad(u), grad(v)) * dx
    problem = dr.Problem(a, c, sources=probes, receivers=probes, bcs=[bc], group_comm=comms[1])
    objective = dr.Objective(problem, [[1]], dr.VariableMetric(a, rho=1))
    assert dr.taylor_test(objective) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "weight",
    [
        pytest.param(lambda c, k: abs(c) * k[0] ** 2 + k[1], marks=compares),
        lambda c, k: ufl.conj(c * k[0]) + ufl.real(c * I + c) * k[1],
        pytest.param(
            lambda c, k: ufl.conditional(ufl.real(c) < 0.9, c**2, 0) + k[0] * k[1], marks=compares
        ),
        lambda c, k: k[0] + k[1] * inner(grad(c), grad(c)),
    ],
)
def test_derivative_in_a_field_and_constants_together(comms, weight):
    V, c, u, v, bc = poisson(comms)
    c.interpolate(lambda x: 0.5 + 0.2 * x[0])
    k = fem.Constant(V.mesh, np.array([1.0, 2.0], default_scalar_type))
    a = inner(grad(u), grad(v)) * dx + inner(u, weight(c, k) * v) * dx
    a += k[0] * inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS
    probes = dr.points(V, np.random.default_rng(0).uniform(size=(40, 2)))
    problem = dr.Problem(a, [c, k], sources=probes, receivers=probes, bcs=[bc], group_comm=comms[1])
    objective = dr.Objective(problem, 0.1 * random((40, 40)))
    assert dr.taylor_test(objective) == pytest.approx(2, abs=0.05)


def test_follows_the_other_inputs_of_the_form(comms):
    V, c, u, v, bc = poisson(comms)
    wind = fem.Constant(V.mesh, default_scalar_type(0))
    a = (c * inner(grad(u), grad(v)) + wind * inner(u.dx(0), v)) * dx
    probes = dr.points(V, [[0.3, 0.4], [0.8, 0.5]])
    options = {"sources": probes, "receivers": probes, "bcs": [bc], "group_comm": comms[1]}
    problem = dr.Problem(a, c, **options)
    calm = problem.simulate()
    wind.value[...] = 3  # This ends the symmetry, too.
    assert problem.simulate() == pytest.approx(dr.Problem(a, c, **options).simulate())
    assert problem.simulate() != pytest.approx(calm)
    assert problem.counts().factorisations == 2


def test_failures_are_raised_on_every_rank(comms):
    V, c, u, v, bc = poisson(comms)
    probes, a = dr.points(V, [[0.3, 0.4]]), c * inner(grad(u), grad(v)) * dx

    def simulate(a=a, **options):
        options = {"bcs": [bc], "group_comm": comms[1]} | options
        return dr.Problem(a, c, sources=probes, receivers=probes, **options).simulate()

    with pytest.raises(dr.SolverError, match="singular"):
        simulate(bcs=[])
    with pytest.raises(dr.SolverError, match="DIVERGED_MAX_IT"):
        simulate(petsc_options={"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(dr.SolverError, match="no_such_thing"):
        simulate(petsc_options={"pc_type": "no_such_thing"})
    with pytest.raises(dr.InputError, match="does not appear"):
        simulate(inner(u, v) * dx)
    with pytest.raises(dr.InputError, match="antilinear" if COMPLEX else "real build"):
        simulate(1j * c * u * v * dx)
    c.x.array[:] = 0
    with pytest.raises(dr.SolverError, match="singular"):
        simulate()
    with pytest.raises(dr.InputError, match="matrix is NaN or infinite"):
        simulate(inner(u, v) / c * dx)
    c.x.array[0] = np.nan if MPI.COMM_WORLD.rank == 0 else 0
    with pytest.raises(dr.InputError, match="'c' holds NaN"):
        simulate()


def test_recovers_after_a_failed_factorisation(comms):
    V, c, u, v, bc = poisson(comms)
    probes, a = dr.points(V, [[0.3, 0.4]]), c * inner(grad(u), grad(v)) * dx
    problem = dr.Problem(a, c, sources=probes, receivers=probes, bcs=[bc], group_comm=comms[1])
    data = problem.simulate()
    c.x.array[:] = 0
    with pytest.raises(dr.SolverError, match="singular"):
        problem.simulate()
    c.x.array[:] = 2
    assert problem.simulate() == pytest.approx(data / 2)


def test_memory_is_flat_over_1000_evaluations(comms):
    V, c, u, v, bc = poisson(comms)
    probes, a = dr.points(V, [[0.3, 0.4], [0.8, 0.5]]), c * inner(grad(u), grad(v)) * dx
    problem = dr.Problem(a, c, sources=probes, receivers=probes, bcs=[bc], group_comm=comms[1])
    objective = dr.Objective(problem, np.ones((2, 2)), dr.VariableMetric(a, rho=1))
    x, resident = objective.x, []
    for number in range(1000):
        objective(x + 1e-4 * number)
        with open("/proc/self/statm") as status:
            resident.append(int(status.read().split()[1]) * resource.getpagesize())
    assert resident[-1] - resident[200] < 600 * 2**10


@pytest.mark.parametrize("seed", range(5))
def test_no_row_holds_a_colour_twice(seed):
    rows, columns = np.nonzero(np.random.default_rng(seed).uniform(size=(60, 60)) < 0.02 * seed)
    colours = colour_columns(rows, columns, 60)
    assert colours.min() == 0
    assert len(set(zip(rows, colours[columns], strict=True))) == rows.size
