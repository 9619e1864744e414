"""The objective of one stage, as a function of the velocity on the model's grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import collective
from dolfin_relax.relaxation.data_driven import absorbing_gram
from dolfin_relax.relaxation.metrics import (
    ConventionalMetric,
    FixedMetric,
    FocusedMetric,
    Metric,
    VariableMetric,
)
from dolfin_relax.relaxation.objective import Objective
from dolfin_relax.seismic.case.case import Case, frequency_index
from dolfin_relax.seismic.data.traces import select_traces
from dolfin_relax.seismic.inversion.stages import Stage
from dolfin_relax.seismic.modelling.resources import Job, choose_layout
from dolfin_relax.seismic.modelling.waves import Waves

T = TypeVar("T")


@dataclass(frozen=True)
class Term:
    """One frequency of a stage. ``energy`` is the weighted ``‖D‖²``."""

    frequency: float
    waves: Waves
    objective: Objective
    data: NDArray[np.complex128]
    weights: NDArray[np.float64]
    energy: float


class Misfit:
    """The mean over a stage's frequencies of ``2 J / ‖D‖²``, with its derivative.

    For the conventional metric that is the square of the relative residual. Meshes and ``ρ`` are
    set for ``velocity``. Everything is collective on ``comm``, and grids are whole on every rank.
    Use it in a ``with`` block, which frees the factorisations.
    """

    def __init__(self, case: Case, stage: Stage, velocity: NDArray, comm: MPI.Comm) -> None:
        self._comm, self._count = comm, len(stage.frequencies)
        job = Job.of(case, velocity, stage.frequencies, stage.metric)
        layout = self.layout = choose_layout(case, job, comm)
        self.terms: list[Term] = []
        with collective(comm):
            for frequency in stage.frequencies[layout.team :: layout.teams]:
                waves = Waves(case, velocity, frequency, layout.mesh_comm, layout.group_comm)
                data, weights = select_traces(case, frequency, waves.elements.node_spacing)
                objective = Objective(
                    waves.problem,
                    data,
                    _metric(case, stage, frequency, waves),
                    weights=weights,
                    estimate_strengths=case.settings.data.estimate_source,
                )
                energy = float(np.linalg.norm(weights * data) ** 2)
                self.terms.append(Term(frequency, waves, objective, data, weights, energy))

    def __call__(self, velocity: NDArray) -> tuple[float, NDArray[np.float64]]:
        return self._mean(velocity, lambda term: term.objective())

    def gauss_newton(self, velocity: NDArray, direction: NDArray) -> NDArray[np.float64]:
        """The Gauss-Newton Hessian at ``velocity`` times ``direction``."""

        def product(term: Term) -> tuple[float, NDArray]:
            change = term.waves.coefficient_change(direction, velocity)
            return 0.0, term.objective.gauss_newton(None, change)

        return self._mean(velocity, product)[1]

    def residual(self, velocity: NDArray) -> float:
        """The root mean square over frequencies of the weighted ``‖E‖ / ‖D‖``, in any metric."""

        def square(term: Term) -> float:
            return (
                float(np.linalg.norm(term.weights * term.objective.residual()) ** 2) / term.energy
            )

        return float(np.sqrt(np.mean(self.collect(velocity, square))))

    def _mean(
        self, velocity: NDArray, measure: Callable[[Term], tuple[float, NDArray]]
    ) -> tuple[float, NDArray[np.float64]]:
        """Of a value and a derivative in each term's coefficients, brought to the grid."""
        total = np.zeros(velocity.size + 1)
        with collective(self._comm):
            for term in self.terms:
                term.waves.set_velocity(velocity)
                value, derivative = measure(term)
                if self.layout.group_comm.rank == 0:  # The other groups hold copies.
                    scale = 2 / (term.energy * self._count)
                    total[0] += scale * value * (self.layout.mesh_comm.rank == 0)
                    total[1:] += (
                        scale * term.waves.velocity_derivative(derivative, velocity).ravel()
                    )
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return float(total[0]), total[1:].reshape(velocity.shape)

    def collect(self, velocity: NDArray, measure: Callable[[Term], T]) -> list[T]:
        """``measure`` of each frequency at ``velocity``, in ascending order, on every rank."""
        found = {}
        with collective(self._comm):
            for term in self.terms:
                term.waves.set_velocity(velocity)
                found[term.frequency] = measure(term)
        leads = self.layout.mesh_comm.rank == self.layout.group_comm.rank == 0
        for others in self._comm.allgather(found if leads else {}):
            found |= others
        return [found[frequency] for frequency in sorted(found)]

    def __enter__(self) -> "Misfit":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:  # Destroying is collective, and a failure may be this rank's alone.
            for term in self.terms:
                term.waves.problem.destroy()
        self.terms.clear()


def data_driven_gram(case: Case, frequency: float) -> NDArray:
    """``Im(D)/ω``, the Gram matrix of the energy that the boundary and the medium absorb."""
    survey = case.survey
    if case.grams is not None:
        return case.grams[frequency_index(survey, frequency)]
    if not survey.is_reciprocal:
        raise InputError("the data-driven metric needs sources that are also the receivers")
    if case.settings.data.estimate_source:
        raise InputError(
            "the data-driven metric needs known sources, but data.estimate_source is set"
        )
    data = survey.data[frequency_index(survey, frequency)]
    return absorbing_gram(data, 2 * np.pi * frequency, mask=survey.mask)


def _metric(case: Case, stage: Stage, frequency: float, waves: Waves) -> Metric:
    rho, tolerance = stage.relative_rho, case.settings.inversion.gram_tolerance
    if stage.metric == "data-driven":
        return FixedMetric(data_driven_gram(case, frequency), relative_rho=rho)
    if stage.metric == "variable":
        return VariableMetric(waves.inner_product, relative_rho=rho, tolerance=tolerance)
    if stage.metric == "focused":
        width = stage.focus_width
        return FocusedMetric(
            waves.inner_product, width=width, relative_rho=rho, tolerance=tolerance
        )
    return ConventionalMetric()
