"""The choices between openings, with the residuals of their trials scripted."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfin_relax.optimize.result import Result
from dolfin_relax.strategy.follow import follow
from dolfin_relax.strategy.journal import Journal, RunState
from dolfin_relax.strategy.run import Run
from dolfin_relax.strategy.stage import Plan, Stage, until_levelled_off

OPENING, TRIAL, SWEEP = (Stage((f,), "conventional", (1.0,), 40, 0.01, 1.0) for f in (1, 2, 3))
PLAN = Plan(((TRIAL,), (OPENING, TRIAL), (OPENING, TRIAL)), (TRIAL,), (SWEEP,), (0.2, 0.3))


class Scripted:
    unknowns = 1

    def __init__(self, residual):
        self.residual = residual

    def run(self, begun, budget, callback):
        return Result(np.zeros(1), np.zeros(1), (1.0, 0.5), min(40, budget), "iterations")

    def residuals(self, model):
        return self.residual, self.residual


@pytest.mark.parametrize(
    ("trials", "limit", "kept"),
    [
        ([0.15], None, [1, 2]),
        ([0.25, 0.245, 0.24, 0.25], None, [1, 7]),
        ([0.6, 0.61, 0.6, 0.6], None, [2, 3, 7]),
        ([0.6, 0.25], None, [2, 3, 4]),
        ([0.6, 0.5, 0.2], None, [4, 5, 6]),
        ([0.6, 0.5, 0.7, 0.55], None, [2, 3, 7]),
        ([0.9, 0.8, 0.7, 0.6, 0.5, 0.45], None, [4, 5, 6, 7, 8, 9]),
        ([0.6], 70, [1]),
    ],
)
def test_the_sweep_continues_the_trial_that_the_data_prefer(trials, limit, kept):
    left, journal = list(trials), Journal(RunState(PLAN), MPI.COMM_SELF)

    def task(stage, lineage):
        return Scripted(left.pop(0) if stage == TRIAL else 0.0)

    run = Run(task, journal, MPI.COMM_SELF, limit, lambda progress: False)
    assert ([done.number for done in follow(run)], left) == (kept, [])
    assert run.spent <= (limit or 400)


@pytest.mark.parametrize(
    ("values", "noise", "patience", "steps"),
    [
        (0.5 ** np.arange(9), 0.1, 8, 4),
        (1 + 0.1 ** np.arange(9), 0, 0, 7),
        (1 + 0.1 ** np.arange(9), 0, 8, 8),
    ],
)
def test_a_sweep_stops_at_the_noise_or_where_it_gains_little(values, noise, patience, steps):
    def descend(stop):
        results = (
            Result(np.zeros(1), np.zeros(1), tuple(values[:n]), n, "callback") for n in range(1, 10)
        )
        return next(filter(stop, results))

    result = until_levelled_off(descend, lambda result: False, lambda x: noise, patience)
    assert (result.iterations, result.reason) == (steps, "levelled off")
