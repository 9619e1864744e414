import shutil
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfin_relax.atomic import atomic_write
from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.files import read_survey, write_survey
from dolfin_relax.formats.surveys.survey import Survey

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "survey_v1.h5"


def altered(folder, **changes):
    path = shutil.copy(VERSION_1, folder / "survey.h5")
    with h5py.File(path, "a") as file:
        for name, value in changes.items():
            place = file.attrs if name in file.attrs else file
            del place[name]
            if value is not None:
                place[name] = value
    return path


def test_version_1_stays_readable():
    survey = read_survey(VERSION_1)
    assert survey.frequencies.tolist() == [3, 5]
    assert survey.sources.tolist() == [[0, 10], [100, 10]]
    assert survey.mask.tolist() == [[True, True], [True, True], [False, True]]
    assert survey.data[1, 2].tolist() == [0, 11 - 11j]
    assert (survey.source_width, survey.receiver_width) == (20, 0)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(shape=st.tuples(*3 * [st.integers(1, 4)]), seed=st.integers(0, 99))
def test_round_trip(tmp_path_factory, shape, seed):
    rng, (nf, nr, ns) = np.random.default_rng(seed), shape
    mask = rng.random((nr, ns)) < 0.7
    mask[0, 0] = True
    data = mask * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    survey = Survey(
        rng.random(nf), rng.normal(size=(ns, 2)), rng.normal(size=(nr, 2)), data, mask, 1.5, 2.5
    )
    path = tmp_path_factory.mktemp("survey") / "survey.h5"
    write_survey(path, survey)
    np.testing.assert_equal(asdict(read_survey(path)), asdict(survey))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"data": None}, "lacks data"),
        ({"data": np.ones((2, 2, 3), complex)}, "must be 2 × 3 × 2"),
        ({"data": np.ones((2, 3, 2))}, "must be complex"),
        ({"mask": None}, "not finite, the first at 3 Hz, receiver 2, source 0"),
        ({"mask": np.full((3, 2), 2)}, "only true and false"),
        ({"mask": np.zeros((3, 2), bool)}, "no measurement"),
        ({"frequencies": [3, 3]}, "more than once"),
        ({"frequencies": [0, 3]}, "positive"),
        ({"sources": np.ones((2, 3))}, "must be 2 × 2"),
        ({"sources": [[0, 0], [np.inf, 0]]}, "source 1 is not finite"),
        ({"source_width": -1}, "source_width"),
        ({"receiver_width": "wide"}, "one number"),
    ],
)
def test_faults_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_survey(altered(tmp_path, **changes))


def test_an_absurd_size_is_refused(tmp_path):
    n = 10**7
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frequencies"] = [3.0]
        for name in ("sources", "receivers"):
            file.create_dataset(name, (n, 2), float, chunks=True)
        file.create_dataset("data", (1, n, n), complex, chunks=True)
    with pytest.raises(InputError, match="too large"):
        read_survey(tmp_path / "a.h5")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_unwritable_path_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write_survey(tmp_path, read_survey(VERSION_1))
