"""The command, run and measured as a user would run it."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BIN = Path(sys.executable).parent
# What MPI left in this process's environment is not in os.environ, and must not reach a new job.
ENVIRONMENT = dict(os.environ)


def command(*words, ranks=2):
    """The command line of ``dolfin-relax``."""
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, BIN / "dolfin-relax", *words)]


def run(words, checkout=None):
    """The seconds, the largest process's GiB and the output; with the code of another checkout."""
    environment = ENVIRONMENT | ({"PYTHONPATH": str(checkout)} if checkout else {})
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        job = subprocess.Popen(words, stdout=output, env=environment)
        _, status, usage = os.wait4(job.pid, 0)
        seconds, job.returncode = time.perf_counter() - began, status
        if status:
            sys.exit(f"this failed: {' '.join(map(str, words))}")
        output.seek(0)
        return seconds, usage.ru_maxrss / 2**20, output.read()
