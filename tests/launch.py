"""Starting several ranks from a test that runs on one, or as ``launch.py RANKS COMMAND...``."""

import os
import shutil
import sys
from pathlib import Path

import pytest

OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,sm",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
"""For a container with few cores and no network, where several tests run at once."""

os.environ.update(OPEN_MPI | os.environ)


def mpirun(ranks):
    """The start of the command; the launcher beside this Python comes before any other."""
    found = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    assert found, "there is no mpirun"
    return [found, "-n", str(ranks)]


def python(ranks):
    """The command for this Python, alone or under ``mpirun``."""
    return [*(mpirun(ranks) if ranks > 1 else []), sys.executable]


def on_one_and_two_ranks(path, usually, marks):
    """Parameters ``(path, ranks)``, which run on ``usually`` ranks unless ``--exhaustive``."""
    return [
        pytest.param(
            path,
            ranks,
            id=f"{path.stem} on {ranks}",
            marks=[*marks] if ranks in usually else [*marks, pytest.mark.exhaustive],
        )
        for ranks in (1, 2)
    ]


if __name__ == "__main__":
    launcher = mpirun(sys.argv[1])
    os.execv(launcher[0], launcher + sys.argv[2:])
