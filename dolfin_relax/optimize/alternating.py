"""The step of the coefficient between two updates of the multipliers, and their alternation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.optimize.function import Space, Vector
from dolfin_relax.optimize.result import Result
from dolfin_relax.optimize.total_variation import Graph, denoise, difference_matrix
from dolfin_relax.parallel import single_threaded
from dolfin_relax.pde.neighbours import Neighbours
from dolfin_relax.pde.parameters import Parameters
from dolfin_relax.relaxation.multipliers import Multipliers

_LEAST_CURVATURE = 1e-4
"""As a share of the largest. It keeps the step finite where no state reaches."""


class Samples(Protocol):
    """The values of a model, on a grid or on finite elements."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks over which a model is distributed."""

    @property
    def graph(self) -> Graph:
        """The neighbouring samples, numbered as by ``ravel``."""

    lower: Vector
    upper: Vector
    fixed: NDArray[np.bool_]
    volumes: Vector
    """The size of the region that each sample stands for."""
    power: float
    """The PDE is affine in this power of the model."""


class ElementSamples:
    """The :class:`Samples` of finite-element coefficients, from their current values on."""

    power = 1.0

    def __init__(self, parameters: Parameters, bounds: tuple[Any, Any], fixed: Any) -> None:
        self.comm, self.start = parameters.comm, parameters.get()
        self.lower, self.upper, self.fixed = Space(parameters, self.start).box(bounds, fixed)
        near = Neighbours(parameters)
        self.volumes, self.positions = near.volumes, near.positions
        keep = ~near.spread(self.fixed).astype(bool)[near.ends].any(axis=0)
        D = difference_matrix(near.ends[:, keep], near.size)
        edges = D, near.lengths[keep], near.areas[keep]
        self.graph = Graph(*edges, near.spread, near.collect, parameters.slices)


def proximal_step(
    samples: Samples,
    x: Vector,
    derivative: Vector,
    curvature: Vector,
    variation: float,
    least_curvature: float = _LEAST_CURVATURE,
) -> Vector:
    """``m⁺ = argmin g·(m⁺ − m) + ½ Σ h (m⁺ − m)² + μ TV(m⁺)`` within the bounds. Collective.

    Here ``m`` is the power of ``x`` in which the PDE is affine. The ``derivative`` and the diagonal
    ``curvature`` refer to ``x``, and so does the result. Each field has a ``μ`` of its own: the
    length ``variation``, times the typical sizes of ``m`` and of ``h`` in a unit of volume.
    """
    graph, power, comm = samples.graph, samples.power, samples.comm
    volumes, free = samples.volumes.ravel(), ~samples.fixed.ravel()
    m, slope = x.ravel() ** power, power * x.ravel() ** (power - 1)
    g, h = derivative.ravel() / slope, abs(curvature.ravel()) / slope**2 / volumes
    μ = np.zeros(x.size)
    for field in graph.fields:
        largest = comm.allreduce(h[field].max(initial=0), MPI.MAX)
        h[field] += least_curvature * largest or 1.0
        sizes = [_typical(comm, values[field], (volumes * free)[field]) for values in (h, m)]
        μ[field] = variation * sizes[0] * sizes[1]
    h *= volumes
    ends = [np.where(samples.fixed, x, end) ** power for end in (samples.lower, samples.upper)]
    bounds = np.minimum(*ends).ravel(), np.maximum(*ends).ravel()
    m = denoise(graph, m - g / h, h, abs(graph.D) @ graph.spread(μ) / 2, bounds)
    moved = np.clip(m.reshape(x.shape) ** (1 / power), samples.lower, samples.upper)
    return np.where(samples.fixed, x, moved)


def _typical(comm: MPI.Comm, values: Vector, volumes: Vector) -> float:
    """The geometric mean of the sizes that are not zero."""
    volumes, logarithms = volumes[values != 0], np.log(abs(values[values != 0]))
    total, volume = comm.allreduce(np.array([volumes @ logarithms, volumes.sum()]))
    return float(np.exp(total / volume)) if volume else 0.0


def augmented_lagrangian(
    multipliers: Multipliers | Sequence[Multipliers],
    *,
    bounds: tuple[Any, Any] = (None, None),
    fixed: Any = False,
    iterations: int = 30,
    total_variation: float = 0.003,
    length: float | None = None,
    callback: Callable[[Result], bool | None] | None = None,
) -> Result:
    """Alternate between the relaxed states and the coefficient, with no line search. Collective.

    An iteration costs one evaluation of the variable metric, and takes a :func:`proximal_step`
    that keeps edges and bounds. The misfit need not fall in each. The coefficient is left at the
    result, and another call with the same ``multipliers`` continues the path.

    Args:
        multipliers: One, or several that share their coefficient, such as one for each frequency.
            Their misfits are added, each with its own ``weights``.
        bounds: As in :func:`minimize`.
        fixed: Likewise.
        iterations: How many to take.
        total_variation: Its weight, relative to the typical curvature and coefficient.
        length: The size of the features that the data resolve, such as a wavelength. It multiplies
            ``total_variation``, and is by default a tenth of the extent of the mesh.
        callback: Sees the result after each iteration. If it returns true on any rank, the run
            stops.

    Returns:
        The last iterate. Its ``values`` are the conventional misfits at the start and after each
        iteration, and its ``derivative`` is that of the next step's quadratic.
    """
    terms = list(multipliers) if isinstance(multipliers, Sequence) else [multipliers]
    if not terms or not all(isinstance(term, Multipliers) for term in terms):
        raise InputError("give Multipliers, or a list of them")
    if len({tuple(map(id, term.unknowns)) for term in terms}) > 1:
        raise InputError("the multipliers must share their coefficient")
    if iterations < 0 or not 0 <= total_variation < np.inf:
        raise InputError("iterations and total_variation must be finite and not negative")
    if length is not None and not 0 < length < np.inf:
        raise InputError(f"length must be positive and finite; got {length}")
    first = terms[0]
    samples = ElementSamples(first.problem.parameters, bounds, fixed)
    variation = total_variation * (length or _extent(first.problem.V.mesh) / 10)

    def relax(earlier: tuple[float, ...]) -> Result:
        found = [term.relax() for term in terms]
        derivative = np.sum([t.rho * g for t, (_, g) in zip(terms, found, strict=True)], axis=0)
        values = (*earlier, sum(value for value, _ in found))
        return Result(first.x, derivative, values, len(values))

    with single_threaded():
        result = relax(())
        for _ in range(iterations):
            h = np.sum([term.rho * term.curvature() for term in terms], axis=0)
            first.x = proximal_step(samples, result.x, result.derivative, h, variation)
            for term in terms:
                term.advance()
            result = relax(result.values)
            if callback is not None:
                stop = first.comm.allreduce(bool(callback(result)), MPI.LOR)
                if first.group_comm.allreduce(stop, MPI.LOR):
                    return replace(result, reason="callback")
    return replace(result, reason="iterations")


def _extent(mesh: Any) -> float:
    """The longest side of the box around the mesh."""
    x = mesh.geometry.x
    corners = mesh.comm.allgather([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
    return float(np.max(corners, axis=0).sum(axis=0).max())
