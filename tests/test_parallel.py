"""What ranks send each other."""

from mpi4py import MPI

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dolfin_relax.parallel import divide, exchange_rows, on_first_rank, single_threaded, split_once

pytestmark = [pytest.mark.mpi, pytest.mark.real]


@pytest.mark.parametrize("rows", [1, 7])
def test_exchange_completes_a_block_from_unequal_or_empty_shares(rows):
    comm = MPI.COMM_WORLD
    whole = np.arange(1.0, 1 + 3 * rows).reshape(rows, 3)
    share = divide(rows, comm.size)[comm.rank]
    block = np.zeros_like(whole)
    block[share] = whole[share]
    exchange_rows(comm, block)
    assert np.array_equal(block, whole)


def test_a_split_is_reused_and_ends_with_its_communicator():
    world = MPI.COMM_WORLD
    together = world.Split(0)
    parts = split_once(together, 1)
    assert split_once(together, 1) is parts
    together.Free()
    assert parts == (MPI.COMM_NULL, MPI.COMM_NULL)

    alone = world.Split(world.rank)  # It may have the handle that was just freed.
    assert [part.size for part in split_once(alone, 1)] == [1, 1]
    alone.Free()


def test_arrays_from_the_first_rank_are_not_copied_and_may_exceed_2_gib():
    """MPI-4 counts in 64 bits, so only an older library needs the whole size to show it."""
    comm = MPI.COMM_WORLD
    sent = np.zeros(2**28 + 1 if MPI.Get_version() < (4, 0) else 2**16)
    sent[-1] = 7
    received = on_first_rank(comm, lambda: {"data": sent})["data"]
    assert (received.shape, received[-1], received.flags.writeable) == (sent.shape, 7, True)
    assert np.may_share_memory(received, sent) == (comm.rank == 0)


@pytest.mark.parametrize(("chosen", "expected"), [("", 1), ("2", 2)])
def test_libraries_run_one_thread_unless_the_user_chooses(monkeypatch, chosen, expected):
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        monkeypatch.setenv(f"{library}_NUM_THREADS", chosen)
    with threadpool_limits(2), single_threaded():
        assert max(pool["num_threads"] for pool in threadpool_info()) == expected
