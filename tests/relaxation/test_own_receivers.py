"""Receivers of each source's own, against their union under a mask."""

import numpy as np
import pytest
from examples import METRICS, SERIAL, I, random, waves

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]

COUNTS = 40, 31, 2
CABLES = [np.linspace([0.1 + j / 9, 0.41], [0.6 + j / 8, 0.41], n) for j, n in enumerate(COUNTS)]
PRESENT = np.arange(max(COUNTS))[:, None] < COUNTS
UNION = np.repeat(np.eye(3, dtype=bool), COUNTS, axis=0)


def problem(example, own, width=0.0, cables=CABLES):
    base = example.problem

    def probes(x):
        return dr.gaussians(base.V, x, width).combine(1 + I * x[:, 0])

    receivers = [probes(x) for x in cables] if own else probes(np.vstack(cables))
    setup = {"sources": base.sources, "bcs": [example.bc], "group_comm": base.fields.group_comm}
    return dr.Problem(base.a, example.c, receivers=receivers, **setup)


def united(padded):
    whole = np.zeros(UNION.shape, padded.dtype)
    whole.T[UNION.T] = padded.T[PRESENT.T]
    return whole


@pytest.mark.parametrize("width", [0.0, 0.05])
@pytest.mark.parametrize("name", ["conventional", "variable", "focused"])
def test_equals_the_masked_union_on_any_ranks(comms, name, width):
    data, weights = random(PRESENT.shape), np.random.default_rng(1).uniform(1, 2, PRESENT.shape)
    found = []
    for own, example in (
        (True, waves(comms, boundary_value=0.2)),
        (False, waves(SERIAL, boundary_value=0.2)),
    ):
        metric = {
            "variable": dr.VariableMetric(example.inner_product, rho=0.01),
            "focused": dr.FocusedMetric(example.inner_product, width=0.3, rho=0.01),
        }.get(name)
        D, w = (np.where(PRESENT, x, np.nan) if own else united(x) for x in (data, weights))
        objective = dr.Objective(
            problem(example, own, width), D, metric, weights=w, estimate_strengths=True
        )
        value, derivative = objective()
        product = objective.gauss_newton(None, objective.x)
        predicted = objective.problem.simulate()
        predicted = united(predicted) if own else predicted * UNION
        found.append([value, *map(example.pairing, (derivative, product)), *predicted.ravel()])
    assert found[0] == pytest.approx(found[1], rel=1e-8)


@pytest.mark.parametrize("name", [name for name in METRICS if "fixed" not in name])
def test_taylor_order(comms, name):
    example = waves(comms)
    objective = dr.Objective(
        problem(example, True), random(PRESENT.shape), METRICS[name](example.inner_product)
    )
    assert dr.taylor_test(objective) == pytest.approx(2, abs=0.1)


def test_solves_do_not_grow_with_the_distinct_positions():
    solves = []
    for count in (50, 500):
        example, cables = waves(), [np.linspace(x[0], x[-1], count) for x in CABLES]
        own = problem(example, True, cables=cables)
        metric = dr.VariableMetric(example.inner_product, rho=0.01)
        dr.Objective(own, random((count, 3)), metric)()
        solves.append(own.counts().solves)
    assert solves[0] == solves[1] < 30


def test_what_needs_shared_receivers_says_so():
    example = waves()
    own, data = problem(example, True), random(PRESENT.shape)
    with pytest.raises(dr.InputError, match="all sources share"):
        dr.Objective(own, data, dr.FixedMetric(np.eye(40), rho=1))
    with pytest.raises(dr.InputError, match="all sources share"):
        dr.gram_matrix(own, example.inner_product)
    with pytest.raises(dr.InputError, match="each of the 3 sources; got 2"):
        problem(example, True, cables=CABLES[:2])
    with pytest.raises(dr.InputError, match="unequal lengths"):
        dr.Objective(own, [np.ones(count) for count in COUNTS])
