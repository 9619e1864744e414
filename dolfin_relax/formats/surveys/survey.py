"""Frequency-domain surveys and their HDF5 file."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from dolfin_relax.atomic import atomic_write
from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import describe_shape, read_bytes, reading, require_stored

__all__ = ["Survey", "read_survey", "write_survey"]

FORMAT_VERSION = 1
_REQUIRED = ("frequencies", "sources", "receivers", "data")


def _unset() -> NDArray:
    return np.empty(0)


@dataclass(frozen=True)
class Survey:
    """Measurements with the time factor ``exp(−iωt)``.

    A row is a receiver that all sources share or, if each has its own, a channel of the cable.
    A slot that recorded nothing is masked, and still holds the position of some receiver.

    Attributes:
        frequencies: Shape ``(num_frequencies,)``, in Hz.
        sources: Shape ``(num_sources, 2)``: ``(x, z)`` in metres.
        receivers: Likewise, of shape ``(num_rows, 2)`` if the sources share them, and otherwise
            ``(num_rows, num_sources, 2)``.
        data: Complex, of shape ``(num_frequencies, num_rows, num_sources)``.
        mask: Shape ``(num_rows, num_sources)``, true where a pair was measured.
        source_width: Standard deviation in metres of a Gaussian of unit integral; 0 is a point.
        receiver_width: Likewise.
        shot_numbers: What the user calls each source; by default they count from 1.
        channel_numbers: Likewise, for each row.
        dead: Like ``mask``, true where a trace was recorded but is flagged dead, is all zero or
            is not finite.
    """

    frequencies: NDArray[np.float64]
    sources: NDArray[np.float64]
    receivers: NDArray[np.float64]
    data: NDArray[np.complex128]
    mask: NDArray[np.bool_]
    source_width: float = 0.0
    receiver_width: float = 0.0
    shot_numbers: NDArray[np.int64] = field(default_factory=_unset)
    channel_numbers: NDArray[np.int64] = field(default_factory=_unset)
    dead: NDArray[np.bool_] = field(default_factory=_unset)

    def __post_init__(self) -> None:
        num_rows, num_sources = self.mask.shape
        for name, default in (
            ("shot_numbers", np.arange(1, num_sources + 1)),
            ("channel_numbers", np.arange(1, num_rows + 1)),
            ("dead", np.zeros(self.mask.shape, bool)),
        ):
            if not getattr(self, name).size:
                object.__setattr__(self, name, default)

    @property
    def shares_receivers(self) -> bool:
        """Whether a row is at one position for all sources."""
        return self.receivers.ndim == 2

    @property
    def positions(self) -> NDArray[np.float64]:
        """The receiver of each pair, of shape ``(num_rows, num_sources, 2)``."""
        if self.shares_receivers:
            return np.broadcast_to(self.receivers[:, None], (*self.mask.shape, 2))
        return self.receivers

    @cached_property
    def offsets(self) -> NDArray[np.float64]:
        """The distance of each pair in metres, of shape ``(num_rows, num_sources)``."""
        return np.linalg.norm(self.positions - self.sources, axis=2)

    @property
    def longest_offset(self) -> float:
        """Of the pairs that were measured."""
        return float(self.offsets[self.mask].max())

    @property
    def is_reciprocal(self) -> bool:
        """Whether the sources are the receivers."""
        same_width = self.source_width == self.receiver_width
        return same_width and np.array_equal(self.sources, self.receivers)

    def subset(self, sources: NDArray[np.intp], receivers: NDArray[np.intp]) -> "Survey":
        """With only these sources and rows, by index."""
        pairs = np.ix_(receivers, sources)
        return replace(
            self,
            sources=self.sources[sources],
            receivers=self.receivers[receivers if self.shares_receivers else pairs],
            data=self.data[:, *pairs],
            mask=self.mask[pairs],
            shot_numbers=self.shot_numbers[sources],
            channel_numbers=self.channel_numbers[receivers],
            dead=self.dead[pairs],
        )

    @property
    def compact_rows(self) -> NDArray[np.intp]:
        """For each slot of `compact`, its row here: an index for ``np.take_along_axis``."""
        recorded = self.mask | self.dead
        return np.argsort(~recorded, axis=0, kind="stable")[: recorded.sum(axis=0).max()]

    def compact(self) -> "Survey":
        """The same traces, with each source's own receivers in its first rows."""
        pairs = self.compact_rows, np.arange(len(self.sources))
        return replace(
            self,
            receivers=self.positions[pairs],
            data=self.data[:, *pairs],
            mask=self.mask[pairs],
            channel_numbers=_unset(),
            dead=self.dead[pairs],
        )


