"""The factor by which default stages favour layered models."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from cases import lens_case

import dolfin_relax as dr
from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.seismic.case.reading import read_case
from dolfin_relax.seismic.inversion.layering import Layered
from dolfin_relax.seismic.inversion.plan import make_plan
from dolfin_relax.seismic.inversion.stages import scantness


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return lens_case(tmp_path_factory.mktemp("lens"))


@pytest.fixture(scope="module")
def case(path):
    return read_case(path, [], MPI.COMM_SELF)[0]


def layered(case, reversals, lateral):
    stage = replace(make_plan(case).sweep[0], reversals=reversals, lateral=lateral)
    return Layered(case, stage, lambda v: (np.square(v).mean(), 2 * v / v.size))


def with_slow_zone(case, width):
    z, x = case.model.z[:, None], case.model.x
    bump = np.exp(-(((z - z.mean()) / 100) ** 2) - ((x - x.mean()) / width) ** 2)
    return case.model.values * (1 - 0.2 * bump * ~case.fixed)


@pytest.mark.parametrize("weights", [(5, 0), (0, 5), (5, 5)])
def test_the_derivative_is_exact(case, weights):
    found = dr.taylor_test(layered(case, *weights), with_slow_zone(case, 300), step=1e-6)
    assert found == pytest.approx(2, abs=0.05)


def test_each_term_sees_only_its_own_fault(case):
    flat, leaning = with_slow_zone(case, np.inf), case.model.values * (1 + case.model.x / 1e4)
    reversals, lateral = layered(case, 5, 0), layered(case, 0, 5)
    assert [reversals.factor(leaning), lateral.factor(flat)] == pytest.approx([1, 1])
    assert min(reversals.factor(flat), lateral.factor(leaning)) > 1.01


def test_a_slow_zone_of_the_start_is_free(case):
    known = replace(case, model=replace(case.model, values=with_slow_zone(case, 300)))
    assert layered(known, 5, 5).factor(known.model.values) == pytest.approx(1)


@pytest.mark.parametrize(
    "change", ["tikhonov=0.1", "total_variation=0.1", "optimizer=newton", "stages=[{iterations=3}]"]
)
def test_a_users_own_choice_takes_its_place_in_the_sweep(path, case, change):
    own = read_case(path, [f"inversion.{change}"], MPI.COMM_SELF)[0]
    assert [bool(make_plan(c).sweep[-1].lateral) for c in (case, own)] == [True, False]


def test_scant_data_get_a_firmer_sweep_however_dense_the_receivers(case):
    def with_line(shots, channels):
        ends = np.linspace([0, 20], [case.model.x[-1], 20], 2)
        sources, receivers = (np.linspace(*ends, count) for count in (shots, channels))
        data = np.ones((case.survey.frequencies.size, channels, shots), complex)
        survey = Survey(case.survey.frequencies, sources, receivers, data, data[0] != 0, 0.0, 0.0)
        return replace(case, survey=survey, appraisal=None)

    few, many = with_line(4, 1000), with_line(200, 20)
    assert (scantness(few), scantness(many)) == (1, 0)
    firm, loose = (make_plan(c).sweep[-1] for c in (few, many))
    assert (firm.lateral, firm.smoothing[1]) == (2 * loose.lateral, 2 * loose.smoothing[1])
