"""Which split of the ranks is the fastest, by the estimates."""

import pytest

from dolfin_relax.seismic.modelling.redundancy import Solves
from dolfin_relax.seismic.modelling.resources import GIB, Job, Size, Split, share

TEAMS, GROUPS, MESH = Split(teams=2), Split(groups=2), Split(mesh_ranks=2)


def job(*unknowns, is_double=False):
    rest = 200, 200, 200**2, Solves(200, 400), 1, is_double, False, False
    return Job(tuple(Size(n, *rest) for n in unknowns), 10**5, 0, 0)


@pytest.mark.parametrize(
    ("chosen", "fastest"),
    [
        (job(10**6), MESH),
        (job(10**6, is_double=True), GROUPS),
        (job(9_000, 10_000), TEAMS),
        (job(10_000, 90_000), MESH),
    ],
)
def test_the_fastest_split(chosen, fastest):
    assert min((TEAMS, GROUPS, MESH), key=chosen.evaluation) == fastest


def test_four_million_unknowns_fit_in_18_gib():
    assert 2 * job(4 * 10**6).memory(MESH) < 18 * GIB < 2 * job(4 * 10**6).memory(GROUPS)


def test_the_dearest_frequency_has_a_team_to_itself():
    assert [share([4, 5, 6], team, 2) for team in (0, 1)] == [[6], [4, 5]]
