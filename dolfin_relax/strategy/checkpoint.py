"""The state of a run in a checkpoint file, for models that are whole on the first rank."""

import json
from dataclasses import asdict, fields
from typing import Any

import h5py
import numpy as np
from pydantic import TypeAdapter

from dolfin_relax.optimize.checkpoint import load_result, store_result
from dolfin_relax.strategy.journal import Running, RunState
from dolfin_relax.strategy.policy import Policy
from dolfin_relax.strategy.stage import Stage, StageResult


def store_state(file: h5py.File, state: RunState, identity: dict[str, Any]) -> None:
    """``identity`` describes the problem, so that no other continues the run."""
    names = [field.name for field in fields(StageResult) if field.name != "model"]
    record = {
        "case": identity,
        "seconds": state.seconds,
        "policy": state.policy,
        "inherited": state.inherited,
        "outcomes": [{name: getattr(done, name) for name in names} for done in state.finished],
        "running": state.running and {"stage": state.running.stage, "after": state.running.after},
    }
    text = json.dumps(record, default=asdict).encode()
    file.create_dataset("record", data=np.frombuffer(text, np.uint8), fletcher32=True)
    for done in state.finished:
        name = f"velocities/{done.number}"
        file.create_dataset(name, data=done.model, chunks=done.model.shape, fletcher32=True)
    if state.running is not None:
        store_result(file.create_group("running"), state.running.result)
        for number, fields_ in enumerate(state.running.multipliers):
            file.create_dataset(f"multipliers/{number}", data=fields_, fletcher32=True)


def read_record(file: h5py.File) -> dict[str, Any]:
    """All that a checkpoint holds besides its arrays."""
    return json.loads(file["record"][:].tobytes())


def load_state(file: h5py.File, record: dict[str, Any]) -> RunState:
    """What :func:`store_state` wrote."""
    stage = TypeAdapter(Stage).validate_python
    finished = tuple(
        StageResult(
            **done | {"stage": stage(done["stage"]), "values": tuple(done["values"])},
            model=file[f"velocities/{done['number']}"][:],
        )
        for done in record["outcomes"]
    )
    running = record["running"]
    if running is not None:
        stored = [file[f"multipliers/{n}"][:] for n in range(len(file.get("multipliers", ())))]
        running = Running(
            stage(running["stage"]), running["after"], load_result(file["running"]), stored
        )
    policy = TypeAdapter(Policy).validate_python(record["policy"])
    return RunState(policy, finished, running, record["seconds"], record["inherited"])
