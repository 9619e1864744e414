"""The Riesz map that smooths a derivative."""

import numpy as np
import pdes
import pytest
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfin_relax as dr

pytestmark = [pytest.mark.mpi, pytest.mark.real]


def test_a_wave_is_damped_as_the_length_says(comms):
    V, u, v = pdes.space(mesh.create_unit_square(comms[0], 24, 24), ("Lagrange", 1))
    c, wave = pdes.smooth(V), fem.Function(V)
    wave.interpolate(lambda x: np.cos(np.pi * x[0]))
    objective = dr.Objective(pdes.PDE(c * inner(u, v) * dx, [c]).problem(comms[1]), np.ones((3, 2)))
    derivative = dr.Tikhonov(wave, order=0)()[1]
    plain, smooth = (objective.smoother(length)(derivative) for length in (0, 0.4))
    assert (1 + (0.4 * np.pi) ** 2) * smooth == pytest.approx(plain, abs=0.02 * abs(plain).max())
