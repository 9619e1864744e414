"""The minimisation of one stage."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dolfin_relax.optimize.minimize import minimize
from dolfin_relax.optimize.result import Result
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.misfit import Misfit
from dolfin_relax.seismic.inversion.preconditioner import GridSmoother, TrendSmoother
from dolfin_relax.seismic.inversion.regularisers import Regularised
from dolfin_relax.seismic.inversion.stages import Stage
from dolfin_relax.seismic.inversion.trend import scan_trends


def first_model(case: Case, stage: Stage, velocity: NDArray) -> NDArray:
    """Where a stage begins, after others have led to ``velocity``."""
    if stage.blur is None:
        return velocity
    start = case.model.values
    change = ndimage.gaussian_filter(
        np.log(velocity / start), np.divide(stage.blur, case.model.spacing)
    )
    return np.where(case.fixed, start, np.clip(start * np.exp(change), *case.bounds))


def descend(
    case: Case,
    stage: Stage,
    misfit: Misfit,
    velocity: NDArray,
    begun: Result | None,
    budget: int,
    callback: Callable[[Result], bool],
) -> Result:
    """Lower ``misfit`` from a velocity, or carry on with what was ``begun`` there. Collective.

    A draft seeks smooth changes only, and goes without the case's regularisers and optimiser.
    """
    if stage.kind == "scan":
        return scan_trends(case, misfit, velocity, begun, budget, callback)
    return minimize(
        misfit if stage.draft else Regularised(case, misfit),
        begun or velocity,
        method="lbfgs" if stage.draft else case.settings.inversion.optimizer,
        bounds=case.bounds,
        fixed=case.fixed,
        preconditioner=(
            TrendSmoother(case, stage.smoothing[1])
            if stage.kind == "trend"
            else GridSmoother(case, stage.smoothing, stage.depth_power)
        ),
        max_iterations=stage.iterations,
        max_evaluations=budget,
        callback=callback,
    )
