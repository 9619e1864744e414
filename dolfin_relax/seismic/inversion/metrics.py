"""The library's metric for a stage."""

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.relaxation.data_driven import absorbing_gram
from dolfin_relax.relaxation.metrics import (
    ConventionalMetric,
    FixedMetric,
    FocusedMetric,
    Metric,
    VariableMetric,
)
from dolfin_relax.seismic.case.case import Case, frequency_index
from dolfin_relax.seismic.modelling.waves import Waves
from dolfin_relax.strategy.stage import Stage


def stage_metric(case: Case, stage: Stage, waves: Waves) -> Metric:
    """At the frequency of ``waves``."""
    rho, tolerance = stage.relative_rho, case.settings.inversion.gram_tolerance
    if stage.metric == "data-driven":
        return FixedMetric(data_driven_gram(case, waves.frequency), relative_rho=rho)
    if stage.metric == "variable":
        return VariableMetric(waves.inner_product, relative_rho=rho, tolerance=tolerance)
    if stage.metric == "focused":
        width = stage.focus_width
        return FocusedMetric(
            waves.inner_product, width=width, relative_rho=rho, tolerance=tolerance
        )
    return ConventionalMetric()


def data_driven_gram(case: Case, frequency: float) -> NDArray:
    """``Im(D)/ω``, the Gram matrix of the energy that the boundary and the medium absorb."""
    survey = case.survey
    if case.grams is not None:
        return case.grams[frequency_index(survey, frequency)]
    if not survey.is_reciprocal:
        raise InputError("the data-driven metric needs sources that are also the receivers")
    if case.settings.data.estimate_source:
        raise InputError(
            "the data-driven metric needs known sources, but data.estimate_source is set"
        )
    data = survey.data[frequency_index(survey, frequency)]
    return absorbing_gram(data, 2 * np.pi * frequency, mask=survey.mask)
