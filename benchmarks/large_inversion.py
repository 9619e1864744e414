"""A few iterations of the command at two million unknowns, killed early and resumed.

    python benchmarks/large_inversion.py [--frequency 46] [--work DIR]

The data come from a mesh with over twice as many unknowns, which takes most of the time.
"""

import argparse
import json
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import tomli_w
from launching import ENVIRONMENT, command, run

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--frequency", type=float, default=46.0)
parser.add_argument("--work", type=Path, default=Path("results/large"))
arguments = parser.parse_args()
work, case = arguments.work, arguments.work / "case.toml"
work.mkdir(parents=True, exist_ok=True)

# The lenses delay the waves by less than half a period.
z, x = 20.0 * np.mgrid[:201, :601]
start = 1500 + 0.6 * z
np.save(work / "start.npy", start)
np.save(work / "truth.npy", start + 6 * np.sin(x / 500) * np.exp(-(((z - 250) / 150) ** 2)))
line = {"first": [100.0, 40.0], "last": [11900.0, 40.0]}
tables = {
    "model": {"start": "start.npy", "truth": "truth.npy", "spacing": 20.0},
    "acquisition": {"sources": line | {"count": 16}, "receivers": line | {"count": 200}},
    "data": {"file": "survey.h5", "frequencies": [arguments.frequency], "max_offset": 2500.0},
    "inversion": {"stages": [{"smoothing": [80.0, 300.0], "iterations": 4, "depth_power": 0.0}]},
}
case.write_text(tomli_w.dumps(tables))
if not (work / "survey.h5").exists():
    seconds, gib, _ = run(command("simulate", case, "--out", work / "survey.h5"))
    print(f"simulate: {seconds:.0f} s, {gib:.1f} GiB on a rank", flush=True)
print(*run(command("check", case))[2].splitlines()[-4:], sep="\n", flush=True)

invert, began = command("invert", case, "--out", work / "out"), time.perf_counter()
shutil.rmtree(work / "out", ignore_errors=True)
with subprocess.Popen(invert, env=ENVIRONMENT) as job:
    while job.poll() is None and not (work / "out" / "checkpoint.h5").exists():
        time.sleep(1)
    job.kill()
print(f"killed at its first checkpoint, after {time.perf_counter() - began:.0f} s", flush=True)
time.sleep(3)  # The ranks outlive a killed launcher by a moment.
seconds, gib, output = run([*invert, "--resume"])
summary = json.loads((work / "out" / "summary.json").read_text())
print(output, f"resumed: {seconds:.0f} s, {gib:.1f} GiB on a rank", sep="\n")
print(f"model error: {summary['model_error'] / summary['start_model_error']:.2f} of the start's")
