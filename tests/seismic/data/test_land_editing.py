import numpy as np
from formats.synthetic_gathers import exact_data

from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.seismic.data.editing import Fault
from dolfin_relax.seismic.data.land import find_land_faults


def test_only_dead_spiky_and_incoherent_traces_are_dropped():
    generator, frequencies = np.random.default_rng(0), np.linspace(8, 20, 8)
    sources, receivers = (np.outer(np.arange(x, 96, dx), [1.0, 0]) for x, dx in ((1, 4), (0, 2)))
    data = exact_data(frequencies, sources, receivers, 300.0)
    data *= np.exp(generator.normal(0, 0.5, (8, 48, 2)) @ [1, 1j])[..., None]
    data[:, [5, 6, 20, 30]] *= np.array([-1, -1, 0.01, 50])[:, None]
    data[:, 12] *= np.exp(2j * np.pi * generator.random((8, 24)))
    data[:, 40, 3] = 0
    peaks = 1e-3 * abs(data).mean(axis=0)
    peaks[25, 7] *= 1e4

    expected = np.zeros((48, 24), np.int8)
    survey = Survey(frequencies, sources, receivers, data, expected == 0)
    found = find_land_faults(survey, expected, peaks)
    expected[12], expected[40, 3], expected[25, 7] = Fault.NOISY, Fault.DEAD, Fault.SPIKY
    assert np.array_equal(found, expected)
