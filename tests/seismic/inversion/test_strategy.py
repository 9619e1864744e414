"""The default stages, the choice between openings, the regularisers and the diagnosis."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from cases import lens_case, relative_error, run

import dolfin_relax as dr
from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.seismic.case.case import read_case
from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.seismic.inversion.checkpoint import Journal
from dolfin_relax.seismic.inversion.misfit import Misfit
from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.inversion.regularisers import Regularised
from dolfin_relax.seismic.inversion.run import Run
from dolfin_relax.seismic.inversion.stage_result import StageResult
from dolfin_relax.seismic.inversion.stages import complete
from dolfin_relax.seismic.inversion.strategy import follow
from dolfin_relax.seismic.results.diagnosis import diagnose
from dolfin_relax.seismic.results.fit import DataFit

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return WORLD.bcast(lens_case(tmp_path_factory.mktemp("lens")) if WORLD.rank == 0 else None)


def test_the_demo_escapes_where_least_squares_is_trapped(tmp_path):
    shorter = "--set", "inversion.max_evaluations=155", "--set", "data.frequencies=4,5"
    done = run("demo", "--out", tmp_path, *shorter)
    assert (done.returncode, (tmp_path / "demo.png").exists()) == (0, True), done.stderr
    auto, plain = (
        json.loads((tmp_path / name / "summary.json").read_text())
        for name in ("relaxed", "conventional")
    )
    assert auto["model_error"] < 0.5 * min(plain["model_error"], auto["start_model_error"])
    assert auto["diagnosis"]["verdict"] == "fits" != plain["diagnosis"]["verdict"]


@pytest.mark.parametrize(
    ("trials", "chosen"),
    [
        ([0.2, 0.3], 0),
        ([0.2, 0.205], 1),
        ([0.5, 0.4, 0.45], 1),
        ([0.5, 0.6, 0.3], 2),
        ([0.7, 0.6, 0.5, 0.4], 3),
    ],
)
def test_the_sweep_continues_the_trial_that_the_data_prefer(path, trials, chosen):
    class Scripted(Run):
        def _minimise(self, stage, after, begun):
            is_trial = stage == make_plan(self.case).repair[-1]
            residual, number = left.pop(0) if is_trial else 1, len(self.finished) + 1
            numbers.extend([number] * is_trial)
            found = None, (2, 1), residual, stage.iterations + 1, "iterations", 0, 0
            return StageResult(number, after.number if after else 0, stage, *found)

    case, left, numbers = read_case(path, [], SELF)[0], list(trials), []
    result = follow(Scripted(case, SELF, None, Journal(None, case, SELF, resume=False)))
    assert (result.after, left) == (numbers[chosen], [])


@pytest.mark.parametrize("metric", ["conventional", "variable", "data-driven", "focused"])
def test_a_named_metric_is_used_in_every_stage_of_the_same_plan(path, metric):
    auto, named = (
        make_plan(read_case(path, [f"inversion.metric={name}"], SELF)[0]).stages
        for name in ("auto", metric)
    )
    assert named == [replace(stage, metric=metric) for stage in auto]


@pytest.mark.parametrize("count", [1, 2, 4, 7, 12])
def test_the_sweep_fits_every_frequency_once_within_the_budget(path, count):
    case, frequencies = read_case(path, [], SELF)[0], np.linspace(3, 5, count)
    survey = replace(case.survey, frequencies=frequencies, data=case.survey.data[[0] * count])
    plan = make_plan(replace(case, survey=survey))
    assert [f for stage in plan.sweep for f in stage.frequencies] == frequencies.tolist()
    assert sum(stage.iterations for stage in plan.stages) < 280


def regularised(path, comm, *overrides):
    case, truth = read_case(path, overrides, comm)
    stage = complete(case, StageSettings(metric="variable"))
    return Regularised(case, Misfit(case, stage, truth.values, comm)), case, truth.values


@pytest.mark.parametrize("key", ["tikhonov", "total_variation"])
def test_regularisers_have_exact_derivatives(path, key):
    function, _, truth = regularised(path, SELF, f"inversion.{key}=1")
    assert function(truth)[0] > 10 * regularised(path, SELF)[0](truth)[0]
    assert dr.taylor_test(function, truth, step=1e-5) == pytest.approx(2, abs=0.05)


@pytest.mark.mpi
@pytest.mark.parametrize("mesh_ranks", {1, WORLD.size})
def test_gauss_newton_is_the_hessian_near_the_truth(path, mesh_ranks):
    changes = f"parallel.mesh_ranks={mesh_ranks}", "inversion.tikhonov=1e-3"
    function, case, truth = regularised(path, WORLD, *changes)
    d = truth - case.model.values
    expected = (function(truth + 1e-3 * d)[1] - function(truth - 1e-3 * d)[1]) / 2e-3
    assert relative_error(function.gauss_newton(truth, d), expected) < 0.02


def test_newton_and_the_regularisers_act_on_an_inversion(path):
    def invert(*changes):
        stages = "inversion.stages=[{iterations=4, smoothing=[60, 150]}]"
        return dr.invert_case(path, [stages, *changes], comm=SELF)

    plain, newton = invert(), invert("inversion.optimizer=newton")
    assert newton.summary["data_residual"] < 0.7 * plain.summary["data_residual"]
    for key in ("tikhonov", "total_variation"):
        smooth = invert(f"inversion.{key}=10").velocity
        assert abs(np.diff(smooth)).sum() < 0.8 * abs(np.diff(plain.velocity)).sum()


def test_diagnosis_tells_noise_from_a_poor_fit(path):
    case, line = read_case(path, [], SELF)[0], np.linspace([0, 0], [3000, 0], 60)
    line = np.random.default_rng(0).permutation(line)
    offsets = abs(line[:, :1] - line[:, 0])[None]
    data, weights = np.exp(1j * offsets / 60) / np.sqrt(1 + offsets / 500), np.ones(offsets.shape)
    case = replace(case, survey=Survey(np.array([4.0]), line, line, data, weights[0] > 0, 0, 0))
    real, imaginary = np.random.default_rng(0).standard_normal((2, *data.shape))
    noisy, start = data + 0.15 * (real + 1j * imaginary), case.model.values

    def verdict(predicted, velocity=start):
        return diagnose(case, velocity, DataFit(noisy, predicted, weights)).verdict

    assert DataFit(noisy, data, weights).residual > 0.3
    assert verdict(data) == "fits"
    assert verdict(data * np.exp(1j * offsets / 4000)) == "cycle-skipped"
    assert verdict(data, np.where(case.model.x < 300, case.bounds[0], start)) == "doubtful"


@pytest.mark.parametrize(("last", "warns"), [([3.0, 4.0], False), ([4.0], True)])
def test_diagnosis_allows_for_frequencies_fitted_in_turn(path, last, warns):
    case = read_case(path, [f"inversion.stages=[{{frequencies={last}}}]"], SELF)[0]
    data = case.survey.data
    diagnosis = diagnose(case, case.model.values, DataFit(data, -data, np.ones(data.shape)))
    assert (diagnosis.verdict, "in turn" in diagnosis.message) == ("cycle-skipped", warns)


@pytest.mark.parametrize(("frequencies", "warns"), [("3,4", False), ("4", True)])
def test_diagnosis_doubts_the_fit_of_a_single_frequency(path, frequencies, warns):
    case = read_case(path, [f"data.frequencies={frequencies}"], SELF)[0]
    data = case.survey.data
    diagnosis = diagnose(case, case.model.values, DataFit(data, data, np.ones(data.shape)))
    assert (diagnosis.verdict, "single frequency" in diagnosis.message) == ("fits", warns)
