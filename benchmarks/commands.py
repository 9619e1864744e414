"""Whole commands, start-up and report included, against other codes and an earlier release.

    python benchmarks/commands.py [--deepwave PYTHON] [--before CHECKOUT]

CHECKOUT is a work tree of the release to compare with. The towed line is that of `inputs.py`'s
folder ``cases/streamer``; without it, that part is left out.
"""

import argparse
import json
import re
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from mpi4py import MPI

import baselines
from inputs import INPUTS
from launching import ENVIRONMENT, command, run
from timing import seconds, show

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.reading import read_case

REFERENCE, STREAMER = (INPUTS / "cases" / name / "case.toml" for name in ("marmousi", "streamer"))
METRICS, ITERATIONS, ROUNDS = ("conventional", "variable", "focused"), 30, 5


def invert(case, *options, ranks=2, checkout=None):
    """The seconds, the GiB on a rank and the summary."""
    with tempfile.TemporaryDirectory() as out:
        words = command("invert", case, "--out", out, *options, ranks=ranks)
        return *run(words, checkout)[:2], json.loads(Path(out, "summary.json").read_text())


def iterations(ranks, checkout=None):
    """The seconds of an iteration at 4 Hz in each metric, by the clock on the progress lines."""
    stages = ", ".join(
        f"{{metric='{m}', iterations={ITERATIONS}, smoothing=[150, 400]}}" for m in METRICS
    )
    changes = "data.frequencies=4", "model.start=start_smooth.npy", f"inversion.stages=[{stages}]"
    environment = ENVIRONMENT | ({"PYTHONPATH": str(checkout)} if checkout else {})
    with tempfile.TemporaryDirectory() as out:
        words = command(
            "invert", REFERENCE, "--out", out, *(f"--set={c}" for c in changes), ranks=ranks
        )
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment) as job:
            pattern = rf"iteration +(5|{ITERATIONS}),"
            stamps = [time.perf_counter() for line in job.stdout if re.search(pattern, line)]
    return [(b - a) / (ITERATIONS - 5) for a, b in zip(stamps[::2], stamps[1::2], strict=True)]


def row(name, found, unit, unit_name):
    time, gib, summary = found
    cells = f"{time:.1f}", f"{gib:.2f}", summary["evaluations"], f"{summary['model_error']:.4f}"
    show(
        name,
        *cells,
        summary["diagnosis"]["verdict"],
        f"{time / unit:.2f} {unit_name}" if unit else "",
    )


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--deepwave", metavar="PYTHON", help="a Python that has deepwave")
parser.add_argument("--before", metavar="CHECKOUT", type=Path)
arguments = parser.parse_args()

marmousi = {"2 ranks": invert(REFERENCE), "1 rank": invert(REFERENCE, ranks=1)}
if arguments.before:
    marmousi["before"] = invert(REFERENCE, checkout=arguments.before)
show("Command", "Seconds", "GiB on a rank", "Evaluations", "Model error", "Verdict", "In all")
if STREAMER.exists():
    script, gradient = Path(__file__).with_name("deepwave_gradient.py"), 0.0
    if arguments.deepwave:
        gradient = float(run([arguments.deepwave, "-Wignore", script, STREAMER.parent])[2])
    row("towed line", invert(STREAMER), gradient, "Deepwave gradients")
    row("its frequencies chosen", invert(STREAMER, "--set=data.frequencies="), gradient, "of them")
with single_threaded():  # Last, for a job would inherit this process's peak of memory.
    evaluate, _ = baselines.five_point(*read_case(REFERENCE, ["data.frequencies=4"], MPI.COMM_SELF))
    rounds = [(invert(REFERENCE)[0], seconds(evaluate)) for _ in range(ROUNDS)]
for name, found in marmousi.items():
    row(f"Marmousi, {name}", found, median(b for _, b in rounds), "five-point evaluations")
print("In turns, on 2 ranks:", *(f"{a:.1f} s / {b:.1f} s = {a / b:.2f};" for a, b in rounds))

show("Seconds an iteration", *METRICS)
for name, job in {"2 ranks": (2,), "1 rank": (1,), "before": (2, arguments.before)}.items():
    if all(job):
        show(name, *(f"{time:.3f}" for time in iterations(*job)))
