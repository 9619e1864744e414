"""The cases of the inversion suite: eight geologies, each with a good and a poor start."""

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
import tomli_w
from inputs import INPUTS
from scipy import ndimage

from dolfin_relax.formats.models.files import ModelFile, read_model
from dolfin_relax.formats.models.grid import Grid
from dolfin_relax.formats.surveys.files import write_survey
from dolfin_relax.seismic.case.reading import read_simulation
from dolfin_relax.seismic.examples.geology import faulted_layers
from dolfin_relax.seismic.modelling.simulation import simulate

REFERENCE = INPUTS / "cases" / "marmousi"


@dataclass
class Geology:
    """``gradient`` is that of the poor start, as a fraction of the best linear one."""

    half: str
    frequencies: list[float]
    gradient: float
    max_offset: float = 1e5
    noise: float = 0.0
    physics: dict = field(default_factory=dict)


GEOLOGIES = {
    "marmousi": Geology("development", [4.0, 5.0, 6.0], gradient=np.nan),
    "salt": Geology("development", [2.5, 3.0, 4.0], 0.6, max_offset=9000),
    "layers-a": Geology("development", [4.0, 5.0, 6.0], 0.5, physics={"free_surface": True}),
    "layers-b": Geology("development", [3.5, 4.5, 5.5], 0.55, max_offset=6500, noise=0.1),
    "overthrust": Geology("held out", [3.0, 4.0, 5.0], 0.6, noise=0.05),
    "bp-gas": Geology("held out", [3.0, 4.0, 5.0], 0.5, physics={"boundary": "pml"}),
    "layers-c": Geology("held out", [5.0, 6.0, 7.0], 1.5, max_offset=5000),
    "layers-d": Geology("held out", [4.0, 5.0, 6.0], 0.5, noise=0.1, physics={"boundary": "pml"}),
}


def true_model(name):
    def public(file, **settings):
        return read_model(ModelFile(file=INPUTS / "data" / file, **settings))

    match name:
        case "salt":
            return public("SEGmodel2Dsalt.dat", spacing=(32.8, 52.7))
        case "overthrust":
            return public("overthrust_vp_true.npy", spacing=20.0, axes="xz")
        case "bp-gas":
            return Grid(public("vp.rsf").values[::2, ::2], (20.0, 20.0))
    seed = "abcd".index(name[-1]) + 1
    length, depth, water = [
        (8000, 2200, 200),
        (9000, 2600, 700),
        (6000, 1800, 120),
        (8000, 2400, 460),
    ][seed - 1]
    return faulted_layers(seed, length, depth, water)


def write_case(name, folder):
    """Write the files of a geology, unless they are there. Gives the case file and its starts."""
    if name == "marmousi":
        starts = {"good": REFERENCE / "start_smooth.npy", "poor": REFERENCE / "start_linear.npy"}
        return REFERENCE / "case.toml", starts
    folder = folder / name
    path, starts = folder / "case.toml", {kind: folder / f"{kind}.npy" for kind in ("good", "poor")}
    if (folder / "survey.h5").exists():
        return path, starts
    folder.mkdir(parents=True, exist_ok=True)
    geology, truth = GEOLOGIES[name], true_model(name)
    v, top = truth.values, truth.values[0, 0]

    # The water's velocity and its least depth are taken as known.
    rows = int(np.argmax(abs(v - top).max(axis=1) > 1))
    below = np.maximum(truth.z - truth.z[rows], 0)
    best = below @ (v.mean(axis=1) - top) / (below @ below)
    bounds = [float(v.min() - 50), float(v.max() + 200)]
    good = 1 / ndimage.gaussian_filter(1 / v, 300 / np.array(truth.spacing))
    good[:rows] = top
    poor = np.clip(top + geology.gradient * best * below, *bounds)[:, None] + 0 * v
    for file, values in {
        starts["good"]: good,
        starts["poor"]: poor,
        folder / "truth.npy": v,
    }.items():
        np.save(file, values)

    step = 400 / geology.frequencies[0]
    count = int(truth.x[-1] // step) - 1
    line = {"first": [step, 40.0], "last": [step * count, 40.0], "count": count}
    model = {"start": "poor.npy", "truth": "truth.npy", "spacing": truth.spacing, "bounds": bounds}
    tables = {
        "model": model | {"fixed_above": truth.z[rows] - 1},
        "acquisition": {
            "sources": line,
            "receivers": line,
            "source_width": 20,
            "receiver_width": 20,
        },
        "data": {"file": "survey.h5", "frequencies": geology.frequencies},
        "physics": geology.physics,
        "simulation": {"noise": geology.noise},
    }
    path.write_text(tomli_w.dumps(tables))
    survey = simulate(read_simulation(path, comm=MPI.COMM_SELF), MPI.COMM_SELF)
    write_survey(folder / "survey.h5", replace(survey, mask=survey.offsets <= geology.max_offset))
    return path, starts
