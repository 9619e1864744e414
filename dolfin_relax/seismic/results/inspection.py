"""What the relaxation looks like at a result: the spectrum of ``G``, and auxiliary sources."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.formats.fields.cell_samples import CellSamples, sample_cells
from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.draft import stage_case
from dolfin_relax.seismic.inversion.misfit import Misfit, Term, data_driven_gram
from dolfin_relax.seismic.inversion.stages import Stage
from dolfin_relax.seismic.results.inversion import InversionResult

_SHOTS = 3
_RECEIVERS = 48
"""A run without auxiliary sources kept no field for each receiver, so there is room for few."""


@dataclass(frozen=True)
class Spectrum:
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
    spectra: list[Spectrum]
    shots: NDArray[np.float64]
    auxiliary: CellSamples | None


def inspect(case: Case, result: InversionResult, comm: MPI.Comm) -> Inspection:
    """Revisit the last stage that had auxiliary sources, for about one evaluation. Collective."""
    kept = result.kept
    relaxed = [done for done in kept if done.stage.metric in ("variable", "focused")]
    stage = _lowest(relaxed[-1].stage if relaxed else replace(kept[0].stage, metric="variable"))
    seen = stage_case(case, stage) if relaxed else _few_traces(stage_case(case, stage))
    with single_threaded(), Misfit(seen, stage, result.velocity, comm) as misfit:
        (term,) = misfit.terms
        term.waves.set_velocity(result.velocity)
        shots = _spread(seen.survey.sources, term.weights.any(axis=0), _SHOTS)
        spectra = [_spectrum(stage, term, shots[shots.size // 2])]
        auxiliary = _auxiliary_sources(stage, term, shots, seen.survey.sources[shots])
    for done in [done for done in kept if done.stage.metric == "data-driven"][:1]:
        driven = replace(done.stage, frequencies=stage.frequencies)
        gram = data_driven_gram(stage_case(case, driven), stage.frequencies[0])
        eigenvalues = np.linalg.eigvalsh((gram + gram.conj().T) / 2)[::-1]
        spectra.append(Spectrum(driven.metric, eigenvalues / eigenvalues[0], driven.relative_rho))
    number = relaxed[-1].number if relaxed else None
    return Inspection(stage.frequencies[0], number, spectra, seen.survey.sources[shots], auxiliary)


def _lowest(stage: Stage) -> Stage:
    return replace(stage, frequencies=stage.frequencies[:1])


def _spectrum(stage: Stage, term: Term, shot: int) -> Spectrum:
    eigenvalues = np.linalg.eigvalsh(term.objective.gram(shot))[::-1]
    return Spectrum(stage.metric, eigenvalues / eigenvalues[0], term.objective.rho / eigenvalues[0])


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


def _few_traces(case: Case) -> Case:
    """The case with a few shots, and a few of the receivers that recorded them."""
    survey, data = case.survey, case.settings.data
    used = survey.mask & (survey.offsets > data.min_offset)
    used &= survey.offsets <= (data.max_offset or np.inf)
    shots = _spread(survey.sources, used.any(axis=0), _SHOTS)
    receivers = _spread(survey.receivers, used[:, shots].any(axis=1), _RECEIVERS)
    return replace(case, survey=survey.subset(shots, receivers))


def _spread(positions: NDArray, live: NDArray[np.bool_], count: int) -> NDArray[np.intp]:
    """Up to ``count`` of the ``live`` positions, evenly spread from left to right."""
    order = np.lexsort(positions.T[::-1])
    order = order[live[order]]
    return order[np.unique(((np.arange(count) + 0.5) * order.size / count).astype(int))]
