"""Towed-cable lines in SEG-Y, made of a few straight and curved events."""

import numpy as np
import segyio
from segyio import TraceField

INTERVAL = 0.008
OFFSETS = 150 + 40.0 * np.arange(60)
SHOTS = 3000 + 100.0 * np.arange(16)


def gathers(seed=0, count=500, noise=0.05):
    """Traces of shape ``(shots, channels, samples)``, with a signal from about 3 to 12 Hz."""
    generator, t = np.random.default_rng(seed), INTERVAL * np.arange(count)
    x, dip = OFFSETS[:, None], (SHOTS[:, None, None] - SHOTS[0]) / 3e4
    traces = np.zeros((SHOTS.size, OFFSETS.size, count))
    for first, speed, size in ((0, 1500, 1), (0.5, 1600, 0.6), (0.9, 2100, -0.5), (1.4, 2800, 0.4)):
        late = t - 0.3 - np.hypot(first * (1 + dip), x / speed)
        traces += size * np.exp(-((late / 0.1) ** 2)) * np.sin(2 * np.pi * 7.5 * late) / np.sqrt(x)
    traces *= generator.uniform(0.85, 1.15, (SHOTS.size, 1, 1)) / np.median(traces.std(axis=2))
    return traces + noise * generator.standard_normal(traces.shape)


def swell(shape, seed=0):
    """Noise of unit size below 1.2 Hz."""
    f = np.fft.rfftfreq(4 * shape[-1], INTERVAL)
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal((*shape[:-1], 4 * shape[-1])))
    noise = np.fft.irfft(white * (f < 1.2))[..., : shape[-1]]
    return noise / noise.std()


def write(path, traces, sources=SHOTS, offsets=OFFSETS, bearing=90.0, interval=INTERVAL):
    """The line starts at (500 km, 6000 km) on the map. Shots are numbered from 101."""
    spec, direction = segyio.spec(), np.array([f(np.radians(bearing)) for f in (np.sin, np.cos)])
    spec.format, spec.samples = 5, 1000 * interval * np.arange(traces.shape[2])
    spec.tracecount = traces.shape[0] * traces.shape[1]
    scatter = np.random.default_rng(0).normal(0, 0.4, traces.shape[:2])
    with segyio.create(path, spec) as file:
        file.trace = traces.reshape(spec.tracecount, -1).astype(np.float32)
        for index, (shot, channel) in enumerate(np.ndindex(traces.shape[:2])):
            along = sources[shot], sources[shot] - offsets[channel] + scatter[shot, channel]
            (sx, sy), (gx, gy) = np.rint(
                100 * (np.add(np.outer(along, direction), [5e5, 6e6]))
            ).astype(int)
            file.header[index] = {
                TraceField.FieldRecord: 101 + shot,
                TraceField.TraceNumber: 1 + channel,
                TraceField.SourceGroupScalar: -100,
                TraceField.SourceX: sx,
                TraceField.SourceY: sy,
                TraceField.GroupX: gx,
                TraceField.GroupY: gy,
                TraceField.SourceDepth: 20,
                TraceField.ReceiverGroupElevation: -20,
            }
    return path
