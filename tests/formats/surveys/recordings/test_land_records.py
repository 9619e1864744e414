import numpy as np
import pytest
from formats.trace_files import assert_is_the_line, edit, line, read, seg2, seg2_shot, segy, times

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.positions import PositionFile, read_positions, read_signs

pytest.importorskip("obspy")


def strike(shot, number, sign, blows):
    """A stack of blows from one side, with one more channel that is not on the line."""
    traces = edit(seg2_shot(shot, 1.0), times(sign * blows))
    traces.append(traces[0] | {"RECEIVER_LOCATION": "9e5"})
    change = {"SHOT_SEQUENCE_NUMBER": number, "STACK": blows, "SKEW": -1e-4}
    return seg2(edit(traces, change), {}, "<")


def test_opposite_strikes_of_unequal_stacks(tmp_path, caplog):
    plain = read(tmp_path, *(seg2(seg2_shot(shot, 1.0), {}, "<") for shot in range(3)))
    rows = [(shot, sign) for shot in range(3) for sign in (1, -1)]
    records = [strike(shot, n + 1, sign, 2 + n % 3) for n, (shot, sign) in enumerate(rows)]
    lines = [f"{plain.sources[shot, 0]},{-plain.sources[shot, 1]},{sign}" for shot, sign in rows]
    (tmp_path / "shots.csv").write_text("\n".join(["x,elevation,sign", *lines]))
    caplog.clear()
    settings = {"channels": (1, len(plain.receivers)), "sources": tmp_path / "shots.csv"}
    survey = read(tmp_path, *records, **settings)
    assert_is_the_line(survey)
    assert survey.shot_numbers.tolist() == [1, 3, 5]
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("numbered", [True, False])
def test_a_range_of_channels(tmp_path, numbered):
    records = [segy(edit(line(), {} if numbered else {13: 0}))]
    whole = read(tmp_path, *records)
    part = read(tmp_path, *records, channels=(2, 4))
    np.testing.assert_allclose(part.data, whole.data[:, 1:4])
    np.testing.assert_allclose(part.receivers, whole.receivers[1:4])
    for channels in ((0, 3), (1, 999)):
        with pytest.raises(InputError, match="the channels are numbered 1 to"):
            read(tmp_path, *records, channels=channels)
    with pytest.raises(ValueError, match="is above the last"):
        read(tmp_path, *records, channels=(4, 2))


@pytest.mark.parametrize(
    ("sign", "found"), [("0", "0"), ("2", "2"), ("+", "no number"), ("", "no number")]
)
def test_a_sign_is_one_or_minus_one(tmp_path, sign, found):
    (tmp_path / "shots.csv").write_text(f"x,z,sign\n0,0,{sign}\n")
    with pytest.raises(InputError, match=f"must be 1 or -1, but position 1 has {found}"):
        read_signs(PositionFile(file=tmp_path / "shots.csv"))


@pytest.mark.parametrize(
    ("text", "columns", "z", "warns"),
    [
        ("x,elevation\n1,2\n", None, -2, False),
        ("Sign;Height (ft);X\n-1;10;1\n", None, -3.048, False),
        ("x (m)  elevation (m)\n1 2\n", None, -2, False),
        ("x,elevation\n-,-\n1,2\n", None, -2, False),
        ("x,elevation,note\n1,2,\n", None, -2, False),
        ("elev position\n2 1\n", None, -2, False),
        ("x,elevation\n1,2\n", (1, 2), 2, True),
        ("x,elevation,depth\n1,2,3\n", None, 3, True),
    ],
)
def test_elevations_point_up(tmp_path, caplog, text, columns, z, warns):
    (tmp_path / "table").write_text(text)
    positions = read_positions(PositionFile(file=tmp_path / "table", columns=columns))
    np.testing.assert_allclose(positions, [[1, z]])
    assert ("is taken as z" in caplog.text) == warns