def read_survey(path: Path) -> Survey:
    """Read and validate a survey file. Data that the mask leaves out become zero."""
    path = Path(path)
    head = read_bytes(path, 8)
    if not (head.startswith(b"\x89HDF") or h5py.is_hdf5(path)):
        raise InputError(
            f"{path} is not a survey file, which is HDF5; "
            "`dolfin-relax convert` makes one from SEG-Y shot gathers"
        )
    with reading(path, "a survey file"), h5py.File(path) as file:
        version = _attribute(path, file, "format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version:g}, but this dolfin-relax reads version "
                f"{FORMAT_VERSION}" + ("; upgrade it" if version > FORMAT_VERSION else "")
            )
        datasets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        if missing := [name for name in _REQUIRED if name not in datasets]:
            raise InputError(f"{path} is not a survey file: it lacks {', '.join(missing)}")
        _check_shapes(path, datasets)

        def load(name: str, kinds: str) -> NDArray:
            dataset = datasets[name]
            if dataset.dtype.kind not in kinds:
                needed = "complex" if kinds == "c" else "real"
                raise InputError(f"{path}: {name} must be {needed}, not {dataset.dtype}")
            require_stored(path, dataset)
            return dataset[()]

        data = load("data", "c").astype(complex, copy=False)
        mask = load("mask", "biuf") if "mask" in datasets else np.ones(data.shape[1:], bool)
        if not np.isin(mask, (0, 1)).all():
            raise InputError(f"{path}: mask must hold only true and false, or 1 and 0")
        survey = Survey(
            load("frequencies", "iuf").astype(float),
            load("sources", "iuf").astype(float),
            load("receivers", "iuf").astype(float),
            data,
            mask.astype(bool),
            _attribute(path, file, "source_width", 0),
            _attribute(path, file, "receiver_width", 0),
        )
    _check_values(path, survey)
    return replace(survey, data=np.where(survey.mask, data, 0))


def write_survey(path: Path, survey: Survey) -> None:
    """Write a survey file atomically."""
    with atomic_write(path) as temporary, h5py.File(temporary, "w") as file:
        for name in (*_REQUIRED, "mask"):
            file[name] = getattr(survey, name)
        file.attrs["source_width"] = survey.source_width
        file.attrs["receiver_width"] = survey.receiver_width
        file.attrs["format_version"] = FORMAT_VERSION


def check_frequencies(path: Path, frequencies: NDArray[np.float64]) -> None:
    """Refuse frequencies that are not positive, finite and distinct."""
    if not (frequencies.size and (np.isfinite(frequencies) & (frequencies > 0)).all()):
        raise InputError(
            f"{path}: frequencies must be positive and finite, not {frequencies.tolist()}"
        )
    ordered = np.sort(frequencies)
    repeated = ordered[1:][np.diff(ordered) <= 1e-9 * ordered[1:]]
    if repeated.size:
        raise InputError(f"{path}: the frequency {repeated[0]:g} Hz appears more than once")


def _attribute(path: Path, file: h5py.File, name: str, default: float) -> float:
    value = file.attrs.get(name, default)
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise InputError(f"{path}: {name} must be one number, not {value!r}") from None


def _check_shapes(path: Path, datasets: dict[str, h5py.Dataset]) -> None:
    nf, ns, nr = (max((datasets[name].shape or (1,))[0], 1) for name in _REQUIRED[:3])
    expected = {
        "frequencies": ((nf,), "a list"),
        "sources": ((ns, 2), "one row of x and z each"),
        "receivers": ((nr, 2), "one row of x and z each"),
        "data": ((nf, nr, ns), "frequencies × receivers × sources"),
        "mask": ((nr, ns), "receivers × sources"),
    }
    for name, (shape, meaning) in expected.items():
        if name in datasets and datasets[name].shape != shape:
            raise InputError(
                f"{path}: {name} has the shape {datasets[name].shape}, "
                f"but must be {describe_shape(shape)} ({meaning})"
            )


def _check_values(path: Path, survey: Survey) -> None:
    check_frequencies(path, survey.frequencies)
    for name, positions, width in (
        ("source", survey.sources, survey.source_width),
        ("receiver", survey.receivers, survey.receiver_width),
    ):
        if not np.isfinite(positions).all():
            index = np.argwhere(~np.isfinite(positions))[0, 0]
            raise InputError(f"{path}: the position of {name} {index} is not finite")
        if not 0 <= width < np.inf:
            raise InputError(f"{path}: {name}_width must be zero or positive, not {width:g}")
    if not survey.mask.any():
        raise InputError(f"{path}: the mask leaves no measurement")
    faulty = survey.mask & ~np.isfinite(survey.data)
    if faulty.any():
        frequency, receiver, source = np.argwhere(faulty)[0]
        raise InputError(
            f"{path}: {faulty.sum()} measured values are not finite, the first at "
            f"{survey.frequencies[frequency]:g} Hz, receiver {receiver}, source {source}; "
            "set the mask to false for pairs that were not measured"
        )
