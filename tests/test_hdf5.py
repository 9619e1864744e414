"""HDF5 files on a file system without locks, which a preloaded ``flock`` stands in for."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

SURVEY = Path(__file__).parent / "formats" / "fixtures" / "survey_v1.h5"
FLOCK = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n"


def convert(source, target, **environment):
    words = [sys.executable, "-c", "from dolfin_relax.cli import main; main()", "convert"]
    options = {"capture_output": True, "text": True, "timeout": 60}
    return subprocess.run([*words, source, target], env=os.environ | environment, **options)


@pytest.fixture(scope="module")
def no_locks(tmp_path_factory):
    library = tmp_path_factory.mktemp("flock") / "flock.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-o", library, "-"], input=FLOCK.encode())
    return {"LD_PRELOAD": str(library)}


def test_files_are_read_and_written_without_locks(no_locks, tmp_path):
    done = convert(SURVEY, tmp_path / "copy.h5", **no_locks)
    assert done.returncode == 0, done.stderr
    assert h5py.is_hdf5(tmp_path / "copy.h5")


def test_an_environment_that_insists_on_locks_is_named(no_locks, tmp_path):
    done = convert(SURVEY, tmp_path / "copy.h5", HDF5_USE_FILE_LOCKING="TRUE", **no_locks)
    assert (done.returncode, "damaged" in done.stderr) == (2, False)
    assert "no locks. To do without, set HDF5_USE_FILE_LOCKING=FALSE" in done.stderr


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path):
    (tmp_path / "open.h5").write_bytes(SURVEY.read_bytes())
    with h5py.File(tmp_path / "open.h5", "r+"):
        done = convert(tmp_path / "open.h5", tmp_path / "copy.h5")
    assert (done.returncode, "damaged" in done.stderr) == (2, False)
    assert "another program is writing" in done.stderr
