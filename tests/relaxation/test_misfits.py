"""Noise, χ², and misfits other than squares."""

import numpy as np
import pytest
import ufl
from examples import COMPLEX, MASK, METRICS, I, random, waves
from scipy import optimize, special

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]


@pytest.fixture
def example(comms):
    return waves(comms)


def test_chi_squared_counts_every_measured_pair_once(example):
    problem, noise = example.problem, np.where(MASK, 0.1, np.nan)
    metric = METRICS["variable"](example.inner_product)
    near = dr.Objective(problem, problem.simulate() + 0.1, metric, noise=noise, mask=MASK)
    far = dr.Objective(problem, problem.simulate() - 0.6, noise=0.2)
    assert near.chi_squared() == pytest.approx(1)
    assert far.value() == pytest.approx(15 * 9 / 2)
    total = near + 7 * far + dr.Tikhonov(example.c)
    assert total.chi_squared() == pytest.approx((12 + 15 * 9) / 27)


def test_huber_is_the_minimum_of_the_extended_objective(example):
    problem, σ = example.problem, 0.05
    E = random(problem.shape) * σ
    E[1, 2] = 50 * σ
    data = problem.simulate() + E
    plain = dr.Objective(problem, data, noise=σ, misfit="huber")
    assert plain.value() == pytest.approx(special.huber(1.5, abs(E) / σ).sum())
    assert plain.chi_squared() == pytest.approx(np.mean(abs(E[abs(E) < 3 * σ] / σ) ** 2))

    metric = dr.VariableMetric(example.inner_product, relative_rho=1)
    relaxed = dr.Objective(problem, data, metric, noise=σ, misfit="huber")
    root = np.linalg.cholesky(relaxed.gram() / relaxed.rho)

    def extended(q):
        left = E - root @ q.view(E.dtype).reshape(E.shape)
        return special.huber(1.5, abs(left) / σ).sum() + q @ q / 2

    least = optimize.minimize(extended, np.zeros(E.view(float).size)).fun
    assert relaxed.value() == pytest.approx(least, rel=1e-6)


def test_logarithms_compare_amplitude_and_phase(example):
    problem, phase = example.problem, 3.0 * COMPLEX
    data = problem.simulate() * np.exp(0.5 + I * phase)
    objective = dr.Objective(problem, data, misfit="log", noise=0.1, mask=MASK)
    assert objective.chi_squared() == pytest.approx(100 * (0.25 + phase**2))
    assert objective.value() == pytest.approx(12 * objective.chi_squared() / 2)
    # These phases lie on both sides of the cut.
    ripple = np.exp(0.3 * I * np.array([[1], [-1], [0], [1], [-1]]))
    free = dr.Objective(problem, data * ripple, misfit="log", estimate_strengths=True)
    assert free.strengths() == pytest.approx(np.full(3, np.exp(0.5 + I * phase)))


@pytest.mark.parametrize("estimate", [False, True])
@pytest.mark.parametrize(
    ("misfit", "name"),
    [("log", "conventional"), ("huber", "conventional"), ("huber", "focused, low rank")],
)
def test_derivatives_are_exact(example, misfit, name, estimate):
    problem, metric = example.problem, METRICS[name](example.inner_product)
    options = {"misfit": misfit, "noise": 0.05, "mask": MASK, "estimate_strengths": estimate}
    objective = dr.Objective(problem, 10 * example.data, metric, **options)
    # Along the default direction the last case is so nearly linear that rounding decides.
    d = random(objective.x.shape).real
    assert dr.taylor_test(objective, direction=d, step=2e-3) == pytest.approx(2, abs=0.05)
    fitted = dr.Objective(problem, problem.simulate(), metric, **options)
    x, h = fitted.x, 1e-5
    difference = (fitted(x + h * x**3)[1] - fitted(x - h * x**3)[1]) / (2 * h)
    assert fitted.gauss_newton(x, x**3) == pytest.approx(difference, rel=1e-4, abs=1e-6)


def test_the_weight_reaches_the_noise_level(example, caplog):
    problem, c = example.problem, example.c
    exact = problem.simulate()
    objective = dr.Objective(problem, exact * (1 + 0.01 * random((5, 3))), noise=0.02 * abs(exact))
    c.x.array[:] = 1
    penalty = ufl.inner(c - 1, c - 1) * ufl.dx
    weight, result = dr.fit_to_noise(objective, penalty, bounds=(0.2, 3), max_iterations=20)
    assert objective.chi_squared() == pytest.approx(1, abs=0.031)
    assert (objective + 2 * weight * dr.Tikhonov(c, 1, order=0)).value() == pytest.approx(
        result.value
    )
    assert not caplog.records
    dr.fit_to_noise(objective, penalty, chi_squared=1e-6, bounds=(0.2, 3), max_iterations=1)
    assert "no weight gave" in caplog.text


def test_bad_input_is_named(example):
    metric = METRICS["variable"](example.inner_product)
    for message, options in {
        "not both": {"noise": 1, "weights": 1},
        "positive standard": {"noise": 0},
        "one of": {"misfit": "l1"},
        "needs the noise": {"misfit": "huber"},
        "conventional": {"misfit": "log", "metric": metric},
        "no logarithm": {"misfit": "log"},
    }.items():
        with pytest.raises(dr.InputError, match=message):
            dr.Objective(example.problem, example.data * MASK, **options)
    with pytest.raises(dr.InputError, match="with data"):
        dr.fit_to_noise(dr.Tikhonov(example.c), dr.Tikhonov(example.c))
