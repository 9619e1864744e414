"""The objective of one stage, as a function of the velocity on the model's grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.parallel import collective
from dolfin_relax.relaxation.objective import Objective
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.data.traces import Traces
from dolfin_relax.seismic.data.wavelet import fit_wavelet, source_moments
from dolfin_relax.seismic.inversion.metrics import stage_metric
from dolfin_relax.seismic.inversion.stages import wavelength
from dolfin_relax.seismic.modelling.band import Band
from dolfin_relax.seismic.modelling.waves import Waves
from dolfin_relax.strategy.offsets import offset_levels
from dolfin_relax.strategy.stage import Stage

T = TypeVar("T")


@dataclass(frozen=True)
class Term:
    """One frequency of a stage.

    Attributes:
        weights: Those of the traces, times those for their noise.
        strengths: Of each source, if they are held; the objective's data are divided by them.
        scale: The factor of the objective in the misfit.
    """

    waves: Waves
    objective: Objective
    traces: Traces
    weights: NDArray[np.float64]
    strengths: NDArray
    scale: float

    def predicted(self) -> NDArray[np.complex128]:
        """At the current velocity, to compare with ``traces.data``. Collective."""
        return self.traces.data - self.strengths * self.objective.residual()


class Misfit:
    """The mean over a stage's frequencies of ``2 J / ‖D‖²``, with its derivative.

    For the conventional metric that is the square of the relative residual. Noisy frequencies count
    less in the mean. ``ρ``, a held density and one wavelet for the line are set for ``velocity``.
    Everything is collective on the band's ranks, and grids are whole on every rank.

    Attributes:
        noise: What the noise alone would leave of the conventional misfit, as far as it is known.
    """

    def __init__(self, case: Case, stage: Stage, velocity: NDArray, band: Band) -> None:
        self.band, self.terms = band, dict[float, Term]()
        band.collect(lambda waves: waves.set_density(velocity))
        traces = {f: case.traces(f, waves.elements.node_spacing) for f, waves in band.waves.items()}
        strengths = dict.fromkeys(traces, np.ones(len(case.survey.sources)))
        if case.settings.data.estimate_source == "wavelet":
            strengths = _line_wavelet(case, band, traces)
        total = sum(case.trust(frequency)[0] for frequency in stage.frequencies)
        with collective(band.comm):
            for f, waves in band.waves.items():
                (trust, for_noise), data = case.trust(f), traces[f].data
                weights = traces[f].weights * for_noise
                if stage.levelled:
                    length = wavelength(case, case.survey.frequencies[0])
                    sizes = offset_levels(data, case.survey.offsets, weights > 0, length)
                    weights = weights * sizes.min() / sizes
                objective = Objective(
                    waves.problem,
                    data / strengths[f],
                    stage_metric(case, stage, waves),
                    weights=weights * abs(strengths[f]),
                    estimate_strengths=case.settings.data.estimate_source is True,
                )
                scale = 2 * trust / total / float(np.linalg.norm(weights * data) ** 2)
                self.terms[f] = Term(waves, objective, traces[f], weights, strengths[f], scale)
        self.noise = sum(band.collect(lambda waves: self._noise(case, waves.frequency)))

    def _noise(self, case: Case, frequency: float) -> float:
        term, power = self.terms[frequency], case.noise(frequency)
        return term.scale / 2 * power * float(np.sum((term.weights / term.traces.levels) ** 2))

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
            E = term.weights * (term.traces.data - term.predicted())
            return term.scale / 2 * float(np.linalg.norm(E) ** 2)

        return float(np.sqrt(sum(self.collect(velocity, square))))

    def collect(self, velocity: NDArray, measure: Callable[[Term], T]) -> list[T]:
        """``measure`` of each frequency at ``velocity``, in ascending order, on every rank."""

        def at_velocity(waves: Waves) -> T:
            waves.set_velocity(velocity)
            return measure(self.terms[waves.frequency])

        return self.band.collect(at_velocity)

    def _mean(
        self, velocity: NDArray, measure: Callable[[Term], tuple[float, NDArray]]
    ) -> tuple[float, NDArray[np.float64]]:
        """Of a value and a derivative in each term's coefficients, brought to the grid."""
        total, layout = np.zeros(velocity.size + 1), self.band.layout
        with collective(self.band.comm):
            for term in self.terms.values():
                term.waves.set_velocity(velocity)
                value, derivative = measure(term)
                if layout.group_comm.rank == 0:  # The other groups hold copies.
                    total[0] += term.scale * value * (layout.mesh_comm.rank == 0)
                    on_grid = term.waves.velocity_derivative(term.scale * derivative, velocity)
                    total[1:] += on_grid.ravel()
        self.band.comm.Allreduce(MPI.IN_PLACE, total)
        return float(total[0]), total[1:].reshape(velocity.shape)


def _line_wavelet(case: Case, band: Band, traces: dict[float, Traces]) -> dict[float, NDArray]:
    """The strengths for the levelled data of each frequency, from the band's current velocity."""

    def moments(waves: Waves) -> tuple[NDArray, NDArray]:
        found = traces[waves.frequency]
        weights = found.weights * case.trust(waves.frequency)[1]
        observed, predicted = found.data * found.levels, waves.problem.simulate()
        return source_moments(observed, predicted, weights, case.survey.offsets)

    wavelet, levels = fit_wavelet(*map(np.array, zip(*band.collect(moments), strict=True)))
    by_frequency = dict(zip(band.frequencies, wavelet, strict=True))
    return {f: by_frequency[f] * levels / found.levels for f, found in traces.items()}
