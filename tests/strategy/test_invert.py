"""`dr.invert` on a small ring of transducers. The demo shows its escape from a skipped cycle."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, ds, dx, grad, inner

import dolfin_relax as dr

WAVELENGTHS = [0.6, 0.45]
ANGLES = np.linspace(0, 2 * np.pi, 8, endpoint=False)


def ring(cells, comm=MPI.COMM_SELF, groups=MPI.COMM_SELF):
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, speed, problems = TrialFunction(V), TestFunction(V), fem.Function(V), []
    speed.interpolate(lambda x: 1 + 0.1 * np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.45) ** 2)))
    probes = dr.gaussians(V, 0.5 + 0.4 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), 0.05)
    for k in (fem.Constant(domain, complex(2 * np.pi / length)) for length in WAVELENGTHS):
        a = (inner(grad(u), grad(v)) - (k / speed) ** 2 * inner(u, v)) * dx
        a -= 1j * k * inner(u, v) * ds
        problems.append(dr.Problem(a, speed, sources=probes, receivers=probes, group_comm=groups))
    return problems, speed


@pytest.fixture(scope="module")
def data():
    return [problem.simulate() for problem in ring(24)[0]]


def from_water(data, *comms, **options):
    problems, speed = ring(16, *comms)
    truth = speed.x.array.real.copy()
    speed.x.array[:] = 1
    result = dr.invert(problems, data, wavelengths=WAVELENGTHS, bounds=(0.7, 1.4), **options)
    return result, np.linalg.norm(speed.x.array.real - truth) / np.linalg.norm(truth - 1)


def test_a_good_start_costs_no_opening_and_a_stated_noise_stops_the_fit(data):
    result, error = from_water(data)
    assert (result.verdict, result.kept) == ("fits", [1, 2])
    assert error < 0.3
    assert not any(done.stage.is_relaxed for done in result.stages)
    assert from_water(data, noise=0.1)[0].evaluations < result.evaluations


@pytest.mark.mpi
def test_ranks_agree(data, comms):
    options = {"metric": "focused", "max_evaluations": 5}
    alone, together = from_water(data, **options)[0], from_water(data, *comms, **options)[0]
    assert together.evaluations == alone.evaluations == 5
    assert together.residual == pytest.approx(alone.residual, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelengths": [0.6]}, "an entry for each"),
        ({"wavelengths": [600, 450]}, "unit of length"),
        ({"wavelengths": [0.6, np.nan]}, "positive and finite"),
        ({"noise": 5}, "below 1"),
        ({"metric": "relaxed"}, "metric must be"),
    ],
)
def test_bad_settings_are_named(data, change, message):
    with pytest.raises(dr.InputError, match=message):
        dr.invert(ring(4)[0], data, **{"wavelengths": WAVELENGTHS} | change)
