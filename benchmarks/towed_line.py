"""Generate a towed-cable line in SEG-Y with faults of every kind, and invert it as a user would.

    python benchmarks/towed_line.py [--seed 11] [--work DIR]
    python benchmarks/towed_line.py --long       time `convert` and `check` on 175 and 700 shots

The seabed slopes, the course is slanted, and the boat sails against the model's traces. The waves
are simulated at 40 frequencies on meshes finer than the inversion's, and transformed to time.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import segyio
import tomli_w
from launching import command, run
from segyio import TraceField
from suite_cases import MARINE, starts

from dolfin_relax.formats.map_line import MapLine
from dolfin_relax.formats.models.files import write_model
from dolfin_relax.formats.surveys.files import read_survey, write_survey
from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.seismic.examples.geology import WATER, faulted_layers

COURSE, DURATION, SAMPLES = MapLine(612_000.0, 5_830_000.0, 305.0, 0.0), 6.0, 500


def write_models(folder, seed, length):
    truth = replace(faulted_layers(seed, length, 2000, 400, 300 / length, 0.9), line=COURSE)
    start = starts(truth, truth.values == WATER, np.random.default_rng(seed))["good"]
    write_model(folder / "truth.sgy", truth)
    write_model(folder / "start.sgy", replace(truth, values=start))
    tables = {
        "model": {"start": "start.sgy", "truth": "truth.sgy", "fixed": "water"},
        "data": {"file": "shots.sgy", "estimate_source": True},
        "physics": MARINE,
    }
    (folder / "case.toml").write_text(tomli_w.dumps(tables))


def cable(shots, channels, step, generator):
    """The x of each receiver, of shape ``(shots, channels)``."""
    x = shots[:, None] + 140 + step * np.arange(channels)
    return x + generator.normal(0, 0.6, x.shape)


def write_gathers(path, shots, receivers, gathers):
    spec = segyio.spec()
    spec.format, spec.tracecount = 1, receivers.size
    spec.samples = 1000 * DURATION / SAMPLES * np.arange(SAMPLES)
    with segyio.create(path, spec) as file:
        for shot, (source, gather) in enumerate(zip(shots, gathers, strict=True)):
            (sx, sy), *ends = np.rint(
                100 * COURSE.to_map(np.append(source, receivers[shot]))
            ).astype(int)
            for channel, ((gx, gy), trace) in enumerate(zip(ends, gather, strict=True)):
                index = shot * len(ends) + channel
                file.trace[index] = trace.astype(np.float32)
                file.header[index] = {
                    TraceField.FieldRecord: 2001 + shot,
                    TraceField.TraceNumber: 1 + channel,
                    TraceField.SourceGroupScalar: -100,
                    TraceField.SourceX: sx,
                    TraceField.SourceY: sy,
                    TraceField.GroupX: gx,
                    TraceField.GroupY: gy,
                    TraceField.SourceDepth: 12,
                    TraceField.ReceiverGroupElevation: -18,
                }


def record(folder, shots, receivers):
    """Clean gathers, of shape ``(shots, channels, samples)``, from a causal wavelet."""
    bins, mask = np.arange(14, 54), np.ones(receivers.T.shape, bool)
    f, data = bins / DURATION, np.zeros((bins.size, *mask.shape), complex)
    ends = [
        np.stack([x, np.full(x.shape, z)], axis=-1) for x, z in ((shots, 12), (receivers.T, 18))
    ]
    write_survey(folder / "geometry.h5", Survey(f, *ends, data, mask, line=COURSE))
    settings = "--set=data.file=geometry.h5", "--set=mesh.points_per_wavelength=6"
    if not (folder / "waves.h5").exists():
        run(command("simulate", folder / "case.toml", "--out", folder / "waves.h5", *settings))
    band = np.sin(np.pi * (bins - 13) / 41) ** 2 * np.exp(2j * np.pi * f * 0.45)
    wavelet = band * (1 + 0.3 * np.exp(2j * np.pi * f * 0.16))  # With a bubble.
    spectra = np.zeros((*receivers.shape, SAMPLES // 2 + 1), complex)
    spectra[..., bins] = (read_survey(folder / "waves.h5").data.T * wavelet).conj()
    gathers = np.fft.irfft(spectra)
    return gathers / np.median(gathers.std(axis=2))


def spoil(gathers, generator):
    """Noise, swell, hum and faults. Gives which traces are spoilt."""
    t, shape = np.arange(SAMPLES) * DURATION / SAMPLES, (*gathers.shape[:2], 1)
    gathers *= generator.normal(1, 0.12, (len(gathers), 1, 1))
    gathers[20] = 0  # A misfire.
    gathers[9] = np.roll(gathers[9], 7, axis=-1)  # A late one.
    gathers += 0.15 * generator.standard_normal(gathers.shape)
    for f, size in [*((f, 1.5) for f in np.linspace(0.1, 1.3, 9)), (25.0, 2.0)]:
        gathers += (
            size
            * generator.normal(size=shape)
            * np.cos(2 * np.pi * (f * t + generator.random(shape)))
        )
    gathers[:, 30:34] *= -1
    gathers[:, 55] *= 0.01
    gathers[:, 71] += 5 * generator.standard_normal(gathers[:, 71].shape)
    spiky = tuple(generator.integers(n, size=25) for n in gathers.shape)
    gathers[spiky] += 150
    is_spoilt = np.zeros(gathers.shape[:2], bool)
    is_spoilt[[9, 20]] = is_spoilt[:, [30, 31, 32, 33, 55, 71]] = is_spoilt[spiky[:2]] = True
    return is_spoilt


def invert(folder, seed):
    generator, shots = np.random.default_rng(seed), np.arange(5000, 99, -150.0)
    receivers = cable(shots, 100, 37.5, generator)
    write_models(folder, seed, 9000)
    gathers = record(folder, shots, receivers)
    is_spoilt = spoil(gathers, generator)
    write_gathers(folder / "shots.sgy", shots, receivers, gathers)
    seconds, gib, _ = run(
        command("invert", folder / "case.toml", "--out", folder / "out", "--overwrite")
    )
    summary = json.loads((folder / "out" / "summary.json").read_text())
    shot, channel = np.loadtxt(
        folder / "out" / "rejected.csv", int, delimiter=",", skiprows=1, usecols=(0, 1)
    ).T
    found = is_spoilt[shot - 2001, channel - 1].sum()
    print(
        f"left out {found} of {is_spoilt.sum()} spoilt traces, and {shot.size - found} sound ones"
    )
    print(*summary["rejections"], summary["frequencies"], summary["diagnosis"]["message"], sep="\n")
    print("model error {start_model_error:.3f} → {model_error:.3f}".format(**summary), end=" ")
    print(f"in {seconds:.0f} s and {gib:.2f} GiB on each rank")


def time_long_lines(folder):
    """The traces are one moving pulse in noise: their values cost nothing."""
    generator, t = np.random.default_rng(0), np.arange(SAMPLES) * DURATION / SAMPLES
    late = t - 0.4 - (140 + 12.5 * np.arange(480)[:, None]) / 1500
    pulse = np.exp(-((late / 0.12) ** 2)) * np.sin(2 * np.pi * 6 * late)
    write_models(folder, 0, 24000)
    for count in (175, 700):
        shots = 100 + 25.0 * np.arange(count)
        gathers = (pulse + 0.02 * generator.standard_normal(pulse.shape) for _ in shots)
        write_gathers(folder / "shots.sgy", shots, cable(shots, 480, 12.5, generator), gathers)
        for words in (
            (
                "convert",
                folder / "shots.sgy",
                folder / "survey.h5",
                "--frequencies=3,4,5",
                "--overwrite",
            ),
            ("check", folder / "case.toml"),
        ):
            seconds, gib, output = run(command(*words, ranks=1))
            print(f"{count} shots of 480 channels, {words[0]}: {seconds:.1f} s, {gib:.2f} GiB")
        print(*output.splitlines()[-2:], sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--work", type=Path, default=Path("results/towed"))
    parser.add_argument("--long", action="store_true")
    arguments = parser.parse_args()
    work = arguments.work.resolve() / ("long" if arguments.long else str(arguments.seed))
    work.mkdir(parents=True, exist_ok=True)
    time_long_lines(work) if arguments.long else invert(work, arguments.seed)
