"""Where one evaluation of the reference case at 4 Hz spends its time.

python benchmarks/breakdown.py
"""

import cProfile
import pstats

from mpi4py import MPI

from inputs import REFERENCE
from timing import evaluator, show, stage_misfit

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.reading import read_case

REPEATS = 20
STEPS = {
    "assembly": [("operator.py", "update")],
    "factorisation": [("solver.py", "update")],
    "solves": [("solver.py", "solve")],
    "dense products": [("gram.py", "grams"), ("gram.py", "superpose"), ("loads.py", "times")],
    "weighting": [("weighting.py", "apply")],
    "derivative": [("derivative.py", "add"), ("derivative.py", "result")],
}


case, truth = read_case(REFERENCE / "case.toml", ["data.frequencies=4"], MPI.COMM_SELF)
show("Metric", *STEPS, "the rest", "all")
for metric in ("conventional", "variable", "focused"):
    with single_threaded():
        misfit = stage_misfit(case, truth.values, MPI.COMM_SELF, metric=metric)
        evaluate = evaluator(misfit, case.model.values)
        evaluate()
        with cProfile.Profile() as profile:
            for _ in range(REPEATS):
                evaluate()
    stats = pstats.Stats(profile)
    spent = {(file.split("/")[-1], name): row[3] for (file, _, name), row in stats.stats.items()}
    parts = [sum(spent.get(key, 0) for key in keys) / stats.total_tt for keys in STEPS.values()]
    total = stats.total_tt / REPEATS
    show(metric, *(f"{part:.0%}" for part in (*parts, 1 - sum(parts))), f"{total:.3f} s")
