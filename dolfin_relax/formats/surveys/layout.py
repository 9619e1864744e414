"""A list of traces to the rows and columns of a survey."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.survey import Survey

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Layout:
    """A survey's geometry, and for each trace that is ``placed``, its row and its column."""

    sources: NDArray[np.float64]
    receivers: NDArray[np.float64]
    shot_numbers: NDArray[np.int64]
    channel_numbers: NDArray[np.int64]
    rows: Indices
    columns: Indices
    placed: NDArray[np.bool_]

    def survey(self, live: NDArray[np.bool_]) -> Survey:
        """With no frequencies. A pair whose traces are none of them ``live`` is dead."""
        mask, recorded = np.zeros((2, len(self.receivers), len(self.sources)), bool)
        mask[self.rows[live], self.columns[live]] = True
        recorded[self.rows[self.placed], self.columns[self.placed]] = True
        return Survey(
            np.empty(0),
            self.sources,
            self.receivers,
            np.empty((0, *mask.shape), complex),
            mask,
            shot_numbers=self.shot_numbers,
            channel_numbers=self.channel_numbers,
            dead=recorded & ~mask,
        )


def group(*keys: NDArray) -> tuple[Indices, Indices]:
    """Number the distinct tuples of keys in order of appearance.

    Returns:
        Where each tuple first appears, and the number of the tuple at every place.
    """
    order = np.lexsort(keys)
    starts = np.r_[True, np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)]
    first = order[starts]
    inverse = np.empty_like(order)
    inverse[order] = np.argsort(np.argsort(first))[np.cumsum(starts) - 1]
    return np.sort(first), inverse


def lay_out(
    name: Path,
    sources: NDArray[np.float64],
    receivers: NDArray[np.float64],
    placed: NDArray[np.bool_],
    records: NDArray,
    channels: NDArray,
) -> Layout:
    """Arrange traces by station if the shots share their stations, and otherwise by channel.

    Args:
        name: That of the files.
        sources: The position ``(x, z)`` of each trace's source.
        receivers: Likewise.
        placed: True for the traces to arrange.
        records: The number of each trace's shot, which need not be of any use.
        channels: Likewise, its number within the shot.
    """
    sources, receivers, records, channels = (
        values[placed] for values in (sources, receivers, records, channels)
    )
    shots, columns = group(*sources.round(6).T)
    stations, rows = group(*receivers.round(6).T)
    num_pairs = group(rows, columns)[0].size
    fill = num_pairs / (stations.size * shots.size)
    if fill > 1 / 2 or (fill >= 1 / 8 and num_pairs >= 2 * stations.size):
        positions = receivers[stations]
    else:
        # A shot that is repeated with the cable elsewhere is better as a source of its own.
        rows, columns = min(
            ((_cable_rows(rows, c, channels), c) for c in (columns, group(columns, records)[1])),
            key=lambda slots: (slots[0].max() + 1) * (slots[1].max() + 1),
        )
        shots = group(columns)[0]
        positions = pad_receivers(name, receivers, rows, columns, (int(rows.max()) + 1, shots.size))
    slots = np.zeros((2, placed.size), np.intp)
    slots[:, placed] = rows, columns
    shot_numbers = records[shots].astype(np.int64)
    if np.unique(shot_numbers).size < shots.size or not shot_numbers.any():
        shot_numbers = np.arange(1, shots.size + 1)
    numbers = shot_numbers, _channel_numbers(rows, channels)
    return Layout(sources[shots], positions, *numbers, slots[0], slots[1], placed)


def pad_receivers(
    name: Path,
    receivers: NDArray[np.float64],
    rows: Indices,
    columns: Indices,
    shape: tuple[int, int],
) -> NDArray[np.float64]:
    """Each trace's receiver in its slot, and in an empty slot another of the same source."""
    if shape[0] * shape[1] > 100 * rows.size + 10**6:
        raise InputError(
            f"{name}: its {rows.size} traces have {shape[1]} sources, one of them with "
            f"{shape[0]} receivers, so the positions cannot be right"
        )
    padded = np.broadcast_to(receivers[0], (*shape, 2)).copy()
    sources, first = np.unique(columns, return_index=True)
    padded[:, sources] = receivers[first]
    padded[rows, columns] = receivers
    return padded


def _cable_rows(stations: Indices, columns: Indices, channels: NDArray) -> Indices:
    """A row for each channel if the numbers tell a shot's receivers apart, or else in order."""
    first, pairs = group(stations, columns)
    counts = np.bincount(columns[first])
    numbers, rows = np.unique(channels[first], return_inverse=True)
    if numbers.size > 2 * counts.max() or group(rows, columns[first])[0].size < first.size:
        order = np.argsort(columns[first], kind="stable")
        rows[order] = np.arange(first.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows[pairs]


def _channel_numbers(rows: Indices, channels: NDArray) -> NDArray[np.int64]:
    numbers = np.zeros(rows.max() + 1, np.int64)
    numbers[rows] = channels
    consistent = (numbers[rows] == channels).all() and np.unique(numbers).size == numbers.size
    return numbers if consistent and numbers.any() else np.arange(1, numbers.size + 1)
