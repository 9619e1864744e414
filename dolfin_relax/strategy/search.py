"""The search: openings compete on data that they did not fit, and passes refine the winner.

Every choice rests on the results of stages alone, so replaying those retraces the path.
"""

import logging
from dataclasses import replace

from dolfin_relax.strategy.plan import Plan
from dolfin_relax.strategy.run import Run
from dolfin_relax.strategy.stage import StageResult

logger = logging.getLogger(__name__)


def search(run: Run) -> list[StageResult]:
    """Run the strategy, and give the stages that led to its result, in order. Collective."""
    if own := run.task.own_stages:
        run.expect(own)
        return run.lineage(run.chain(own, None))
    best, is_good = _open(run, Plan(run.task, run.policy, run.task.space.start))
    if best is not None:
        plan = Plan(run.task, run.policy, best.model)
        best = _refine(run, plan, best, is_good)
        run.expect([plan.last()])
        best = run.chain([plan.last()], best)
    return run.lineage(best or run.finished[-1])


def _open(run: Run, plan: Plan) -> tuple[StageResult | None, bool]:
    """The trial of the best opening, and whether the start was good enough to need none."""
    policy, later = run.policy, [*plan.least_squares(), plan.last()]
    run.expect([plan.trial(), *later])
    # An earlier release's run may have gone wrong, but it stands until the start has had its trial.
    earlier = run.inherited and run.chain([plan.trial("earlier run")], run.inherited)
    best = run.chain([plan.trial()], None)
    if best is None or best.reason == "evaluations":
        return earlier, False
    openings = plan.openings()
    is_good = best.unexplained <= policy.good
    if not is_good and best.unexplained <= policy.fair and "trends" in openings:
        scan = run.chain(openings["trends"][:1], None)
        is_good = scan is not None and scan.values[-1] > policy.clear_gain * scan.values[0]
    best = _better(run, best, earlier)
    for stages in [] if is_good else openings.values():
        if best.unexplained > policy.solved and run.can_hold(stages):
            run.expect([*stages, *later])
            best = _better(run, best, run.chain(stages, None))
    logger.info("the opening by %s predicts best", best.stage.candidate)
    return best, is_good


def _refine(run: Run, plan: Plan, opened: StageResult, is_good: bool) -> StageResult:
    """Go through the frequencies again and again, while that helps on the data held out."""
    policy, multipliers = run.policy, plan.multipliers()
    run.expect([*plan.least_squares(), plan.last()])
    best = run.chain(plan.least_squares(), opened) or opened
    if is_good and best.unexplained <= policy.good:
        return best
    # Multipliers do not descend, so from a poor fit each pass has to beat only the one before it.
    latest, record = best, best.unexplained if best.unexplained <= policy.good else float("inf")
    for _ in range(policy.most_passes):
        if best.unexplained <= policy.solved or not run.can_hold(multipliers):
            break
        run.expect([*multipliers, plan.joint(), plan.last()])
        latest = run.chain(multipliers, latest) or latest
        best = _better(run, best, latest, gain=1.0)
        if not latest.unexplained < policy.clear_gain * record:
            break
        record = latest.unexplained
    for _ in range(policy.most_passes):
        if best.reason == "noise":
            break
        run.expect([plan.joint(), plan.last()])
        before, best = best, _better(run, best, run.chain([plan.joint()], best), gain=1.0)
        if not best.unexplained < policy.clear_gain * before.unexplained:
            break
    return best


def _better(
    run: Run, best: StageResult, other: StageResult | None, gain: float | None = None
) -> StageResult:
    """Only results of like stages compare, and the budget may have ended ``other`` early."""
    if other is None or other.reason == "evaluations":
        return best
    is_like = replace(other.stage, candidate="", iterations=0) == replace(
        best.stage, candidate="", iterations=0
    )
    wins = other.unexplained < (gain or run.policy.clear_gain) * best.unexplained
    return other if is_like and wins else best
