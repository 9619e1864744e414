"""The reduced objective of the relaxed problem, and its exact derivative."""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from dolfin_relax.errors import InputError, SolverError
from dolfin_relax.parallel import collective, single_threaded
from dolfin_relax.pde.derivative import FormDerivative
from dolfin_relax.pde.problem import Problem
from dolfin_relax.pde.tangent import Tangent
from dolfin_relax.relaxation.data import measurements
from dolfin_relax.relaxation.functional import Functional, Vector
from dolfin_relax.relaxation.metrics import ConventionalMetric, Metric
from dolfin_relax.relaxation.relaxer import Relaxer
from dolfin_relax.relaxation.weighting import Truncation, Weighting


class Fit(NamedTuple):
    """How some sources fit their data: ``E = D − PᴴU diag(strengths)`` and ``Y = S E``."""

    predicted: NDArray
    E: NDArray
    Y: NDArray
    strengths: NDArray | None

    @property
    def value(self) -> float:
        """Their part of ``J``."""
        return np.vdot(self.E, self.Y).real / 2


class Objective(Functional):
    """``J(c) = ½ Re tr(Eᴴ Y)``, with the residual ``E = D − PᴴU`` and ``Y = (I + G/ρ)⁻¹ E``.

    For a variable metric this is the minimum, over auxiliary sources ``q``, of
    ``½ ‖Pᴴ A⁻¹ (Q + R q) − D‖² + ρ/2 ‖q‖²_R``. With ``Λ = W Y`` the minimiser is ``q = Λ/ρ``, the
    relaxed states are ``U + V`` with ``V = A⁻¹ R q``, and::

        dJ = Re tr(Λᴴ dA (U + V)) − Re tr(Λᴴ dR Λ) / 2ρ

    A fixed metric has neither ``V`` nor ``dR``. Creation and all methods are collective, and
    arrays over receivers and sources are whole on every rank.

    Args:
        problem: The PDE, its sources and its receivers.
        data: ``D``, of shape ``(num_receivers, num_sources)``.
        metric: By default the conventional one. It is calibrated on the current coefficient.
        mask: Shaped like ``data``; false where a pair was not measured.
        weights: One number, or shaped like ``data``; each multiplies its pair's misfit before it
            is squared.
        estimate_strengths: Give each source the factor that fits best in the metric.
    """

    def __init__(
        self,
        problem: Problem,
        data: ArrayLike,
        metric: Metric | None = None,
        *,
        mask: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        estimate_strengths: bool = False,
    ) -> None:
        fields = self._fields = problem.fields
        super().__init__(problem.parameters, fields.group_comm)
        self.problem, self.metric = problem, metric or ConventionalMetric()
        self._estimates = estimate_strengths
        with collective(self.group_comm), collective(self.comm):
            spread = problem.spread
            present = np.ones(problem.shape, bool) if spread is None else spread.present
            self._data, self._weights = measurements(data, mask, weights, present)
        with single_threaded():
            self._relaxer = Relaxer(problem, self.metric, self._weights)
        pairs = sum(batch.stop - batch.start for batch in fields.batches())
        R = self._relaxer.inner_product
        self._dA, self._dR = FormDerivative(fields.operator, self._parameters, pairs), None
        if R is not None and R.operator.varying and self._relaxer.is_variable:
            self._dR = FormDerivative(R.operator, self._parameters, pairs)

    @property
    def rho(self) -> float:
        """The absolute ``ρ``."""
        return self._relaxer.rho

    def __call__(self, x: ArrayLike | None = None) -> tuple[float, Vector]:
        terms = [term for term in (self._dA, self._dR) if term is not None]
        with single_threaded():
            weighting, value = self._weighting(x), 0.0
            for term in terms:
                term.reset()
            if self._goes_by_receiver():
                value = self._add_by_receiver(weighting)
            else:
                with collective(self.group_comm):
                    for batch in self._fields.batches():
                        fit = self._fit(batch, weighting)
                        value += fit.value
                        self._add_by_source(batch, fit)
            derivative = np.sum([term.result() for term in terms], axis=0)
        self.group_comm.Allreduce(MPI.IN_PLACE, derivative)
        if not self.comm.allreduce(np.isfinite(derivative).all(), MPI.LAND):
            raise SolverError("the derivative is NaN or infinite at this coefficient")
        return self._total(value), derivative

    def value(self, x: ArrayLike | None = None) -> float:
        return self._total(sum(fit.value for fit in self._fits(x)))

    def gauss_newton(self, x: ArrayLike | None, direction: ArrayLike) -> Vector:
        """``Re dEᴴ S dE[direction]``, with ``dE = Wᴴ dA (U + V)`` and ``S = (I + G/ρ)⁻¹``.

        That is the Gauss-Newton Hessian of the extended problem, once the changes of the auxiliary
        sources and of any strengths are eliminated. Where the data fit, it is the exact Hessian.
        """
        fields = self._fields
        with single_threaded():
            weighting = self._weighting(x)
            with collective(self.group_comm):
                dA = self._tangent.matrix(direction)
                self._dA.reset()
                for batch in fields.batches():
                    fit = self._fit(batch, weighting)
                    X = self._relaxed_states(batch, fit)
                    dE = self.problem.read(batch, fields.respond((dA @ X.T).T))
                    dE = dE * (self._weights[:, batch] > 0)
                    Y = self._weigh(batch, weighting, dE, fit.predicted).Y
                    self._dA.add(fields.backproject(self.problem.to_stations(batch, Y)), X)
                product = self._dA.result()
        self.group_comm.Allreduce(MPI.IN_PLACE, product)
        return product

    def residual(self) -> NDArray:
        """``E``, of shape ``(num_receivers, num_sources)``, zero off the mask."""
        return np.hstack([fit.E for fit in self._all_fits()])

    def strengths(self) -> NDArray:
        """The factor of each source: its estimate, or else 1."""
        if not self._estimates:
            return np.ones(self._fields.num_sources)
        return np.hstack([fit.strengths for fit in self._all_fits() if fit.strengths is not None])

    def gram(self, source: int = 0) -> NDArray:
        """``G``, before any mask. It depends on ``source`` if the metric or the receivers do."""
        self.problem.update()
        with single_threaded():
            return self._relaxer.grams().full(source)

    def auxiliary_source(self, source: int) -> fem.Function:
        """The optimal ``q_j = W y_j / ρ`` of a variable metric; ``W y_j`` for ``ρ = 0``."""
        _, _, conj_Λ = self._relax_one(source)
        return self._fields.dofs.function(conj_Λ[0].conj() / (self.rho or 1), "auxiliary_source")

    def relaxed_state(self, source: int) -> fem.Function:
        """The state ``u_j + A⁻¹ R q_j`` of the real and the auxiliary source together."""
        batch, fit, _ = self._relax_one(source)
        return self._fields.dofs.function(self._relaxed_states(batch, fit)[0], "relaxed_state")

    def values_for(self, rhos: NDArray, truncation: Truncation | None) -> list[float]:
        """``J`` at the current coefficient for each of ``rhos``, from one set of solves."""
        self._weighting(None)
        grams = self._relaxer.grams() if np.isfinite(rhos).any() else None
        weightings = [Weighting(self._weights, rho, grams, truncation) for rho in rhos]
        sums = np.zeros(rhos.size)
        with collective(self.group_comm):
            for batch in self._fields.batches():  # Outermost: only one batch's states are held.
                sums += [self._fit(batch, weighting).value for weighting in weightings]
        return [self._total(value) for value in sums]

    def truncation(self) -> Truncation:
        """The directions that ``ρ = 0`` would keep at the current coefficient."""
        if self._relaxer.is_low_rank:
            raise InputError("a low-rank G needs rho > 0; for rho = 0 raise cutoff instead")
        self._weighting(None)
        return Truncation(self._relaxer.grams(), getattr(self.metric, "cutoff", 0.0))

    @functools.cached_property
    def _tangent(self) -> Tangent:
        return Tangent(self._fields.operator, self._parameters)

    def _weighting(self, x: ArrayLike | None) -> Weighting:
        if x is not None:
            self.x = x
        self.problem.update()
        if self._fields.is_cheaper_by_receiver and not self._relaxer.is_low_rank:
            self._fields.adjoint_states()
        return self._relaxer.weighting()

    def _backproject(self, batch: slice, fit: Fit) -> NDArray:
        """The block ``conj(Λ)`` of the auxiliary sources."""
        return self._relaxer.backproject(self.problem.to_stations(batch, fit.Y))

    def _fit(self, batch: slice, weighting: Weighting) -> Fit:
        predicted = self.problem.predict(batch) * (self._weights[:, batch] > 0)
        D = self._data[:, batch]
        return self._weigh(batch, weighting, D if self._estimates else D - predicted, predicted)

    def _weigh(self, batch: slice, weighting: Weighting, E: NDArray, predicted: NDArray) -> Fit:
        """Apply ``S`` to ``E``, less the multiples of ``predicted`` that strengths can explain."""
        if not self._estimates:
            return Fit(predicted, E, weighting.apply(batch, E[None])[0], None)
        SE, Sp = weighting.apply(batch, np.array([E, predicted]))
        power = np.vecdot(predicted.T, Sp.T).real
        s = np.vecdot(predicted.T, SE.T) / np.where(power != 0, power, 1)
        return Fit(predicted, E - s * predicted, SE - s * Sp, s)

    def _relaxed_states(self, batch: slice, fit: Fit) -> NDArray:
        """The block ``U + V``."""
        if not self._relaxer.is_variable:
            return self._fields.states(batch, fit.strengths)
        loads = functools.partial(self._auxiliary_loads, batch, self._backproject(batch, fit))
        return self._fields.states(batch, fit.strengths, loads)

    def _goes_by_receiver(self) -> bool:
        """Whether a pair of fields for each receiver is less work than one for each source."""
        fields, relaxer = self._fields, self._relaxer
        if relaxer.is_low_rank or self._dR is not None or fields.num_receivers > fields.num_sources:
            return False
        return relaxer.is_variable or fields.is_cheaper_by_receiver

    def _add_by_receiver(self, weighting: Weighting) -> float:
        """``Λᴴ dA X = Σ_i w_iᴴ dA (Σ_j conj(Y_ij) x_j)``. Gives this group's part of the value."""
        fields, R, value = self._fields, self._relaxer.inner_product, 0.0
        Z = fields.adjoint_states()
        both = np.zeros((2, fields.num_receivers, fields.num_sources), self._data.dtype)
        Y, factors = both
        with collective(self.group_comm):
            for batch in fields.batches():
                fit = self._fit(batch, weighting)
                value += fit.value
                Y[:, batch] = self.problem.to_stations(batch, fit.Y)
                factors[:, batch] = Y[:, batch].conj() * (fit.strengths if self._estimates else 1)
        self.group_comm.Allreduce(MPI.IN_PLACE, both)
        with collective(self.group_comm):
            for batch in fields.batches(len(Z)):
                loads = None
                if R is not None and self._relaxer.is_variable:
                    loads = functools.partial(R.superpose, Z, Y, Y[batch].conj() / (self.rho or 1))
                self._dA.add(Z[batch], fields.superposed_states(factors[batch], loads))
        return value

    def _add_by_source(self, batch: slice, fit: Fit) -> None:
        fields, relaxer = self._fields, self._relaxer
        if not relaxer.is_variable or relaxer.is_low_rank:
            conj_Λ = fields.backproject(self.problem.to_stations(batch, fit.Y))
            self._dA.add(conj_Λ, fields.states(batch, fit.strengths))
        if not relaxer.is_variable:
            return
        # A low-rank G has a Λ of its own, which pairs with V alone; Λᴴ dA U was added above.
        strengths = np.zeros(fit.Y.shape[1]) if relaxer.is_low_rank else fit.strengths
        conj_Λ = self._backproject(batch, fit)
        loads = functools.partial(self._auxiliary_loads, batch, conj_Λ)
        self._dA.add(conj_Λ, fields.states(batch, strengths, loads))
        if self._dR is not None and (R := relaxer.inner_product) is not None:
            weights = None if R.mixing is None else lambda pair: R.weights(batch.start + pair)
            self._dR.add(conj_Λ, conj_Λ.conj() / (-2 * (self.rho or 1)), weights)

    def _auxiliary_loads(self, batch: slice, conj_Λ: NDArray, out: NDArray) -> None:
        """Write ``R_j Λ_j / ρ``."""
        R = self._relaxer.inner_product
        assert R is not None
        for source, field, load in zip(range(batch.start, batch.stop), conj_Λ, out, strict=True):
            np.multiply(R.apply(source, field.conj()), 1 / (self.rho or 1), out=load)

    def _relax_one(self, source: int) -> tuple[slice, Fit, NDArray]:
        if self._relaxer.inner_product is None:
            raise InputError("only a variable or a focused metric has auxiliary sources")
        j = range(self._fields.num_sources)[source]
        batch = slice(j, j + 1)
        with single_threaded():
            fit = self._fit(batch, self._weighting(None))
            return batch, fit, self._backproject(batch, fit)

    def _fits(self, x: ArrayLike | None) -> list[Fit]:
        """The fits of this group's sources."""
        with single_threaded():
            weighting = self._weighting(x)
            with collective(self.group_comm):
                return [self._fit(batch, weighting) for batch in self._fields.batches()]

    def _all_fits(self) -> list[Fit]:
        return [fit for fits in self.group_comm.allgather(self._fits(None)) for fit in fits]

    def _total(self, value: float) -> float:
        """The sum over groups, to the last bit the same on every rank."""
        total = float(self.comm.bcast(sum(self.group_comm.allgather(value))))
        if not np.isfinite(total):
            raise SolverError("the objective is NaN or infinite at this coefficient")
        return total
