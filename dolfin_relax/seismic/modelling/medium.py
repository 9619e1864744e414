"""The coefficients of the wave equation as functions of the velocity, on the model's grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.case.settings import Physics

WATER_DENSITY = 1000.0
"""Density is relative to this, in kg/m³, so that in water it changes nothing."""
_GARDNER = 310.0, 0.25
"""Rock has the density ``310 v^0.25`` kg/m³ (Gardner, Gardner and Gregory)."""


@dataclass(frozen=True)
class PowerLaw:
    """The field ``factor · v^power``."""

    factor: NDArray | float
    power: NDArray | float

    def __call__(self, velocity: NDArray) -> NDArray[np.float64]:
        if isinstance(self.power, float) and self.power in (-1, -2):  # A tenth of the time.
            return self.factor / (velocity if self.power == -1 else velocity * velocity)
        return self.factor * velocity**self.power

    def slope(self, velocity: NDArray) -> NDArray[np.float64]:
        """Its derivative."""
        return self.power * self(velocity) / velocity

    def times_velocity(self, power: int) -> "PowerLaw":
        """The field times ``v^power``."""
        return PowerLaw(self.factor, self.power + power)


def powers_of_velocity(physics: Physics) -> dict[str, int]:
    """The form's fields by name. Each is :func:`density_factor` times this power of ``v``."""
    if physics.waves == "sh":
        powers = {"modulus": 2} | ({} if physics.boundary == "pml" else {"impedance": 1})
        return powers | ({} if physics.density is None else {"density": 0})
    powers = {"compressibility": -2, "admittance": -1}
    return powers | ({} if physics.density is None else {"buoyancy": 0})


def loss(physics: Physics, quality: NDArray) -> NDArray[np.complex128]:
    """The complex factor on the shear modulus, or for acoustic waves on the wavenumber."""
    return 1 - 1j / quality if physics.waves == "sh" else 1 + 0.5j / quality


def density_factor(case: Case) -> PowerLaw:
    """The relative density for shear waves, and its inverse for acoustic waves."""
    if case.settings.physics.waves == "sh":
        return PowerLaw(1.0 if case.density is None else case.density / WATER_DENSITY, 0.0)
    if case.settings.physics.density == "gardner":
        factor, power = _GARDNER
        return PowerLaw(np.where(case.water, 1, WATER_DENSITY / factor), -power * ~case.water)
    return PowerLaw(1.0 if case.density is None else WATER_DENSITY / case.density, 0.0)
