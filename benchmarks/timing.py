"""Timing on a noisy machine."""

import resource
import time

from mpi4py import MPI

import numpy as np

from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.seismic.inversion.stages import band_options, complete
from dolfin_relax.seismic.inversion.task import LineBand
from dolfin_relax.seismic.modelling.band import Band
from dolfin_relax.strategy.misfit import Misfit

WORLD = MPI.COMM_WORLD


def on_first_rank(function):
    """Run ``function`` on rank 0 while the others sleep, so that it has the machine to itself."""
    result = function() if WORLD.rank == 0 else None
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.002)
    return result


def seconds(function, repeats=1, comm=MPI.COMM_SELF):
    """The median time of ``function``, from one barrier to the next."""
    times = []
    for _ in range(repeats):
        comm.barrier()
        began = time.perf_counter()
        function()
        comm.barrier()
        times.append(time.perf_counter() - began)
    return comm.bcast(float(np.median(times)))


def stage_misfit(case, velocity, comm, **settings):
    """The misfit of an explicit stage, with its ``meshes``, which are sized for ``velocity``."""
    stage = complete(case, StageSettings(**settings))
    band = Band(case, stage.frequencies, velocity, comm, **band_options(stage))
    misfit = Misfit(LineBand(case, stage, band, velocity), stage, velocity)
    misfit.meshes = band
    return misfit


def evaluator(misfit, velocity):
    """One value and gradient, each time at a new model, so that nothing is left from the last."""
    generator = np.random.default_rng(0)
    return lambda: misfit(velocity * generator.uniform(1, 1.001))


def peak_gib():
    """This process's largest resident size so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def show(*cells):
    """Print a row of a Markdown table, once."""
    if WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
