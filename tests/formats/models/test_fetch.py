"""Every download here goes to a server on loopback that the test starts, or to a closed port."""

import hashlib
import socket
import threading
import tomllib
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from dolfin_relax.cli.fetch import fetch
from dolfin_relax.errors import InputError
from dolfin_relax.formats.models import public
from dolfin_relax.formats.models.public import PUBLIC_MODELS, PublicModel
from dolfin_relax.seismic.examples.lines import PUBLIC_LINES, PublicLine


def run(arguments):
    return CliRunner().invoke(fetch, arguments, catch_exceptions=False).output


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(public, "HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield


@pytest.fixture
def site(offline, tmp_path, monkeypatch):
    root = tmp_path / "site"
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(public, "HOST", f"http://127.0.0.1:{server.server_port}")
        yield root
        server.shutdown()


@pytest.fixture
def layers(tmp_path, monkeypatch):
    """A made-up entry of the catalogue; returns its file on the site."""
    path = tmp_path / "site" / "models" / "layers.npy"
    path.parent.mkdir(parents=True)
    np.save(path, np.repeat([1500.0, 2000.0, 3000.0], 5)[:, None] * np.ones(51))
    files = {path.name: hashlib.sha256(path.read_bytes()).hexdigest()}
    model = PublicModel("By nobody.", "models", files, {"spacing": 20})
    monkeypatch.setitem(PUBLIC_MODELS, "layers", model)
    return path


def test_a_case_is_written_once(site, layers):
    assert "By nobody." in run("layers")
    case = tomllib.loads(Path("layers/case.toml").read_text())
    assert case["model"]["fixed_above"] == 90
    assert case["acquisition"]["sources"] == {"first": [100, 40], "last": [900, 40], "count": 9}
    np.testing.assert_array_equal(np.load("layers/truth.npy"), np.load(layers))
    with pytest.raises(InputError, match="--overwrite"):
        run("layers")
    assert "Wrote" in run("layers --overwrite")


def test_a_wrong_checksum_leaves_nothing(site, layers):
    layers.write_bytes(b"something else")
    with pytest.raises(InputError, match="wrong checksum"):
        run("layers")
    assert not [path for path in Path("layers").rglob("*") if path.is_file()]


def test_offline_it_says_where_to_put_the_file(layers):
    with pytest.raises(InputError, match=r"save it as .*/case/download/layers\.npy"):
        run("layers --out case")
    layers.rename("case/download/layers.npy")
    assert "Wrote" in run("layers --out case")


def test_the_help_and_the_refusal_list_every_name():
    assert all(f"  {name} " in run("--help") for name in PUBLIC_MODELS | PUBLIC_LINES)
    with pytest.raises(InputError, match=", ".join(PUBLIC_MODELS)):
        run("marmosi")


@pytest.mark.parametrize("name", list(PUBLIC_MODELS))
def test_public_models(site, samples, name):
    folder = site / PUBLIC_MODELS[name].folder
    folder.parent.mkdir(parents=True)
    folder.symlink_to(samples)
    run(name)
    low, high = tomllib.loads(Path(name, "case.toml").read_text())["model"]["bounds"]
    truth, start = np.load(f"{name}/truth.npy"), np.load(f"{name}/start.npy")
    assert low < min(truth.min(), start.min()) and max(truth.max(), start.max()) < high
    assert (start == start[:, :1]).all()
    if name == "marmousi":
        reference = samples.parent / "cases" / "marmousi"
        np.testing.assert_allclose(truth, np.load(reference / "true.npy"))
        np.testing.assert_allclose(start, np.load(reference / "start_linear.npy"))


def test_a_line_resumes_and_is_verified(site, monkeypatch):
    digests = "".join(hashlib.sha256(content).hexdigest() for content in (b"one", b"two"))
    checksum = hashlib.sha256(digests.encode()).hexdigest()
    line = PublicLine("By nobody.", "shots", ("1.dat", "2.dat"), checksum, {"case.toml": ""})
    monkeypatch.setitem(PUBLIC_LINES, "line", line)
    (site / "shots").mkdir(parents=True)
    (site / "shots/1.dat").write_bytes(b"one")
    with pytest.raises(InputError, match=r"status 404.*save it as .*/line/records/2\.dat"):
        run("line")
    (site / "shots/1.dat").unlink()
    (site / "shots/2.dat").write_bytes(b"other")
    with pytest.raises(InputError, match="differ in their checksum"):
        run("line")
    assert not Path("line/case.toml").exists()
    Path("line/records/2.dat").write_bytes(b"two")
    assert "simulate" not in run("line")
    assert Path("line/CREDIT.txt").read_text() == "By nobody.\n"
    with pytest.raises(InputError, match="--overwrite"):
        run("line")


@pytest.mark.parametrize("name", list(PUBLIC_LINES))
def test_public_lines(site, samples, name):
    reference = samples.parent / "cases" / name.replace("-", "_")
    if not reference.is_dir():
        pytest.skip("the records of this line are absent")
    folder = site / PUBLIC_LINES[name].folder
    folder.parent.mkdir(parents=True)
    folder.symlink_to(reference / "records")
    run(name)
    for table in reference.glob("*.csv"):
        found, expected = (
            np.loadtxt(path, delimiter=",", skiprows=1) for path in (Path(name, table.name), table)
        )
        np.testing.assert_array_equal(found, expected)
    found, expected = (tomllib.loads(Path(f, "case.toml").read_text()) for f in (name, reference))
    assert found["data"] == expected["data"]
