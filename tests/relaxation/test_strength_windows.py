"""A source strength for each window of receivers."""

import numpy as np
import pytest
from examples import MASK, RECEIVERS, WEIGHTS, I, random, waves

import dolfin_relax as dr
from dolfin_relax.relaxation.strength_windows import receiver_windows

pytestmark = pytest.mark.real
SHARED = receiver_windows(RECEIVERS, 0.3)
OWN = np.random.default_rng(0).random((2, *MASK.shape))


@pytest.mark.mpi
@pytest.mark.parametrize("windows", [SHARED, OWN], ids=["shared", "each source's own"])
def test_the_value_follows_its_formula_and_the_derivative_is_exact(comms, windows):
    example = waves(comms, memory=1)
    objective = dr.Objective(
        example.problem, example.data, weights=WEIGHTS, strength_windows=windows
    )
    K, expected = (windows / windows.sum(axis=0)).reshape(len(windows), 5, -1), 0.0
    for w in np.sqrt(K) * WEIGHTS:
        for d, p in zip((w * example.data).T, (w * example.problem.simulate()).T, strict=True):
            expected += np.linalg.lstsq(p[:, None], d)[1][0] / 2
    assert objective.value() == pytest.approx(expected)
    assert dr.taylor_test(objective) == pytest.approx(2, abs=0.05)


def test_a_width_makes_gaussian_windows_along_the_receivers():
    example = waves(reciprocal=True)
    found, expected = (
        dr.Objective(example.problem, example.data, strength_windows=windows)
        for windows in (0.3, SHARED)
    )
    assert len(SHARED) > 1
    assert found.value() == pytest.approx(expected.value())
    assert dr.taylor_test(found) == pytest.approx(2, abs=0.05)


@pytest.mark.mpi
def test_gauss_newton_is_the_hessian_where_the_data_fit(comms):
    example = waves(comms)
    halves = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]])
    data = example.problem.simulate() * (halves.T @ random((2, 3)))
    objective = dr.Objective(example.problem, data, weights=WEIGHTS, strength_windows=halves)
    x = objective.x
    d = np.cos(5 * x)
    assert objective.value() == pytest.approx(0, abs=1e-12)
    expected = (objective(x + 1e-5 * d)[1] - objective(x - 1e-5 * d)[1]) / 2e-5
    assert objective.gauss_newton(x, d) == pytest.approx(expected, abs=1e-5 * abs(expected).max())


def test_one_window_is_least_squares_with_unknown_strengths():
    example = waves()
    found, expected = (
        dr.Objective(example.problem, (1 + I) * example.data, mask=MASK, **options)
        for options in ({"strength_windows": np.ones((1, 5))}, {"estimate_strengths": True})
    )
    assert np.hstack(found()) == pytest.approx(np.hstack(expected()))
    assert found.residual() == pytest.approx(expected.residual())


def test_bad_input():
    example = waves(reciprocal=True)
    for options, message in (
        ({"strength_windows": 0}, "must be positive"),
        ({"strength_windows": np.nan}, "must be positive"),
        ({"strength_windows": np.ones(5)}, "must have shape"),
        ({"strength_windows": -np.ones((2, 5))}, "not negative"),
        ({"strength_windows": np.eye(5)[:4]}, "cover each pair"),
        ({"strength_windows": 0.3, "misfit": "log"}, "plain least squares"),
        ({"strength_windows": 0.3, "metric": dr.FixedMetric(np.eye(5), rho=1)}, "plain least"),
    ):
        with pytest.raises(dr.InputError, match=message):
            dr.Objective(example.problem, example.data, **options)
    V = example.problem.V
    patterns = dr.points(V, RECEIVERS).combine(random((5, 5)))
    problem = dr.Problem(example.problem.a, example.c, sources=patterns, receivers=patterns)
    with pytest.raises(dr.InputError, match="no shared positions"):
        dr.Objective(problem, example.data, strength_windows=0.3)
