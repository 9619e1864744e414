"""The results folder."""

import importlib.metadata
import json
import platform
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfin_relax.atomic import atomic_write
from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.case.case_file import format_settings
from dolfin_relax.seismic.results.diagnosis import diagnose
from dolfin_relax.seismic.results.inversion import InversionResult

FORMAT_VERSION = 1


def model_error(velocity: NDArray, truth: Grid) -> float:
    """``‖v − v_true‖ / ‖v_true‖`` over the whole grid."""
    return float(np.linalg.norm(velocity - truth.values) / np.linalg.norm(truth.values))


def summarise(
    case: Case, result: InversionResult, truth: Grid | None, ranks: int
) -> dict[str, Any]:
    """The content of ``summary.json``."""

    def error(velocity: NDArray, key: str = "model_error") -> dict[str, float]:
        return {key: model_error(velocity, truth)} if truth else {}

    kept = {done.number for done in result.kept}
    stages = [
        asdict(done.stage)
        | {
            key: getattr(done, key)
            for key in ("residual", "evaluations", "reason", "unknowns", "seconds")
        }
        | {"updates": done.stage.updates, "after": done.after, "kept": done.number in kept}
        | error(done.velocity)
        | {"misfit": done.values}
        for done in result.finished
    ]
    return {
        "format_version": FORMAT_VERSION,
        "evaluations": result.evaluations,
        "seconds": result.seconds,
        "ranks": ranks,
        "start_data_residual": result.start_fit.residual,
        "data_residual": result.fit.residual,
        **error(case.model.values, "start_model_error"),
        **error(result.velocity),
        "frequencies": case.survey.frequencies.tolist(),
        "data_residuals": result.fit.residuals.tolist(),
        "diagnosis": asdict(diagnose(case, result.velocity, result.fit)),
        "spacing": case.model.spacing,
        "origin": case.model.origin,
        "stages": stages,
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    """Those of the packages that shape a result."""
    names = "dolfin-relax", "fenics-ufl", "fenics-basix", "numpy", "scipy"
    installed = {package.name: package.version for package in importlib.metadata.distributions()}
    return {name: installed.get(name, "unknown") for name in names} | {
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
        "python": platform.python_version(),
    }


def write_results(folder: Path, case: Case, velocity: NDArray, summary: dict[str, Any]) -> None:
    """Write the model and the resolved case, and last the summary, which marks a finished run."""
    with atomic_write(folder / "velocity.npy") as temporary:
        np.save(temporary, velocity)
    header = "".join(f"# {name} {version}\n" for name, version in summary["versions"].items())
    for name, text in {
        "resolved_case.toml": f"{header}\n{format_settings(case.settings)}",
        "summary.json": json.dumps(summary, indent=2) + "\n",
    }.items():
        with atomic_write(folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")
