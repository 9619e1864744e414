"""Small problems for the tests, and dense linear algebra to check them against."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import dolfin_relax as dr

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
I = 1j if COMPLEX else 0.5  # noqa: E741
"""The imaginary unit, or a real stand-in on a real build."""
OLDEST = dolfinx.__version__.startswith("0.10.")
SERIAL = MPI.COMM_SELF, MPI.COMM_SELF

SOURCES = np.array([[0.3, 0.2], [0.5, 0.5], [0.8, 0.7]])
RECEIVERS = np.array([[0.9, 0.1], [0.2, 0.8], [0.6, 0.3], [0.4, 0.9], [0.7, 0.55]])
MASK = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1], [1, 1, 0], [1, 1, 1]], bool)


def random(shape, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + I * imaginary


ROOT = random((5, 5), seed=1)
METRICS = {
    "conventional": lambda R: dr.ConventionalMetric(),
    "fixed": lambda R: dr.FixedMetric(ROOT @ ROOT.conj().T, relative_rho=0.1),
    "fixed, rho = 0": lambda R: dr.FixedMetric(ROOT @ ROOT.conj().T, rho=0),
    "variable": lambda R: dr.VariableMetric(R, relative_rho=0.01),
    "variable, rho = 0": lambda R: dr.VariableMetric(R, rho=0),
    "variable, rho = 0, truncated": lambda R: dr.VariableMetric(R, rho=0, cutoff=0.05),
    "variable, rho = inf": lambda R: dr.VariableMetric(R, rho=np.inf),
    "variable, low rank": lambda R: dr.VariableMetric(R, relative_rho=0.01, tolerance=0.05),
    "focused": lambda R: dr.FocusedMetric(R, width=0.3, relative_rho=0.01),
    "focused, rho = 0": lambda R: dr.FocusedMetric(R, width=0.3, rho=0),
    "focused, low rank": lambda R: dr.FocusedMetric(R, width=0.3, rho=1e-3, tolerance=0.05),
}
WEIGHTS = MASK * np.random.default_rng(2).uniform(0.5, 2, MASK.shape)


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


@dataclass
class Example:
    problem: dr.Problem
    c: fem.Function
    inner_product: ufl.Form
    bc: fem.DirichletBC
    data: np.ndarray

    def pairing(self, derivative):
        """The derivative along a fixed smooth field: a number that no partition changes."""
        d = fem.Function(self.c.function_space)
        d.interpolate(lambda x: np.cos(3 * x[0]) + x[1] ** 2)
        return self.problem.V.mesh.comm.allreduce(derivative @ d.x.array[: derivative.size].real)

    def matrices(self):
        """Dense ``A``, ``R``, ``Q`` and ``P`` on the free dofs of a serial example."""
        problem = self.problem
        free = np.setdiff1d(np.arange(problem.fields.dofs.size), self.bc.dof_indices()[0])
        A, R = (dense(form)[np.ix_(free, free)] for form in (problem.a, self.inner_product))
        Q, P = (probes.loads.toarray().T[free] for probes in (problem.sources, problem.receivers))
        return A, R, Q, P


def waves(comms=SERIAL, *, symmetric=False, reciprocal=False, boundary_value=0.0, **options):
    """Absorbed waves in a wind, with complex sources and an inner product that depends on c."""
    domain = mesh.create_unit_square(comms[0], 6, 6)
    V = fem.functionspace(domain, ("Lagrange", 1))
    c = fem.Function(V, name="c")
    c.interpolate(lambda x: 1 + 0.3 * np.sin(2 * x[0] + x[1]))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (c * inner(grad(u), grad(v)) - 9 * ufl.exp(-c) * inner(u, v)) * dx
    a -= 3 * I * ufl.sqrt(c) * inner(u, v) * ds
    if not (symmetric or reciprocal):
        a += c**2 * inner(2 * u.dx(0) + I * u.dx(1), v) * dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(default_scalar_type(boundary_value), left, V)
    if reciprocal:
        sources = receivers = dr.gaussians(V, RECEIVERS, 0.1)
    else:
        sources = dr.points(V, SOURCES).combine([1 + 2 * I, 1, -I])
        receivers = dr.gaussians(V, RECEIVERS, 0.1).combine([1, I, 1, 2 - I, 1])
    problem = dr.Problem(
        a, c, sources=sources, receivers=receivers, bcs=[bc], group_comm=comms[1], **options
    )
    inner_product = (c * inner(u, v) + 0.1 * c**2 * inner(grad(u), grad(v))) * dx
    return Example(problem, c, inner_product, bc, 0.3 * random((len(receivers), len(sources))))
