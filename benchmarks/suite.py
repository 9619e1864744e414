"""Invert the suite's cases with "auto" and conventionally, and print the table of model errors.

    python benchmarks/suite.py [PART ...] [--seeds FIRST END] [--work DIR] [--jobs N]

The parts are "development" and "held out" (eight geologies), "reference" (variants of Marmousi),
and "poor", "good" and "small": generated cases, one for each seed. Each run is the command itself,
on one rank. Finished runs in DIR are not repeated.
"""

import argparse
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import seeded_cases
from suite_cases import GEOLOGIES, REFERENCE, write_case
from timing import show

from dolfin_relax.formats.surveys.files import read_survey, write_survey
from dolfin_relax.seismic.modelling.simulation import add_noise

METRICS = "auto", "conventional"


def suite_rows(half, work):
    for name in (name for name, geology in GEOLOGIES.items() if geology.half == half):
        path, starts = write_case(name, work)
        for kind in ("poor", "good"):
            yield f"{name}, {kind} start", path, [f"model.start={starts[kind]}"]


def seeded_rows(part, seeds, work):
    """Poor starts are too slow and too fast in turn, for each kind of survey."""
    for seed in seeds:
        path = seeded_cases.write_case(seed, work, "small" if part == "small" else None)
        start = ("slow", "fast")[seed // 4 % 2] if part == "poor" else "good"
        yield f"{path.parent.name}, {start} start", path, [f"model.start={start}.npy"]


def reference_rows(work):
    survey = read_survey(REFERENCE / "survey.h5")
    write_survey(work / "noisy.h5", add_noise(survey, 0.1, seed=0))
    real, imaginary = np.random.default_rng(0).standard_normal((2, *survey.data[:, :1].shape))
    write_survey(work / "scaled.h5", replace(survey, data=survey.data * (real + 1j * imaginary)))
    for label, overrides in {
        "10 % noise": [f"data.file={work / 'noisy.h5'}"],
        "unknown sources": [f"data.file={work / 'scaled.h5'}", "data.estimate_source=true"],
        "smooth start, 4 Hz": ["model.start=start_smooth.npy", "data.frequencies=4"],
        "linear start, 6 Hz": ["data.frequencies=6"],
        "all seven frequencies": ["data.frequencies="],
    }.items():
        yield label, REFERENCE / "case.toml", overrides


def invert(folder, path, overrides):
    """The summary of one run."""
    if not (folder / "summary.json").exists():
        command = [Path(sys.executable).with_name("dolfin-relax"), "invert", path, "--out", folder]
        settings = [f"--set={item}" for item in overrides]
        subprocess.run([*command, "--resume", *settings], check=True, stdout=subprocess.DEVNULL)
    return json.loads((folder / "summary.json").read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["development", "held out", "reference"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[400, 420])
    parser.add_argument("--work", type=Path, default=Path("results/suite"))
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--metrics", nargs="+", default=METRICS)
    arguments = parser.parse_args()
    work, metrics = arguments.work.resolve(), arguments.metrics
    work.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts:
        rows = reference_rows(work) if part == "reference" else suite_rows(part, work)
        if part in ("poor", "good", "small"):
            rows = seeded_rows(part, range(*arguments.seeds), work)
        with ThreadPoolExecutor(arguments.jobs) as pool:
            runs = {
                label: [
                    pool.submit(invert, work / label / m, path, [*changes, f"inversion.metric={m}"])
                    for m in metrics
                ]
                for label, path, changes in rows
            }
            show(part, "start", *metrics, "evaluations", "diagnosis", "seconds")
            for label, futures in runs.items():
                done = [future.result() for future in futures]
                show(
                    label,
                    f"{done[0]['start_model_error']:.3f}",
                    *(f"{summary['model_error']:.3f}" for summary in done),
                    ", ".join(str(summary["evaluations"]) for summary in done),
                    ", ".join(summary["diagnosis"]["verdict"] for summary in done),
                    ", ".join(f"{summary['seconds']:.0f}" for summary in done),
                )


if __name__ == "__main__":
    main()
