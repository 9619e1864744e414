"""Case files as people write them, and what is refused before any solve."""

import logging
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from cases import MESHES, lens_case

from dolfin_relax import InputError
from dolfin_relax.formats.surveys.files import write_survey
from dolfin_relax.seismic.case.case_file import format_settings, read_settings
from dolfin_relax.seismic.case.reading import read_case
from dolfin_relax.seismic.forecast import check_feasible
from dolfin_relax.seismic.results.fit import warn_of_conventions

SELF = MPI.COMM_SELF


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return lens_case(tmp_path_factory.mktemp("lens"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_saved_in_any_way(path, encoding, newline):
    other = path.with_name("saved.toml")
    other.write_bytes(("# Länge\n\n" + path.read_text()).replace("\n", newline).encode(encoding))
    assert read_settings(other) == read_settings(path)


def test_no_break_spaces_count_only_within_quotes(tmp_path):
    (tmp_path / "case.toml").write_text('[model]\nstart\xa0=\xa0"a\xa0b.npy"', encoding="utf-8")
    assert read_settings(tmp_path / "case.toml").model.start.file.name == "a\xa0b.npy"


def test_resolved_case_gives_the_same_settings_anywhere(path, tmp_path):
    settings = read_settings(path, ["inversion.stages=[{metric='focused', frequencies=3}]"])
    (tmp_path / "resolved.toml").write_text(format_settings(settings))
    assert read_settings(tmp_path / "resolved.toml") == settings


def test_overrides(path):
    overrides = ["inversion.metric=data-driven", "data.frequencies=4,3", "model.truth="]
    settings = read_settings(path, [*overrides, "model.start.unit=km/s"])
    assert (settings.inversion.metric, settings.data.frequencies) == ("data-driven", (4, 3))
    assert (settings.model.truth, settings.model.start.unit) == (None, "km/s")
    assert settings.model.start.file == path.with_name("start.npy")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\nspacing = 12,5", "decimals with a point"),
        ("[model]\nstart = “a.npy”", "straight quotes"),
        ('[model]\nstart = "C:\\Users\\a.npy"', "Windows path"),
        ("[data]\nconjugate = True", "lower case"),
        ("[modle]\nspacing = 1", "unknown key modle; the nearest is model"),
        ("[data]\nspacing = 1", "unknown key data.spacing; the nearest is model.spacing"),
        ("[[inversion.stages]]\niteration = 1", "nearest is inversion.stages.iterations"),
        ("[model.start]\nfile = 'a'\nshap = [1, 2]", "nearest is model.start.shape"),
        ("[model]\nspacing = nan", "model.spacing: input should be"),
        ("[data]\nfile = 'a.h5'", "needs model.start"),
    ],
)
def test_slips_in_the_file_are_named(tmp_path, text, message):
    (tmp_path / "case.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_case(tmp_path / "case.toml", comm=SELF)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["metric"], "section.key=VALUE"),
        (["inversion.metric=relaxed"], "inversion.metric: .*'relaxed'"),
        (["inversion.max_evaluations=0"], "greater than 0"),
        (["model.bounds=3000,2000"], r"\[lowest, highest\]"),
        (["model.bounds=2000,3000"], "outside model.bounds"),
        (["model.fixed_above=5000"], "nothing free"),
        (["model.spacing=0.02"], "sources span x = 100 to 2900 m.*model x = 0 to 3 m"),
        (["model.truth.spacing=10"], "model.truth has 61 × 151 samples over"),
        (["data.frequencies=5"], "asks for 5 Hz, but the data are at 3, 4 Hz"),
        (["data.frequencies=3,3"], "more than once"),
        (["inversion.stages=[{frequencies=7}]"], "inversion.stages asks for 7 Hz"),
        (["data.min_offset=1e4"], "no data are left"),
        (["model.fixed=water"], "top of model.start has 1800 to 1800 m/s, and water has"),
        (["data.file.delay=0.1"], "no gathers, so data.file.delay does not apply"),
        (["data.exclude.channels=99"], "names channel 99"),
        (["data.file=absent.h5"], "does not exist"),
        (["parallel.memory=0.01"], r"needs about .* GiB.*lower data.frequencies"),
        (["parallel.mesh_ranks=3"], "does not divide"),
        (["mesh.file=a.msh", "physics.boundary=pml"], "no room for a PML"),
        (
            [f"mesh.file={MESHES / 'hills_triangles.msh'}", "mesh.points_per_wavelength=99"],
            "refine",
        ),
    ],
)
def test_refused_before_any_solve(path, overrides, message):
    with pytest.raises(InputError, match=message):
        check_feasible(read_case(path, overrides, SELF)[0], SELF)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, -1500])
def test_impossible_velocities_are_refused(path, tmp_path, value):
    start = np.load(path.with_name("start.npy"))
    start[7, 9] = value
    np.save(tmp_path / "bad.npy", start)
    with pytest.raises(InputError, match="depth index 7, lateral index 9"):
        read_case(path, [f"model.start={tmp_path / 'bad.npy'}"], SELF)


@pytest.mark.parametrize(
    ("spoil", "advice", "remedy"),
    [
        (np.conj, "data.conjugate = true", "data.conjugate=true"),
        (lambda data: 40j * data, "data.estimate_source = true", "data.estimate_source=true"),
    ],
)
def test_warns_of_other_conventions(path, tmp_path, caplog, spoil, advice, remedy):
    survey = read_case(path, comm=SELF)[0].survey
    write_survey(tmp_path / "other.h5", replace(survey, data=spoil(survey.data)))
    for overrides, warns in (([], True), ([remedy], False)):
        caplog.clear()
        case, _ = read_case(path, [f"data.file={tmp_path / 'other.h5'}", *overrides], SELF)
        with caplog.at_level(logging.WARNING):
            warn_of_conventions(case, SELF)
        assert (advice in caplog.text, bool(caplog.text)) == (warns, warns)
