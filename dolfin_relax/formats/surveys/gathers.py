"""Time-domain SEG-Y shot gathers to a frequency-domain survey."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Literal

import numpy as np
import segyio
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat
from segyio import TraceField

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import read_bytes, require_memory, setting
from dolfin_relax.formats.segy import open_segy, sample_interval, scaled, segy_byte_order
from dolfin_relax.formats.surveys.layout import Layout
from dolfin_relax.formats.surveys.positions import PositionFile
from dolfin_relax.formats.surveys.survey import Survey, check_frequencies
from dolfin_relax.formats.surveys.trace_geometry import locate_traces

__all__ = ["Block", "GatherFile", "Gathers", "is_gathers", "open_gathers", "read_gathers"]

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

    file: Path | tuple[Path, ...]
    frequencies: tuple[float, ...] | None = None
    taper: float = Field(0.1, ge=0, le=1)
    delay: FiniteFloat | None = None
    elevations: Literal["heights", "depths"] | None = None
    sources: PositionFile | None = None
    receivers: PositionFile | None = None
    source_width: FiniteFloat = Field(0.0, ge=0)
    receiver_width: FiniteFloat = Field(0.0, ge=0)


@dataclass(frozen=True)
class Block:
    """Live traces of one length and one sample interval.

    Attributes:
        samples: True amplitudes, of shape ``(num_traces, num_samples)``.
        interval: The time between samples, in seconds.
        delays: For each trace, the time of its first sample after the shot, in seconds.
        rows: For each trace, its row in the survey's mask.
        columns: Likewise, its source.
    """

    samples: NDArray[np.float64]
    interval: float
    delays: NDArray[np.float64]
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]


@dataclass(frozen=True)
class Gathers:
    """Traces in time, which stay in their files until they are asked for.

    Attributes:
        survey: The geometry and the mask of live traces, with no frequencies.
        nyquist: The frequency in Hz below which every trace is sampled well.
        duration: The length of the longest trace, in seconds.
        blocks: Streams the live traces, anew at each call.
        taper: The fraction at the end of each trace that `transform` fades out.
        name: What messages call the files.
    """

    survey: Survey
    nyquist: float
    duration: float
    blocks: Callable[[], Iterator[Block]]
    taper: float
    name: Path

    def transform(
        self,
        frequencies: Sequence[float] | NDArray[np.float64],
        prepare: Callable[[Block], NDArray[np.float64]] | None = None,
    ) -> Survey:
        """Transform each trace ``p`` to ``∫ p(t) exp(+iωt) dt``, the amplitude of ``exp(−iωt)``.

        Repeated shots are averaged.

        Args:
            frequencies: In Hz.
            prepare: Gives the samples to use in place of a block's own, such as filtered ones.
        """
        hertz = np.array(frequencies, dtype=float)
        check_frequencies(self.name, hertz)
        if hertz.max() >= self.nyquist:
            raise InputError(
                f"{self.name} is sampled every {500 / self.nyquist:g} ms, so it holds only "
                f"frequencies below {self.nyquist:g} Hz, not {hertz.max():g} Hz"
            )
        require_memory(self.name, shape := (hertz.size, *self.survey.mask.shape), 16)
        data, fold = np.zeros(shape, complex), np.zeros(shape[1:], np.int32)
        omega = 2 * np.pi * hertz
        kernel = lru_cache(1)(partial(_kernel, omega, self.taper))
        for block in self.blocks():
            samples = prepare(block) if prepare else block.samples
            spectra = (samples @ kernel(block.interval, samples.shape[1]).view(float)).view(complex)
            spectra *= np.exp(1j * np.outer(block.delays, omega))
            np.add.at(data.transpose(1, 2, 0), (block.rows, block.columns), spectra)
            np.add.at(fold, (block.rows, block.columns), 1)
        data /= np.maximum(fold, 1)
        return replace(self.survey, frequencies=hertz, data=data)


def _kernel(omega: NDArray[np.float64], taper: float, interval: float, count: int) -> NDArray:
    window = np.ones(count)
    if fading := round(taper * count):
        window[-fading:] = np.cos(0.5 * np.pi * np.arange(1, fading + 1) / fading) ** 2
    return interval * window[:, None] * np.exp(1j * np.outer(interval * np.arange(count), omega))


def is_gathers(file: Path | Sequence[Path]) -> bool:
    """Whether this names traces in time, and not a survey file or a table of traces."""
    return not isinstance(file, Path) or segy_byte_order(read_bytes(file, 3600)) is not None


def read_gathers(source: GatherFile) -> Survey:
    """The survey at ``source.frequencies``."""
    return open_gathers(source).transform(source.frequencies or ())


def open_gathers(source: GatherFile) -> Gathers:
    """Read the geometry, and pass over the samples once to find the dead traces."""
    [path] = [source.file] if isinstance(source.file, Path) else source.file
    with open_segy(path) as file:
        dt, count, order = 1e-6 * sample_interval(file), len(file.samples), file.endian
        if dt == 0:
            raise InputError(f"{path} has no sample interval in its headers")
        if source.delay is None:
            delays = 1e-3 * scaled(
                file, TraceField.DelayRecordingTime, TraceField.ScalarTraceHeader
            )
        else:
            delays = np.full(file.tracecount, source.delay)
        if delays.any():
            logger.info("%s: recording starts %g s after the first shot", path, delays[0])
        layout: Layout
        layout, live = locate_traces(
            path, file, source.sources, source.receivers, source.elevations
        )

    def blocks() -> Iterator[Block]:
        step = max(1, _SAMPLES_PER_BLOCK // count)
        with segyio.open(path, ignore_geometry=True, endian=order) as file:
            for first in range(0, live.size, step):
                traces = file.trace.raw[first : first + step]
                live[first : first + step] &= np.isfinite(traces).all(1) & traces.any(axis=1)
                if (kept := np.flatnonzero(live[first : first + step])).size:
                    at = first + kept
                    samples = traces[kept].astype(float)
                    yield Block(samples, dt, delays[at], layout.rows[at], layout.columns[at])

    for _ in blocks():
        pass
    if not live.any():
        raise InputError(f"{path} has no live trace")
    if unused := (~live).sum():
        logger.info("%s: left out %d dead, empty, auxiliary or non-finite traces", path, unused)
    survey = replace(
        layout.survey(live), source_width=source.source_width, receiver_width=source.receiver_width
    )
    if repeats := live.sum() - survey.mask.sum():
        logger.warning("%s: averaged %d traces of repeated shots into others", path, repeats)
    _check_reach(path, survey, delays.max() + dt * count)
    return Gathers(survey, 0.5 / dt, dt * count, blocks, source.taper, path)


def _check_reach(path: Path, survey: Survey, duration: float) -> None:
    """Refuse coordinates by which hardly any trace could have recorded a wave."""
    sources = survey.sources[survey.mask.nonzero()[1]]
    receivers = survey.positions[survey.mask]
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
