"""The memory and time that an inversion will take, without solving anything."""

import math
import time
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.data.traces import select_traces
from dolfin_relax.seismic.inversion.draft import stage_case
from dolfin_relax.seismic.inversion.misfit import data_driven_gram
from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.inversion.stages import Stage
from dolfin_relax.seismic.modelling.cell_sizes import node_spacing
from dolfin_relax.seismic.modelling.resources import Job, Layout, choose_layout
from dolfin_relax.seismic.modelling.user_mesh import UserMesh


@dataclass(frozen=True)
class Forecast:
    """One stage's needs, with ``memory`` in bytes on each rank."""

    stage: Stage
    unknowns: int
    layout: Layout
    memory: float
    seconds: float


def forecast(case: Case, comm: MPI.Comm) -> list[Forecast]:
    """Make every check that needs no solve, and size up each stage. Collective."""
    stages, velocity, forecasts = make_plan(case).stages, case.model.values, []
    check_feasible(case, comm)
    for frequency in case.survey.frequencies:
        spacing = node_spacing(case, velocity, frequency)
        select_traces(case, frequency, spacing)
    if case.settings.mesh.file:
        UserMesh(case, spacing, False, comm)
    rate, left = comm.bcast(product_rate()), case.settings.inversion.max_evaluations or math.inf
    for stage in stages:
        seen = stage_case(case, stage)
        job = Job.of(seen, velocity, stage.frequencies, stage.metric)
        layout = choose_layout(case, job, comm)
        evaluations = min(left, 1.2 * stage.iterations)
        left -= evaluations
        seconds = (evaluations + 5) * _operations(seen, stage, job, layout) / rate
        memory = job.memory(layout.mesh_comm.size, layout.teams)
        forecasts.append(Forecast(stage, job.unknowns, layout, memory, seconds))
    return forecasts


def check_feasible(case: Case, comm: MPI.Comm) -> None:
    """Refuse now, before any solve, what a later stage would. Collective."""
    for stage in make_plan(case).stages:
        job = Job.of(stage_case(case, stage), case.model.values, stage.frequencies, stage.metric)
        choose_layout(case, job, comm)
        for frequency in stage.frequencies if stage.metric == "data-driven" else ():
            data_driven_gram(case, frequency)


def _operations(case: Case, stage: Stage, job: Job, layout: Layout) -> float:
    """The floating-point operations of a matrix product that takes as long as one evaluation."""
    n, sources, receivers = job.unknowns, len(case.survey.sources), len(case.survey.receivers)
    factorisation, solve = 8e4 * n + 200 * n**1.5, 160 * n * math.log2(n)
    if stage.metric in ("variable", "focused"):
        shared = (receivers + 2 * sources) * solve + 8 * n * receivers * (receivers + sources)
    elif job.fields:
        shared = sources * solve + 8 * n * receivers * sources
    else:
        shared = 2 * sources * solve
    each = (factorisation + shared / layout.group_comm.size) / math.sqrt(layout.mesh_comm.size)
    return each * job.frequencies / layout.teams


def product_rate() -> float:
    """The floating-point operations a second of one core, in a complex matrix product."""
    a, best = np.ones((400, 400), complex), math.inf
    with single_threaded():
        for _ in range(5):
            began = time.perf_counter()
            a @ a
            best = min(best, time.perf_counter() - began)
    return 8 * len(a) ** 3 / best
