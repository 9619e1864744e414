"""A stage of the inversion of a seismic line."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dolfin_relax.seismic.case.case import Case, frequency_index
from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.strategy.stage import Stage

# Lengths are in wavelengths of the slowest starting velocity, at a stage's lowest frequency.
_FINE_SMOOTHING = 0.055, 0.11
_FOCUS_WIDTH = 4 / 3
_PLENTY = 1000
"""Independent data that hold the details of a model."""


@dataclass(frozen=True)
class LineStage(Stage):
    """Its smoothing is in depth and laterally. A draft has a coarser mesh, and holds the density.

    Attributes:
        depth_power: Updates are scaled by this power of the depth.
        velocity_power: And by this power of the velocity, which waves feel less where it is high.
        kind: ``"field"`` updates every sample, and ``"scan"`` tries trends with depth. The others
            are in checkpoints of version 1 only: a fit of the ``"trend"``, and the ``"earlier"``
            stage that such a run was in.
        blur: In checkpoints of version 1 only: how the model was smoothed before the stage.
        is_opening: Whether it only seeks the large scales.
        margin: As in :class:`GridSmoother`.
        reversals, lateral: The weights of :class:`Layered`.
    """

    depth_power: float = 0.5
    velocity_power: float = 0.0
    kind: Literal["field", "scan", "trend", "earlier"] = "field"
    blur: tuple[float, ...] | None = None
    is_opening: bool = False
    margin: float = 0.0
    reversals: float = 0.0
    lateral: float = 0.0

    @property
    def work(self) -> float:
        """Its cost, in arbitrary units."""
        return super().work / (4 if self.kind == "scan" else 1)

    @property
    def options(self) -> dict[str, Any]:
        """For its :class:`Band`."""
        focus = self.focus_width if self.metric == "focused" else np.inf
        relaxed, once = self.is_relaxed and self.kind != "scan", self.kind == "scan"
        return {"relaxed": relaxed, "focus": focus, "draft": self.draft, "once": once}

    @property
    def updates(self) -> str:
        """What it changes, in words."""
        words = {
            "field": "smoothing {:.0f} × {:.0f} m",
            "scan": "scan of trends",
            "trend": "trend, smoothing {1:.0f} m",
            "earlier": "left unfinished by an earlier release",
        }
        blur = "blur, then " if self.blur else ""
        rest = ", levelled" * self.levelled + ", layered" * bool(self.reversals or self.lateral)
        rest += ", draft" * self.draft
        return blur + words[self.kind].format(*self.smoothing) + rest

    def __str__(self) -> str:
        frequencies = "+".join(f"{frequency:g}" for frequency in self.frequencies)
        return f"{frequencies} Hz, {self.metric}, {self.updates}"


def complete(case: Case, stage: StageSettings, focus: float = _FOCUS_WIDTH) -> LineStage:
    """Fill in what a stage leaves open. ``focus`` is the default focus width, in wavelengths."""
    inversion, survey = case.settings.inversion, case.survey
    indices = {frequency_index(survey, f) for f in stage.frequencies or survey.frequencies}
    frequencies = tuple(survey.frequencies[sorted(indices)].tolist())
    length = wavelength(case, frequencies[0])
    return LineStage(
        frequencies,
        stage.metric or ("conventional" if inversion.metric == "auto" else inversion.metric),
        stage.smoothing or (length * _FINE_SMOOTHING[0], length * _FINE_SMOOTHING[1]),
        stage.iterations,
        stage.relative_rho or inversion.relative_rho,
        stage.focus_width or inversion.focus_width or length * focus,
        depth_power=stage.depth_power,
    )


def usable_frequencies(case: Case) -> tuple[float, ...]:
    """Those at which the signal exceeds the noise; if there are none, all."""
    frequencies = case.survey.frequencies.tolist()
    return tuple([f for f in frequencies if case.trust(f)[0] > 0.15] or frequencies)


def scantness(case: Case) -> float:
    """From 0 where the data are plenty to 1 where they are so few that any detail could fit them.

    Receivers closer than half a wavelength add nothing.
    """
    survey = case.survey
    across = [2 * survey.longest_offset / wavelength(case, f) for f in usable_frequencies(case)]
    count = np.minimum.outer(survey.mask.sum(axis=0), across).sum()
    return float(np.clip(np.log2(_PLENTY / max(count, 1)) / 2, 0, 1))


def reach(case: Case) -> float:
    """The longest usable wavelength; but no update is usefully smoother than the array is long."""
    return min(wavelength(case, usable_frequencies(case)[0]), case.survey.longest_offset / 8)


def wavelength(case: Case, frequency: float) -> float:
    """In the slowest part of the starting model."""
    return float(np.min(case.model.values) / frequency)
