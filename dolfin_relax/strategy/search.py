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
        best = run.chain([plan.last(best.stage)], best)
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
    best = _better(best, earlier, policy.clear_gain)
    for stages in [] if is_good else openings.values():
        if best.unexplained > policy.solved and run.can_hold(stages):
            run.expect([*stages, *later])
            best = _better(best, run.chain(stages, None), policy.clear_gain)
    logger.info("the opening by %s predicts best", best.stage.candidate)
    return best, is_good


def _refine(run: Run, plan: Plan, opened: StageResult, is_good: bool) -> StageResult:
    """Go through the frequencies again and again, while that helps on the data held out."""
    run.expect([*plan.least_squares(), plan.last()])
    best = run.chain(plan.least_squares(), opened) or opened
    if is_good and best.unexplained <= run.policy.good:
        return best
    return _repeat_least_squares(run, plan, _repeat_multipliers(run, plan, best))


def _repeat_multipliers(run: Run, plan: Plan, best: StageResult) -> StageResult:
    """They do not descend, so from a poor fit each pass has to beat only the one before it."""
    policy, stages, latest = run.policy, plan.multipliers(), best
    record = best.unexplained if best.unexplained <= policy.good else float("inf")
    for _ in range(policy.most_passes):
        if best.unexplained <= policy.solved or not run.can_hold(stages):
            break
        run.expect([*stages, plan.joint(), plan.last()])
        latest = run.chain(stages, latest) or latest
        best = _better(best, latest, 1.0)
        if not latest.unexplained < policy.clear_gain * record:
            break
        record = latest.unexplained
    return best


def _repeat_least_squares(run: Run, plan: Plan, best: StageResult) -> StageResult:
    """In the first repeat, the data held out choose between two weights of total variation."""
    policy, joint = run.policy, plan.joint()
    for count in range(policy.most_repeats):
        if best.reason == "noise":
            break
        run.expect([joint, plan.last()])
        before, best = best, _better(best, run.chain([joint], best), 1.0)
        if count == 0 and joint.total_variation and best.unexplained > policy.solved:
            weaker = replace(joint, total_variation=policy.weakening * joint.total_variation)
            best = _better(best, run.chain([weaker], before), policy.slight_gain)
            joint = weaker if best.stage == weaker else joint
        if not best.unexplained < policy.slight_gain * before.unexplained:
            break
    return best


def _better(best: StageResult, other: StageResult | None, gain: float) -> StageResult:
    """Only stages on the same data compare, and the budget may have ended a chain before those."""
    if other is None:
        return best
    first, second = ((s.frequencies, s.witness, s.is_opening) for s in (best.stage, other.stage))
    return other if first == second and other.unexplained < gain * best.unexplained else best
