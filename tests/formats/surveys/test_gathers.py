import tracemalloc

import numpy as np
import pytest
import segyio
from formats.synthetic_gathers import exact_data, write_gathers
from segyio import su

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.gathers import GatherFile, read_gathers

SOURCES = np.array([[700.0, 20.0], [100.5, 30.0]])
RECEIVERS = np.array([[400.0, 50.0], [250.25, 50.0], [900.0, 60.0]])
FREQUENCIES = [4.0, 7.3, 15.0]
EXACT = exact_data(FREQUENCIES, SOURCES, RECEIVERS)


def read(path, **keys):
    return read_gathers(GatherFile(file=path, **{"frequencies": FREQUENCIES, **keys}))


def edit_headers(path, change):
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        for header in file.header:
            header.update(change(header))


@pytest.fixture
def shots(tmp_path):
    return write_gathers(tmp_path / "shots.sgy", SOURCES, RECEIVERS)


@pytest.mark.parametrize(
    "options", [{}, {"endian": "little"}, {"sample_format": 1}, {"delay": 0.06}, {"delay": -0.1}]
)
def test_spectra_match_the_hankel_function(tmp_path, options):
    survey = read(write_gathers(tmp_path / "shots", SOURCES, RECEIVERS, **options))
    np.testing.assert_array_equal(survey.sources, SOURCES)
    np.testing.assert_array_equal(survey.receivers, RECEIVERS)
    np.testing.assert_allclose(survey.data, EXACT, rtol=2e-3)


def test_a_given_delay_replaces_the_headers(shots):
    shift = np.exp(2j * np.pi * 0.01 * np.array(FREQUENCIES))[:, None, None]
    np.testing.assert_allclose(read(shots, delay=0.01).data, shift * EXACT, rtol=2e-3)


def test_the_taper_suppresses_a_cut_off_arrival(shots):
    with segyio.open(shots, "r+", ignore_geometry=True) as file:
        file.trace[0] = file.trace[0] + 0.05 * (np.arange(400) > 396).astype("f4")
    errors = [np.abs(read(shots, taper=taper).data - EXACT).max() for taper in (0, 0.1)]
    assert errors[1] < 0.02 * errors[0]


def test_moving_spreads_and_dead_traces_are_masked(tmp_path):
    spread = np.array([[True, True], [True, True], [True, False]])
    path = write_gathers(tmp_path / "shots", SOURCES, RECEIVERS, mask=spread)
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        file.trace[0] = np.zeros(400, "f4")
        file.trace[1] = np.full(400, np.nan, "f4")
        file.header[4] = {su.trid: 2, su.sx: 0, su.gx: 0}
    survey = read(path)
    assert survey.mask.tolist() == [[False, True], [False, False], [True, False]]
    np.testing.assert_allclose(survey.data, survey.mask * EXACT, rtol=2e-3)


def test_repeated_shots_are_averaged(tmp_path):
    survey = read(write_gathers(tmp_path / "shots", SOURCES[[0, 1, 0]], RECEIVERS))
    np.testing.assert_allclose(survey.data, EXACT, rtol=2e-3)


def test_a_slanted_line_keeps_its_offsets(shots):
    def rotate(header):
        return {
            key: round(start + share * header[x])
            for x, y in ((su.sx, su.sy), (su.gx, su.gy))
            for key, start, share in ((x, 5e7, 0.6), (y, 6e8, 0.8))
        }

    offsets = read(shots).offsets
    edit_headers(shots, rotate)
    np.testing.assert_allclose(read(shots).offsets, offsets, atol=0.02)


@pytest.mark.parametrize("repeats", [1, 2])
def test_tables_replace_missing_coordinates(shots, tmp_path, repeats):
    edit_headers(shots, lambda header: {su.sx: 0, su.gx: 0, su.gelev: 0})
    with pytest.raises(InputError, match="--receivers"):
        read(shots)
    np.savetxt(tmp_path / "s", SOURCES)
    np.savetxt(tmp_path / "r", np.tile(RECEIVERS, (repeats, 1)))
    survey = read(shots, sources={"file": tmp_path / "s"}, receivers={"file": tmp_path / "r"})
    np.testing.assert_array_equal(survey.receivers, RECEIVERS)
    np.testing.assert_allclose(survey.data, EXACT, rtol=2e-3)
    with pytest.raises(InputError, match="has 2 shots"):
        read(shots, sources={"file": tmp_path / "r"})


@pytest.mark.parametrize(
    ("headers", "keys", "message"),
    [
        ({su.scalco: 100}, {}, "Sources span x = 1005000 to 7000000 m and receivers"),
        ({su.gelev: 5000}, {}, "--elevations"),
        ({su.counit: 2}, {}, "longitudes"),
        ({su.trid: 2}, {}, "no live trace"),
        ({su.gy: 90000}, {}, "not a two-dimensional survey"),
        ({}, {"frequencies": [200]}, "below 125 Hz"),
        ({}, {"frequencies": [4, 4]}, "more than once"),
    ],
)
def test_faults_are_named(shots, headers, keys, message):
    edit_headers(shots, lambda header: headers)
    with pytest.raises(InputError, match=message):
        read(shots, **keys)


def test_traces_are_streamed(tmp_path):
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = 5, range(8000), 1000
    with segyio.create(tmp_path / "large", spec) as file:
        for index in range(file.tracecount):
            file.trace[index] = np.ones(8000, "f4")
            file.header[index] = {su.gx: index + 1}
    tracemalloc.start()
    survey = read(tmp_path / "large")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert survey.mask.sum() == 1000
    assert peak < (tmp_path / "large").stat().st_size / 3


def test_sample_gathers(samples):
    survey = read(samples / "unit_test_shot_records_2.segy", elevations="depths")
    assert survey.sources.tolist() == [[100, 20], [1100, 20]]
    np.testing.assert_allclose(survey.receivers, np.linspace([50, 50], [1150, 50], 120), atol=1e-3)
    assert survey.mask.all()
    with pytest.raises(InputError, match=r"2380000 m and receivers 0 to 950000 m"):
        read(samples / "real_gather.sgy")
