"""Following a plan.

The choices rest on the results of the stages alone, so replaying those retraces the path.
"""

import logging
from collections.abc import Sequence

from dolfin_relax.strategy.run import Run
from dolfin_relax.strategy.stage import Stage, StageResult

logger = logging.getLogger(__name__)

_CLEAR_GAIN = 0.95
"""An opening must lower the best residual to this share: earlier ones are the gentler."""
_TIE = 1.03
"""But a first trial that is nearer poor than good loses a tie with the opening after it."""
_ESCAPE = 0.55
"""A fair fit that leaves this share of the first trial's residual is believed."""
_MOST_EVALUATIONS = 400
"""No opening or repair begins that would take a run past this many."""


def follow(run: Run) -> list[StageResult]:
    """Run the plan, and give the stages that led to the result, in order. Collective."""
    plan, (sure, likely) = run.plan, run.plan.good_enough
    best = run.finished[plan.origin - 1] if plan.origin else None
    for opening in plan.openings[:1]:
        run.expect([*opening, *plan.sweep])
        best = _chain(run, opening, best)
    first_fit = best.unexplained if best else 0.0
    enough = sure if first_fit <= sure else min(_ESCAPE * first_fit, likely)

    def is_worth(stages: Sequence[Stage]) -> bool:
        needed = sum(stage.expected_evaluations for stage in (*stages, *plan.sweep))
        run.expect([*stages, *plan.sweep])
        fits = best is None or best.unexplained <= enough
        return not fits and run.budget > 0 and run.spent + needed <= _MOST_EVALUATIONS

    for number, (first, *rest) in enumerate(plan.openings[1:]):
        if is_worth([first, *rest]):
            done = run.stage(first, None)
            if done.values[-1] == done.values[0]:  # The start is confirmed: a fair fit will do.
                enough = likely
            else:
                gain = _TIE if number == 0 and first_fit > (sure + likely) / 2 else _CLEAR_GAIN
                best = _better(best, _chain(run, rest, done), gain)
    while plan.repair and is_worth(plan.repair):
        before, best = best, _better(best, _chain(run, plan.repair, best), _CLEAR_GAIN)
        if best is before:
            break
    if best and best is not run.finished[-1] and run.budget > 0:
        logger.info("continuing stage %d, whose residual is %.3f", best.number, best.residual)
    run.expect(plan.sweep)
    return run.lineage(_chain(run, plan.sweep, best))


def _chain(run: Run, stages: Sequence[Stage], done: StageResult | None) -> StageResult | None:
    """Run each stage from the one before, while the budget lasts."""
    for stage in stages:
        if run.budget > 0:
            done = run.stage(stage, done)
    return done


def _better(best: StageResult | None, other: StageResult | None, gain: float) -> StageResult | None:
    """Only trials compare, and the budget may have ended ``other`` before its trial."""
    if best and other:
        wins = other.stage == best.stage and other.unexplained < gain * best.unexplained
        return other if wins else best
    return best or other
