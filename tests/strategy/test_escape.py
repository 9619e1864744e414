"""An escape from skipped cycles, on three frequencies."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, ds, dx, grad, inner

import dolfin_relax as dr

WAVELENGTHS = [0.2, 0.175, 0.15]
GLL = {"quadrature_rule": "GLL", "quadrature_degree": 6}
ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)


def tank(cells):
    """A disc in a ring of transducers, half fast and half slow, which no trend resembles."""
    shape = mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[-0.5, -0.5], [0.5, 0.5]], [cells, cells], shape)
    V = fem.functionspace(domain, ("Lagrange", 4))
    u, v, speed, problems = TrialFunction(V), TestFunction(V), fem.Function(V), []
    speed.interpolate(
        lambda x: 1 + 0.27 * np.tanh(20 * x[0]) / (1 + np.exp(50 * np.hypot(x[0], x[1]) - 16))
    )
    ring = dr.points(V, 0.45 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]))
    for k in (fem.Constant(domain, complex(2 * np.pi / length)) for length in WAVELENGTHS):
        a = (inner(grad(u), grad(v)) - (k / speed) ** 2 * inner(u, v)) * dx(metadata=GLL)
        a -= 1j * k * inner(u, v) * ds(metadata=GLL)
        problems.append(dr.Problem(a, speed, sources=ring, receivers=ring))
    return problems, speed.x.array, np.hypot(*V.tabulate_dof_coordinates().T[:2])


def test_the_strategy_escapes_where_least_squares_with_the_same_budget_does_not():
    data = [problem.simulate() for problem in tank(15)[0]]
    problems, speed, radius = tank(10)
    truth = speed.real.copy()

    def from_water(**options):
        speed[:] = 1
        limits = {"bounds": (0.55, 1.6), "fixed": radius > 0.4}
        result = dr.invert(problems, data, wavelengths=WAVELENGTHS, **limits, **options)
        return result, np.linalg.norm(result.x - truth) / np.linalg.norm(truth - 1)

    auto, error = from_water(max_evaluations=600)
    assert error < 0.25
    assert auto.verdict == "fits"
    plain, error = from_water(metric="conventional", max_evaluations=auto.evaluations)
    assert error > 0.6
    assert plain.verdict != "fits"
