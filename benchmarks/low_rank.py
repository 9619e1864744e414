"""The low-rank Gram matrix against the full one, with 1,000 receivers.

    mpirun -n 2 python benchmarks/low_rank.py

The reference model is inverted from its smooth start at 4 Hz, with 40 sources and the focused
metric in every stage. Least squares is trapped there.
"""

import tempfile
from pathlib import Path

import numpy as np
from inputs import REFERENCE
from timing import WORLD, evaluator, seconds, show, stage_misfit

import dolfin_relax as dr
from dolfin_relax.parallel import single_threaded
from dolfin_relax.seismic.case.reading import read_case

PATH, TOLERANCE = REFERENCE / "case.toml", 1e-4


def line(count):
    return f"{{first = [100.0, 40.0], last = [9940.0, 40.0], count = {count}}}"


with tempfile.TemporaryDirectory() as folder, single_threaded():
    survey = WORLD.bcast(Path(folder, "survey.h5"))
    setup = [
        f"acquisition.sources={line(40)}",
        f"acquisition.receivers={line(1000)}",
        "acquisition.source_width=20.0",
        "acquisition.receiver_width=20.0",
        f"data.file={survey}",
        "data.frequencies=4",
        "inversion.exact=true",
        "model.start=start_smooth.npy",
        "inversion.stages=[{smoothing=[150,400],iterations=8},{smoothing=[60,150],iterations=14}]",
    ]
    dr.simulate_case(PATH, survey, setup)
    show("Metric", "Tolerance", "Seconds an evaluation", "Times faster", "Model error")
    for metric in ("conventional", "variable", "focused"):
        times = []
        for tolerance in (0.0,) if metric == "conventional" else (0.0, TOLERANCE):
            changes = [f"inversion.metric={metric}", f"inversion.gram_tolerance={tolerance}"]
            case, _ = read_case(PATH, setup + changes)
            misfit = stage_misfit(case, case.model.values, WORLD)
            times.append(seconds(evaluator(misfit, case.model.values), 3, WORLD))
            misfit.meshes.destroy()
            error = dr.invert_case(PATH, setup + changes).summary["model_error"]
            show(metric, tolerance, *np.round([times[-1], times[0] / times[-1], error], 3))
