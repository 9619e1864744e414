"""A damaged file is either read or refused as bad input; nothing else may happen."""

import tracemalloc

import numpy as np
import pytest
from formats.fuzzing import damage, specimens
from formats.model_writers import marked_corner, matlab

from dolfin_relax.errors import InputError
from dolfin_relax.formats.models.files import ModelFile, read_model

COPIES = 20


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_parser(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "damaged"
    for name, (content, read) in specimens(tmp_path).items():
        path.write_bytes(content)
        read(path)
        refusals = 0
        tracemalloc.start()
        for _ in range(COPIES):
            path.write_bytes(damage(content, rng))
            try:
                read(path)
            except InputError as error:
                assert path.name in str(error)
                refusals += 1
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert refusals and peak < 1e8, name


def test_a_mat_file_with_an_unknown_type_of_number(tmp_path):
    path = tmp_path / "damaged"
    matlab(path, marked_corner())
    tag_of_15_doubles = np.array([9, 120], "<u4").tobytes()
    path.write_bytes(path.read_bytes().replace(tag_of_15_doubles, b"\x63" + tag_of_15_doubles[1:]))
    with pytest.raises(InputError, match="cannot be read as a MAT-file"):
        read_model(ModelFile(file=path))
