"""Conditions for each source, and no conditions at all."""

import numpy as np
import pdes
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from examples import METRICS, RECEIVERS, SERIAL, SOURCES, random, waves
from ufl import dx, grad, inner

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]


@pytest.mark.parametrize("count", [3, 7], ids=["by source", "by receiver"])
def test_each_source_has_its_own_boundary_values(comms, count):
    example = waves(comms)
    old, V = example.problem, example.problem.V
    values = [pdes.smooth(V, phase) for phase in range(count)]
    bcs = [[fem.dirichletbc(g, pdes.wall(V))] for g in values]
    sources = old.sources[np.arange(count) % 3]

    def problem(**options):
        return dr.Problem(old.a, example.c, receivers=old.receivers, group_comm=comms[1], **options)

    driven = problem(sources=sources, bcs=bcs)
    driven.simulate()
    values[2].x.array[:] *= 2
    last = problem(sources=sources[2], bcs=bcs[2])
    assert driven.simulate()[:, [2]] == pytest.approx(last.simulate())
    assert driven.state(2).x.array == pytest.approx(last.state(0).x.array)
    alone = problem(sources=sources[2].combine([0]), bcs=bcs[2]).simulate()
    assert problem(bcs=bcs).simulate()[:, [2]] == pytest.approx(alone)
    mass = inner(*old.a.arguments()[::-1]) * dx
    for name, estimate in (("conventional", False), ("variable", True)):
        options = {"metric": METRICS[name](mass), "estimate_strengths": estimate}
        objective = dr.Objective(driven, random(driven.shape), **options)
        assert dr.taylor_test(objective) == pytest.approx(2, abs=0.05)
    with pytest.raises(dr.InputError, match="bcs that all share"):
        dr.SpanProblem(driven, mass)


def dipoles(V, positions):
    return dr.points(V, positions).combine(np.diff(np.eye(len(positions))))


def conductor(comms):
    V, u, v = pdes.space(mesh.create_unit_square(comms[0], 5, 5), ("Lagrange", 1))
    c = pdes.smooth(V)
    probes = {"sources": dipoles(V, SOURCES), "receivers": dipoles(V, RECEIVERS)}
    return V, c, c * inner(grad(u), grad(v)) * dx, inner(u, v), probes | {"group_comm": comms[1]}


def test_a_pure_neumann_problem_is_grounded(comms):
    V, c, a, mass, setup = conductor(comms)
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] > 1.9)
    ground = fem.dirichletbc(default_scalar_type(0), corner, V)
    data = dr.Problem(a, c, bcs=[ground], **setup).simulate()
    assert dr.Problem(a, c, **setup).simulate() == pytest.approx(data)
    own = setup | {"receivers": [setup["receivers"]] * 2}
    assert dr.Problem(a, c, **own).simulate() == pytest.approx(data)
    with pytest.raises(dr.SolverError, match="add up to 0"):
        dr.Problem(a, c, **setup | {"receivers": dr.points(V, RECEIVERS)}).simulate()

    values = []
    for _, c, a, mass, setup in map(conductor, (comms, SERIAL)):
        relaxed = dr.Objective(dr.Problem(a, c, **setup), 2 * data, METRICS["variable"](mass * dx))
        assert dr.taylor_test(relaxed) == pytest.approx(2, abs=0.05)
        values.append(relaxed.value())
    assert values[0] == pytest.approx(values[1])


def test_a_reaction_that_starts_at_zero_gets_no_ground(comms):
    V, c, a, mass, setup = conductor(comms)
    k = fem.Function(V)
    problem = dr.Problem(a + k * mass * dx, c, **setup)
    k.x.array[:] = 3
    unbalanced = dr.Problem(problem.a, c, **setup | {"sources": dr.points(V, SOURCES)})
    assert problem.simulate() == pytest.approx(np.diff(unbalanced.simulate()))


def test_a_free_elastic_body_is_held_against_turning_too(comms):
    V, u, v = pdes.space(mesh.create_unit_square(comms[0], 4, 4), ("Lagrange", 1, (2,)))
    c, ends = pdes.coefficient(V.mesh), RECEIVERS[:4]
    along = np.repeat(ends[1::2] - ends[::2], 2, axis=0)
    gauges = dr.points(V, ends, direction=along).combine(np.kron(np.eye(2), [[1], [-1]]))
    a, setup = c * inner(ufl.sym(grad(u)), grad(v)) * dx, {"group_comm": comms[1]}
    free = dr.Problem(a, c, sources=gauges, receivers=gauges, **setup)
    tethered = dr.Problem(a + 1e-6 * inner(u, v) * dx, c, sources=gauges, receivers=gauges, **setup)
    assert free.simulate() == pytest.approx(tethered.simulate(), rel=1e-5)
