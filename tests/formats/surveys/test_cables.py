"""Surveys in which each source has receivers of its own."""

import shutil
import tracemalloc
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pytest
from formats.trace_files import FREQUENCIES, line, read, segy, spectra, trace

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.files import read_survey, write_survey
from dolfin_relax.formats.surveys.gathers import GatherFile, open_gathers

VERSION_2 = Path(__file__).parents[1] / "fixtures" / "survey_v2.h5"


def towed(shots=5, channels=4, scatter=0.4, step=25, **sampling):
    """The sources, the receivers as ``[channel, shot]``, and the traces."""
    sources = np.column_stack([500 + step * np.arange(shots), np.full(shots, 6.0)])
    x = sources[:, 0] - 25.0 * np.arange(2, channels + 2)[:, None]
    x += np.random.default_rng(1).uniform(-scatter, scatter, x.shape).round(2)
    receivers = np.stack([x, np.full_like(x, 9)], axis=-1)
    traces = [
        trace(shot, channel, sources[shot], receivers[channel, shot], lambda x: (x, 70), **sampling)
        for shot, channel in np.ndindex(shots, channels)
    ]
    return sources, receivers, traces


@pytest.fixture
def cable(tmp_path):
    """The second shot lacks its first channel, and the third has a dead last one."""
    *_, traces = towed()
    traces[11][29] = 2
    return read(tmp_path, segy(traces[:4] + traces[5:]))


def test_a_row_is_a_channel(cable):
    sources, receivers, _ = towed()
    assert np.argwhere(~cable.mask).tolist() == [[0, 1], [3, 2]]
    assert np.argwhere(cable.dead).tolist() == [[3, 2]]
    assert cable.shot_numbers.tolist() == [101, 102, 103, 104, 105]
    recorded = cable.mask | cable.dead
    np.testing.assert_allclose(cable.receivers[recorded], receivers[recorded])
    assert cable.receivers[0, 1].tolist() in cable.receivers[1:, 1].tolist()
    np.testing.assert_allclose(cable.data, cable.mask * spectra(sources, receivers), rtol=2e-4)


def test_a_subset_keeps_each_trace_with_its_place_and_name(cable):
    part = cable.subset(np.array([4, 2]), np.array([3]))
    assert (part.shot_numbers.tolist(), part.channel_numbers.tolist()) == ([105, 103], [4])
    assert part.dead.tolist() == [[False, True]]
    assert part.offsets[0, 0] == cable.offsets[3, 4] == part.longest_offset
    assert part.data[1, 0, 0] == cable.data[1, 3, 4]


@pytest.mark.parametrize(("shots", "version"), [(8, 1), (60, 2)])
def test_a_rolling_spread_is_dense_only_while_that_is_cheap(tmp_path, shots, version):
    survey = read(tmp_path, segy(towed(shots, scatter=0)[2]))
    write_survey(tmp_path / "a.h5", survey)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == version
    np.testing.assert_equal(asdict(read_survey(tmp_path / "a.h5")), asdict(survey))


def test_version_2_stays_readable(cable):
    stored = read_survey(VERSION_2)
    np.testing.assert_allclose(stored.data, cable.data, rtol=1e-6)
    np.testing.assert_equal(asdict(stored) | {"data": 0}, asdict(cable) | {"data": 0})


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("source_index", 5, "between 0 and 4"), ("channel_index", 1, "two traces have the same")],
)
def test_faults_of_version_2_are_named(tmp_path, name, value, message):
    with h5py.File(shutil.copy(VERSION_2, tmp_path / "a.h5"), "a") as file:
        file[name][0] = value
    with pytest.raises(InputError, match=message):
        read_survey(tmp_path / "a.h5")


def test_memory_and_size_follow_the_traces(tmp_path):
    costs = []
    for shots in (40, 160):
        (tmp_path / "line").write_bytes(segy(towed(shots, 12, count=8, interval=40_000)[2]))
        tracemalloc.start()
        survey = open_gathers(GatherFile(file=tmp_path / "line")).transform(FREQUENCIES)
        write_survey(tmp_path / "a.h5", survey)
        costs.append([tracemalloc.get_traced_memory()[1], (tmp_path / "a.h5").stat().st_size])
        tracemalloc.stop()
    assert (np.divide(costs[1], costs[0]) < 4.5).all()


def test_blocks_can_be_prepared(tmp_path):
    (tmp_path / "line").write_bytes(segy(line(each_shot=[{}, {"count": 210}, {}])))
    gathers = open_gathers(GatherFile(file=tmp_path / "line"))
    assert (gathers.nyquist, gathers.duration) == pytest.approx((125, 0.84))
    survey = gathers.transform(FREQUENCIES, lambda block: block.samples * block.columns[:, None])
    np.testing.assert_allclose(survey.data, spectra() * np.arange(3), rtol=2e-4)


def test_a_pattern_lists_files_by_their_numbers(tmp_path):
    folder = tmp_path / "line [7]"
    folder.mkdir()
    for index, number in enumerate([2, 10, 9]):
        (folder / f"shot{number}.sgy").write_bytes(segy(line()[6 * index : 6 * index + 6]))
    survey = open_gathers(GatherFile(file=folder / "shot*.sgy")).survey
    assert survey.shot_numbers.tolist() == [101, 103, 102]
    with pytest.raises(InputError, match="no file matches"):
        open_gathers(GatherFile(file=folder / "*.su"))
