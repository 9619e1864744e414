"""A generated land line with hills, badly planted geophones and an unknown quality factor."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from cases import simulated, write_case

import dolfin_relax as dr
from dolfin_relax.formats.surveys.files import write_survey
from dolfin_relax.seismic.case.reading import read_case
from dolfin_relax.seismic.data.geophones import geophone_factors
from dolfin_relax.seismic.modelling.quality import estimate_quality

SELF = MPI.COMM_SELF
GEOPHONES, SHOTS = np.arange(4, 51, 2.0), np.arange(5, 50, 6.0)
REVERSED, QUALITY = 9, 14.0
FACTORS = np.exp(0.3 * np.random.default_rng(0).standard_normal(GEOPHONES.size))
FACTORS[REVERSED] *= -1
UNKNOWN = ["physics.quality=auto"]


def ground(x):
    return np.interp(x, GEOPHONES, 1 + np.sin(GEOPHONES / 8))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder, (z, x) = tmp_path_factory.mktemp("land"), np.mgrid[0:14.1:0.5, 0:54.1:0.5]
    depth = np.where(z < ground(x), np.nan, z - ground(x))
    truth = (190 + 12 * depth) * (
        1 - 0.15 * np.exp(-(((x - 27) / 8) ** 2) - ((depth - 3) / 2) ** 2)
    )
    for name, along in (("sources", SHOTS), ("receivers", GEOPHONES)):
        np.savetxt(folder / f"{name}.txt", np.column_stack([along, ground(along)]))
    path = write_case(
        folder,
        truth,
        215 + 7 * depth,
        model={"spacing": 0.5, "bounds": [100.0, 700.0]},
        acquisition={name: str(folder / f"{name}.txt") for name in ("sources", "receivers")},
        data={"frequencies": [14.0, 19.0, 25.0], "spreading": "line"},
        physics={"waves": "sh", "quality": QUALITY},
    )
    survey = simulated(path)
    strengths = np.random.default_rng(1).standard_normal((3, 1, SHOTS.size, 2)) @ [1, 1j]
    recorded = survey.data * FACTORS[:, None] * strengths
    write_survey(folder / "survey.h5", replace(survey, data=recorded))
    return path


def test_geophone_factors_are_recovered_whatever_the_sources_and_the_attenuation():
    offsets = abs(GEOPHONES[:, None] - SHOTS)
    predicted = np.exp(1j * offsets * [[[0.4]], [[0.6]]]) / np.sqrt(offsets)
    strengths = np.random.default_rng(1).standard_normal((2, 1, SHOTS.size, 2)) @ [1, 1j]
    observed = predicted * FACTORS[:, None] * strengths * np.exp(-offsets / 30)
    observed[:, 3] = 0
    found = geophone_factors(observed, predicted, offsets)
    assert (np.flatnonzero(found < 0).tolist(), found[3]) == ([REVERSED], 1)
    assert np.std(np.log(np.delete(found / FACTORS, 3))) < 0.05


def test_the_quality_factor_is_recovered_at_the_true_velocity(path):
    case, truth = read_case(path, UNKNOWN, SELF)
    assert estimate_quality(case, truth.values, SELF) == pytest.approx(QUALITY, rel=0.25)


def test_a_short_run_finds_the_reversed_geophone_and_predicts_the_shots_held_out(path):
    result = dr.invert_case(path, [*UNKNOWN, "inversion.max_evaluations=20"], comm=SELF)
    assert np.flatnonzero(np.less(result.summary["geophone_factors"], 0)).tolist() == [REVERSED]
    assert result.summary["held_out"]["coherence"] > 0.9
    below_the_line = np.s_[4:16, 10:-10]
    before, after = (
        np.linalg.norm((model - result.truth)[below_the_line])
        for model in (result.start, result.velocity)
    )
    assert after < 0.8 * before
