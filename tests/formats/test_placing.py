"""A survey and a model meet where they do on the map."""

from dataclasses import replace

import numpy as np
import pytest
import segyio
from formats.trace_files import RECEIVERS, SOURCES, edit, heading, line, read, section, segy

from dolfin_relax.errors import InputError
from dolfin_relax.formats.models.files import ModelFile, read_model, write_model
from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.formats.placing import align, place

FORWARDS, BACKWARDS = range(23), range(22, -1, -1)


def model(folder, course, columns=FORWARDS, change=None, **settings):
    (folder / "model").write_bytes(segy(edit(section(course, columns=columns), change or {})))
    return read_model(ModelFile(file=folder / "model", **settings))


def assert_in_place(survey, grid, atol=0.03):
    """The model's top row is 1600 m/s plus the distance along the line."""
    placed = place(survey, grid)
    for found, true in ((placed.sources, SOURCES), (placed.receivers, RECEIVERS)):
        speeds = np.interp(found[:, 0], grid.x, grid.values[0])
        np.testing.assert_allclose(speeds - 1600, true[:, 0], atol=atol, rtol=0)
    np.testing.assert_allclose(placed.offsets, survey.offsets, atol=atol)


@pytest.mark.parametrize("columns", [FORWARDS, BACKWARDS], ids=["with", "against"])
@pytest.mark.parametrize("bearing", [0, 0.05, 28, 90, 90.05, 135, 180, 233, 270, 341])
def test_any_bearing_and_either_order_of_traces(tmp_path, bearing, columns):
    course = heading(bearing)
    assert_in_place(read(tmp_path, segy(line(course))), model(tmp_path, course, columns))


def test_longitudes_and_latitudes(tmp_path):
    def course(x):
        return 36_000 * (7 - 0.8 * x / 78_846.8), 36_000 * (45 + 0.6 * x / 111_131.8)

    seconds = {71: -1000, 89: 2}
    survey = read(tmp_path, segy(edit(line(course), seconds)))
    grid = model(tmp_path, course, change=seconds)
    assert_in_place(survey, grid, atol=0.1)
    write_model(tmp_path / "copy.sgy", grid)
    with segyio.open(tmp_path / "copy.sgy", ignore_geometry=True) as file:
        assert file.header[22][segyio.su.cdpx] == pytest.approx(100 * course(660)[0], abs=2)


@pytest.mark.parametrize("feathering", [0.0, 0.04])
def test_x_stays_the_easting_for_a_model_without_coordinates(tmp_path, feathering):
    def drift(trace):
        return {85: trace[85] + 100 * (feathering * abs(trace[37]) + trace[13] % 3)}

    survey = read(tmp_path, segy(edit(line(heading(90)), drift)))
    values = model(tmp_path, None).values
    assert_in_place(survey, Grid(values, (30, 30), (412_000, 0)), atol=0.1)


def test_x_may_be_the_northing_of_a_line_that_is_nearly_north(tmp_path):
    survey, values = read(tmp_path, segy(line(heading(0.3)))), model(tmp_path, None).values
    assert_in_place(survey, Grid(values, (30, 30), (5_830_000, 0)))


def test_a_setting_puts_an_array_on_the_map(tmp_path, caplog):
    survey = read(tmp_path, segy(line(heading(233))))
    np.save(tmp_path / "a.npy", model(tmp_path, None).values)
    source = ModelFile(file=tmp_path / "a.npy", spacing=30)
    assert place(survey, read_model(source)) is survey
    assert "The model has no map coordinates" in caplog.text
    source.line = (412_000, 5_830_000, 233)
    assert_in_place(survey, read_model(source))


def test_a_survey_without_coordinates_is_doubted_on_a_slanted_model(tmp_path, caplog):
    place(read(tmp_path, segy(line())), model(tmp_path, heading(28)))
    assert "The survey has no map coordinates" in caplog.text


@pytest.mark.parametrize("other", [heading(60), heading(28, east=412_500)])
def test_another_line_is_refused(tmp_path, other):
    survey = read(tmp_path, segy(line(heading(28))))
    with pytest.raises(InputError, match=r"not on one line.*`line`"):
        place(survey, model(tmp_path, other))
    assert place(survey, model(tmp_path, other, line="none")) is survey


def test_a_second_grid_is_turned_to_the_first(tmp_path):
    first, second = (model(tmp_path, heading(28), columns) for columns in (FORWARDS, BACKWARDS))
    aligned = align(second, first)
    np.testing.assert_array_equal(aligned.values, first.values)
    np.testing.assert_allclose(aligned.x, first.x, atol=1e-9)


@pytest.mark.parametrize("bearing", [28, 180, 270])
def test_a_result_is_written_with_the_coordinates_of_the_start(tmp_path, bearing):
    start = model(tmp_path, heading(bearing), change={109: -60})
    write_model(tmp_path / "a.sgy", replace(start, values=start.values + 1))
    with segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as file:
        written = [file.attributes(key)[:] / 100 for key in (segyio.su.cdpx, segyio.su.cdpy)]
        assert file.trace.raw[:][:, 0].tolist() == (1601 + 30 * np.arange(23)).tolist()
        assert file.samples[0] == -60
    np.testing.assert_allclose(written, heading(bearing)(30 * np.arange(23)), atol=0.02, rtol=0)
    write_model(tmp_path / "a.rsf", read_model(ModelFile(file=tmp_path / "a.sgy")))
    again = read_model(ModelFile(file=tmp_path / "a.rsf"))
    assert (again.line, again.origin) == (start.line, start.origin)
    np.testing.assert_array_equal(again.values, start.values + 1)
