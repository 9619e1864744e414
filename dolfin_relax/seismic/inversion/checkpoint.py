"""The checkpoint of an inversion: the finished stages, and the state of the running stage."""

import hashlib
import json
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfin_relax.errors import InputError, SolverError
from dolfin_relax.optimize.checkpoint import Pace, load_result, reading, store_result, writing
from dolfin_relax.optimize.result import Result
from dolfin_relax.parallel import collective, on_first_rank
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.stage_result import StageResult
from dolfin_relax.seismic.inversion.stages import Stage

_KIND = "dolfin-relax invert"


@dataclass(frozen=True)
class RunState:
    """How far a run came.

    Attributes:
        running: The state of the stage after the finished ones, if it has begun.
        seconds: Spent so far.
    """

    finished: tuple[StageResult, ...] = ()
    running: Result | None = None
    seconds: float = 0.0


class Journal:
    """Keeps a run's record in the file ``path``, or for ``None`` nowhere. Collective.

    Attributes:
        earlier: What the file held, if ``resume`` is set and there is one.
    """

    def __init__(self, path: Path | None, case: Case, comm: MPI.Comm, resume: bool) -> None:
        self._path, self._comm, self._began = path, comm, time.perf_counter()
        self._pace, self.earlier = Pace(comm), RunState()
        self._unwritten: RunState | None = None
        if path is not None:
            self._identity = on_first_rank(comm, lambda: _identity(case))
            if resume and on_first_rank(comm, path.exists):
                self.earlier = on_first_rank(comm, lambda: _read(path, self._identity))

    @property
    def seconds(self) -> float:
        """Spent in this run and in those that it continues."""
        return self.earlier.seconds + time.perf_counter() - self._began

    def offer(self, finished: list[StageResult], running: Result) -> None:
        """Save an iteration if that is due, or else keep it for :meth:`flush`."""
        self._unwritten = RunState(tuple(finished), running, self.seconds)
        if self._pace.is_due():
            self.save(finished, running)

    def save(self, finished: list[StageResult], running: Result | None) -> None:
        """Replace the file, or leave it whole and fail."""
        self._unwritten = RunState(tuple(finished), running, self.seconds)
        with self._pace.writing(), collective(self._comm):
            try:
                self.flush()
            except InputError as error:  # The input was good: it is the run that has failed.
                raise SolverError(f"{error}. Mend that, and continue with --resume") from None

    def flush(self) -> None:
        """Write the last iteration, unless the file has it. Local: for a signal handler too."""
        state, self._unwritten = self._unwritten, None
        if state is not None and self._path is not None and self._comm.rank == 0:
            _write(self._path, self._identity, state)


def _write(path: Path, identity: dict[str, Any], record: RunState) -> None:
    finished = [
        {key: value for key, value in asdict(done).items() if key != "velocity"}
        for done in record.finished
    ]
    text = json.dumps({"case": identity, "seconds": record.seconds, "outcomes": finished})
    with writing(path, _KIND) as file:
        file.create_dataset("record", data=np.frombuffer(text.encode(), np.uint8), fletcher32=True)
        for done in record.finished:
            name, velocity = f"velocities/{done.number}", done.velocity
            file.create_dataset(name, data=velocity, chunks=velocity.shape, fletcher32=True)
        if record.running is not None:
            store_result(file.create_group("running"), record.running)


def _read(path: Path, identity: dict[str, Any]) -> RunState:
    with reading(path, _KIND) as file:
        record = json.loads(file["record"][:].tobytes())
        changes = [
            key if "#" in f"{old}{new}" else f"{key} (was {old}, is {new})"
            for key, old in record["case"].items()
            if old != (new := identity[key])
        ]
        if changes:
            raise InputError(f"{path} belongs to another case. These differ: {'; '.join(changes)}")
        finished = []
        for fields in record["outcomes"]:
            stage = Stage(**_with_tuples(fields.pop("stage")))
            velocity = file[f"velocities/{fields['number']}"][:]
            finished.append(StageResult(**_with_tuples(fields), stage=stage, velocity=velocity))
        running = load_result(file["running"]) if "running" in file else None
    return RunState(tuple(finished), running, record["seconds"])


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(item) if isinstance(item, list) else item for key, item in fields.items()}


def _identity(case: Case) -> dict[str, Any]:
    """All that shapes the path of an inversion. Files count by content, so they may move."""
    survey, settings = case.survey, case.settings.model_dump(mode="json")
    mesh = case.settings.mesh.file
    identity = {
        f"{section}.{key}": value
        for section in ("model", "data", "physics", "mesh", "inversion")
        for key, value in settings[section].items()
    } | {
        "model.start": _digest(case.model.values),
        "model.spacing": [float(step) for step in case.model.spacing],
        "the model's origin": [float(position) for position in case.model.origin],
        "data.frequencies": survey.frequencies.tolist(),
        "the data": _digest(survey.data),
        "the mask": _digest(survey.mask),
        "the sources": _digest(np.append(survey.sources, survey.source_width)),
        "the receivers": _digest(np.append(survey.receivers, survey.receiver_width)),
        "physics.quality": None if case.quality is None else _digest(case.quality),
        "physics.density": None if case.density is None else _digest(case.density),
        "mesh.file": mesh and _digest(np.frombuffer(mesh.read_bytes(), np.uint8)),
    }
    for key in ("model.truth", "data.file", "inversion.max_evaluations"):
        del identity[key]
    return identity


def _digest(values: ArrayLike) -> str:
    content = np.ascontiguousarray(values)
    return f"{content.shape} #{hashlib.sha256(content.data).hexdigest()[:16]}"
