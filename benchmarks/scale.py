"""How time and memory grow with the mesh and the sources, with the variable metric.

    python benchmarks/scale.py            the growth with unknowns and with sources, on 2 ranks
    python benchmarks/scale.py large      2 million unknowns and 200 sources
    python benchmarks/scale.py largest    4 million, in 18 GiB

Each size runs in a job of its own, so that its peak memory is its own.
"""

import json
import subprocess
import sys
from pathlib import Path


def measure(frequency, sources, receivers, parallel):
    """Time one value and gradient in a generated model of 12 × 4 km."""
    import numpy as np
    from timing import WORLD, evaluator, peak_gib, seconds, stage_misfit

    from dolfin_relax.formats.surveys.survey import Survey
    from dolfin_relax.seismic.case.case import Case
    from dolfin_relax.seismic.case.settings import Settings
    from dolfin_relax.seismic.examples.geology import faulted_layers
    from dolfin_relax.seismic.forecast import check_feasible

    model, shape = faulted_layers(0, 12000, 4000, 300), (receivers, sources)
    lines = (np.linspace([100, 40], [11900, 40], count) for count in (sources, receivers))
    data = np.random.default_rng(0).standard_normal((1, *shape)) + 0j  # Their values cost nothing.
    survey = Survey(np.array([frequency]), *lines, data, np.ones(shape, bool), 20.0, 20.0)
    inversion = {"stages": [{"metric": "variable"}]}
    settings = Settings(inversion=inversion, parallel=parallel)
    case = Case(settings, model, survey)
    plan, misfit = (
        check_feasible(case, WORLD)[0],
        stage_misfit(case, model.values, WORLD, metric="variable"),
    )
    time = seconds(evaluator(misfit, model.values), 1 if plan.unknowns > 1e6 else 3, WORLD)
    memory, estimate = WORLD.allreduce(peak_gib()), WORLD.size * plan.layout.memory / 2**30
    if WORLD.rank == 0:
        print(json.dumps([plan.unknowns, plan.layout.split.mesh_ranks, time, memory, estimate]))


def job(*size):
    """Measure in a new job on 2 ranks, and print a row."""
    launch = [Path(sys.executable).with_name("mpirun"), "-n", "2", sys.executable, __file__]
    output = subprocess.check_output([*launch, "measure", json.dumps(size)], text=True)
    unknowns, ranks, time, memory, estimate = json.loads(output.splitlines()[-1])
    print(
        f"| {unknowns:,} | {size[1]} | {size[2]} | {ranks} | {time:.2f} | {memory:.2f} "
        f"| {estimate:.2f} |",
        flush=True,
    )
    return unknowns, time, memory


if sys.argv[1:2] == ["measure"]:
    measure(*json.loads(sys.argv[2]))
    sys.exit()
print("| Unknowns | Sources | Receivers | Mesh ranks | Seconds | GiB in all | Estimate |")
if sys.argv[1:] == ["largest"]:
    job(64.1, 200, 200, {"memory": 9.0})
elif sys.argv[1:] == ["large"]:
    small, large = job(14.3, 200, 200, {}), job(46.0, 200, 200, {})
    ratios = (f"{b / a:.1f}" for a, b in zip(small, large, strict=True))
    print("{} times the unknowns: {} times the time, {} times the memory".format(*ratios))
else:
    few, many = job(7.0, 40, 100, {}), job(7.0, 400, 100, {})
    print(f"10 times the sources: {many[1] / few[1]:.1f} times the time")
    for mesh_ranks in (1, 2):
        job(22.3, 100, 100, {"mesh_ranks": mesh_ranks})
