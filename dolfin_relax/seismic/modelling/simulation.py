"""Synthetic surveys."""

import logging
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.data.traces import NEAR_FIELD
from dolfin_relax.seismic.modelling.layout import choose_layout
from dolfin_relax.seismic.modelling.resources import Job
from dolfin_relax.seismic.modelling.waves import Waves

logger = logging.getLogger(__name__)


def simulate(case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> Survey:
    """The survey of the case's model, from finer meshes than an inversion's. Collective."""
    survey, velocity = case.survey, case.model.values
    if case.settings.data.spreading == "point":
        logger.warning(
            'simulated data are those of line sources, but data.spreading is "point": '
            'set it to "line" to invert them'
        )
    mask, apart = survey.mask, survey.offsets > 1e-6 * min(case.model.spacing)
    if not (survey.source_width or survey.receiver_width) and (mask & ~apart).any():
        logger.warning(
            "%d point receivers lie on their point source, where the field is infinite: masked",
            (mask & ~apart).sum(),
        )
        mask = mask & apart
        if not mask.any():
            raise InputError("every receiver is on the source; give one of them a width")
    choose_layout(case, Job.of(case, velocity, survey.frequencies[-1:].tolist(), finer=True), comm)

    data = np.empty_like(survey.data)
    for index, frequency in enumerate(survey.frequencies):
        layout = choose_layout(case, job := Job.of(case, velocity, [frequency], finer=True), comm)
        memory = job.sizes[0].batch(layout.split)
        with single_threaded():
            waves = Waves(
                case,
                velocity,
                frequency,
                layout.mesh_comm,
                layout.group_comm,
                finer=True,
                memory=memory,
            )
            logger.info("%g Hz: %s unknowns", frequency, f"{waves.problem.fields.dofs.total:,}")
            data[index] = waves.problem.simulate() * mask
        waves.problem.destroy()
        spacing = waves.elements.node_spacing
        unresolved = mask & apart & (survey.offsets < 2 * NEAR_FIELD * spacing)
        if unresolved.any() and min(survey.source_width, survey.receiver_width) < spacing:
            logger.warning(
                "%g Hz: the %d pairs closer than %.0f m may be off by several per cent",
                *(frequency, unresolved.sum(), 2 * NEAR_FIELD * spacing),
            )
        del waves
    noise = case.settings.simulation
    return add_noise(replace(survey, data=data, mask=mask), noise.noise, noise.seed)


def add_noise(survey: Survey, level: float, seed: int) -> Survey:
    """Add complex white noise: at each frequency, ``level`` times the size of the data.

    The size is the root mean square away from zero offset, whose values would dominate it.
    """
    away = survey.mask & (survey.offsets > 0)
    size = np.sqrt(np.mean(np.square(abs(survey.data[:, away if away.any() else survey.mask])), 1))
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *survey.data.shape))
    noise = level * size[:, None, None] * (real + 1j * imaginary) / np.sqrt(2)
    return replace(survey, data=survey.data + noise * survey.mask)
