import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from formats.trace_files import edit, heading, line, section, segy, unix
from matplotlib.image import imread

from dolfin_relax.cli.info import info
from dolfin_relax.errors import InputError

FIXTURES = Path(__file__).parent / "fixtures"


def run(arguments):
    return CliRunner().invoke(info, arguments, catch_exceptions=False).output


def is_coloured(picture):
    """As bare axes are not."""
    return np.ptp(imread(picture)[..., :3], axis=2).max() > 0.4


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    Path("model").write_bytes(segy(section(heading(28))))
    Path("shots").write_bytes(unix(line(delay=-20), "<"))
    Path("lost").write_bytes(segy(edit(line(), {73: 0, 81: 0})))
    Path("stations").write_text("x;z\n10;2,5\n20;3\n")
    np.full((4, 6), 1800, "f4").tofile("raw")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("model", ["velocity model, as SEG-Y", "5 × 23", "1600 to 2500 m/s", "bearing of 28.00°"]),
        ("raw --shape 4,6 --axes zx", ["as raw samples", "4 × 6"]),
        ("shots", ["200 samples every 4 ms, from -0.02 s", "6 receivers at x = 30 to 630 m"]),
        ("shots --header-bytes delay=0,receiver_elevation=49 --elevations depths", ["from 0 s"]),
        ("survey_v2.h5", ["18 live traces", "1 dead", "4 channels"]),
        ("square.msh", ["2 cells (triangle", "1 as 5 (lower)"]),
        ("stations", ["2 positions", "x = 10 to 20 m, z = 2.5 to 3 m"]),
    ],
)
def test_each_kind_is_described(arguments, words):
    output = run(arguments)
    assert [word for word in words if word not in output] == []


def test_gathers_that_cannot_be_converted_can_be_looked_at(caplog):
    assert "Wrote lost.png" in run("--plot lost")
    assert is_coloured("lost.png")
    assert "convert would refuse this" in caplog.text


@pytest.mark.parametrize("name", ["model", "survey_v2.h5", "square.msh", "stations"])
def test_each_kind_is_drawn(name):
    run(f"{name} --plot a.png")
    assert is_coloured("a.png")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent", "does not exist"),
        ("shots --shot 7 --plot", "numbered 101 to 103"),
        ("square.msh --delay 1", "--delay does not apply to a mesh"),
        ("shots --header-bytes sx=73", "sx is not one of record"),
        ("shots --header-bytes source_x=239", "cannot be in bytes 239–242"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        run(arguments)
