"""A damaged file is either read or refused as bad input; nothing else may happen."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from formats.model_writers import WRITERS, marked_corner, matlab
from formats.synthetic_gathers import write_gathers

from dolfin_relax.errors import InputError
from dolfin_relax.formats.meshes.arrays import read_mesh_arrays
from dolfin_relax.formats.models.files import ModelFile, read_model
from dolfin_relax.formats.surveys.files import read_survey
from dolfin_relax.formats.surveys.gathers import GatherFile, read_gathers

FIXTURES = Path(__file__).parent / "fixtures"
COPIES = 40


def count_refusals(path, read):
    """Read copies of a file that are in turn cut short and altered in a few bytes."""
    rng, original = np.random.default_rng(0), np.fromfile(path, np.uint8)
    refusals = 0
    for copy in range(COPIES):
        content = original.copy() if copy % 2 else original[: rng.integers(original.size)]
        if copy % 2:
            content[rng.integers(content.size, size=3)] = rng.integers(256, size=3)
        content.tofile(path)
        try:
            read()
        except InputError as error:
            assert path.name in str(error)
            refusals += 1
    return refusals


@pytest.mark.parametrize("writer", WRITERS)
def test_models(tmp_path, writer):
    path = tmp_path / "damaged"
    source = ModelFile(file=path, **writer(path, marked_corner()))
    assert count_refusals(path, lambda: read_model(source)) > COPIES / 3


def test_a_mat_file_with_an_unknown_type_of_number(tmp_path):
    path = tmp_path / "damaged"
    matlab(path, marked_corner())
    tag_of_15_doubles = np.array([9, 120], "<u4").tobytes()
    path.write_bytes(path.read_bytes().replace(tag_of_15_doubles, b"\x63" + tag_of_15_doubles[1:]))
    with pytest.raises(InputError, match="cannot be read as a MAT-file"):
        read_model(ModelFile(file=path))


def test_surveys(tmp_path):
    path = shutil.copy(FIXTURES / "survey_v1.h5", tmp_path / "damaged")
    assert count_refusals(path, lambda: read_survey(path)) > COPIES / 3


def test_gathers(tmp_path):
    path = write_gathers(tmp_path / "damaged", [[0, 5]], [[50, 5], [90, 5]], samples=50)
    source = GatherFile(file=path, frequencies=[5])
    assert count_refusals(path, lambda: read_gathers(source)) > COPIES / 3


def test_meshes(tmp_path):
    path = shutil.copy(FIXTURES / "square.msh", tmp_path / "damaged")
    assert count_refusals(path, lambda: read_mesh_arrays(path)) > COPIES / 3
