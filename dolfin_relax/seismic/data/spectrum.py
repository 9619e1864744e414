"""Signal and noise by frequency in shot gathers, and the frequencies worth inverting.

A shot is a transient, and noise is there all the time: so the quietest part of a record shows it.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.gathers import Block, Gathers
from dolfin_relax.seismic.data.swell import NoiseFilter

_SAMPLE = 2**21
"""Numbers from which the spectra are estimated."""
_USABLE = 3.0
"""The least ratio of signal to noise, in power."""
_FAINT = 2e-3
"""Signal below this share of the strongest, in power, is lost in the ends of the record."""
_MOST = 6


@dataclass(frozen=True)
class Spectrum:
    """The power of a usual trace's transform, and the part of it that is noise."""

    frequencies: NDArray[np.float64]
    total: NDArray[np.float64]
    noise: NDArray[np.float64]

    @property
    def signal(self) -> NDArray[np.float64]:
        """The rest."""
        return np.maximum(self.total - self.noise, 1e-3 * self.noise)

    @property
    def is_usable(self) -> NDArray[np.bool_]:
        """Where the signal stands clear of the noise."""
        clear = self.signal > _USABLE * self.noise
        return clear & (self.signal > _FAINT * self.signal[clear].max(initial=0))

    def at(self, frequencies: NDArray, values: NDArray) -> NDArray[np.float64]:
        """``values`` at other frequencies."""
        return np.interp(frequencies, self.frequencies, values)


def listen(gathers: Gathers, lowest: float) -> tuple[Spectrum, NoiseFilter, NDArray[np.float32]]:
    """Pass over the traces once.

    Args:
        lowest: Nothing at or above this frequency is taken for swell.

    Returns:
        The spectrum; the filter for the noise outside its band; and, in the survey's layout, the
        height of each trace's sharpest peak and its ratio to the root mean square.
    """
    mask, generator = gathers.survey.mask, np.random.default_rng(0)
    spikes, lots = np.zeros((2, *mask.shape), np.float32), generator.random(mask.shape)
    samples: dict[tuple[float, int], list[tuple[NDArray, NDArray]]] = defaultdict(list)
    for block in gathers.blocks():
        at, count = (block.rows, block.columns), block.samples.shape[1]
        spikes[:, *at] = _sharpest(block)
        chosen = lots[at] * mask.sum() * count < max(_SAMPLE, 200 * count)
        found = block.samples[chosen], gathers.survey.offsets[at][chosen]
        samples[block.interval, count].append(found)
    (interval, count), parts = max(samples.items(), key=lambda it: sum(len(x) for x, _ in it[1]))
    if count < 16:
        raise InputError(f"{gathers.name} has only {count} samples in a trace")
    traces, offsets = map(np.concatenate, zip(*parts, strict=True))
    traces, f = traces[offsets.argsort()], fft.rfftfreq(2 * count, interval)

    sharp = _power(traces, np.hanning(count), count) * interval**2
    steady, changing = _quietest(traces)
    is_signal = changing > 4 * steady
    is_signal[:2] = False
    first = int(is_signal.argmax()) if is_signal.any() else 0
    # Swell reaches up to the valley below the signal; hum is a line above it.
    swell = min(f[sharp[: first + 1].argmin()], lowest - 1 / gathers.duration)
    floor = ndimage.median_filter(sharp, 41)
    is_hum = ndimage.binary_dilation((sharp > 30 * floor) & (changing < 2 * steady), iterations=2)
    noise_filter = NoiseFilter(f, sharp, (f < swell) | (is_hum & (f > f[first])))

    traces = noise_filter.apply(traces, interval)
    ends = np.minimum(np.arange(count) * 100, np.arange(count)[::-1] * 10).clip(max=count) / count
    total = ndimage.uniform_filter1d(_power(traces, np.sin(np.pi / 2 * ends) ** 2, count), 3)
    total, noise = total * interval**2, _quietest(traces)[0] * interval**2
    total, noise = (
        np.where(noise_filter.band, sharp, x) for x in (total, np.minimum(noise, total))
    )
    return Spectrum(f[1:], total[1:], noise[1:]), noise_filter, spikes


def choose_frequencies(
    spectrum: Spectrum, lowest: float, highest: float, name: object
) -> tuple[NDArray[np.float64], str]:
    """A few frequencies within limits, upwards from the lowest usable one; and why these."""
    f, ratio = spectrum.frequencies, spectrum.signal / spectrum.noise.clip(min=1e-300)
    usable = ndimage.binary_opening(spectrum.is_usable, np.ones(3)) & (f >= lowest) & (f <= highest)
    if not usable.any():
        best = ratio.argmax()
        raise InputError(
            f"{name} has no clear signal between {lowest:.3g} and {highest:.3g} Hz, which its "
            f"length and the model's grid allow. It is clearest at {f[best]:.3g} Hz, "
            f"{np.sqrt(ratio[best]):.2g} times the noise; choose with data.frequencies"
        )
    first, last, peak = f[usable][0], f[usable][-1], f[usable][spectrum.signal[usable].argmax()]
    # Each step keeps most of the cycles of the one before. Beyond that, detail costs the most.
    top = min(np.clip(0.75 * peak, 2 * first, 4 * first), last)
    count = int(np.clip(1 + np.log(top / first) / np.log(1.15), 1, _MOST))
    chosen = {
        f[usable][abs(f[usable] - wanted).argmin()] for wanted in np.geomspace(first, top, count)
    }
    frequencies = np.unique([float(f"{frequency:.3g}") for frequency in chosen])
    below = "the record or the spread is too short" if first - f[0] < lowest else "noise rules"
    return frequencies, (
        f"the signal stands clear of the noise from {first:.3g} to {last:.3g} Hz and is strongest "
        f"at {peak:.3g} Hz; below that band {below}, and the low end of it decides the large scales"
    )


def _sharpest(block: Block) -> NDArray:
    bends = abs(
        np.diff(block.samples, 2, prepend=block.samples[:, :1], append=block.samples[:, -1:])
    )
    height = bends.max(axis=1)
    return np.array([height, height / np.sqrt(np.mean(bends**2, axis=1)).clip(min=1e-300)])


def _power(traces: NDArray, window: NDArray, count: int) -> NDArray[np.float64]:
    """The median over traces, scaled to the mean power of noise that lasts ``count`` samples."""
    power = abs(fft.rfft(traces * window, 2 * count)) ** 2
    return np.median(power, axis=0) * count / (window @ window) / np.log(2)


def _quietest(traces: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The power in the quietest and in the loudest quarter of the record, for traces by offset."""
    count = traces.shape[1]
    window, starts = np.hanning(count // 4), np.linspace(0, count - count // 4, 7).astype(int)
    powers = [
        [_power(group[:, start : start + window.size], window, count) for start in starts]
        for group in np.array_split(traces, np.clip(len(traces) // 100, 1, 3))
    ]
    return np.median(np.min(powers, axis=1), axis=0), np.median(np.max(powers, axis=1), axis=0)
