"""The Helmholtz problem of a case at one frequency, as a function of velocity on the grid."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfin_relax.equations.helmholtz import helmholtz
from dolfin_relax.equations.shear import shear_waves
from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.survey import Survey
from dolfin_relax.pde.forms import require_complex_build
from dolfin_relax.pde.probes.probes import Probes, gaussians
from dolfin_relax.pde.probes.spread import Spread
from dolfin_relax.pde.problem import Problem
from dolfin_relax.relaxation.combined import CombinedProblem
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.modelling.cell_sizes import cell_edges, node_spacing
from dolfin_relax.seismic.modelling.discretisation import Discretisation
from dolfin_relax.seismic.modelling.medium import PowerLaw, density_factor, loss, powers_of_velocity
from dolfin_relax.seismic.modelling.rectangle import Rectangle
from dolfin_relax.seismic.modelling.user_mesh import UserMesh

_WORTH_SHORTCUTS = 150_000
"""With fewer unknowns times sources, drafts and combining save next to nothing."""
_WORTH_SINGLE = 5000
_STATION_TOLERANCE = 1e-3
"""For the receivers of an inversion: far below the error of its mesh."""


class Waves:
    """A mesh sized for ``velocity`` at ``frequency``, and the problem on it.

    Creation is collective on both communicators, which are those of :func:`split_ranks`.

    Args:
        finer: For making data, in double precision.
        hold_density: Let Gardner's density change only by :meth:`set_density`. Then just the
            diagonal of the matrix varies, and an evaluation takes less than half the time.
        memory: As in :class:`Problem`.

    Attributes:
        problem: Its coefficients are ``b/v²``, ``b/v`` for the boundary, and the buoyancy ``b``
            if that follows the velocity. For shear waves they are ``ϱv²``, and ``ϱv`` for a
            first-order boundary.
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
        hold_density: bool = False,
        memory: float | None = None,
    ) -> None:
        require_complex_build("the Helmholtz equation")
        survey, physics, omega = case.survey, case.settings.physics, 2 * np.pi * frequency
        self.frequency = frequency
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
        self._physics, self._loss = physics, None
        if case.quality is not None:
            self._loss = medium["loss"] = elements.function(loss(physics, case.quality), "loss")
            self._ones = elements.to_elements(np.ones(velocity.shape))

        self._density_factor, self._powers = density_factor(case), powers_of_velocity(physics)
        self._fields = {
            name: fem.Function(elements.coefficients, name=name) for name in self._powers
        }
        medium |= self._fields
        self._follows = physics.density == "gardner" and not (hold_density or finer)
        self._unknowns = [
            field for name, field in self._fields.items() if self._powers[name] or self._follows
        ]
        self.set_density(velocity)
        form = shear_waves if physics.waves == "sh" else helmholtz
        a = form(V, fem.Constant(V.mesh, complex(omega)), elements.dx, elements.ds, **medium)
        self.inner_product = ufl.inner(*a.arguments()[::-1]) * elements.dx

        sources = gaussians(V, elements.place(survey.sources), survey.source_width)
        receivers = (
            sources if survey.is_reciprocal else _receivers(elements, survey, group_comm, finer)
        )
        bcs = []
        if physics.free_surface and physics.waves == "acoustic":
            bcs.append(fem.dirichletbc(np.complex128(0), elements.surface, V))
        double = finer or is_double(case, V.dofmap.index_map.size_global)
        self.problem = Problem(
            a,
            self._unknowns,
            sources=sources,
            receivers=receivers,
            bcs=bcs,
            group_comm=group_comm,
            memory=memory,
            precision="double" if double else "single",
        )

    def combine(self, region: NDArray, tolerance: float, most: float) -> None:
        """Combine the receivers that see a ``region`` of the grid alike, if at ``most`` remain."""
        f, (v, u) = self.elements.function(region, "region"), self.problem.a.arguments()
        seen = ufl.inner(f * u, f * v) * self.elements.dx
        combined = CombinedProblem(self.problem, seen, tolerance=tolerance)
        self.problem = combined if combined.rank <= most else self.problem

    def set_density(self, velocity: NDArray) -> None:
        """Give the problem a velocity and, even if it is held, the density for that. Local."""
        factor = self._density_factor
        if not self._follows:
            factor = PowerLaw(factor(velocity), 0.0)
        self._laws = [factor.times_velocity(self._powers[field.name]) for field in self._unknowns]
        for name, field in self._fields.items():
            if not self._powers[name]:
                field.x.array[:] = self.elements.to_elements(factor(velocity))
        self.set_velocity(velocity)

    def set_quality(self, quality: float) -> None:
        """Give the problem one quality factor ``Q`` everywhere. Local."""
        if self._loss is None:
            raise InputError("the quality factor can change only in a case with physics.quality")
        if not quality > 0:
            raise InputError(f"the quality factor must be positive; got {quality}")
        self._loss.x.array[:] = loss(self._physics, np.array(quality)) * self._ones

    def set_velocity(self, velocity: NDArray) -> None:
        """Give the problem a velocity in m/s, on the model's grid. Local."""
        for unknown, law in zip(self._unknowns, self._laws, strict=True):
            unknown.x.array[:] = self.elements.to_elements(law(velocity))

    def coefficient_change(self, direction: NDArray, velocity: NDArray) -> NDArray:
        """How this rank's coefficients follow the velocity along a direction. Local."""
        owned = self.problem.parameters.size // len(self._laws)
        changes = (law.slope(velocity) * direction for law in self._laws)
        return np.concatenate([self.elements.to_elements(change)[:owned] for change in changes])

    def velocity_derivative(self, derivative: NDArray, velocity: NDArray) -> NDArray:
        """This rank's share of the derivative on the grid, by the chain rule. Local."""
        parts = zip(self._laws, np.split(derivative, len(self._laws)), strict=True)
        return np.sum([law.slope(velocity) * self.elements.to_grid(d) for law, d in parts], axis=0)


def is_exact(case: Case, unknowns: int) -> bool:
    """Whether a problem goes without a draft's mesh and combined receivers."""
    return case.settings.inversion.exact or unknowns * len(case.survey.sources) < _WORTH_SHORTCUTS


def is_double(case: Case, unknowns: int) -> bool:
    """Whether it also goes without single precision."""
    return case.settings.inversion.exact or (is_exact(case, unknowns) and unknowns < _WORTH_SINGLE)


def has_own_receivers(survey: Survey) -> bool:
    """Whether to model each source's receivers by themselves, also if a file lists them as one."""
    return not survey.shares_receivers or (
        float(survey.mask.mean()) < 1 / 8 and not survey.is_reciprocal
    )


def _receivers(
    elements: Discretisation, survey: Survey, group_comm: MPI.Comm, exact: bool
) -> Probes | Spread:
    if not has_own_receivers(survey):
        return gaussians(elements.V, elements.place(survey.receivers), survey.receiver_width)
    positions = elements.place(survey.positions.swapaxes(0, 1)[survey.mask.T])
    traces = gaussians(elements.V, positions, survey.receiver_width)
    return Spread(traces, survey.mask, group_comm, 1e-13 if exact else _STATION_TOLERANCE)
