"""The minimisation of one stage on the model's grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dolfin_relax.optimize.minimize import minimize
from dolfin_relax.optimize.result import Result
from dolfin_relax.seismic.case.case import Case
from dolfin_relax.seismic.inversion.layering import Layered
from dolfin_relax.seismic.inversion.misfit import Misfit
from dolfin_relax.seismic.inversion.preconditioner import GridSmoother
from dolfin_relax.seismic.inversion.regularisers import Regularised
from dolfin_relax.seismic.inversion.stages import LineStage, scantness, wavelength
from dolfin_relax.seismic.inversion.trend import TrendScan, few_shots, scanned_case
from dolfin_relax.seismic.modelling.band import Band
from dolfin_relax.strategy.run import Descent
from dolfin_relax.strategy.stage import StageResult, less_noise, until_levelled_off

_DOUBTED = 0.45
"""After a trial that leaves less unexplained, the sweep leans less on layering."""
_PATIENCE = 25
"""Steps in which plenty of data still improve the model, however little the misfit falls."""
_AFTER_SEARCH = 21
"""The most steps across the band after a search, which has had most of the time already."""
_SUNK = 10.0
"""A model that has 1 % of its samples on the lower bound counts as leaving 0.1 more unexplained."""


class LineTask:
    """Prepares the stages of a case. Those that follow alike share their meshes. Collective.

    Use it in a ``with`` block, which frees the last factorisations.
    """

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case, self._comm = case, comm
        self._band: Band | None = None
        self._key: object = None

    def __call__(self, stage: LineStage, lineage: list[StageResult]) -> Descent:
        case, models = self._case, [self._case.model.values, *(done.model for done in lineage)]
        case = scanned_case(case) if stage.kind == "scan" else case
        # The meshes depend on the lineage alone, so that a resumed run has the same.
        first = len(lineage)
        while first and _needs(lineage[first - 1].stage) == _needs(stage):
            first -= 1
        key = _needs(stage), lineage[first - 1].number if first else 0
        if self._band is None or key != self._key:
            self._release()
            self._band = Band(case, stage.frequencies, models[first], self._comm, **stage.options)
            self._key = key
        if stage.kind == "scan":
            return TrendScan(case, self._band, models[-1])
        openings = [done for done in lineage if getattr(done.stage, "is_opening", False)]
        if openings and not stage.is_opening:
            doubt = max(min(1, openings[-1].unexplained / _DOUBTED) ** 2, scantness(case))
            stage = replace(stage, lateral=doubt * stage.lateral)
            if len(openings) > 1 and len(stage.frequencies) > 2:
                stage = replace(stage, iterations=min(stage.iterations, _AFTER_SEARCH))
        return _Minimisation(case, stage, self._band, models[-1])

    def _release(self) -> None:
        if self._band is not None:
            self._band.destroy()
        self._band = None

    def __enter__(self) -> "LineTask":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:  # Destroying is collective, and a failure may be this rank's alone.
            self._release()


def _needs(stage: Any) -> tuple:
    return stage.frequencies, stage.kind, *stage.options.values()


class _Minimisation(Descent):
    """An opening goes without the case's regularisers and optimiser."""

    def __init__(self, case: Case, stage: LineStage, band: Band, velocity: NDArray) -> None:
        self._case, self._stage, self._velocity = case, stage, velocity
        self._misfit, self.unknowns = Misfit(case, stage, velocity, band), band.unknowns

    def run(self, begun: Result | None, budget: int, callback: Callable[[Result], bool]) -> Result:
        case, stage, misfit = self._case, self._stage, self._misfit
        settings, factor = case.settings.inversion, 1.0
        if stage.velocity_power:
            widths = wavelength(case, stage.frequencies[0]) / 2 / np.array(case.model.spacing)
            smooth = ndimage.gaussian_filter(self._velocity, widths)
            factor = (smooth / smooth.mean()) ** stage.velocity_power

        function: Any = misfit if stage.is_opening else Regularised(case, misfit)
        layered = Layered(case, stage, function)

        def descend(stop: Callable[[Result], bool]) -> Result:
            return minimize(
                layered if stage.reversals or stage.lateral else function,
                begun or self._velocity,
                method="lbfgs" if stage.is_opening else settings.optimizer,
                bounds=case.bounds,
                fixed=case.fixed,
                preconditioner=GridSmoother(
                    case, stage.smoothing, stage.depth_power, factor, stage.margin
                ),
                max_iterations=stage.iterations,
                max_evaluations=budget,
                callback=stop,
            )

        if stage.is_opening or settings.stages:  # The user's own run as long as the user says.
            return descend(callback)
        scant = scantness(case)  # Of scant data, even the right model takes up some of the noise.
        noise = misfit.noise * (stage.metric == "conventional") * (1 - scant / 2)
        patience = _PATIENCE * (1 - scant)
        return until_levelled_off(descend, callback, lambda x: noise * layered.factor(x), patience)

    def residuals(self, model: NDArray) -> tuple[float, float]:
        residual = self._misfit.residual(model)
        unexplained = [less_noise(residual, self._misfit.noise)]
        if self._stage.witness:
            case, stage = (
                few_shots(self._case),
                replace(self._stage, frequencies=(self._stage.witness,)),
            )
            with Band(
                case, stage.frequencies, model, self._misfit.band.comm, draft=True, once=True
            ) as band:
                other = Misfit(case, stage, model, band)
                unexplained.append(less_noise(other.residual(model), other.noise))
        return residual, float(np.mean(unexplained)) + _SUNK * self._case.sunk(model)
