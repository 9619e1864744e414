"""The augmented Lagrangian, against a dense reference."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from examples import MASK, RECEIVERS, SERIAL, SOURCES, I, dense, random
from pdes import smooth, wall
from ufl import dx, grad, inner

import dolfin_relax as dr

pytestmark = pytest.mark.real
LUMPED = dx(scheme="vertex", degree=1)
OWN = [RECEIVERS[:4], RECEIVERS[1:], RECEIVERS[::2]]


class Affine:
    """A form that is affine in ``c``, which is not symmetric and has a Dirichlet condition."""

    def __init__(self, kind, comms=SERIAL, own=False, boundary_value=0.0, **options):
        domain = mesh.create_unit_square(comms[0], 5, 5)
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), smooth(V)
        self.c, self.R = c, inner(u, v) * LUMPED
        a = (inner(grad(u), grad(v)) + inner((1 + I) * u.dx(0), v)) * dx
        self.unknowns = [c, smooth(V, 1.0)] if kind == "two masses" else [c]
        if kind == "stiffness":
            a += c * inner(grad(u), grad(v)) * dx
        else:
            a -= (9 + I) * (c - 0.9 * sum(self.unknowns[1:])) * inner(u, v) * LUMPED
        self.bc = fem.dirichletbc(default_scalar_type(boundary_value), wall(V), V)
        self.receivers = [dr.points(V, x) for x in OWN] if own else dr.points(V, RECEIVERS)
        self.problem = dr.Problem(
            a,
            self.unknowns,
            sources=dr.gaussians(V, SOURCES, 0.2).combine([1 + 2 * I, 1, -I]),
            receivers=self.receivers,
            bcs=[self.bc],
            group_comm=comms[1],
            **options,
        )
        self.data = 0.3 * random(self.problem.shape)

    def multipliers(self, problem=None, **options):
        metric = dr.VariableMetric(self.R, relative_rho=0.1)
        return dr.Multipliers(problem or self.problem, self.data, metric, **options)

    def change(self, step):
        """A step that is the same however the mesh is split."""
        self.c.x.array[:] += 0.1 * smooth(self.c.function_space, step).x.array

    def tangents(self):
        """The free dofs, and the rows of ``∂A/∂x_k`` at those, for each ``k``."""
        parameters, A = self.problem.parameters, dense(self.problem.a)
        x, free = parameters.get(), np.setdiff1d(np.arange(len(A)), self.bc.dof_indices()[0])
        form, found = fem.form(self.problem.a), []
        for unit in np.eye(x.size):
            parameters.set(x + unit)
            found.append(fem.assemble_matrix(form).to_dense() - A)
        parameters.set(x)
        return free, np.array(found)[:, free]


def dense_relaxation(example, ε, ρ, free, mask, estimates):
    """The misfit, ``λ`` on the free dofs, and ``U`` on all dofs."""
    whole, R = dense(example.problem.a), dense(example.R)[np.ix_(free, free)]
    A, Q = whole[np.ix_(free, free)], example.problem.sources.loads.toarray().T[free]
    g, value, λ = np.zeros(len(whole), whole.dtype), 0.0, np.zeros_like(ε)
    example.bc.set(g)
    U, each = np.zeros((len(whole), 3), whole.dtype), example.receivers
    for j, probes in enumerate(each if isinstance(each, list) else 3 * [each]):
        rows = np.flatnonzero(mask[: len(probes), j])
        P, d = probes.loads.toarray().T[:, rows], example.data[rows, j]
        W, u = np.linalg.solve(A.conj().T, P[free]), g.copy()
        u[free] = np.linalg.solve(A, Q[:, j] - (whole @ g)[free])
        S = np.linalg.inv(W.conj().T @ R @ W + ρ * np.eye(rows.size))
        p, shifted = P.conj().T @ u, d + W.conj().T @ R @ ε[:, j]
        s = np.vdot(p, S @ shifted) / np.vdot(p, S @ p) if estimates else 1
        λ[:, j], U[:, j] = W @ S @ (shifted - s * p), s * u
        U[free, j] += np.linalg.solve(A, R @ (λ[:, j] - ε[:, j]))
        value += np.linalg.norm(d - s * p) ** 2 / 2
    return value, λ, U


VARIANTS = {
    "plain": ({}, {}),
    "boundary values": ({"boundary_value": 0.3}, {}),
    "mask and strengths": ({"memory": 1}, {"mask": MASK, "estimate_strengths": True}),
    "own receivers": ({"own": True}, {"estimate_strengths": True}),
    "combined": ({}, {"mask": MASK}),
}


def set_up(kind, variant, comms=SERIAL):
    example = Affine(kind, comms, **VARIANTS[variant][0])
    problem = example.problem
    if variant == "combined":
        problem = dr.CombinedProblem(problem, example.R, tolerance=1e-5)
    return example, example.multipliers(problem, **VARIANTS[variant][1])


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", ["mass", "stiffness"])
def test_three_iterations_follow_the_dense_formulas(kind, variant):
    (example, multipliers), options = set_up(kind, variant), VARIANTS[variant][1]
    free, dA = example.tangents()
    R, ε = dense(example.R)[np.ix_(free, free)], np.zeros((free.size, 3), dA.dtype)
    given = options.get("mask", MASK | True), options.get("estimate_strengths")
    for step in range(3):
        value, λ, U = dense_relaxation(example, ε, multipliers.rho, free, *given)
        found, x = multipliers.relax(), multipliers.x
        assert found[0] == pytest.approx(value, rel=1e-8)
        slope = np.einsum("aj,kab,bj->k", λ.conj(), dA, U).real
        assert found[1] == pytest.approx(slope, abs=1e-8 * abs(slope).max())
        example.change(step)
        multipliers.advance()
        ε = λ + np.linalg.solve(R, np.tensordot(multipliers.x - x, dA, 1) @ U)


@pytest.mark.parametrize("kind", ["mass", "two masses", "stiffness"])
def test_the_curvature_bounds_the_hessian_closely(kind):
    example = Affine(kind)
    multipliers, (free, dA) = example.multipliers(), example.tangents()
    ε = np.zeros((free.size, 3), dA.dtype)
    U = dense_relaxation(example, ε, multipliers.rho, free, MASK | True, False)[2]
    B = ((dA @ U) / np.sqrt(dense(example.R).diagonal()[free, None])).reshape(len(dA), -1)
    multipliers.relax()
    H, h = (B.conj() @ B.T).real, multipliers.curvature()
    seen = H.diagonal() > 1e-20
    ratios = np.linalg.eigvalsh(H[np.ix_(seen, seen)] / np.sqrt(np.outer(h[seen], h[seen])))
    assert 0.7 < ratios.max() < 1.05
    assert np.median(H.diagonal()[seen] / h[seen]) > 0.1


def iterate(example, multipliers, steps):
    """For each step, numbers that no split of the ranks changes."""
    d, found = smooth(example.c.function_space, 2.0).x.array.real, []
    for step in steps:
        (value, g), h = multipliers.relax(), multipliers.curvature()
        found.append([value, *multipliers.comm.allreduce(np.array([g, h]) @ d[: g.size])])
        example.change(step)
        multipliers.advance()
    return np.array(found)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "variant"),
    [("mass", "mask and strengths"), ("stiffness", "own receivers"), ("mass", "combined")],
)
def test_a_run_goes_on_alike_after_moving_between_splits_of_the_ranks(comms, kind, variant):
    expected = iterate(*set_up(kind, variant), range(4))
    for before, after in ((SERIAL, comms), (comms, SERIAL)):
        first, (example, multipliers) = set_up(kind, variant, before), set_up(kind, variant, after)
        assert iterate(*first, range(2)) == pytest.approx(expected[:2], rel=1e-7)
        multipliers.scatter(MPI.COMM_WORLD.bcast(first[1].gather()))
        example.change(0)
        example.change(1)
        assert iterate(example, multipliers, range(2, 4)) == pytest.approx(expected[2:], rel=1e-7)


@pytest.mark.parametrize("kind", ["mass", "stiffness"])
def test_an_iteration_costs_one_evaluation_of_the_variable_metric(kind):
    example = Affine(kind)
    multipliers = example.multipliers()
    iterate(example, multipliers, [0])
    before = example.problem.counts()
    iterate(example, multipliers, [1, 2])
    assert np.subtract(example.problem.counts(), before).tolist() == [2, 2 * (5 + 3)]


def test_bad_input():
    example = Affine("mass")
    problem, data, (v, u) = example.problem, example.data, example.R.arguments()
    for metric, message in (
        (dr.ConventionalMetric(), "variable metric"),
        (dr.VariableMetric(example.c * inner(u, v) * dx, rho=1), "depend on the coefficient"),
        (dr.VariableMetric(example.R, rho=1, tolerance=0.1), "full rank"),
        (dr.VariableMetric(example.R, rho=0), "positive and finite"),
    ):
        with pytest.raises(dr.InputError, match=message):
            dr.Multipliers(problem, data, metric)
    with pytest.raises(dr.InputError, match="call relax"):
        example.multipliers().advance()
