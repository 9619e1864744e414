"""The derivative of a problem's data, as a SciPy operator."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import collective, single_threaded
from dolfin_relax.pde.states.sensitivity import Sensitivity

if TYPE_CHECKING:
    from dolfin_relax.pde.problem import Problem


class Jacobian(LinearOperator):
    """See :meth:`Problem.jacobian`."""

    def __init__(self, problem: "Problem", sensitivity: Sensitivity) -> None:
        self._problem, self._sensitivity, self._x = problem, sensitivity, problem.parameters.get()
        rows = np.empty(problem.shape, default_scalar_type).view(float).size
        super().__init__(float, (rows, self._x.size))

    def _matvec(self, direction: NDArray) -> NDArray[np.float64]:
        problem, fields = self._problem, self._problem.fields
        dD = np.zeros(problem.shape, default_scalar_type)
        with self._at_its_point():
            change = self._sensitivity.along(direction.ravel())
            for batch in fields.batches():
                dD[:, batch] = -problem.read(batch, change(batch, fields.states(batch), None))
        return fields.group_comm.allreduce(dD).ravel().view(float)

    def _rmatvec(self, vector: NDArray) -> NDArray[np.float64]:
        problem, fields, sensitivity = self._problem, self._problem.fields, self._sensitivity
        if np.iscomplexobj(vector):
            raise InputError("the Jacobian is real: give complex data as data.ravel().view(float)")
        data = np.ascontiguousarray(vector.ravel(), float).view(default_scalar_type)
        with self._at_its_point():
            sensitivity.reset()
            for batch in fields.batches():
                Y = problem.to_stations(batch, -data.reshape(problem.shape)[:, batch])
                sensitivity.add(batch, Y, fields.backproject(Y), fields.states(batch), None)
            product = sensitivity.result()
        fields.group_comm.Allreduce(MPI.IN_PLACE, product)
        return product

    @contextmanager
    def _at_its_point(self) -> Iterator[None]:
        problem = self._problem
        current = problem.parameters.get()
        problem.parameters.set(self._x)
        try:
            problem.update()
            with collective(problem.fields.group_comm), single_threaded():
                yield
        finally:
            problem.parameters.set(current)
