"""Which of a survey's data a stage fits, and with what weights."""

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.seismic.case.case import Case, frequency_index

NEAR_FIELD = 1.5
"""Within this many node spacings of a source, the field depends on the mesh."""


def select_traces(
    case: Case, frequency: float, node_spacing: float
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """The data and their weights, each of shape ``(num_receivers, num_sources)``.

    Zero offset is always muted, with any other that a mesh of ``node_spacing`` cannot resolve.
    Sources of unknown strength are brought to one level, so that no shot outweighs the rest.
    """
    survey, settings = case.survey, case.settings.data
    offsets, nearest = survey.offsets, max(settings.min_offset, NEAR_FIELD * node_spacing)
    used = survey.mask & (offsets >= nearest) & (offsets <= (settings.max_offset or np.inf))
    data = survey.data[frequency_index(survey, frequency)] * used
    if not data.any():
        raise InputError(
            f"no data are left at {frequency:g} Hz between the offsets {nearest:g} m and "
            f"{settings.max_offset or offsets.max():g} m; check data.min_offset and data.max_offset"
        )
    weights = np.zeros(used.shape)
    weights[used] = (offsets[used] / offsets[used].mean()) ** settings.offset_power
    if settings.estimate_source:
        level = np.sqrt(np.square(abs(data)).sum(axis=0) / np.maximum(used.sum(axis=0), 1))
        data = data / np.where(level > 0, level, 1)
    return data, weights
