"""The dense algebra of a metric: from a source's residual ``e`` to its multiplier ``y = S e``."""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from dolfin_relax.errors import SolverError
from dolfin_relax.pde.spread import Readout

logger = logging.getLogger(__name__)

Map: TypeAlias = Callable[[NDArray], NDArray]

_MOST_KEPT = 2**26
"""Bytes for the products that a weighting keeps."""


@dataclass(frozen=True, eq=False)
class Grams:
    """The Gram matrix of each source, ``G_j = C_j B (Σ_k mixing[j, k] parts[k]) Bᴴ C_jᴴ``.

    Without ``mixing`` all sources share ``parts[0]``. Without a ``basis``, ``B`` is the identity;
    without a ``spread``, so is ``C_j``.
    """

    parts: NDArray
    mixing: NDArray[np.float64] | None = None
    basis: NDArray | None = None
    spread: Readout | None = None

    @property
    def is_shared(self) -> bool:
        """Whether every source has the same."""
        return self.mixing is None and (self.spread is None or self.spread.is_shared)

    def factors(self, source: int, rows: NDArray | slice) -> tuple[NDArray | None, NDArray]:
        """A tall ``F`` and a ``core`` such that ``F core Fᴴ`` is ``G_j`` on some rows and columns.

        Where no ``F`` would save work, it is ``None`` and the core is that matrix itself.
        """
        C = None if self.spread is None else self.spread.matrix(source)[rows]
        if self.basis is not None:
            F, core = self.basis[rows] if C is None else C @ self.basis, self._core(source)
        elif C is None:
            return None, self._core(source)[rows][:, rows]
        elif isinstance(C, np.ndarray):
            F, core = C, self._core(source)
        else:
            stations = np.unique(C.indices)
            F, core = C[:, stations], self._core(source, stations)
        if F.shape[1] > F.shape[0] / (1 if isinstance(F, np.ndarray) else 2):
            return None, F @ (F @ core).conj().T
        return F if isinstance(F, np.ndarray) else F.toarray(), core

    def full(self, source: int) -> NDArray:
        """``G_j``."""
        F, core = self.factors(source, slice(None))
        return core if F is None else F @ core @ F.conj().T

    def largest_eigenvalue(self, source: int) -> float:
        """That of ``G_j``."""
        G = self._core(source) if self.spread is None else self.full(source)  # B is orthonormal.
        return float(linalg.eigvalsh(G)[-1])

    def _core(self, source: int, stations: NDArray | None = None) -> NDArray:
        """The mixture of the parts, on all rows and columns or on those of some ``stations``."""
        used = [0] if self.mixing is None else np.flatnonzero(self.mixing[source])
        span = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        parts = self.parts[span]
        if self.mixing is not None:
            mixed = np.tensordot(self.mixing[source, span], parts.view(float), axes=1)
            parts = mixed.view(parts.dtype)[None]
        return parts[0] if stations is None else parts[0][np.ix_(stations, stations)]


@dataclass(eq=False)
class Truncation:
    """For ``ρ = 0``: the directions in which reference Gram matrices are safely invertible.

    Holding them fixed keeps the objective smooth and its derivative exact.
    """

    reference: Grams
    cutoff: float
    _bases: dict[tuple[int, bytes], NDArray] = field(default_factory=dict)

    def basis(self, source: int, measured: NDArray[np.intp]) -> NDArray:
        """Orthonormal columns over the ``measured`` receivers of a source."""
        key = 0 if self.reference.is_shared else source, measured.tobytes()
        if key not in self._bases:
            values, vectors = linalg.eigh(self.reference.full(source)[np.ix_(measured, measured)])
            keep = values > self.cutoff * max(values[-1], 0)
            if not keep.all() and all(B.shape[0] == B.shape[1] for B in self._bases.values()):
                logger.warning(
                    "G is numerically singular: rho = 0 keeps %d of its %d eigenvectors",
                    keep.sum(),
                    keep.size,
                )
            self._bases[key] = vectors[:, keep]
        return self._bases[key]


