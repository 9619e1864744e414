"""The Gram matrices of all sources, in the factored form in which they are kept."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from dolfin_relax.pde.probes.spread import Readout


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

    @property
    def is_compact(self) -> bool:
        """Whether ``C_j B`` is dense: whether a few combinations stand for all the stations."""
        C = None if self.spread is None else self.spread.matrix(0)
        return self.basis is not None or isinstance(C, np.ndarray)

    def cores(self, batch: slice) -> NDArray:
        """The mixtures of the parts, for some sources."""
        if self.mixing is None:
            return self.parts
        return np.tensordot(self.mixing[batch], self.parts.view(float), 1).view(self.parts.dtype)

    def expand(self, batch: slice, Z: NDArray) -> NDArray:
        """``C_j B z_j`` for each source of a batch and its column ``z_j``."""
        Z = Z if self.basis is None else self.basis @ Z
        return Z if self.spread is None else self.spread.read(batch, Z)

    def contract(self, batch: slice, Y: NDArray) -> NDArray:
        """The adjoint of :meth:`expand`."""
        Y = Y if self.spread is None else self.spread.to_stations(batch, Y)
        return Y if self.basis is None else self.basis.conj().T @ Y

    def squared(self, source: int, weights: NDArray) -> NDArray:
        """``Fᴴ diag(weights²) F`` for a compact ``F = C_j B``."""
        F = self.factors(source, slice(None))[0]
        assert F is not None
        return (F.conj().T * weights**2) @ F

    def factors(self, source: int, rows: NDArray | slice) -> tuple[NDArray | None, NDArray]:
        """A tall ``F`` and a ``core`` such that ``F core Fᴴ`` is ``G_j`` on some rows and columns.

        Where no ``F`` would save work, it is ``None`` and the core is that matrix itself.
        """
        C = None if self.spread is None else self.spread.matrix(source)[rows]
        if self.basis is not None:
            return self.basis[rows] if C is None else C @ self.basis, self._core(source)
        if C is None:
            return None, self._core(source)[rows][:, rows]
        if isinstance(C, np.ndarray):
            return C, self._core(source)
        stations = np.unique(C.indices)
        F, core = C[:, stations], self._core(source, stations)
        return (
            (F.toarray(), core) if 2 * F.shape[1] < F.shape[0] else (None, F @ (F @ core).conj().T)
        )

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
