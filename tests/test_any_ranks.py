"""Layouts that need more ranks than the parallel tests are run on."""

import subprocess
import sys
from pathlib import Path

from launch import mpirun


def test_two_groups_that_each_split_the_mesh():
    tests = Path(__file__).with_name("test_any_pde.py")
    chosen = "groups_that_each and (advection_diffusion or without_cells)"
    options = "-q", "--exhaustive", "-p", "no:cacheprovider", "-k", chosen
    command = [*mpirun(4), sys.executable, "-m", "pytest", *options, tests]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("2 passed") == 4
