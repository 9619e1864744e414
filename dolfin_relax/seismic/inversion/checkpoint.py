"""The checkpoint file of an inversion."""

import functools
import hashlib
import json
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfin_relax.errors import InputError
from dolfin_relax.optimize.checkpoint import load_result, reading, store_result, writing
from dolfin_relax.parallel import on_first_rank
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.data.editing import Fault
from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.inversion.stages import LineStage
from dolfin_relax.strategy.journal import Journal, RunState
from dolfin_relax.strategy.stage import Plan, StageResult

FORMAT_VERSION = 2
"""Version 1 had no plan: it replayed the default stages of its release."""
_KIND = "dolfin-relax invert"


def open_journal(path: Path | None, case: Case, comm: MPI.Comm, resume: bool = False) -> Journal:
    """A journal in the file ``path``, or for ``None`` nowhere. Collective."""
    state = RunState(make_plan(case))
    if path is None:
        return Journal(state, comm)
    identity = on_first_rank(comm, lambda: _identity(case))
    if resume and on_first_rank(comm, path.exists):
        state = on_first_rank(comm, lambda: _read(path, identity, state.plan))
    return Journal(state, comm, functools.partial(_write, path, identity))


def _write(path: Path, identity: dict[str, Any], state: RunState) -> None:
    names = [field.name for field in fields(StageResult) if field.name != "model"]
    stages = [{name: getattr(done, name) for name in names} for done in state.finished]
    record = {"case": identity, "seconds": state.seconds, "plan": state.plan, "outcomes": stages}
    text = json.dumps(record, default=asdict).encode()
    with writing(path, _KIND, FORMAT_VERSION) as file:
        file.create_dataset("record", data=np.frombuffer(text, np.uint8), fletcher32=True)
        for done in state.finished:
            name = f"velocities/{done.number}"
            file.create_dataset(name, data=done.model, chunks=done.model.shape, fletcher32=True)
        if state.running is not None:
            store_result(file.create_group("running"), state.running)


def _read(path: Path, identity: dict[str, Any], default: Plan) -> RunState:
    with reading(path, _KIND, FORMAT_VERSION) as file:
        record = json.loads(file["record"][:].tobytes())
        changes = [
            key if "#" in f"{old}{new}" else f"{key} (was {old}, is {new})"
            for key, old in (_ADDED_KEYS | record["case"]).items()
            if old != (new := identity[key])
        ]
        if changes:
            raise InputError(f"{path} belongs to another case. These differ: {'; '.join(changes)}")
        finished = tuple(
            StageResult(
                **{"unexplained": done["residual"]} | _restored(done),
                model=file[f"velocities/{done['number']}"][:],
            )
            for done in record["outcomes"]
        )
        running = load_result(file["running"]) if "running" in file else None
        state = RunState(default, finished, running, record["seconds"])
        if "plan" in record:
            return replace(state, plan=Plan(**_restored(record["plan"])))
    return _under_a_new_plan(state) if default.openings else state


_ADDED_KEYS = {
    "model.fixed": None,
    "physics.waves": "acoustic",
    "data.spreading": "line",
    "model.depth": None,
    "physics.topography": False,
}
"""What earlier releases could not say, and a run must not change."""


def _restored(item: Any) -> Any:
    """With tuples and stages in place of JSON's lists and objects."""
    if isinstance(item, list):
        return tuple(map(_restored, item))
    if not isinstance(item, dict):
        return item
    item = {key: _restored(value) for key, value in item.items()}
    return LineStage(**item) if "metric" in item else item


def _under_a_new_plan(state: RunState) -> RunState:
    """A run of version 1's default stages: two openings that each end in a trial, then a sweep."""
    plan, finished, running = state.plan, list(state.finished), state.running
    stages: list[Any] = [done.stage for done in finished]
    trials = [
        d for d, s in zip(finished, stages, strict=True) if (s.kind, s.iterations) == ("field", 8)
    ]
    best = min(trials, key=lambda done: done.residual).number if trials else 0
    is_at_trial = bool(trials) and trials[-1] is finished[-1]
    is_sweeping = bool(stages) and not stages[-1].draft
    if running is not None:
        after = (best if len(trials) > 1 else 0) if is_at_trial else len(finished)
        stage = replace(plan.sweep[0], kind="earlier", iterations=max(running.iterations, 1))  # type: ignore[call-arg]
        residual = float(np.sqrt(running.value))
        found = running.x, running.values, residual, residual, running.evaluations, "callback", 0
        finished.append(StageResult(len(finished) + 1, after, stage, *found, seconds=0.0))
    goes_on = is_sweeping or not trials or (is_at_trial and len(trials) > 1 and running is not None)
    plan = replace(plan, history=len(finished), origin=len(finished) if goes_on else best)
    if is_sweeping:
        is_done = running is None and stages[-1].frequencies[-1] == plan.sweep[-1].frequencies[-1]
        plan = replace(plan, openings=(), repair=(), sweep=() if is_done else plan.sweep)
    return RunState(plan, tuple(finished), None, state.seconds)


def _identity(case: Case) -> dict[str, Any]:
    """All that shapes the path of an inversion. Files count by content, so they may move."""
    survey, settings, appraisal = case.survey, case.settings.model_dump(mode="json"), case.appraisal
    mesh, mask, data = case.settings.mesh.file, survey.mask, _digest(survey.data)
    if appraisal is not None:
        mask = mask | ((appraisal.faults > Fault.NONE) & ~survey.dead)
        if appraisal.spectrum is not None:  # Another machine rounds a transform differently.
            weights = np.random.default_rng(0).random(survey.data.shape)
            data = f"#{abs(np.vdot(weights, survey.data)):.6e}"
    identity = {
        f"{section}.{key}": value
        for section in ("model", "data", "physics", "mesh", "inversion")
        for key, value in settings[section].items()
    } | {
        "model.start": _digest(case.model.values),
        "model.spacing": [float(step) for step in case.model.spacing],
        "the model's origin": [float(position) for position in case.model.origin],
        "data.frequencies": survey.frequencies.tolist(),
        "the data": data,
        "the mask": _digest(mask),
        "the sources": _digest(np.append(survey.sources, survey.source_width)),
        "the receivers": _digest(np.append(survey.receivers, survey.receiver_width)),
        "mesh.file": mesh and _digest(np.frombuffer(mesh.read_bytes(), np.uint8)),
    }
    grids = {
        "physics.quality": case.quality,
        "physics.density": case.density,
        "model.fixed": case.mask,
    }
    identity |= {key: _digest(values) for key, values in grids.items() if values is not None}
    for key in ("model.truth", "data.file", "inversion.max_evaluations"):
        del identity[key]
    return identity


def _digest(values: ArrayLike) -> str:
    content = np.ascontiguousarray(values)
    return f"{content.shape} #{hashlib.sha256(content.data).hexdigest()[:16]}"
