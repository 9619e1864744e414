"""Time and memory to convert towed lines of 480 channels: python benchmarks/long_line.py"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

CHANNELS, SAMPLES = 480, 250
FIELDS = {"record": 8, "channel": 12, "elevation": 40, "depth": 48}
FIELDS |= {"sx": 72, "sy": 76, "gx": 80, "gy": 84}
TRACE = np.dtype(
    {
        "names": [*FIELDS, "scalar", "samples"],
        "formats": [*len(FIELDS) * [">i4"], ">i2", (">f4", SAMPLES)],
        "offsets": [*FIELDS.values(), 70, 240],
    }
)


def write_line(path, shots):
    """On a slanted course, with every receiver about half a metre off its station."""
    rng, header = np.random.default_rng(0), np.zeros(1800, ">u2")
    header[[1608, 1610, 1612]] = 16_000, SAMPLES, 5
    traces = np.zeros(CHANNELS, TRACE)
    traces["channel"], traces["elevation"], traces["depth"] = np.arange(CHANNELS) + 1, -8, 6
    traces["scalar"], traces["samples"] = -100, rng.normal(size=(CHANNELS, SAMPLES))
    with path.open("wb") as file:
        header.tofile(file)
        for shot in range(shots):
            source = 25.0 * shot
            cable = source - 100 - 12.5 * np.arange(CHANNELS) + rng.normal(0, 0.5, CHANNELS)
            traces["record"] = shot + 1
            traces["sx"], traces["sy"] = 4e7 + 80 * source, 6e8 + 60 * source
            traces["gx"], traces["gy"] = 4e7 + 80 * cable, 6e8 + 60 * cable
            traces.tofile(file)


def convert(source, target, *flags):
    command = [sys.executable, "-c", "from dolfin_relax.cli import main; main()", "convert"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([*command, source, target, "--overwrite", *flags], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    print(
        f"  {source.suffix} to {target.suffix}: {usage.ru_utime + usage.ru_stime:.1f} s of CPU, "
        f"{usage.ru_maxrss / 1024:.0f} MiB, {target.stat().st_size / 1e6:.0f} MB written"
    )


with tempfile.TemporaryDirectory() as folder:
    gathers, survey, table = (Path(folder, f"line.{end}") for end in ("sgy", "h5", "csv"))
    for shots in (175, 700):
        write_line(gathers, shots)
        print(f"{shots} shots, {gathers.stat().st_size / 1e6:.0f} MB")
        convert(gathers, survey, "--frequencies", "3,4,5,6,7,8")
        convert(survey, table)
        convert(table, survey)
