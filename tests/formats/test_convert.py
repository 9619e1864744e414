import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from formats.model_writers import marked_corner
from formats.synthetic_gathers import write_gathers

from dolfin_relax.cli.convert import convert
from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.files import read_survey


def run(arguments):
    return CliRunner().invoke(convert, arguments, catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("model.npy", marked_corner())


def test_a_model_passes_through_every_format():
    run("model.npy a.sgy --spacing 5,12.5 --origin -100,0")
    run("a.sgy b.rsf")
    assert "dz = 5 m, dx = 12.5 m" in run("b.rsf c.vtk").output
    run("c.vtk d.npy")
    np.testing.assert_array_equal(np.load("d.npy"), marked_corner())


def test_npy_needs_no_spacing():
    marked_corner().T.astype("f4").tofile("raw")
    assert "3 × 5 samples" in run("raw a.npy --shape 3x5 --axes xz").output
    assert "5 × 3 samples" in run("a.npy a.npy --axes xz --overwrite").output


def test_gathers_become_a_survey():
    write_gathers("shots", [[0, 5]], [[50, 5], [90, 5]], samples=100)
    np.savetxt("receivers", [[1, 60, 8], [2, 100, 8]])
    run("shots a.h5 --frequencies 4,5.5 --receivers receivers --receiver-columns 2,3")
    survey = read_survey("a.h5")
    assert survey.frequencies.tolist() == [4, 5.5]
    assert survey.receivers.tolist() == [[60, 8], [100, 8]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.npy model.npy", "--overwrite"),
        ("absent a.npy", "does not exist"),
        ("model.npy a.png", "must end in"),
        ("model.npy a.sgy", "--spacing"),
        ("model.npy a.sgy --spacing 5,-1", "--spacing -1.0: .* greater than 0"),
        ("model.npy a.npy --unit mph", "--unit mph"),
        ("model.npy a.npy --taper 0.2", "--taper does not apply"),
        ("model.npy a.h5", "--frequencies"),
        ("model.npy a.h5 --frequencies 3", "not SEG-Y"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["model.npy"]


def test_help_does_not_wait_for_numpy():
    code = "import sys, dolfin_relax.cli.convert, dolfin_relax.cli.fetch; print(*sys.modules)"
    assert "numpy" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
