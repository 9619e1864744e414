import gc
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import pytest

from dolfin_relax.parallel import split_ranks
from dolfin_relax.pde.problem import Problem

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="session", params=["split mesh", "split sources"][: WORLD.size])
def comms(request):
    """The mesh's and the groups' communicators, for each way of using the ranks."""
    return split_ranks(WORLD, 1 if request.param == "split mesh" else WORLD.size)


@pytest.fixture(autouse=WORLD.size > 1)
def destroy_problems(monkeypatch):
    """Else those on split meshes would use up MPICH's 2,048 communicators."""
    made, create = [], Problem.__init__

    def recorded(problem, *arguments, **options):
        create(problem, *arguments, **options)
        made.append(problem)

    monkeypatch.setattr(Problem, "__init__", recorded)
    yield
    while made:
        made.pop().destroy()
    gc.collect(1)


@pytest.fixture(scope="session")
def marmousi():
    """The folder of the reference case."""
    folder = Path(__file__).parents[2] / "shared" / "cases" / "marmousi"
    if not folder.is_dir():
        pytest.skip("the reference case is not beside the checkout")
    return folder


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the tests so marked")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("exhaustive"):
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]
        if WORLD.size > 1:
            items[:] = every_third(items)


def every_third(items):
    """Of each test's parameters after two, in each use of the ranks. All run on one rank."""
    seen = Counter()
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {})
        key = item.path, item.originalname, parameters.get("comms"), parameters.get("mesh_ranks")
        seen[key] += 1
        if seen[key] <= 2 or seen[key] % 3 == 2:
            yield item


@pytest.hookimpl(trylast=True)
def pytest_exception_interact(report):
    """A test that fails on one rank would leave the others waiting."""
    if WORLD.size > 1:
        print(report.longreprtext, flush=True)
        WORLD.Abort(1)
