"""One stage of an inversion."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dolfin_relax.seismic.case.case import Case, frequency_index
from dolfin_relax.seismic.case.settings import StageSettings

# Lengths are in wavelengths of the slowest starting velocity, at a stage's lowest frequency.
_FINE_SMOOTHING = 0.055, 0.11
_FOCUS_WIDTH = 4 / 3


@dataclass(frozen=True)
class Stage:
    """One minimisation, with nothing left open. :class:`StageSettings` explains most fields.

    Attributes:
        kind: ``"field"`` updates every sample. ``"trend"`` changes only how fast the velocity
            grows with depth, smoothly along the line. ``"scan"`` tries a few such trends.
        draft: Whether it works on a coarser mesh, with fewer sources and receivers.
        blur: Widths of a Gaussian that first smooths all that earlier stages have changed.
    """

    frequencies: tuple[float, ...]
    metric: str
    smoothing: tuple[float, float]
    depth_power: float
    iterations: int
    relative_rho: float
    focus_width: float
    kind: Literal["field", "trend", "scan"] = "field"
    draft: bool = False
    blur: tuple[float, float] | None = None

    @property
    def work(self) -> float:
        """Its cost, in arbitrary units."""
        each = (2 if self.metric in ("variable", "focused") else 1) / (3 if self.draft else 1)
        return (self.iterations + 4) * each * sum(frequency**2 for frequency in self.frequencies)

    @property
    def updates(self) -> str:
        """What it changes, in words."""
        words = {
            "field": "smoothing {:.0f} × {:.0f} m",
            "trend": "trend, smoothing {1:.0f} m",
            "scan": "scan of trends",
        }
        blur = "blur, then " if self.blur else ""
        return blur + words[self.kind].format(*self.smoothing) + ", draft" * self.draft

    def __str__(self) -> str:
        frequencies = "+".join(f"{frequency:g}" for frequency in self.frequencies)
        return f"{frequencies} Hz, {self.metric}, {self.updates}"


def complete(case: Case, stage: StageSettings, focus: float = _FOCUS_WIDTH) -> Stage:
    """Fill in what a stage leaves open. ``focus`` is the default focus width, in wavelengths."""
    inversion, survey = case.settings.inversion, case.survey
    indices = {frequency_index(survey, f) for f in stage.frequencies or survey.frequencies}
    frequencies = tuple(survey.frequencies[sorted(indices)].tolist())
    length = wavelength(case, frequencies[0])
    return Stage(
        frequencies,
        stage.metric or ("conventional" if inversion.metric == "auto" else inversion.metric),
        stage.smoothing or (length * _FINE_SMOOTHING[0], length * _FINE_SMOOTHING[1]),
        stage.depth_power,
        stage.iterations,
        stage.relative_rho or inversion.relative_rho,
        stage.focus_width or inversion.focus_width or length * focus,
    )


def wavelength(case: Case, frequency: float) -> float:
    """In the slowest part of the starting model."""
    return float(np.min(case.model.values) / frequency)
