"""The pictures of a results folder, and the one page that holds them all."""

import base64
import io
import logging
from importlib import resources
from pathlib import Path
from typing import Any

from mpi4py import MPI

import jinja2
from matplotlib.figure import Figure

from dolfin_relax.atomic import atomic_write
from dolfin_relax.errors import InputError
from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.parallel import on_first_rank
from dolfin_relax.report import curves, models
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.case.case_file import format_settings
from dolfin_relax.seismic.results.inspection import Inspection, inspect
from dolfin_relax.seismic.results.inversion import InversionResult

logger = logging.getLogger(__name__)

_ALSO_AS_FILES = "models", "data_fit", "offsets", "convergence"


def write_report(
    folder: Path,
    case: Case,
    result: InversionResult,
    truth: Grid | None,
    summary: dict[str, Any],
    comm: MPI.Comm,
) -> None:
    """Write ``report.html``, and the main pictures beside it. Collective."""
    try:
        inspection = inspect(case, result, comm)
    except InputError as error:  # Such as too little memory, after a run that needed no G.
        logger.warning("the report leaves out the relaxation: %s", error)
        inspection = None

    def write() -> None:
        figures = _figures(case, result, truth, inspection)
        pictures = {name: _png(figure) for name, figure in figures.items()}
        for name in _ALSO_AS_FILES:
            _write(folder / f"{name}.png", pictures[name])
        template = resources.files("dolfin_relax.report").joinpath("report.html").read_text("utf-8")
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        page = environment.from_string(template).render(
            name=folder.resolve().name,
            summary=summary,
            inspection=inspection,
            settings=format_settings(case.settings),
            pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        )
        _write(folder / "report.html", page.encode(errors="replace"))

    on_first_rank(comm, write)


def save(figure: Figure, path: Path) -> None:
    """Write a figure as PNG."""
    _write(path, _png(figure))


def _figures(
    case: Case, result: InversionResult, truth: Grid | None, inspection: Inspection | None
) -> dict[str, Figure]:
    grid, survey, velocity = case.model, case.survey, result.velocity
    figures = {
        "models": models.models_figure(grid, {"Start": grid.values, "Result": velocity}, truth),
        "update": models.update_figure(grid, velocity, truth),
        "convergence": curves.convergence_figure(result),
        "data_fit": curves.data_figure(survey, result),
        "offsets": curves.offsets_figure(case, result),
        "phase": curves.phase_figure(survey, result),
    }
    if inspection:
        figures["spectrum"] = curves.spectrum_figure(inspection)
        figures["auxiliary"] = models.auxiliary_figure(grid, inspection)
    return figures


def _png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return buffer.getvalue()


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)
