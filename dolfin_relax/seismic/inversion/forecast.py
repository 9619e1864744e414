"""The memory and time that an inversion will take, without solving anything."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.metrics import data_driven_gram
from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.inversion.trend import few_shots, scanned_case
from dolfin_relax.seismic.modelling.band import draft_case
from dolfin_relax.seismic.modelling.cell_sizes import node_spacing
from dolfin_relax.seismic.modelling.layout import Layout, choose_layout
from dolfin_relax.seismic.modelling.resources import RATE, Job
from dolfin_relax.seismic.modelling.user_mesh import UserMesh


@dataclass(frozen=True)
class Step:
    """The needs of a stage, or for ``None`` those of predicting one frequency.

    Attributes:
        is_optional: Whether it runs only if the openings before it do not fit.
        setup, evaluation: Their times, as in :class:`Job`.
    """

    stage: Any
    is_optional: bool
    unknowns: int
    layout: Layout
    setup: float
    evaluation: float


def check_feasible(case: Case, comm: MPI.Comm) -> list[Step]:
    """Refuse now, before any solve, what a later stage would. Collective."""
    plan, velocity, frequencies = make_plan(case), case.model.values, case.survey.frequencies
    for frequency in frequencies:
        case.traces(frequency, spacing := node_spacing(case, velocity, frequency))
    optional, steps, jobs = sum(map(len, plan.openings[1:])), [], dict[tuple, Job]()
    stage: Any
    for number, stage in enumerate(plan.stages):
        seen = draft_case(case) if stage.draft else case
        options, once = stage.options, stage.kind == "scan"
        seen = scanned_case(seen) if once else seen
        is_new = (key := (stage.frequencies, *options.values())) not in jobs
        job = jobs[key] = jobs.get(key) or Job.of(seen, velocity, stage.frequencies, **options)
        is_optional = 0 <= number - len(plan.openings[0]) < optional if optional else False
        steps.append(_step(stage, is_optional, job, choose_layout(case, job, comm), is_new))
        if stage.witness:  # Its problem is held beside the trial's for a moment.
            extra = Job.of(few_shots(seen), velocity, [stage.witness], draft=True, once=True)
            layout = choose_layout(case, extra, comm)
            layout = replace(layout, memory=layout.memory + steps[-1].layout.memory - job.shared)
            steps.append(_step(None, is_optional, extra, layout, True))
        for frequency in stage.frequencies if stage.metric == "data-driven" else ():
            data_driven_gram(case, frequency)
    for frequency in frequencies:
        job = Job.of(case, velocity, [frequency], once=True)
        steps.append(_step(None, False, job, choose_layout(case, job, comm), True))
    if case.settings.mesh.file:
        UserMesh(case, spacing, False, comm)
    return steps


def duration(case: Case, steps: list[Step], comm: MPI.Comm) -> tuple[float, float]:
    """The seconds of a run whose first opening fits, and of one that tries all. Collective."""
    rate, seconds = comm.bcast(product_rate()), []
    for tries_all in (False, True):
        left, work = case.settings.inversion.max_evaluations or math.inf, _START_AND_REPORT
        work += _READING * case.survey.mask.size
        for step in steps:
            if step.is_optional and not tries_all:
                continue
            if step.stage is None:
                work += step.setup + 2 * step.evaluation
            elif left > 0:
                evaluations = min(left, step.stage.expected_evaluations)
                work, left = work + step.setup + evaluations * step.evaluation, left - evaluations
        seconds.append(1e-9 * work * RATE / rate)
    return seconds[0], seconds[1]


_START_AND_REPORT, _READING = 5e9, 2e4


def _step(stage: Any, is_optional: bool, job: Job, layout: Layout, is_new: bool) -> Step:
    times = job.setup(layout.split) * is_new, job.evaluation(layout.split)
    return Step(stage, is_optional, job.unknowns, layout, *times)


def product_rate() -> float:
    """The floating-point operations a second of one core, in a complex matrix product."""
    a, best = np.ones((400, 400), complex), math.inf
    with single_threaded():
        for _ in range(5):
            began = time.perf_counter()
            a @ a
            best = min(best, time.perf_counter() - began)
    return 8 * len(a) ** 3 / best
