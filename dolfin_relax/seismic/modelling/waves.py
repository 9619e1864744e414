"""The Helmholtz problem of a case at one frequency, as a function of velocity on the grid."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfin_relax.equations.helmholtz import helmholtz
from dolfin_relax.pde.forms import require_complex_build
from dolfin_relax.pde.probes import gaussians
from dolfin_relax.pde.problem import Problem
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.modelling.cell_sizes import cell_edges, node_spacing
from dolfin_relax.seismic.modelling.discretisation import Discretisation
from dolfin_relax.seismic.modelling.rectangle import Rectangle
from dolfin_relax.seismic.modelling.user_mesh import UserMesh

WATER_DENSITY = 1000.0
"""Density is relative to this, in kg/m³, so that in water it changes nothing."""


class Waves:
    """A mesh sized for ``velocity`` at ``frequency``, and the problem on it.

    A ``finer`` one is for making data. Creation is collective on both communicators, which are
    those of :func:`split_ranks`.

    Attributes:
        problem: Its coefficients are the squared slowness, and the slowness for the boundary.
        inner_product: That of L².
    """

    def __init__(
        self,
        case: Case,
        velocity: NDArray,
        frequency: float,
        mesh_comm: MPI.Comm,
        group_comm: MPI.Comm,
        finer: bool = False,
    ) -> None:
        require_complex_build("the Helmholtz equation")
        survey, physics, omega = case.survey, case.settings.physics, 2 * np.pi * frequency
        medium: dict[str, Any] = {}
        self.elements: Discretisation
        if case.settings.mesh.file:
            self.elements = UserMesh(
                case, node_spacing(case, velocity, frequency), finer, mesh_comm
            )
        else:
            self.elements = Rectangle(case, cell_edges(case, velocity, frequency, finer), mesh_comm)
            if physics.boundary == "pml":
                medium["stretch"] = self.elements.stretch(omega, velocity)
        elements, V = self.elements, self.elements.V
        if case.quality is not None:
            medium["loss"] = elements.function(1 + 0.5j / case.quality, "loss")
        if case.density is not None:
            medium["buoyancy"] = elements.function(WATER_DENSITY / case.density, "buoyancy")
        self._unknowns = [
            elements.function(velocity**-2.0, "squared_slowness"),
            elements.function(1 / velocity, "slowness"),
        ]
        m, s = self._unknowns
        a = helmholtz(
            V, fem.Constant(V.mesh, complex(omega)), m, s, elements.dx, elements.ds, **medium
        )
        self.inner_product = ufl.inner(*a.arguments()[::-1]) * elements.dx

        sources = receivers = gaussians(V, survey.sources, survey.source_width)
        if not survey.is_reciprocal:
            receivers = gaussians(V, survey.receivers, survey.receiver_width)
        bcs = (
            [fem.dirichletbc(np.complex128(0), elements.surface, V)] if physics.free_surface else []
        )
        self.problem = Problem(
            a, self._unknowns, sources=sources, receivers=receivers, bcs=bcs, group_comm=group_comm
        )

    def set_velocity(self, velocity: NDArray) -> None:
        """Give the problem a velocity in m/s, on the model's grid. Local."""
        slowness = 1 / velocity
        for unknown, values in zip(self._unknowns, (slowness**2, slowness), strict=True):
            unknown.x.array[:] = self.elements.to_elements(values)

    def coefficient_change(self, direction: NDArray, velocity: NDArray) -> NDArray:
        """How this rank's coefficients follow the velocity along a direction. Local."""
        by_s, owned = -direction / velocity**2, self.problem.parameters.size // 2
        changes = 2 * by_s / velocity, by_s
        return np.concatenate([self.elements.to_elements(c)[:owned] for c in changes])

    def velocity_derivative(self, derivative: NDArray, velocity: NDArray) -> NDArray:
        """This rank's share of the derivative on the grid, by the chain rule. Local."""
        by_m, by_s = map(self.elements.to_grid, np.split(derivative, 2))
        return -(2 * by_m / velocity + by_s) / velocity**2
