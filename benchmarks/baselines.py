"""One least-squares value and gradient of a seismic case, as other codes compute it.

Each baseline is a function of a case and its true model. It returns a function that does one
evaluation at the starting model, and the relative error of its data at the true one.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import inner

from dolfin_relax.seismic.modelling.waves import Waves


def data_error(case, predicted):
    apart, observed = case.survey.offsets > 0, case.survey.data[0]
    return np.linalg.norm((predicted - observed)[apart]) / np.linalg.norm(observed[apart])


def five_point(case, truth):
    """Five-point differences on the model's grid, with SciPy's LU for all solves."""
    grid, survey, omega = case.model, case.survey, 2 * np.pi * case.survey.frequencies[0]
    (nz, nx), h = grid.values.shape, grid.spacing[0]

    def axis(n):
        """Second differences, each sample's share of a cell, and the ends."""
        difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
        ends = np.isin(np.arange(n), [0, n - 1])
        return difference.T @ difference, 1 - ends / 2, ends

    (Kz, wz, ez), (Kx, wx, ex) = axis(nz), axis(nx)
    K = sparse.kron(Kz, sparse.diags_array(wx)) + sparse.kron(sparse.diags_array(wz), Kx)
    area, edge = h**2 * np.outer(wz, wx).ravel(), h * (np.outer(ez, wx) + np.outer(wz, ex)).ravel()
    x, z = (axis.ravel() for axis in np.meshgrid(grid.x, grid.z))
    r2 = (x[:, None] - survey.sources[:, 0]) ** 2 + (z[:, None] - survey.sources[:, 1]) ** 2
    Q = (
        area[:, None]
        * np.exp(-r2 / (2 * survey.source_width**2))
        * (r2 < 25 * survey.source_width**2)
    )
    Q = (Q / Q.sum(axis=0)).astype(complex)
    P = sparse.csc_array(Q)

    def evaluate(velocity):
        s = 1 / velocity.ravel()
        lu = splu((K - sparse.diags_array(omega**2 * area * s**2 + 1j * omega * edge * s)).tocsc())
        U = lu.solve(Q)
        predicted = P.T @ U
        E = (survey.data[0] - predicted) * (survey.offsets > 0)
        S = (lu.solve(P @ E, "H").conj() * U).sum(axis=1)
        gradient = (S * (2 * omega**2 * area * s + 1j * omega * edge) * s**2).real
        return np.linalg.norm(E) ** 2 / 2, gradient, predicted

    return lambda: evaluate(grid.values), data_error(case, evaluate(truth.values)[2])


def plain_dolfinx(case, truth):
    """Our own mesh and form, one factorisation, but a solve and an assembly for each source."""
    survey, alone = case.survey, MPI.COMM_SELF
    waves = Waves(case, truth.values, survey.frequencies[0], alone, alone)
    V, dx, Q = waves.problem.V, waves.elements.dx, waves.problem.sources.loads
    m, omega = waves.problem.parameters.unknowns[0], 2 * np.pi * survey.frequencies[0]
    u, w, load = fem.Function(V), fem.Function(V), fem.Function(V)
    a = fem.form(waves.problem.a)
    derivative = fem.form(-(omega**2) * inner(inner(u, w), ufl.TestFunction(m.function_space)) * dx)
    A, ksp = petsc.create_matrix(a), PETSc.KSP().create(alone)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")

    def evaluate(velocity):
        waves.set_velocity(velocity)
        A.zeroEntries()
        petsc.assemble_matrix(A, a).assemble()
        ksp.getPC().setUp()
        value, gradient, predicted = 0.0, 0.0, np.empty_like(survey.data[0])
        for j in range(Q.shape[0]):
            load.x.array[:] = Q[[j]].toarray()
            ksp.solve(load.x.petsc_vec, u.x.petsc_vec)
            predicted[:, j] = Q @ u.x.array
            e = (survey.data[0, :, j] - predicted[:, j]) * (survey.offsets[:, j] > 0)
            load.x.array[:] = e.conj() @ Q
            ksp.solve(load.x.petsc_vec, w.x.petsc_vec)
            w.x.array[:] = w.x.array.conj()
            value += np.vdot(e, e).real / 2
            gradient += fem.assemble_vector(derivative).array.real
        return value, gradient, predicted

    return lambda: evaluate(case.model.values), data_error(case, evaluate(truth.values)[2])
