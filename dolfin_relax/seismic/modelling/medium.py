"""The coefficients of the wave equation as functions of the velocity, on the model's grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.case.case import Case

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

    def over_velocity(self) -> "PowerLaw":
        """The field divided by ``v``."""
        return PowerLaw(self.factor, self.power - 1)


def buoyancy(case: Case) -> PowerLaw:
    """The inverse of the relative density."""
    if case.settings.physics.density == "gardner":
        factor, power = _GARDNER
        return PowerLaw(np.where(case.water, 1, WATER_DENSITY / factor), -power * ~case.water)
    return PowerLaw(1.0 if case.density is None else WATER_DENSITY / case.density, 0.0)
