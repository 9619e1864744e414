"""A cheap likeness of a case, for stages that only seek the large scales."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.stages import Stage, wavelength

_POINTS_PER_WAVELENGTH = 6.0
_PROBE_SPACING = 0.4
"""In wavelengths: a little finer than Nyquist's limit."""
_FEWEST_PROBES = 24


def stage_case(case: Case, stage: Stage) -> Case:
    """The case itself, or for a draft one with a coarser mesh and a thinned survey."""
    if not stage.draft:
        return case
    survey, spacing = case.survey, _PROBE_SPACING * wavelength(case, stage.frequencies[0])
    sources = _thin(survey.sources, spacing)
    # In a moving spread each shot may have positions of its own, and would lose them all.
    shares_receivers = survey.is_reciprocal or survey.mask.mean() > 0.5
    receivers = _thin(survey.receivers, spacing if shares_receivers else 0)
    mesh = case.settings.mesh.model_copy(update={"points_per_wavelength": _POINTS_PER_WAVELENGTH})
    settings = case.settings.model_copy(update={"mesh": mesh})
    grams = None if case.grams is None else case.grams[:, receivers][:, :, receivers]
    return replace(case, survey=survey.subset(sources, receivers), settings=settings, grams=grams)


def _thin(positions: NDArray, spacing: float) -> NDArray[np.intp]:
    """Positions at least ``spacing`` apart, whatever their order; all, if few would remain."""
    kept: list[int] = []
    for index in np.lexsort(positions.T[::-1]):
        if (np.linalg.norm(positions[kept] - positions[index], axis=1) >= spacing).all():
            kept.append(index)
    return np.sort(kept) if len(kept) >= _FEWEST_PROBES else np.arange(len(positions))
