"""A metric at work on one problem: its ρ, and its Gram matrices as the coefficient changes."""

import numpy as np
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import collective
from dolfin_relax.pde.probes.spread import require_shared
from dolfin_relax.pde.problem import Problem
from dolfin_relax.relaxation.data import as_matrix, positive_part
from dolfin_relax.relaxation.gram import InnerProduct
from dolfin_relax.relaxation.gram_family import Grams
from dolfin_relax.relaxation.low_rank import leading_eigenvectors
from dolfin_relax.relaxation.metrics import (
    ConventionalMetric,
    FixedMetric,
    FocusedMetric,
    Metric,
    VariableMetric,
)
from dolfin_relax.relaxation.weighting import Truncation, Weighting
from dolfin_relax.relaxation.windows import gaussian_windows


class Relaxer:
    """Calibrates ``metric`` on the problem's current coefficient. Collective on all ranks.

    Attributes:
        rho: The absolute ``ρ``.
        inner_product: The ``R_j`` of a variable or focused metric, or ``None``.
    """

    def __init__(self, problem: Problem, metric: Metric, weights: NDArray[np.float64]) -> None:
        fields = self._fields = problem.fields
        self._weights, self._spread, self.rho = weights, problem.spread, np.inf
        self.inner_product: InnerProduct | None = None
        self._grams: Grams | None = None
        self._basis: NDArray | None = None
        self._truncation: Truncation | None = None
        self._products: dict[tuple[int, int], NDArray] = {}
        self._version: tuple[int, int] | None = None
        if isinstance(metric, ConventionalMetric):
            return

        is_shared = self._spread is None or self._spread.is_shared
        middle = 0 if is_shared else int((weights > 0).sum(axis=0).argmax())
        if isinstance(metric, FixedMetric):
            require_shared(self._spread, "a fixed Gram matrix")
            n = problem.shape[0]
            self._grams = Grams(positive_part(as_matrix(metric.gram, (n, n), "gram"))[None])
        elif isinstance(metric, VariableMetric):
            windows = None
            if isinstance(metric, FocusedMetric):
                centres, dofs = _centres(problem, metric), fields.dofs
                windows = gaussian_windows(dofs.positions(), centres, metric.width, dofs.comm)
                # The first of equally near sources by position, so that their order is immaterial.
                distance = np.linalg.norm(centres - centres.mean(axis=0), axis=1) / metric.width
                is_deaf = ~(weights.any(axis=0) | is_shared)
                middle = int(np.lexsort([*centres.T, distance.round(9), is_deaf])[0])
            R = self.inner_product = InnerProduct(problem, metric.inner_product, windows)
            if metric.tolerance:
                problem.update()
                R.update()
                self._basis = leading_eigenvectors(fields, R, metric.tolerance)
                self._Z = np.empty((self._basis.shape[1], fields.dofs.size), fields.dtype)
        else:
            raise TypeError(f"metric must be one of the metric classes; got {metric!r}")

        self.rho = metric.rho or metric.relative_rho or 0.0
        if self.rho == 0 or (metric.relative_rho is not None and self.rho < np.inf):
            problem.update()
            grams = self.grams()
            # The residual meets w G w, so the scale of the weights is part of G's.
            largest = grams.largest_eigenvalue(middle) * np.square(weights[weights > 0]).mean()
            if not largest > 0:
                raise InputError("the Gram matrix is zero: the inner product sees no adjoint state")
            self.rho *= float(largest)
            self._truncation = Truncation(grams, metric.cutoff)

    @property
    def is_variable(self) -> bool:
        """Whether the weighting depends on the coefficient."""
        return self.inner_product is not None and self.rho < np.inf

    @property
    def is_low_rank(self) -> bool:
        """Whether ``G`` is held to a basis of its leading eigenvectors."""
        return self._basis is not None

    def grams(self) -> Grams:
        """The Gram matrices, for a problem that is up to date."""
        fields, R = self._fields, self.inner_product
        if R is not None:
            with collective(fields.group_comm):
                R.update()
            if self._version != (version := (fields.version, R.operator.version)):
                if self._basis is None:
                    Z = fields.adjoint_states()
                else:
                    Z = fields.adjoint_states(self._basis, out=self._Z)
                self._grams, self._version = (
                    Grams(R.grams(Z), R.mixing, self._basis, self._spread),
                    version,
                )
        if self._grams is None:
            raise InputError("the conventional metric has no Gram matrix")
        return self._grams

    def weighting(self) -> Weighting:
        """The weighting, for a problem that is up to date."""
        grams = self.grams() if self.rho < np.inf else None
        comm = self._fields.dofs.comm
        return Weighting(self._weights, self.rho, grams, self._truncation, self._products, comm)

    def project(self, Y: NDArray) -> NDArray:
        """``Y`` within the basis of a low-rank ``G``."""
        return Y if self._basis is None else self._basis @ (self._basis.conj().T @ Y)

    def backproject(self, Y: NDArray) -> NDArray:
        """The block ``conj(W Y)``, within the basis of a low-rank ``G``."""
        if self._basis is None:
            return self._fields.backproject(Y)
        return self._fields.combine(self._Z, self._basis.conj().T @ Y)


def _centres(problem: Problem, metric: FocusedMetric) -> NDArray[np.float64]:
    centres = problem.sources.positions if metric.centres is None else metric.centres
    shape = len(problem.sources), problem.V.mesh.geometry.dim
    if centres is None:
        raise InputError("these sources have no positions: give the focused metric centres")
    centres = np.asarray(centres, float)
    if shape[1] == 1 and centres.ndim == 1:
        centres = centres[:, None]
    if centres.shape != shape or not np.isfinite(centres).all():
        raise InputError(f"centres must be finite, of shape {shape}; got shape {centres.shape}")
    return centres
