"""Following a plan.

The choices rest on the results of the stages alone, so replaying those retraces the path.
"""

import logging

from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.inversion.run import Run
from dolfin_relax.seismic.inversion.stage_result import StageResult
from dolfin_relax.seismic.inversion.stages import Stage

logger = logging.getLogger(__name__)

_POOR_RESIDUAL = 1 / 3
"""After a trial. Strong noise also exceeds it, which costs a needless repair."""
_TIE = 1.05
"""Within this factor the later opening wins: it is the gentler where the data see nothing."""
_LAST_REPAIR = 200
"""Evaluations after which no repair begins."""


def follow(run: Run) -> StageResult:
    """Run the stages, and give the one that holds the result. Collective."""
    plan, best = make_plan(run.case), None
    run.expect(plan.stages)
    for opening in plan.openings:
        best = _better(best, _chain(run, opening, None), _TIE)
    while best and best.residual > _POOR_RESIDUAL and run.spent < _LAST_REPAIR:
        run.expect(plan.repair + plan.sweep)
        before, best = best, _better(best, _chain(run, plan.repair, best))
        if best is before:
            break
    if best and run.budget > 0:
        logger.info("continuing stage %d, whose residual is %.3f", best.number, best.residual)
    run.expect(plan.sweep)
    result = _chain(run, plan.sweep, best)
    assert result is not None
    return result


def _chain(run: Run, stages: list[Stage], done: StageResult | None) -> StageResult | None:
    """Run each stage from the one before, while the budget lasts."""
    for stage in stages:
        # After a scan that changed nothing, fitting a trend would only spoil a good start.
        needless = stage.kind == "trend" and done and done.values[-1] == done.values[0]
        if run.budget > 0 and not needless:
            done = run.stage(stage, done)
    return done


def _better(
    best: StageResult | None, other: StageResult | None, tie: float = 1
) -> StageResult | None:
    """Only trials compare, and the budget may have ended ``other`` before its trial."""
    if best and other:
        wins = other.stage == best.stage and other.residual < tie * best.residual
        return other if wins else best
    return best or other
