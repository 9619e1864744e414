"""Changes to how fast the velocity grows with depth, which is what a poor start gets wrong."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.optimize.function import Differentiable
from dolfin_relax.optimize.result import Result
from dolfin_relax.seismic.case.case import Case

AMPLITUDES = 0.0, 0.1, -0.1, 0.2, -0.2, 0.3, -0.3, 0.4, 0.5
"""Changes of the velocity's logarithm that a scan tries."""
_CLEAR_GAIN = 0.9
"""A trend must lower the misfit to this share, or the start is about right as it is."""
_REACH = 0.2
"""The depth at which diving waves turn, as a rough share of their offset."""


def trend_profile(case: Case) -> NDArray[np.float64]:
    """A column that rises from 0 below the fixed part, and fades where no diving wave goes."""
    depth = np.cumsum(~case.fixed[:, :1], axis=0) * case.model.spacing[0]
    s = depth / (_REACH * case.survey.longest_offset)
    profile = s * np.exp(-(s**2) / 2)
    return profile / profile.max()


def scan_trends(
    case: Case,
    function: Differentiable,
    velocity: NDArray,
    begun: Result | None,
    budget: int,
    callback: Callable[[Result], bool],
) -> Result:
    """The best of ``velocity · exp(a · profile)`` over the amplitudes ``a``. Collective.

    A relaxed misfit has one wide basin along this line. Least squares has many, and tends to prefer
    the slowest model, which sends no energy to the far receivers.
    """
    result, profile = begun, trend_profile(case)
    for amplitude in AMPLITUDES[begun.evaluations if begun else 0 :]:
        if result and result.evaluations >= budget:
            return replace(result, reason="evaluations")
        trial = np.clip(velocity * np.exp(amplitude * profile), *case.bounds)
        trial = np.where(case.fixed, velocity, trial)
        value, derivative = function(trial)
        if result and value >= min(result.value, _CLEAR_GAIN * result.values[0]):
            trial, value, derivative = result.x, result.value, result.derivative
        values = (*result.values, value) if result else (value,)
        result = Result(trial, derivative, values, len(values))
        if callback(result):
            return replace(result, reason="callback")
    assert result is not None
    return replace(result, reason="iterations")
