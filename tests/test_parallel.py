"""What ranks send each other."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfin_relax.parallel import divide, exchange_rows, split_once


@pytest.mark.mpi
@pytest.mark.parametrize("rows", [1, 7])
def test_exchange_completes_a_block_from_unequal_or_empty_shares(rows):
    comm = MPI.COMM_WORLD
    whole = np.arange(1.0, 1 + 3 * rows).reshape(rows, 3)
    share = divide(rows, comm.size)[comm.rank]
    block = np.zeros_like(whole)
    block[share] = whole[share]
    exchange_rows(comm, block)
    assert np.array_equal(block, whole)


@pytest.mark.mpi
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
