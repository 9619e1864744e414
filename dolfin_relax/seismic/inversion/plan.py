"""The stages of an inversion, from the case file or from the wavelength and the survey."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.seismic.inversion.draft import stage_case
from dolfin_relax.seismic.inversion.stages import Stage, complete, wavelength
from dolfin_relax.seismic.inversion.trend import AMPLITUDES
from dolfin_relax.seismic.modelling.resources import GIB, Job

_WIDE, _MIDDLE, _NARROW, _TREND = (0.8, 2.1), (0.4, 1.05), (0.16, 0.4), (0.0, 6.0)
"""Smoothing in depth and laterally, in wavelengths."""
_TOGETHER = 3
"""Frequencies in one stage, at most."""
_SMALL_JOB = 2 * GIB


@dataclass(frozen=True)
class Plan:
    """Each opening runs from the start, and the sweep continues the one that fits the data best.

    In between comes the repair, if that one fits badly.
    """

    openings: list[list[Stage]]
    repair: list[Stage]
    sweep: list[Stage]

    @property
    def stages(self) -> list[Stage]:
        """Those to expect, in order."""
        return [stage for stages in (*self.openings, self.sweep) for stage in stages]


def make_plan(case: Case) -> Plan:
    """The case's own stages if it has any. The plan is the same for every metric and any ranks.

    The openings are cheap searches for the large scales; for "auto" they use the focused metric.
    The first narrows the smoothing at the lowest frequency. From a start that is much too slow it
    tends to bury the error in a false slow layer, so the second mends the trend instead. The repair
    blurs away the sharp anomalies in which cycles are skipped, and keeps the rest. Each ends with
    a trial: a short fit to several frequencies, which a cycle-skipped model cannot all explain.
    """
    if stages := case.settings.inversion.stages:
        return Plan([], [], [complete(case, stage) for stage in stages])
    frequencies = case.survey.frequencies
    lowest, is_auto = frequencies[0], case.settings.inversion.metric == "auto"
    # An update cannot usefully be smoother than the array is long.
    length = min(wavelength(case, lowest), case.survey.longest_offset / 8)

    def draft(widths: tuple[float, float], iterations: int, focus: float = 1, **rest: Any) -> Stage:
        settings = StageSettings(
            frequencies=(lowest,),
            metric="focused" if is_auto else None,
            smoothing=(length * widths[0], length * widths[1]),
            iterations=iterations,
        )
        return replace(complete(case, settings, focus), draft=True, **rest)

    nearest = {frequencies[abs(frequencies - r * lowest).argmin()].item() for r in (1, 1.3, 1.6)}
    scan = draft(_TREND, len(AMPLITUDES) - 1, kind="scan", frequencies=tuple(sorted(nearest)))
    scan = _affordable(case, scan)
    trial = draft(_NARROW, 8, frequencies=scan.frequencies)
    trial = replace(trial, metric="conventional") if is_auto else trial
    narrowing = [draft(widths, 20, focus=4 / 3) for widths in (_WIDE, _MIDDLE, _NARROW)]
    middle, ending = draft(_MIDDLE, 10), [draft(_NARROW, 28), trial]
    return Plan(
        [[*narrowing, trial], [scan, draft(_TREND, 8, kind="trend"), middle, *ending]],
        [replace(middle, blur=narrowing[0].smoothing), *ending],
        _sweep(case),
    )


def _sweep(case: Case) -> list[Stage]:
    """Fit the frequencies from low to high, a few at a time, with little smoothing."""
    frequencies, stages = case.survey.frequencies, []
    for group in np.array_split(frequencies, -(-frequencies.size // _TOGETHER)):
        left = tuple(group.tolist())
        while left:
            settings = StageSettings(frequencies=left, depth_power=1.0)
            stages.append(_affordable(case, complete(case, settings)))
            left = left[len(stages[-1].frequencies) :]
    iterations = int(np.clip(135 // len(stages), 10, 45))
    return [replace(stage, iterations=iterations) for stage in stages]


def _affordable(case: Case, stage: Stage) -> Stage:
    """Without the highest frequencies, if holding them all is what would make the job large."""

    def memory(seen: Case, frequencies: tuple[float, ...]) -> float:
        return Job.of(seen, case.model.values, frequencies, "focused").memory(1)

    allowed = max(_SMALL_JOB, memory(case, (case.survey.frequencies[-1],)))
    seen, frequencies = stage_case(case, stage), stage.frequencies
    while len(frequencies) > 1 and memory(seen, frequencies) > allowed:
        frequencies = frequencies[:-1]
    return replace(stage, frequencies=frequencies)
