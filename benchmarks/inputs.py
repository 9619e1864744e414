"""Download the public model that the benchmarks read, and make the reference case.

    mpirun -n 2 python benchmarks/inputs.py

The survey is simulated by this package. A folder ``shared`` beside the checkout, with the same
layout and a survey from an independent solver, takes the place of all this where there is one.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import ndimage

import dolfin_relax as dr
from dolfin_relax.formats.models.public import PUBLIC_MODELS, fetch_model
from dolfin_relax.parallel import on_first_rank
from dolfin_relax.seismic.examples.cases import write_paper_case

ROOT = Path(__file__).resolve().parents[1]
MADE, GIVEN = ROOT / "results" / "inputs", ROOT.parent / "shared"
INPUTS = GIVEN if (GIVEN / "cases" / "marmousi").is_dir() else MADE
REFERENCE = INPUTS / "cases" / "marmousi"


def write_models(data, case):
    truth = fetch_model(PUBLIC_MODELS["marmousi"], data)
    write_paper_case(case, truth)
    smooth = ndimage.gaussian_filter(truth.values, 440 / truth.spacing[0], mode="nearest")
    np.save(case / "start_smooth.npy", np.where(truth.z[:, None] < 370, 1500.0, smooth))
    for name, copy in {"truth.npy": "true.npy", "start.npy": "start_linear.npy"}.items():
        (case / copy).write_bytes((case / name).read_bytes())


if __name__ == "__main__":
    case = MADE / "cases" / "marmousi"
    if INPUTS == MADE and not (case / "survey.h5").exists():
        on_first_rank(MPI.COMM_WORLD, lambda: write_models(MADE / "data", case))
        frequencies = "data.frequencies=[3, 4, 5, 6, 7, 8, 10]"
        dr.simulate_case(case / "case.toml", case / "survey.h5", [frequencies])
