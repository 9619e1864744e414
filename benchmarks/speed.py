"""One value and gradient of the reference case at 4 Hz, against other ways of computing it.

    mpirun -n 2 python benchmarks/speed.py

Every contender is timed in each of several rounds, and a ratio is the median over the rounds.
"""

from functools import partial

from mpi4py import MPI

import baselines
import numpy as np
from inputs import REFERENCE
from timing import WORLD, evaluator, on_first_rank, peak_gib, seconds, show, stage_misfit

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.reading import read_case

ROUNDS, METRICS = 5, ("conventional", "variable", "focused")
case, truth = read_case(REFERENCE / "case.toml", ["data.frequencies=4"])


def ours(metric, comm):
    """The mesh is sized for the true model, at which its data error is measured."""
    misfit = stage_misfit(case, truth.values, comm, metric=metric)
    [predicted] = misfit.band.collect(
        truth.values, lambda i: misfit.band.waves[i].problem.simulate()
    )
    return evaluator(misfit, case.model.values), baselines.data_error(case, predicted)


def alone(build, repeats):
    """A timer and the data error of a contender that uses one core."""
    evaluate, error = on_first_rank(build) or (None, None)
    return lambda: WORLD.bcast(on_first_rank(lambda: seconds(evaluate, repeats))), WORLD.bcast(
        error
    )


with single_threaded():
    contenders = {}
    for metric in METRICS:
        evaluate, error = ours(metric, WORLD)
        contenders[metric, WORLD.size] = partial(seconds, evaluate, 9, WORLD), error
        evaluate()
    memory = WORLD.allreduce(peak_gib(), MPI.MAX)
    for metric in METRICS:
        contenders[metric, 1] = alone(partial(ours, metric, MPI.COMM_SELF), 9)
    contenders["plain DOLFINx", 1] = alone(partial(baselines.plain_dolfinx, case, truth), 1)
    contenders["five-point SciPy", 1] = alone(partial(baselines.five_point, case, truth), 1)
    order = sorted(contenders)
    rounds = np.array([[contenders[key][0]() for key in order] for _ in range(ROUNDS)])
    times = dict(zip(order, rounds.T, strict=True))

show("Code", "Ranks", "Data error", "Seconds", "Faster than five-point", "Faster than on 1 rank")
for (name, ranks), (_, error) in contenders.items():
    time = times[name, ranks]
    ratios = (f"{np.median(times[other, 1] / time):.2f}" for other in ("five-point SciPy", name))
    show(name, ranks, f"{100 * error:.1f} %", f"{np.median(time):.3f}", *ratios)
show(f"Peak memory of a rank, with all three metrics set up: {memory:.2f} GiB")
