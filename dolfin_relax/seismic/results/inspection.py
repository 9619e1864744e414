"""A look into a result: where the model is lit, and what the relaxation is like there."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dolfin_relax.formats.fields.cell_samples import CellSamples, sample_cells
from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.seismic.inversion.metrics import data_driven_gram
from dolfin_relax.seismic.inversion.misfit import Misfit, Term
from dolfin_relax.seismic.inversion.stages import complete, wavelength
from dolfin_relax.seismic.modelling.band import Band
from dolfin_relax.seismic.results.inversion import InversionResult
from dolfin_relax.strategy.stage import Stage

_SHOTS = 3
_RECEIVERS = 48
"""A run without auxiliary sources kept no field for each receiver, so there is room for few."""


@dataclass(frozen=True)
class GramSpectrum:
    """The eigenvalues of ``G`` in descending order, and ``ρ``, as fractions of the largest."""

    metric: str
    eigenvalues: NDArray[np.float64]
    rho: float


@dataclass(frozen=True)
class Inspection:
    """One frequency of a relaxed metric, calibrated at the result.

    Attributes:
        stage: The number of the stage whose metric this is; ``None`` if the run had no auxiliary
            sources, and the variable metric on a few receivers stands in.
        spectra: That metric's first; then the data-driven one, if the run used it.
        shots: The positions of a few sources, of shape ``(num_shots, 2)``.
        auxiliary: The source that the relaxation adds to each shot, per m² and unit of its
            strength. On the first rank only.
    """

    frequency: float
    stage: int | None
    spectra: list[GramSpectrum]
    shots: NDArray[np.float64]
    auxiliary: CellSamples | None


def inspect(case: Case, result: InversionResult, comm: MPI.Comm) -> Inspection:
    """Revisit the last stage that had auxiliary sources, for about one evaluation. Collective."""
    kept, velocity = result.kept, result.velocity
    relaxed = [done for done in kept if done.stage.is_relaxed]
    stage = relaxed[-1].stage if relaxed else replace(kept[0].stage, metric="variable")
    stage, seen = replace(stage, frequencies=stage.frequencies[:1]), _few_traces(case, not relaxed)
    options = getattr(stage, "options", {}) | {"relaxed": True, "draft": True, "once": True}
    with single_threaded(), Band(seen, stage.frequencies, velocity, comm, **options) as band:
        (term,) = Misfit(seen, stage, velocity, band).terms.values()
        shots = _spread(seen.survey.sources, term.weights.any(axis=0), _SHOTS)
        spectra = [_spectrum(stage, term, shots[shots.size // 2])]
        auxiliary = _auxiliary_sources(stage, term, shots, seen.survey.sources[shots])
    for done in [done for done in kept if done.stage.metric == "data-driven"][:1]:
        gram = data_driven_gram(case, stage.frequencies[0])
        values = np.linalg.eigvalsh((gram + gram.conj().T) / 2)[::-1]
        spectra.append(GramSpectrum(done.stage.metric, values / values[0], done.stage.relative_rho))
    number = relaxed[-1].number if relaxed else None
    return Inspection(stage.frequencies[0], number, spectra, seen.survey.sources[shots], auxiliary)


def illumination(case: Case, velocity: NDArray, comm: MPI.Comm) -> NDArray[np.float64]:
    """How strongly the data at the lowest frequency feel each place, from 0 to 1. Collective.

    For random residuals, the mean square of the gradient is the diagonal of the Gauss-Newton
    Hessian. One draw is enough, averaged over half a wavelength.
    """
    survey, frequency = case.survey, float(case.survey.frequencies[0])
    phases = np.random.default_rng(0).random((1, *survey.mask.shape))
    large: NDArray = 1e3 * np.exp(2j * np.pi * phases)  # Beside them, the predictions are nothing.
    noise = replace(survey, frequencies=survey.frequencies[:1], data=large)
    data: Any = case.settings.data.model_copy(update={"estimate_source": False})
    case = replace(case, survey=noise, settings=case.settings.model_copy(update={"data": data}))
    stage = complete(case, StageSettings(metric="conventional"))
    with single_threaded(), Band(case, [frequency], velocity, comm, draft=True, once=True) as band:
        gradient = Misfit(case, stage, velocity, band)(velocity)[1]
    widths = wavelength(case, frequency) / 2 / np.array(case.model.spacing)
    power, free = (
        ndimage.gaussian_filter(x * ~case.fixed, widths) for x in ((velocity * gradient) ** 2, 1.0)
    )
    lit = np.sqrt(np.where(case.fixed, np.nan, power / np.maximum(free, 1e-9)))
    return lit / np.nanmax(lit)


def _spectrum(stage: Stage, term: Term, shot: int) -> GramSpectrum:
    w = term.weights[:, shot] * abs(term.strengths[shot])
    values = np.linalg.eigvalsh((np.outer(w, w) * term.objective.gram(shot))[w > 0][:, w > 0])[::-1]
    return GramSpectrum(stage.metric, values / values[0], term.objective.rho / values[0])


def _auxiliary_sources(
    stage: Stage, term: Term, shots: NDArray[np.intp], positions: NDArray
) -> CellSamples | None:
    strengths = term.objective.strengths()[shots]
    samples = sample_cells([term.objective.auxiliary_source(shot) for shot in shots])
    if samples is None:
        return None
    for values, strength, position in zip(samples.values, strengths, positions, strict=True):
        values /= strength or 1
        if stage.metric == "focused":  # The PDE sees R q, and the window is part of R.
            distance = np.linalg.norm(samples.points[:, :2] - position, axis=1, keepdims=True)
            values *= np.exp(-((distance / stage.focus_width) ** 2) / 2)
    return samples


def _few_traces(case: Case, thin: bool) -> Case:
    """The case with a few shots, and with ``thin`` a few of the receivers that recorded them."""
    survey, data = case.survey, case.settings.data
    used = survey.mask & (survey.offsets > data.min_offset)
    used &= survey.offsets <= (data.max_offset or np.inf)
    shots = _spread(survey.sources, used.any(axis=0), _SHOTS)
    count = _RECEIVERS if thin else 4 * _RECEIVERS
    count = count if survey.shares_receivers else count // 2
    return case.subset(
        shots, _spread(survey.positions[:, shots[0]], used[:, shots].any(axis=1), count)
    )


def _spread(positions: NDArray, live: NDArray[np.bool_], count: int) -> NDArray[np.intp]:
    """Up to ``count`` of the ``live`` positions, evenly spread from left to right."""
    order = np.lexsort(positions.T[::-1])
    order = order[live[order]]
    return order[np.unique(((np.arange(count) + 0.5) * order.size / count).astype(int))]
