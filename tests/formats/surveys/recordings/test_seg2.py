import numpy as np
import pytest
from formats.trace_files import assert_is_the_line, edit, read, seg2, seg2_shot, times

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.gathers import GatherFile, open_gathers
from dolfin_relax.formats.surveys.recordings.traces import read_traces

pytest.importorskip("obspy")


def shots(change=None, keywords=None, order="<", metres=1.0):
    return [
        seg2(edit(seg2_shot(shot, metres), change or {}), keywords or {}, order)
        for shot in range(3)
    ]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keywords": {"UNITS": "FEET"}, "metres": 0.3048},
        {"keywords": {"ACQUISITION_DATE": "2021-10-45", "ACQUISITION_TIME": "25:00"}},
        {"change": lambda t: {"DESCALING_FACTOR": "2,5E-001", "POLARITY": -1} | times(-4)(t)},
        {"change": {"DESCALING_FACTOR": "none", "STACK": ""}},
        {"change": lambda t: {"SOURCE_LOCATION": t["SOURCE_LOCATION"].replace(" ", "\t")}},
    ],
    ids=["plain", "feet", "junk date", "scaled", "junk numbers", "tabs"],
)
def test_a_file_for_each_shot(tmp_path, order, options):
    survey = read(tmp_path, *shots(order=order, **options))
    assert_is_the_line(survey)
    assert survey.shot_numbers.tolist() == [101, 102, 103]


def test_a_delay_of_the_wrong_sign_is_doubted_once(tmp_path, caplog):
    contents = shots({"DELAY": 0.02})
    read(tmp_path, *contents)
    assert caplog.text.count("set `delay` (--delay) to -0.02") == 1
    assert_is_the_line(read(tmp_path, *contents, delay=-0.02))


@pytest.mark.parametrize(
    ("change", "message", "settings"),
    [
        ({"SAMPLE_INTERVAL": ""}, "--interval", {"interval": 0.004}),
        ({"RECEIVER": "VERTICAL_GEOPHONE 1"}, "--component", {"component": "vertical"}),
    ],
)
def test_refused_until_settled(tmp_path, change, message, settings):
    with pytest.raises(InputError, match=message):
        read(tmp_path, *shots(change))
    assert_is_the_line(read(tmp_path, *shots(change), **settings))


def test_a_missing_location_is_doubted(tmp_path, caplog):
    read(tmp_path, shots({"SOURCE_LOCATION": ""})[0])
    assert "SOURCE_LOCATION is missing" in caplog.text


def test_a_short_last_trace_is_refused(tmp_path):
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, shots()[0][:-8])


@pytest.mark.parametrize(
    ("name", "shape", "interval", "delay", "first", "last"),
    [
        ("cdp700.su", (24, 1100), 2e-3, 0, 0.2149998, -297.72754),
        ("1.su_first_trace", (1, 8000), 2.5e-4, -0.1, -13, 30715),
        ("20180307_031245000.0.seg2", (1, 2048), 1.25e-4, -0.01, -36, 183440),
        ("wghs_6.dat", (24, 1500), 1e-3, -0.5, 27.776262, -21.98284),
        ("wghs_26.dat", (24, 1500), 1e-3, -0.5, 26.194601, 0.13678995),
        ("Rec_00017.seg2", (60, 4096), 2.5e-4, 0.2, 1.3806857e-06, -4.2840838e-07),
    ],
)
def test_field_records(samples, name, shape, interval, delay, first, last):
    source = GatherFile(file=samples / "field" / name)
    [recording] = read_traces(source).recordings
    stored = recording.samples(np.arange(shape[0]))
    assert stored.shape == shape
    assert (stored[0, 100], stored[-1, 500]) == pytest.approx((first, last), rel=1e-6)
    [block] = open_gathers(source).blocks()
    assert (block.interval, block.delays[0]) == pytest.approx((interval, delay))


def test_settings_put_a_misleading_record_right(samples, tmp_path, caplog):
    path = samples / "field" / "Rec_00017.seg2"
    open_gathers(GatherFile(file=path))
    assert "follows the station numbers" in caplog.text
    np.savetxt(tmp_path / "s", [[30.02, 0]])
    np.savetxt(tmp_path / "r", np.linspace([0, 0], [59.16, 0], 60))
    tables = {"sources": tmp_path / "s", "receivers": tmp_path / "r"}
    gathers = open_gathers(GatherFile(file=path, delay=-0.2, **tables))
    [block] = gathers.blocks()
    nearest = np.abs(block.samples[gathers.survey.offsets.argmin()])
    onset = block.delays[0] + block.interval * (nearest > 0.7 * nearest.max()).argmax()
    assert abs(onset) < 0.01
