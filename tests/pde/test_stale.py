"""An input that changes after the problem was created is followed, or announced."""

import numpy as np
import pdes
import pytest
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]


class Heat:
    """A problem with something to change in each of its parts."""

    def __init__(self, comms):
        V, u, v = pdes.space(mesh.create_unit_square(comms[0], 4, 4), ("Lagrange", 1))
        self.c, self.f, self.mesh = pdes.smooth(V), pdes.smooth(V, 1), V.mesh
        self.gain, self.wall, self.wind = (
            fem.Constant(V.mesh, default_scalar_type(value)) for value in (1, 1, 0)
        )
        self.stiffness = inner(grad(u), grad(v)) * dx
        lumped = dx(scheme="vertex", degree=1)
        self.a = self.stiffness + self.wind * inner(u.dx(0), v) * dx + inner(u, v) / self.c * lumped
        self.parts = {
            "sources": [inner(self.f, v) * dx],
            "receivers": [inner(self.gain, v) * dx],
            "bcs": [fem.dirichletbc(self.wall, pdes.wall(V), V)],
            "group_comm": comms[1],
        }

    def problem(self):
        return dr.Problem(self.a, self.c, **self.parts)


def changed_source(heat):
    if heat.mesh.comm.rank == 0:  # The other ranks must hear of it.
        heat.f.x.array[0] += 1


CHANGES = {
    "a source's": changed_source,
    "a receiver's": lambda heat: heat.gain.value.fill(2),
    "the mesh's geometry": lambda heat: np.multiply(heat.mesh.geometry.x, 2, heat.mesh.geometry.x),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("in_span", [False, True])
def test_what_was_assembled_once_is_called_stale_once(comms, name, in_span, caplog):
    heat = Heat(comms)
    problem = dr.SpanProblem(heat.problem(), heat.stiffness) if in_span else heat.problem()
    objective = dr.Objective(problem, problem.simulate())
    assert not caplog.records
    CHANGES[name](heat)
    objective()
    (message,) = caplog.messages
    assert message.startswith(name) and "stale" in message
    problem.simulate()
    assert len(caplog.records) == 1


def test_boundary_values_are_followed_but_for_a_span(comms, caplog):
    heat = Heat(comms)
    problem = heat.problem()
    span, before = dr.SpanProblem(problem, heat.stiffness), problem.simulate()
    heat.wall.value[...] = 2
    assert problem.simulate() == pytest.approx(heat.problem().simulate())
    assert problem.simulate() != pytest.approx(before)
    assert not caplog.records
    span.simulate()
    assert "a boundary value has changed" in caplog.text


def test_the_gram_matrix_follows_its_inner_product(comms):
    heat = Heat(comms)
    weight = fem.Constant(heat.mesh, default_scalar_type(1))
    metric = dr.VariableMetric(weight * heat.stiffness, rho=1)
    objective = dr.Objective(heat.problem(), [[1]], metric)
    before = objective.gram().copy()
    weight.value[...] = 3
    assert objective.gram() == pytest.approx(3 * before)


def test_symmetry_that_is_lost_during_a_failure_is_not_remembered(comms):
    heat = Heat(comms)
    problem = heat.problem()
    problem.simulate()
    heat.wind.value[...], heat.c.x.array[:] = 3, 0
    with pytest.raises(dr.InputError, match="NaN or infinite"):
        problem.simulate()
    heat.c.x.array[:] = 1
    assert problem.simulate() == pytest.approx(heat.problem().simulate())
