from pathlib import Path

from mpi4py import MPI

import pytest

from dolfin_relax.parallel import split_ranks

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="session", params=["split mesh", "split sources"][: WORLD.size])
def comms(request):
    """The mesh's and the groups' communicators, for each way of using the ranks."""
    return split_ranks(WORLD, 1 if request.param == "split mesh" else WORLD.size)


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


@pytest.hookimpl(trylast=True)
def pytest_exception_interact(report):
    """A test that fails on one rank would leave the others waiting."""
    if WORLD.size > 1:
        print(report.longreprtext, flush=True)
        WORLD.Abort(1)
