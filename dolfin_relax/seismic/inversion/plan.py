"""The stages of an inversion, from the case file or from the wavelength and the survey."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.seismic.data.editing import has_denser_sources
from dolfin_relax.seismic.inversion.stages import (
    LineStage,
    complete,
    reach,
    scantness,
    usable_frequencies,
    wavelength,
)
from dolfin_relax.seismic.inversion.trend import TRENDS
from dolfin_relax.seismic.modelling.band import draft_case
from dolfin_relax.seismic.modelling.resources import GIB, Job, Split
from dolfin_relax.seismic.modelling.waves import has_own_receivers, is_exact
from dolfin_relax.strategy.stage import Plan

_FLAT, _LAYERS, _BEDS = (1.6, 8.0), (0.8, 8.0), (0.4, 4.0)
_WIDE, _MIDDLE, _NARROW = (0.8, 2.1), (0.4, 1.05), (0.16, 0.4)
_FINE = 0.03, 0.22
"""Smoothing in depth and laterally, in wavelengths."""
_MILD = 0.1
"""A relative ρ for a model that is nearly in the right basin."""
_MARGIN = 4.5
"""Wavelengths at the line's ends, where the focused metric would build slow walls to enlarge G."""
_FIRM = 12.0
"""A weight of :class:`Layered` that leaves few false slow zones."""
_GOOD_ENOUGH = np.array([0.31, 0.5])
"""With a witness. Without one, a trial leaves about two thirds as much."""
_TOGETHER = 8
"""Frequencies in one stage, at most."""
_SMALL_JOB = 2 * GIB


def make_plan(case: Case) -> Plan:
    """The case's own stages if it has any. The plan is the same for every metric and any ranks."""
    if stages := case.settings.inversion.stages:
        return Plan((), (), tuple(complete(case, stage) for stage in stages))
    frequencies, is_auto = usable_frequencies(case), case.settings.inversion.metric == "auto"
    length = reach(case)
    lowest, pair = frequencies[:1], _affordable(case, _lowest_pair(frequencies))

    def opening(
        metric: Any,
        at: tuple[float, ...],
        widths: tuple[float, float],
        count: int,
        focus: float = 4 / 3,
        **rest: Any,
    ) -> LineStage:
        smoothing = length * widths[0], length * widths[1]
        settings = StageSettings(
            frequencies=at,
            metric=metric if is_auto else None,
            smoothing=smoothing,
            iterations=count,
        )
        stage = complete(case, settings, focus)
        return replace(stage, draft=True, levelled=True, is_opening=True, **rest)

    def plain(widths: tuple[float, float], count: int, **rest: Any) -> LineStage:
        return opening("conventional", pair, widths, count, **rest)

    witness = min((f for f in frequencies if f > pair[-1]), default=None)
    sure, likely = (_GOOD_ENOUGH * (1 if witness else 0.62)).tolist()
    trial, scan = plain(_NARROW, 12, witness=witness), plain(_FLAT, len(TRENDS) - 1, kind="scan")
    settle = plain(_MIDDLE, 8, reversals=_FIRM, lateral=_FIRM)
    margin = _MARGIN * length
    focused = [opening("focused", pair, _LAYERS, 13, reversals=_FIRM)] + [
        opening(
            "focused", pair, widths, count, 1, margin=margin, reversals=reversals, lateral=lateral
        )
        for widths, count, reversals, lateral in (
            (_WIDE, 8, _FIRM, _FIRM),
            (_MIDDLE, 10, _FIRM, _FIRM),
            (_NARROW, 14, _FIRM / 3, _FIRM / 2),
        )
    ]
    flat = [opening("variable", lowest, _FLAT, 15), plain(_WIDE, 6)]
    by_trend, survey = [scan, plain(_BEDS, 6, reversals=_FIRM), settle], case.survey
    if has_denser_sources(survey, survey.mask, float(case.model.values.min())):
        order = flat, by_trend, focused  # Between sparse receivers a scan sees too little.
    elif has_own_receivers(survey):
        order = by_trend, flat, focused  # The focused metric drifts most on a short cable.
    else:
        order = focused, by_trend, flat
    openings = tuple((*stages, trial) for stages in ((), *order))
    repair = opening("variable", pair, _FLAT, 8, relative_rho=_MILD, reversals=_FIRM), settle, trial
    return Plan(openings, repair, _sweep(case, frequencies), (sure, likely))


def _lowest_pair(frequencies: tuple[float, ...]) -> tuple[float, ...]:
    """Far enough apart that a cycle-skipped model cannot explain both."""
    second = min(
        frequencies, key=lambda f: abs(f - 1.25 * frequencies[0]) + 1e9 * (f == frequencies[0])
    )
    return tuple(sorted({frequencies[0], second}))


def _sweep(case: Case, frequencies: tuple[float, ...]) -> tuple[LineStage, ...]:
    """From low frequencies to high, in pairs, and last across the band, so that all still fit."""
    groups = list(itertools.pairwise(frequencies))
    groups = groups[1:-2] if len(groups) > 3 else groups[1:-1]
    groups = groups[:: len(groups) // 6 + 1] if len(groups) > 8 else groups
    across = np.unique(np.linspace(0, len(frequencies) - 1, _TOGETHER).round().astype(int))
    last = tuple(frequencies[i] for i in across)
    counts = [12] * len(groups) + [max(18, 45 - 14 * len(groups))]
    unknowns = Job.of(case, case.model.values, frequencies[-1:], once=True).unknowns
    draft = not (case.settings.mesh.points_per_wavelength or is_exact(case, unknowns))
    chosen, scant = case.settings.inversion, scantness(case)
    is_own = chosen.tikhonov or chosen.total_variation or chosen.optimizer != "lbfgs"

    def stage(group: tuple[float, ...], count: int) -> LineStage:
        at = _affordable(case, group, -1)
        length = wavelength(case, at[0])
        smoothing = length * _FINE[0], length * _FINE[1] * (1 + scant)
        settings = StageSettings(
            frequencies=at, smoothing=smoothing, depth_power=1 - scant / 2, iterations=count
        )
        return replace(
            complete(case, settings),
            draft=draft,
            velocity_power=1.25 * (1 - scant),
            lateral=0 if is_own else _FIRM * (1 + scant),
        )

    return tuple(map(stage, [*groups, last], counts))


def _affordable(case: Case, frequencies: tuple[float, ...], keep: int = 0) -> tuple[float, ...]:
    """Fewer frequencies, if holding them all is what would make the job large."""

    def memory(some: tuple[float, ...]) -> float:
        return Job.of(draft_case(case), case.model.values, some, draft=True).memory(Split())

    allowed = max(_SMALL_JOB, memory(tuple(case.survey.frequencies[-1:])))
    while len(frequencies) > 1 and memory(frequencies) > allowed:
        frequencies = frequencies[1:] if keep else frequencies[:-1]
    return frequencies
