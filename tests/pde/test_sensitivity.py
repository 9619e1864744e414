"""Probes that depend on the coefficient, and the Jacobian."""

import numpy as np
import pdes
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from examples import METRICS, I, random, waves
from ufl import ds, dx, grad, inner

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]


def varying(comms, copy=False):
    """Sources scattered by ``c``, and receivers of flux; or of a copy of ``c``, which is fixed."""
    example = waves(comms, boundary_value=0.3)
    V, c = example.problem.V, example.c.copy() if copy else example.c
    v, n = ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    shapes = [pdes.smooth(V, 1.3 * phase) for phase in range(5)]
    for number, f in enumerate(shapes):
        f.x.array[:] = (f.x.array - 1 + 0.2 * I) ** (1 + number)
    sources = [inner(c**2 * f, v) * dx for f in shapes[:2]] + [inner(shapes[2], v) * dx]
    receivers = [inner(f, c * ufl.dot(grad(v), n)) * ds for f in shapes]
    setup = {"sources": sources, "receivers": receivers, "group_comm": comms[1], "memory": 1e4}
    return dr.Problem(example.problem.a, example.c, bcs=[example.bc], **setup), example


def test_probes_follow_the_coefficient(comms):
    (problem, example), (fixed, _) = varying(comms), varying(comms, copy=True)
    before = example.c.x.array.copy()
    example.c.x.array[:] = 2
    problem.simulate()
    example.c.x.array[:] = before
    assert problem.simulate() == pytest.approx(fixed.simulate())
    with pytest.raises(dr.InputError, match="free of the coefficient"):
        dr.CombinedProblem(problem, example.inner_product)


@pytest.mark.parametrize(
    "name", ["conventional", "variable", "variable, rho = 0", "variable, low rank"]
)
def test_their_derivatives_are_exact(comms, name):
    problem, example = varying(comms)
    metric, data = METRICS[name](example.inner_product), problem.simulate()
    for estimate in (False, True):
        noisy = dr.Objective(problem, data + example.data, metric, estimate_strengths=estimate)
        assert dr.taylor_test(noisy, step=1e-4) == pytest.approx(2, abs=0.05)
    fitted = dr.Objective(problem, data * [1, 2 + I, 3], metric, estimate_strengths=True)
    x, h = fitted.x, 1e-5
    difference = (fitted(x + h * x**3)[1] - fitted(x - h * x**3)[1]) / (2 * h)
    assert fitted.gauss_newton(x, x**3) == pytest.approx(difference, rel=1e-4, abs=1e-7)


def source_alone(comms):
    old = waves(comms).problem
    k, v = fem.Constant(old.V.mesh, default_scalar_type(2)), ufl.TestFunction(old.V)
    setup = {"receivers": old.receivers, "group_comm": comms[1]}
    return dr.Problem(old.a, k, sources=[inner(k**3, v) * dx], **setup)


def own_receivers(comms):
    old = waves(comms).problem
    setup = {"receivers": [old.receivers[j:] for j in range(3)], "group_comm": comms[1]}
    return dr.Problem(old.a, old.parameters.unknowns, sources=old.sources, **setup)


@pytest.mark.parametrize("make", [lambda comms: varying(comms)[0], source_alone, own_receivers])
def test_the_jacobian_and_its_adjoint(comms, make):
    problem = make(comms)
    parameters, J, h = problem.parameters, problem.jacobian(), 1e-5
    x, data = parameters.get(), []
    for moved in (x - h * x**3, x + h * x**3):
        parameters.set(moved)
        data.append(problem.simulate().ravel().view(float))
    parameters.set(2 * x)
    assert J @ x**3 == pytest.approx((data[1] - data[0]) / (2 * h), rel=1e-5, abs=1e-8)
    y = random(problem.shape).ravel().view(float)
    assert parameters.comm.allreduce(x @ (J.T @ y)) == pytest.approx(y @ (J @ x), rel=1e-10)
    assert np.array_equal(parameters.get(), 2 * x)
