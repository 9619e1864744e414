"""The sources that are held out, the agreement with them, and the verdict."""

from dataclasses import replace

import numpy as np
import pytest

from dolfin_relax.strategy.validation import Agreement, agreement, held_out_pairs
from dolfin_relax.strategy.verdict import Evidence, judge

LINE = np.random.default_rng(0).permutation(np.linspace([0, 0], [1, 0], 40))


def test_the_sources_held_out_are_few_alive_and_spread_whatever_their_order():
    used = np.ones((7, 40), bool) & (LINE[:, 0] > 0.2)
    held_out, fitted = held_out_pairs(LINE, LINE[:7], used)
    x = np.sort(LINE[held_out.any(axis=0), 0])
    assert np.array_equal(held_out ^ fitted, used)
    assert 2 <= x.size <= 8
    assert np.diff([0.2, *x, 1]).max() < 1.2 * 0.8 / x.size
    assert np.array_equal(held_out_pairs(LINE[::-1], None, used[:, ::-1])[0], held_out[:, ::-1])


def test_the_reverse_of_a_pair_that_is_held_out_is_not_fitted():
    held_out, fitted = held_out_pairs(LINE, LINE, np.ones((40, 40), bool))
    assert held_out.any()
    assert np.array_equal(fitted, ~(held_out | held_out.T))


@pytest.mark.parametrize(("sources", "expected"), [(1, 0), (2, 0), (3, 1)])
def test_two_sources_are_too_few_to_hold_one_out(sources, expected):
    held_out, fitted = held_out_pairs(None, None, np.ones((1, sources), bool))
    assert (held_out.sum(), fitted.sum()) == (expected, sources - expected)


def test_agreement_takes_out_the_noise_and_on_request_the_strengths():
    generator = np.random.default_rng(0)
    p, ones = np.exp(2j * np.pi * generator.random((500, 4))), np.ones((500, 4))
    noise = 0.3 * np.exp(2j * np.pi * generator.random(p.shape))
    data = np.exp(0.5j) * p + noise
    plain, free = (agreement(data, p, ones, 0.09 * ones, fit) for fit in (False, True))
    assert plain.unexplained == pytest.approx(abs(np.exp(0.5j) - 1), abs=0.02)
    assert plain.coherence == pytest.approx(np.cos(0.5), abs=0.03)
    assert free.residual == pytest.approx(free.noise, abs=0.01)
    assert free.unexplained < 0.1 < 0.97 < free.coherence


CLOSE = Agreement(0.01, 0.0, 1.0)
PERFECT = Evidence(CLOSE, CLOSE, True, sources=20, receivers=20, constrained=0.75)


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "fits"),
        ({"sources": 1, "is_held_out": False}, "cannot-tell"),
        ({"receivers": 2}, "cannot-tell"),
        ({"on_bound": 0.2}, "doubtful"),
        ({"lowest": Agreement(0.41, 0.4, 0.9)}, "fits"),
        ({"lowest": Agreement(0.9, 0.1, 0.3)}, "cycle-skipped"),
        ({"lowest": Agreement(0.9, 0.9, 0.3)}, "cannot-tell"),
    ],
)
def test_the_verdict(change, verdict):
    assert judge(replace(PERFECT, **change))[0] == verdict


def test_the_message_says_what_is_explained_allowed_and_unseen():
    message = judge(replace(PERFECT, agreement=Agreement(0.41, 0.4, 0.9)))[1]
    assert [word for word in ("41%", "40%", "25%", "left out") if word not in message] == []
