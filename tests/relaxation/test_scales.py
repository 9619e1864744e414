"""Scales that must cancel, and the ways of giving weights."""

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem
from examples import MASK, METRICS, WEIGHTS, waves

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]

RELATIVE = ["fixed", "variable", "variable, low rank", "focused"]


@pytest.fixture(scope="module")
def example(comms):
    return waves(comms)


def objective(example, metric, weights=1, sources=1, receivers=1, form=1, inner_product=1):
    """The example's objective, with its parts in other units."""
    old = example.problem
    a, R = (
        fem.Constant(old.V.mesh, default_scalar_type(unit)) * whole
        for unit, whole in ((form, old.a), (inner_product, example.inner_product))
    )
    problem = dr.Problem(
        a,
        example.c,
        sources=old.sources.combine(np.full(3, float(sources))),
        receivers=old.receivers.combine(np.full(5, float(receivers))),
        bcs=[example.bc],
        group_comm=old.fields.group_comm,
    )
    data = example.data * sources * receivers / form
    return dr.Objective(problem, data, METRICS[metric](R), weights=weights * WEIGHTS)


@pytest.mark.parametrize("metric", RELATIVE)
@pytest.mark.parametrize("part", ["weights", "sources", "receivers", "form", "inner_product"])
def test_a_relative_rho_relaxes_alike_in_any_units(example, metric, part):
    shares = []
    for scale in (1, 1e-12, 1e12):
        value, derivative = objective(example, metric, **{part: scale})()
        plain = objective(example, "conventional", **{part: scale}).value()
        shares.append([value / plain, example.pairing(derivative) / plain])
    assert shares[0][0] < 0.9
    assert np.array(shares[1:]) == pytest.approx(np.array(2 * shares[:1]), rel=1e-7)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_the_minimiser_takes_one_path_in_any_units(example, method):
    start, ends = dr.Objective(example.problem, example.data).x, []
    for scale in (1, 1e-20, 1e20):
        function = objective(example, "variable", sources=scale)
        ends.append(dr.minimize(function, method=method, bounds=(0.5, 2), max_iterations=3).x)
        function.x = start
    assert ends[0] != pytest.approx(start)
    assert np.array(ends[1:]) == pytest.approx(np.array(2 * ends[:1]), rel=1e-6)


def test_one_number_weights_every_pair(example):
    plain, weighted = (dr.Objective(example.problem, example.data, weights=w) for w in (None, 3))
    assert weighted.value() == pytest.approx(9 * plain.value())


@pytest.mark.parametrize("filler", [np.nan, np.inf, -1])
def test_a_weight_counts_only_where_the_mask_is_true(example, filler):
    def value(**options):
        metric = METRICS["variable"](example.inner_product)
        return dr.Objective(example.problem, example.data, metric, **options).value()

    weights = np.where(MASK, WEIGHTS, filler)
    assert value(mask=MASK, weights=weights) == pytest.approx(value(weights=WEIGHTS))
    with pytest.raises(dr.InputError, match="weights must be finite"):
        value(weights=weights)