@dataclass(eq=False)
class Weighting:
    """``S_j = w (I + w G_j w / ρ)⁻¹ w``, where ``w = diag(weights[:, j])`` is 0 off the mask.

    So each source sees only the rows and columns of ``G`` of its own receivers. For ``ρ = 0``,
    ``S_j`` is their inverse within ``truncation``; without ``grams`` it is ``w²``. All is local.
    ``products`` keeps, from one weighting to the next, what depends on the weights alone.
    """

    weights: NDArray[np.float64]
    rho: float = np.inf
    grams: Grams | None = None
    truncation: Truncation | None = None
    products: dict[int, NDArray] = field(default_factory=dict)

    def apply(self, batch: slice, E: NDArray) -> NDArray:
        """``S_j`` times ``E[:, :, j]``, for ``E`` of shape ``(n, num_receivers, batch size)``."""
        if self.grams is None or self.rho == np.inf:
            return self.weights[:, batch] ** 2 * E
        sources = range(batch.start, batch.stop)
        return np.array([self._apply(j, e) for j, e in zip(sources, E.T, strict=True)]).T

    def _apply(self, source: int, E: NDArray) -> NDArray:
        assert self.grams is not None
        w = self.weights[:, source]
        if not w.any():
            return np.zeros_like(E)
        measured, missing = np.flatnonzero(w), np.flatnonzero(w == 0)
        shared = self.grams.is_shared and self.rho > 0 and (w[measured] == 1).all()
        if shared and missing.size < w.size / 6:
            return _without(missing, self._unmasked, E)
        Y = np.zeros_like(E)
        Y[measured] = self._factorise(source, measured, w[measured, None])(E[measured])
        return Y

    @functools.cached_property
    def _unmasked(self) -> Map:
        n = len(self.weights)
        return self._factorise(-1, np.arange(n), np.ones((n, 1)))

    def _factorise(self, source: int, measured: NDArray[np.intp], w: NDArray) -> Map:
        assert self.grams is not None
        rho = self.rho
        F, G = self.grams.factors(source, measured)
        if F is not None and rho > 0:  # Woodbury's identity
            B = w * F
            Bh = B.conj().T
            if (BhB := self.products.get(source)) is None:
                BhB = Bh @ B
                if (len(self.products) + 1) * BhB.nbytes < _MOST_KEPT:
                    self.products[source] = BhB
            middle = G @ BhB
            middle.flat[:: len(G) + 1] += rho
            lu = linalg.lu_factor(middle, overwrite_a=True, check_finite=False)
            return lambda E: (
                w * (w * E - B @ linalg.lu_solve(lu, G @ (Bh @ (w * E)), check_finite=False))
            )
        G = G if F is None else F @ G @ F.conj().T
        if rho == 0:
            assert self.truncation is not None
            B = self.truncation.basis(source, measured)
            inverse = _inverse(B.conj().T @ G @ B)
            return lambda E: B @ inverse(B.conj().T @ E)
        G.flat[:: len(G) + 1] += rho / w[:, 0] ** 2
        inverse = _inverse(G)
        return lambda E: rho * inverse(E)


def _inverse(matrix: NDArray) -> Map:
    try:
        factor = linalg.cho_factor(matrix, lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise SolverError(
            "the Gram matrix is too near singular for this rho: raise rho, or for rho = 0 raise "
            "cutoff"
        ) from None
    return lambda E: linalg.cho_solve(factor, E, check_finite=False)


def _without(missing: NDArray[np.intp], S: Map, E: NDArray) -> NDArray:
    """Apply the inverse of ``S⁻¹`` less a few rows and columns: a Schur complement of ``S``."""
    if not missing.size:
        return S(E)
    units = np.zeros((len(E), missing.size))
    units[missing, np.arange(missing.size)] = 1
    Y, columns = np.hsplit(S(np.hstack([E, units])), [E.shape[1]])
    Y = Y - columns @ np.linalg.solve(columns[missing], Y[missing])
    Y[missing] = 0
    return Y
