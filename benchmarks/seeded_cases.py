"""A complete case folder from a seed: the truth, two starts, a case file and a noisy survey.

Every seed gives another case, so a change can be judged on cases that it was not made for.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import tomli_w
from suite_cases import KINDS, MARINE

import dolfin_relax as dr
from dolfin_relax.formats.surveys.files import read_survey, write_survey
from dolfin_relax.seismic.examples.design import geometry


def unknown_wavelet(survey, generator):
    """Factors on the data for one wavelet, at a level that varies from shot to shot."""
    f = survey.frequencies
    wavelet = f**2 * np.exp(2j * np.pi * generator.random(f.size))
    return np.outer(wavelet, generator.normal(1, 0.1, len(survey.sources)))[:, None]


def land_factors(survey, generator):
    """Factors on the data for point sources, unequal blows, and badly planted geophones.

    A geophone and its spike are a damped oscillator. A loose one resonates near the band.
    """
    f, (count, shots) = survey.frequencies[:, None], survey.mask.shape
    delays = generator.normal(0, 0.002, shots)
    blows = generator.lognormal(0, 0.3, shots) * np.exp(2j * np.pi * f * delays)
    loose, backwards = np.split(generator.permutation(count)[:11], [8])
    resonance = generator.uniform(120, 250, count)
    resonance[loose] = generator.uniform(30, 60, loose.size)
    coupling = generator.lognormal(0, 0.25, count) / (
        1 - (f / resonance) ** 2 - 0.6j * f / resonance
    )
    coupling[:, backwards] *= -1
    spreading = 1 / np.sqrt(survey.offsets)
    return unknown_wavelet(survey, generator) * blows[:, None] * coupling[..., None] * spreading


def write_case(seed, folder):
    """Write the files of a seed's case, unless they are there. Return its name and its case file.

    The case starts from ``poor.npy``; ``good.npy`` is beside it. This runs on one rank.
    """
    turn, kind = divmod(seed, len(KINDS))
    generator = np.random.default_rng([seed, 1])
    design = KINDS[kind](generator, turn)
    path = folder / f"{KINDS[kind].__name__}-{seed}" / "case.toml"
    if path.with_name("survey.h5").exists():
        return design.name, path
    path.parent.mkdir(parents=True, exist_ok=True)
    for name in ("truth", "poor", "good"):
        np.save(path.with_name(f"{name}.npy"), getattr(design, name))
    is_land, is_marine = design.physics.get("waves") == "sh", design.physics == MARINE
    model = {"start": "poor.npy", "truth": "truth.npy", "spacing": design.spacing}
    tables = {
        "model": model | design.model,
        "data": {"file": "survey.h5", "estimate_source": is_land or is_marine},
        "physics": design.physics,
        "simulation": {"noise": generator.uniform(0.02, 0.1), "seed": seed},
    }
    path.write_text(tomli_w.dumps(tables))

    scratch = path.with_name("simulated.h5")
    write_survey(scratch, geometry(design))
    overrides = [f"data.file={scratch.name}", "data.spreading=line"]
    if design.quality:
        overrides.append(f"physics.quality={design.quality}")
    dr.simulate_case(path, scratch, overrides, overwrite=True, comm=MPI.COMM_SELF)
    survey = read_survey(scratch)
    scratch.unlink()
    if is_land or is_marine:
        factors = (land_factors if is_land else unknown_wavelet)(survey, generator)
        survey = replace(survey, data=survey.data * factors)
    write_survey(path.with_name("survey.h5"), survey)
    return design.name, path
