"""How well a model explains the data."""

import logging
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.case.settings import StageSettings
from dolfin_relax.seismic.inversion.misfit import Misfit, Term
from dolfin_relax.seismic.inversion.stages import complete, wavelength

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataFit:
    """Arrays of shape ``(num_frequencies, num_receivers, num_sources)``, zero where muted.

    Where sources are estimated, shots are levelled and predictions carry their strengths.
    """

    observed: NDArray[np.complex128]
    predicted: NDArray[np.complex128]
    weights: NDArray[np.float64]

    @property
    def residuals(self) -> NDArray[np.float64]:
        """The weighted ``‖E‖ / ‖D‖`` at each frequency."""
        E, D = self.weights * (self.observed - self.predicted), self.weights * self.observed
        return np.linalg.norm(E, axis=(1, 2)) / np.linalg.norm(D, axis=(1, 2))

    @property
    def residual(self) -> float:
        """Their root mean square."""
        return float(np.sqrt(np.mean(self.residuals**2)))


def fit_data(case: Case, velocity: NDArray, comm: MPI.Comm) -> DataFit:
    """Predict the data at each of the case's frequencies. Collective; whole on every rank."""

    def predict(term: Term) -> tuple[NDArray, NDArray, NDArray]:
        return term.data, term.data - term.objective.residual(), term.weights

    rows = []
    for frequency in case.survey.frequencies:
        stage = complete(case, StageSettings(frequencies=(frequency,), metric="conventional"))
        with Misfit(case, stage, velocity, comm) as misfit:
            rows += misfit.collect(velocity, predict)
    return DataFit(*map(np.array, zip(*rows, strict=True)))


def warn_of_conventions(case: Case, fit: DataFit) -> None:
    """Look for the wrong sign of time, or the wrong source, in the start's fit.

    Within two wavelengths of a source any reasonable start predicts the direct wave, up to the
    source's strength.
    """
    reach = 2 * wavelength(case, case.survey.frequencies[0])
    near = (fit.weights[0] > 0) & (case.survey.offsets < reach)
    d, p = fit.observed[0] * near, fit.predicted[0] * near
    if not (d.any() and p.any()):
        return

    def unexplained(d: NDArray) -> float:
        """The relative residual with the best strength for each source."""
        power = np.maximum(np.square(abs(p)).sum(axis=0), np.finfo(float).tiny)
        strengths = (p.conj() * d).sum(axis=0) / power
        return float(np.linalg.norm(d - strengths * p) / np.linalg.norm(d))

    if unexplained(d.conj()) < min(0.5 * unexplained(d), unexplained(d) - 0.2):
        logger.warning(
            "the conjugate of the data fits the start far better (residual %.2f, not %.2f, near "
            "the sources). If they have the time factor exp(+iωt), set data.conjugate = %s",
            *(unexplained(d.conj()), unexplained(d), str(not case.settings.data.conjugate).lower()),
        )
    elif np.linalg.norm(d - p) / np.linalg.norm(d) > 0.5 + unexplained(d):
        logger.warning(
            "the data near the sources fit the start only if the sources are rescaled. If their "
            "strengths are not 1, set data.estimate_source = true"
        )
