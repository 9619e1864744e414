"""What a stage leaves behind."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.seismic.inversion.stages import Stage


@dataclass(frozen=True)
class StageResult:
    """What one stage did.

    Attributes:
        number: Its place in the run, from 1.
        after: The number of the stage whose model it started from; 0 for the case's start.
        velocity: The model that it ended with.
        values: Its misfit at the start and after each iteration.
        residual: The relative residual of that model, on the stage's own traces and mesh.
        reason: Why it stopped, as in :class:`Result`.
        unknowns: Of its largest mesh.
    """

    number: int
    after: int
    stage: Stage
    velocity: NDArray[np.float64]
    values: tuple[float, ...]
    residual: float
    evaluations: int
    reason: str
    unknowns: int
    seconds: float
