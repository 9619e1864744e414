"""Whether long runs lose anything: to kills, to a change of ranks, or to a leak.

    python benchmarks/endurance.py [--kills 20] [--ranks 2]

It inverts a small generated case with the default stages.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import evaluator, stage_misfit

from dolfin_relax.seismic.examples.cases import write_general_case
from dolfin_relax.seismic.examples.geology import faulted_layers

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--kills", type=int, default=20)
parser.add_argument("--ranks", type=int, default=2)
arguments, BIN = parser.parse_args(), Path(sys.executable).parent


def start(*words, ranks=arguments.ranks, stdout=subprocess.DEVNULL):
    command = [BIN / "mpirun", "-n", str(ranks), BIN / "dolfin-relax", *words]
    return subprocess.Popen(command, stdout=stdout, text=True)


def finish(case, folder, **options):
    """The model and the summary."""
    if start("invert", case, "--out", folder, "--resume", **options).wait():
        sys.exit(f"the run in {folder} failed")
    return np.load(folder / "velocity.npy"), json.loads((folder / "summary.json").read_text())


def stop(case, folder, stage, delay, number):
    """Send a signal some seconds into a stage."""
    run = start("invert", case, "--out", folder, stdout=subprocess.PIPE)
    next(line for line in run.stdout if line.startswith(f"stage {stage},"))
    time.sleep(delay)
    run.send_signal(number)
    run.communicate()
    time.sleep(0.3)  # The ranks outlive a killed launcher by a moment.
    if (folder / "summary.json").exists():
        sys.exit(f"the run in {folder} ended before the signal")


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def leak(path):
    from mpi4py import MPI

    from dolfin_relax.seismic.case.reading import read_case

    case, _ = read_case(path, ["data.frequencies=4"])
    misfit, sizes = stage_misfit(case, case.model.values, MPI.COMM_SELF, metric="focused"), []
    evaluate = evaluator(misfit, case.model.values)
    for count in (10, 1000):
        for _ in range(count):
            evaluate()
        sizes.append(resident_mib())
    print("memory before and after 1,000 evaluations: {:.1f} and {:.1f} MiB".format(*sizes))


with tempfile.TemporaryDirectory() as name:
    work = Path(name)
    case = write_general_case(work, faulted_layers(0, 4000, 1400, 300))
    start("simulate", case, "--out", work / "survey.h5").wait()
    whole, summary = finish(case, work / "whole")
    stages, generator, worst = summary["stages"], np.random.default_rng(0), 0.0
    for index in range(arguments.kills):
        stage = generator.integers(len(stages))
        delay = generator.uniform(0, stages[stage]["seconds"])
        stop(case, work / str(index), stage + 1, delay, signal.SIGKILL)
        difference = np.linalg.norm(finish(case, work / str(index))[0] - whole)
        worst = max(worst, difference / np.linalg.norm(whole))
    print(f"{arguments.kills} runs killed and resumed: they differ by at most {worst:.1e}")
    stop(case, work / "moved", 2, 0.1, signal.SIGTERM)
    error, moved = (s["model_error"] for s in (summary, finish(case, work / "moved", ranks=1)[1]))
    print(f"model error {error:.5f}; stopped in stage 2 and resumed on 1 rank, {moved:.5f}")
    leak(case)
