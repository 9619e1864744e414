"""Time-domain SEG-Y shot gathers to a frequency-domain survey."""

import logging
from pathlib import Path
from typing import Literal

import numpy as np
import segyio
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat
from segyio import TraceField

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import require_memory, setting
from dolfin_relax.formats.segy import open_segy, sample_interval, scaled
from dolfin_relax.formats.surveys.positions import PositionFile
from dolfin_relax.formats.surveys.survey import Survey, check_frequencies
from dolfin_relax.formats.surveys.trace_geometry import TraceGeometry, locate_traces

__all__ = ["GatherFile", "read_gathers"]

logger = logging.getLogger(__name__)

_SAMPLES_PER_BLOCK = 2**18
_FASTEST_WAVE = 12_000.0


class GatherFile(BaseModel):
    """A SEG-Y file of shot gathers, and how to make a survey of it.

    Attributes:
        file: The file, of any name.
        frequencies: In Hz.
        taper: The fraction at the end of each trace that fades out as a squared cosine.
        delay: The time of the first sample after the shot in seconds, in place of the headers'.
        elevations: What positive numbers in the headers' elevation fields are: ``"heights"``
            above z = 0, as the standard has it, or ``"depths"`` below it.
        sources: A table with one row for each shot, in place of the headers' positions.
        receivers: Likewise, with one row for each channel of a shot or each trace of the file.
        source_width: The width to record in the survey, in metres.
        receiver_width: Likewise.
    """

    model_config = ConfigDict(extra="forbid")

    file: Path
    frequencies: list[float]
    taper: float = Field(0.1, ge=0, le=1)
    delay: FiniteFloat | None = None
    elevations: Literal["heights", "depths"] | None = None
    sources: PositionFile | None = None
    receivers: PositionFile | None = None
    source_width: FiniteFloat = Field(0.0, ge=0)
    receiver_width: FiniteFloat = Field(0.0, ge=0)


def read_gathers(source: GatherFile) -> Survey:
    """Transform each trace ``p`` to ``∫ p(t) exp(+iωt) dt``, the amplitude of ``exp(−iωt)``.

    Traces are read a block at a time. Sources and receivers are the distinct positions, in
    order of appearance. A pair without a live trace is masked, and repeated shots are averaged.
    """
    path, frequencies = source.file, np.array(source.frequencies, dtype=float)
    check_frequencies(path, frequencies)
    with open_segy(path) as file:
        dt = 1e-6 * sample_interval(file)
        if dt == 0:
            raise InputError(f"{path} has no sample interval in its headers")
        if frequencies.max() >= 0.5 / dt:
            raise InputError(
                f"{path} is sampled every {1000 * dt:g} ms, so it holds only frequencies "
                f"below {0.5 / dt:g} Hz, not {frequencies.max():g} Hz"
            )
        if source.delay is None:
            delays = 1e-3 * scaled(
                file, TraceField.DelayRecordingTime, TraceField.ScalarTraceHeader
            )
        else:
            delays = np.full(file.tracecount, source.delay)
        if delays.any():
            logger.info("%s: recording starts %g s after the first shot", path, delays[0])
        geometry = locate_traces(path, file, source.sources, source.receivers, source.elevations)
        _check_reach(path, geometry, delays.max() + dt * len(file.samples))
        shape = (frequencies.size, len(geometry.receivers), len(geometry.sources))
        require_memory(path, shape, 16)
        data, fold = _transform(source, file, geometry, dt, delays)

    if not fold.any():
        raise InputError(f"{path} has no live trace")
    if unused := file.tracecount - fold.sum():
        logger.info("%s: left out %d dead, empty, auxiliary or non-finite traces", path, unused)
    if fold.max() > 1:
        logger.warning("%s: averaged repeated shots for %d pairs", path, (fold > 1).sum())
    data /= np.maximum(fold, 1)
    return Survey(
        frequencies,
        geometry.sources,
        geometry.receivers,
        data,
        fold > 0,
        source.source_width,
        source.receiver_width,
    )


def _check_reach(path: Path, geometry: TraceGeometry, duration: float) -> None:
    """Refuse coordinates by which hardly any trace could have recorded a wave."""
    sources = geometry.sources[geometry.source_index[geometry.live]]
    receivers = geometry.receivers[geometry.receiver_index[geometry.live]]
    offsets = np.linalg.norm(sources - receivers, axis=1)
    tables = f"{setting('sources')} and {setting('receivers')}"
    if offsets.size > 1 and not offsets.any():
        raise InputError(
            f"{path}: every receiver is at its source, as in a stacked section or a model. "
            f"If these are shot gathers, give their positions with {tables}"
        )
    if np.mean(offsets <= _FASTEST_WAVE * duration) < 0.25:
        raise InputError(
            f"{path}: the coordinates cannot be right. Sources span x = {sources[:, 0].min():.0f} "
            f"to {sources[:, 0].max():.0f} m and receivers {receivers[:, 0].min():.0f} to "
            f"{receivers[:, 0].max():.0f} m, but no wave travels beyond "
            f"{_FASTEST_WAVE * duration:.0f} m in the {duration:g} s recorded. "
            f"Correct the coordinate scalar, or give positions in metres with {tables}"
        )


def _transform(
    source: GatherFile,
    file: segyio.SegyFile,
    geometry: TraceGeometry,
    dt: float,
    delays: NDArray[np.float64],
) -> tuple[NDArray[np.complex128], NDArray[np.int32]]:
    """The sum of the spectra of each pair's live traces, and their number."""
    omega = 2 * np.pi * np.array(source.frequencies)
    t = dt * np.arange(len(file.samples))
    window = np.ones(t.size)
    if fading := round(source.taper * t.size):
        window[-fading:] = np.cos(0.5 * np.pi * np.arange(1, fading + 1) / fading) ** 2
    kernel = dt * window[:, None] * np.exp(1j * np.outer(t, omega))

    fold = np.zeros((len(geometry.receivers), len(geometry.sources)), np.int32)
    data = np.zeros((omega.size, *fold.shape), complex)
    step = max(1, _SAMPLES_PER_BLOCK // t.size)
    for first in range(0, file.tracecount, step):
        block = slice(first, first + step)
        traces = file.trace.raw[block]
        live = geometry.live[block] & np.isfinite(traces).all(axis=1) & (traces != 0).any(axis=1)
        spectra = (traces[live] @ kernel) * np.exp(1j * np.outer(delays[block][live], omega))
        pairs = (geometry.receiver_index[block][live], geometry.source_index[block][live])
        np.add.at(data.transpose(1, 2, 0), pairs, spectra)
        np.add.at(fold, pairs, 1)
    return data, fold
