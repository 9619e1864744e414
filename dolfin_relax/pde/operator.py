"""The matrix of a sesquilinear form, kept up to date at the least cost."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray
from scipy import sparse

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import collective
from dolfin_relax.pde.dofs import Dofs
from dolfin_relax.pde.forms import COMPLEX_BUILD, Unknown, has_generic_zeros, split_form
from dolfin_relax.pde.inputs import check_inputs
from dolfin_relax.pde.jit import compile_form
from dolfin_relax.pde.parameters import local_values

ROUNDING = 1e-12
"""An entry ``a_ij`` below this fraction of ``√|a_ii a_jj|`` is rounding error."""


class Term:
    """Some of a form's integrals, as the entries ``(rows, columns)`` that can be non-zero.

    Collocated quadrature leaves most entries of the sparsity pattern zero. If only the diagonal
    remains, the entries are the form's action on a field of ones, which is far cheaper.

    Attributes:
        is_complete: False if the last assembly on this rank found weight outside these entries.
    """

    def __init__(self, form: ufl.Form, dofs: Dofs, entity_maps: Sequence[EntityMap] = ()) -> None:
        self.form, self.entity_maps = form, entity_maps
        self._compiled = compile_form(form, entity_maps)
        self._inputs = [*form.coefficients(), *form.constants()]
        self._seen: list[NDArray] | None = None

        entries = self._probe()
        keep = np.ones(entries.nnz, bool)
        if has_generic_zeros(form):
            keep = _significant(entries)
            # Units can hide a term: ω²/v² is rounding error beside 1 until ω has its true size.
            if self._inputs and dofs.comm.allreduce(not keep.all(), MPI.LOR):
                keep |= _significant(self._probe(to_scale=True))
        keep &= entries.col < dofs.size  # Later columns await the neighbours' rows; they stay 0.
        self.rows, self.columns = entries.row[keep], entries.col[keep]
        self.is_diagonal = dofs.comm.allreduce(np.array_equal(self.rows, self.columns), MPI.LAND)

        self._matrix: la.MatrixCSR | None = None
        if self.is_diagonal:
            ones = dofs.function(np.ones(dofs.size), "ones")
            action = ufl.replace(form, {form.arguments()[1]: ones})
            self._compiled = compile_form(action, entity_maps)
            self._diagonal = np.empty(dofs.size, default_scalar_type)
        self._keep = self.rows if self.is_diagonal else keep
        self.is_complete = True

    def _probe(self, to_scale: bool = False) -> sparse.coo_matrix:
        """The matrix for random values of every ``Function`` and ``Constant`` in the form.

        They are of the size of 1, or ``to_scale`` with the current ones where those are not zero.
        """
        generator = np.random.default_rng(0)
        constants = fem.pack_constants(self._compiled)
        coefficients = fem.pack_coefficients(self._compiled)
        for packed in (constants, *coefficients.values()):
            size = np.where(np.isfinite(packed) & (packed != 0), abs(packed), 1) if to_scale else 1
            packed[...] = generator.uniform(1, 2, packed.shape)
            if COMPLEX_BUILD:
                packed += 1j * generator.uniform(0, 1, packed.shape)
            packed *= size
        matrix = fem.assemble_matrix(self._compiled, constants=constants, coeffs=coefficients)
        return matrix.to_scipy(ghosted=True).tocoo()

    def has_changed(self) -> bool:
        """Whether a ``Function`` or ``Constant`` has changed since :meth:`values`. Local."""
        return self._seen is None or not all(
            map(np.array_equal, self._seen, map(local_values, self._inputs))
        )

    def values(self) -> NDArray:
        """Assemble the entries. Collective."""
        self._seen = [local_values(item).copy() for item in self._inputs]
        if self.is_diagonal:
            self._diagonal[:] = 0
            return fem.assemble_vector(self._diagonal, self._compiled)[self._keep]
        matrix = self._matrix = self._matrix or fem.create_matrix(self._compiled)
        matrix.set_value(0)
        data = fem.assemble_matrix(matrix, self._compiled).data
        kept = data[self._keep]
        if kept.size < data.size:
            lost = abs(data[~self._keep]).max()
            self.is_complete = not lost > 1e3 * ROUNDING * abs(kept).max(initial=0)
        return kept

    def release(self) -> None:
        """Free the full sparsity pattern, until :meth:`values` next needs it."""
        self._matrix = None


class Operator:
    """The unassembled matrix of ``form``, without boundary conditions.

    Attributes:
        matrix: The local CSR matrix. Its pattern is constant and holds the whole diagonal.
        rows: The row of each entry of ``matrix.data``.
        varying: The terms that depend on the unknowns, or ``None``.
        varying_entries: Where their entries are in ``matrix.data``.
        version: Goes up each time that ``matrix`` changes.
    """

    def __init__(
        self,
        form: ufl.Form,
        unknowns: Sequence[Unknown],
        dofs: Dofs,
        name: str,
        entity_maps: Sequence[EntityMap] = (),
    ) -> None:
        check_inputs(form, unknowns, entity_maps, name)
        self.dofs, self.name, self.version = dofs, name, 0
        self._fixed, self.varying = (
            None if part is None else Term(part, dofs, entity_maps)
            for part in split_form(form, unknowns)
        )
        n = np.int64(dofs.size)
        fixed, varying = (
            np.empty(0, np.int64) if term is None else n * term.rows + term.columns
            for term in (self._fixed, self.varying)
        )
        keys = np.sort(np.concatenate([fixed, varying, (n + 1) * np.arange(n)]), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self.rows, columns = (
            index.astype(np.int32) for index in np.divmod(keys, max(dofs.size, 1))
        )
        starts = np.searchsorted(self.rows, np.arange(n + 1)).astype(np.int32)
        values = np.zeros(keys.size, default_scalar_type)
        self.matrix = sparse.csr_array((values, columns, starts), shape=(n, n))
        self._fixed_entries = np.searchsorted(keys, fixed).astype(np.int32)
        self.varying_entries = np.searchsorted(keys, varying).astype(np.int32)
        self._fixed_share = values[self.varying_entries]
        self.is_diagonal = all(t is None or t.is_diagonal for t in (self._fixed, self.varying))
        self.is_symmetric = self._is_finite = self._knows_symmetry = False

    def update(self) -> None:
        """Reassemble the terms whose inputs have changed. Collective."""
        comm, data = self.dofs.comm, self.matrix.data
        fixed, varying = (
            term if term and comm.allreduce(term.has_changed(), MPI.LOR) else None
            for term in (self._fixed, self.varying)
        )
        if fixed:
            data[:] = 0
            data[self._fixed_entries] = fixed.values()
            fixed.release()
            self._fixed_share = data[self.varying_entries]
            varying = self.varying
        if varying:
            data[self.varying_entries] = self._fixed_share + varying.values()
        if fixed or varying:
            self.version += 1
            self._knows_symmetry &= not fixed and varying is not None and varying.is_diagonal
            self._is_finite = bool(np.isfinite(data).all())
        with collective(comm):
            if not self._is_finite:
                raise InputError(
                    f"{self.name} is NaN or infinite for the current values of its coefficients"
                )
            if not all(term.is_complete for term in (self._fixed, self.varying) if term):
                raise InputError(
                    f"{self.name} has a term that was below rounding error at first and no longer "
                    "is: give its Functions and Constants realistic values before creating it"
                )
        if not self._knows_symmetry:
            self.is_symmetric, self._knows_symmetry = self.equals(self.matrix.T), True

    def equals(self, other: sparse.sparray) -> bool:
        """Whether ``other`` is this matrix up to rounding, on every rank. Collective."""
        difference = (self.matrix - other).tocoo()
        if difference.nnz:
            level = _rounding_level(difference, self.matrix.diagonal())
            level += ROUNDING * abs(self.matrix[difference.row, difference.col])
        same = not difference.nnz or (abs(difference.data) <= level).all()
        return self.dofs.comm.allreduce(bool(same), MPI.LAND)


def _significant(entries: sparse.coo_matrix) -> NDArray[np.bool_]:
    """Which entries are more than noise; NaN counts."""
    return ~(abs(entries.data) <= _rounding_level(entries))


def _rounding_level(entries: sparse.coo_matrix, diagonal: NDArray | None = None) -> NDArray:
    """The size below which each entry is noise, in a measure that no scaling of dofs changes."""
    scale = np.zeros(max(entries.shape))
    diagonal = entries.diagonal() if diagonal is None else diagonal
    scale[: diagonal.size] = np.sqrt(abs(diagonal))
    return ROUNDING * scale[entries.row] * scale[entries.col]
