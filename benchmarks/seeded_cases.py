"""Cases from a seed: a geology, a survey of one of four kinds, and three starts.

Every seed gives another case, so a change can be judged on cases that it was not made for.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import tomli_w
from scipy import ndimage

from dolfin_relax.formats.surveys.files import write_survey
from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.seismic.case.reading import read_simulation
from dolfin_relax.seismic.examples.geology import WATER, faulted_layers
from dolfin_relax.seismic.modelling.simulation import simulate

KINDS = "towed", "spread", "towed", "nodes"
"""By the seed, in turn. A "small" case has to be asked for."""
MARINE = {"boundary": "pml", "free_surface": True, "density": "gardner"}


def line(first, last, step, depth):
    x = np.arange(first, last, step)
    return np.column_stack([x, np.full(x.size, depth)])


def geometry(kind, generator, truth, seabed):
    """The sources and the receivers."""
    length = truth.x[-1]
    if kind == "towed":
        offsets = np.arange(150, generator.uniform(4000, 5000), 50.0)
        sources = line(offsets[-1] + 100, length - 50, 160, 20.0)
        x = (
            sources[:, 0]
            - offsets[:, None]
            + generator.normal(0, 0.5, (offsets.size, len(sources)))
        )
        receivers = np.stack([x, np.full(x.shape, 20.0)], axis=2)
        is_reversed = generator.random() < 0.5
        return [p * [-1, 1] + [length, 0] if is_reversed else p for p in (sources, receivers)]
    if kind == "nodes":
        x = np.arange(300, length - 200, 400.0)
        nodes = np.column_stack([x, np.interp(x, truth.x, seabed) - 15])
        return line(100, length - 50, 80, 20.0), nodes
    if kind == "small":
        return line(100, length - 50, (length - 200) / 6, 40.0), line(40, length, 70, 20.0)
    return 2 * [line(100, length - 50, 100, 40.0)]


def starts(truth, water, generator):
    """A good one is the truth blurred; the poor ones are linear below the seabed, and wrong."""
    v, below = truth.values, np.cumsum(~water, axis=0) * truth.spacing[0]
    blur = np.array([0.1, 0.3]) * truth.z[-1] / truth.spacing
    rock = [ndimage.gaussian_filter(x * ~water, blur) for x in (np.ones(v.shape), 1 / v)]
    gradient, top = np.polyfit(below[~water], v[~water], 1)
    models = {
        "good": rock[0] / rock[1].clip(min=1e-300),
        "slow": top * generator.uniform(0.95, 1) + generator.uniform(0.3, 0.6) * gradient * below,
        "fast": top * generator.uniform(1, 1.1) + generator.uniform(1.4, 1.7) * gradient * below,
    }
    return {name: np.where(water, WATER, np.clip(m, 1560, 5900)) for name, m in models.items()}


def write_case(seed, folder, kind=None):
    """Write the files of a case, unless they are there. Gives the case file."""
    kind = kind or KINDS[seed % len(KINDS)]
    path, generator = folder / f"{kind}-{seed}" / "case.toml", np.random.default_rng([seed, 1])
    if path.with_name("survey.h5").exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    length = {"towed": 10000, "small": 2000}.get(kind, 8000)
    depth, water = (700, 100) if kind == "small" else generator.uniform([1800, 250], [2400, 550])
    slope, gradient = generator.uniform(-1, 1) * water / length, generator.uniform(0.6, 1.15)
    truth = faulted_layers(seed, length, depth, water, slope, gradient)
    is_water = truth.values == WATER
    for name, values in (starts(truth, is_water, generator) | {"truth": truth.values}).items():
        np.save(path.with_name(f"{name}.npy"), values)

    sources, receivers = geometry(kind, generator, truth, is_water.sum(axis=0) * truth.spacing[0])
    frequencies = {"spread": [4.0, 5.0, 6.0], "small": [6.0, 8.0]}.get(
        kind, [3.0, 3.6, 4.4, 5.4, 6.5]
    )
    shape, width = (len(frequencies), len(receivers), len(sources)), 20.0 * (kind == "spread")
    empty = np.zeros(shape, complex), np.ones(shape[1:], bool), width, width
    write_survey(
        path.with_name("geometry.h5"), Survey(np.array(frequencies), sources, receivers, *empty)
    )
    is_marine = kind in ("towed", "nodes")
    model = {"start": "good.npy", "truth": "truth.npy", "spacing": 20.0}
    tables = {
        "model": model | {"bounds": [1450.0, 6000.0], "fixed": "water"},
        "data": {"file": "survey.h5", "estimate_source": is_marine},
        "physics": MARINE if is_marine else {},
        "simulation": {"noise": generator.uniform(0.03, 0.15), "seed": seed},
    }
    path.write_text(tomli_w.dumps(tables))
    survey = simulate(
        read_simulation(path, ["data.file=geometry.h5"], MPI.COMM_SELF), MPI.COMM_SELF
    )
    if is_marine:  # An unknown wavelet, at a level that varies from shot to shot.
        wavelet = survey.frequencies**2 * np.exp(2j * np.pi * generator.random(shape[0]))
        strengths = np.outer(wavelet, generator.normal(1, 0.1, shape[2]))
        survey = replace(survey, data=survey.data * strengths[:, None])
    write_survey(path.with_name("survey.h5"), survey)
    return path
