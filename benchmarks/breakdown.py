"""Where one evaluation of the reference case at 4 Hz spends its time, and the least that it could.

    python benchmarks/breakdown.py

The floor is the floating-point operations that a step needs, over the measured rate of a complex
matrix product. MUMPS counts those of the factorisation, and the entries of its factor.
"""

import cProfile
import pstats

from mpi4py import MPI

from suite_cases import REFERENCE
from timing import evaluator, show

from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.case import read_case
from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.seismic.inversion.forecast import product_rate
from dolfin_relax.seismic.inversion.misfit import Misfit
from dolfin_relax.seismic.inversion.stages import complete

REPEATS = 20
STEPS = {
    "assembly": [("operator.py", "update")],
    "factorisation": [("solver.py", "update")],
    "solves": [("solver.py", "solve")],
    "Gram matrix": [("gram.py", "grams")],
    "weighting": [("weighting.py", "apply")],
    "Λ = W Y": [("fields.py", "combine")],
    "derivative": [("derivative.py", "add"), ("derivative.py", "result")],
}


def operations(problem, metric):
    """Real operations; a complex multiplication and addition takes 8."""
    factor = problem.fields.solver._ksp.getPC().getFactorMatrix()
    size, n, relaxed = problem.fields.dofs.total, len(problem.sources), metric != "conventional"
    return {
        "factorisation": 4 * factor.getMumpsRinfog(3),
        "solves": 8 * factor.getMumpsInfog(29) * n * (3 if relaxed else 1),  # Sparse loads: half.
        "Gram matrix": 4 * size * n**2 * relaxed,
        "Λ = W Y": 8 * size * n**2,
        "derivative": 8 * size * n,
    }


case, truth = read_case(REFERENCE / "case.toml", ["data.frequencies=4"], MPI.COMM_SELF)
rate = product_rate()
show(f"A complex matrix product runs at {rate / 1e9:.0f} Gflop/s")
show("Metric", *STEPS, "the rest", "all")
for metric in ("conventional", "variable", "focused"):
    stage = complete(case, StageSettings(metric=metric))
    with single_threaded(), Misfit(case, stage, truth.values, MPI.COMM_SELF) as misfit:
        evaluate = evaluator(misfit, case.model.values)
        evaluate()
        with cProfile.Profile() as profile:
            for _ in range(REPEATS):
                evaluate()
        needed = operations(misfit.terms[0].waves.problem, metric)
    stats = pstats.Stats(profile)
    spent = {(file.split("/")[-1], name): row[3] for (file, _, name), row in stats.stats.items()}
    parts = [sum(spent.get(key, 0) for key in keys) / stats.total_tt for keys in STEPS.values()]
    total = stats.total_tt / REPEATS
    show(metric, *(f"{part:.0%}" for part in (*parts, 1 - sum(parts))), f"{total:.3f} s")
    floors = [needed.get(step, 0) / rate / total for step in STEPS]
    show("its floor", *(f"{floor:.0%}" for floor in floors), "", f"{sum(floors):.0%}")
