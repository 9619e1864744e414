"""A linear PDE with its unknown coefficients, its sources and its receivers."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.parallel import collective, single_threaded
from dolfin_relax.pde.dofs import Dofs
from dolfin_relax.pde.fields import Fields
from dolfin_relax.pde.forms import Unknown, check_form, depends_on
from dolfin_relax.pde.frozen import Frozen
from dolfin_relax.pde.operator import Operator
from dolfin_relax.pde.parameters import Parameters, local_values
from dolfin_relax.pde.probes import Probes, from_forms
from dolfin_relax.pde.spread import Readout, Spread
from dolfin_relax.versions import cell_nodes

ProbesLike: TypeAlias = Probes | Sequence[ufl.Form]


class Counts(NamedTuple):
    """Work done so far: factorisations in each group, and right-hand sides in all of them."""

    factorisations: int
    solves: int


class Problem:
    """The PDEs ``a(c; u_j, v) = q_j(v)`` and their measurements ``D_ij = conj(p_i(u_j))``.

    As matrices, ``A(c) U = Q`` and ``D = PᴴU``. The problem follows the current values of every
    ``Function`` and ``Constant`` in ``a``, and factorises only when one has changed. Creating it
    and all of its methods are collective on the mesh and on ``group_comm``.

    Args:
        a: The form, linear in the trial and antilinear in the test function.
        coefficient: The real unknown ``c``: a ``Function``, a ``Constant``, or a list of them.
        sources: :func:`points`, :func:`gaussians`, or linear forms. These are assembled once, and
            a later change of one's ``Function`` or ``Constant`` brings a warning.
        receivers: Likewise; or a list of such receivers, one for each source. Row ``i`` of the data
            is then each source's own ``i``-th receiver, and is ignored where it has fewer.
        bcs: Dirichlet conditions, the same for every source.
        petsc_options: Options for the KSP; by default one MUMPS factorisation serves all solves.
        group_comm: From :func:`split_ranks`: groups of ranks that share out the sources.
        memory: Bytes on each rank for the fields of one batch of sources. By default half a GiB,
            or what 16 sources take if that is more.
        entity_maps: As in ``fem.form``, if ``a`` holds a ``Function`` on a submesh.
        precision: ``"single"`` halves the memory of factors and fields, and saves about a third of
            the time. Each factorisation is tested, and is made in double precision if a solution
            is off by more than 0.3 %.
    """

    def __init__(
        self,
        a: ufl.Form,
        coefficient: Unknown | Sequence[Unknown],
        *,
        sources: ProbesLike,
        receivers: ProbesLike | Sequence[ProbesLike] | Spread,
        bcs: Iterable[fem.DirichletBC] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        group_comm: MPI.Comm = MPI.COMM_SELF,
        memory: float | None = None,
        entity_maps: Sequence[EntityMap] = (),
        precision: Literal["double", "single"] = "double",
    ) -> None:
        if precision not in ("double", "single"):
            raise InputError(f'precision must be "double" or "single"; got {precision!r}')
        check_form(a, 2, "the form")
        self.a, self.V = a, a.arguments()[0].ufl_function_space()
        self.entity_maps, dofs = entity_maps, Dofs(self.V)
        _check_groups(dofs, group_comm)
        self.parameters = Parameters(coefficient, dofs.comm)
        for number, unknown in enumerate(self.parameters.unknowns):
            if not depends_on(a, [unknown]):
                raise InputError(f"coefficient {number} does not appear in the form")
        bcs, self._frozen = self._conditions(bcs), Frozen(dofs.comm)
        self._frozen.add("the mesh's geometry", [self.V.mesh.geometry.x])
        self.sources = self._probes(sources, "source")
        self.receivers = self.sources
        self.spread: Readout | None = self._spread(receivers, group_comm)
        if isinstance(self.spread, Spread):
            self.receivers = self._probes(self.spread.stations, "receiver")
        elif receivers is not sources:
            self.receivers = self._probes(receivers, "receiver")
        operator = Operator(a, self.parameters.unknowns, dofs, "the PDE's matrix", entity_maps)
        Q, P = self.sources.loads, self.receivers.loads
        self.fields = Fields(
            operator, Q, P, bcs, group_comm, petsc_options, memory, precision == "single"
        )

    def _conditions(self, bcs: Iterable[fem.DirichletBC] | None) -> list[fem.DirichletBC]:
        if isinstance(bcs, fem.DirichletBC):
            raise InputError("bcs must be a list of boundary conditions")
        bcs = list(bcs or ())
        if any(isinstance(bc, list | tuple) for bc in bcs):
            raise InputError(
                "bcs holds lists, but boundary conditions are the same for every source: create a "
                "Problem for each set of them, and add up their objectives"
            )
        if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise InputError("bcs must hold only boundary conditions from fem.dirichletbc")
        # A condition gives its space and its value only as compiled objects.
        for bc in bcs:
            if not self.V._cpp_object.contains(bc.function_space):
                raise InputError("a boundary condition is not on the space of the PDE")
            if any(bc.g is unknown._cpp_object for unknown in self.parameters.unknowns):
                raise InputError("a boundary value is the coefficient, which is not supported")
        return bcs

    def _spread(self, receivers: Any, group_comm: MPI.Comm) -> Spread | None:
        """The receivers of each source, unless all share theirs."""
        if isinstance(receivers, Spread):
            return receivers
        each = receivers if isinstance(receivers, Sequence) else ()
        if not any(isinstance(item, Probes | list | tuple) for item in each):
            return None
        if len(each) != len(self.sources):
            raise InputError(
                f"a list of receivers needs an entry for each of the {len(self.sources)} sources; "
                f"got {len(each)}"
            )
        return Spread.of([self._probes(probes, "receiver") for probes in each], group_comm)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the data: ``(num_receivers, num_sources)``."""
        rows = self.receivers if self.spread is None else self.spread.present
        return len(rows), len(self.sources)

    def read(self, batch: slice, at_stations: NDArray) -> NDArray:
        """The data of some sources, from what ``fields`` measure. Local."""
        return at_stations if self.spread is None else self.spread.read(batch, at_stations)

    def predict(self, batch: slice) -> NDArray:
        """The data of some sources, for a problem that is up to date. Collective on the mesh."""
        return self.read(batch, self.fields.predict(batch))

    def to_stations(self, batch: slice, Y: NDArray) -> NDArray:
        """The adjoint of :meth:`read`. Local."""
        return Y if self.spread is None else self.spread.to_stations(batch, Y)

    def _probes(self, probes: Any, name: str) -> Probes:
        if not isinstance(probes, Probes):
            if not isinstance(probes, Sequence) or not probes:
                raise InputError(f"{name}s must be points, Gaussians or a list of linear forms")
            forms, probes = list(probes), from_forms(self.V, probes, name)
            if any(depends_on(form, self.parameters.unknowns) for form in forms):
                raise InputError(f"a {name} depends on the coefficient, which is not supported")
            inputs = {item for form in forms for item in (*form.coefficients(), *form.constants())}
            self._frozen.add(f"a {name}'s Function or Constant", map(local_values, inputs))
        if not self.V.contains(probes.space):
            raise InputError(f"the {name}s are not on the space of the PDE")
        with collective(self.V.mesh.comm):
            if not np.isfinite(probes.loads.data).all():
                raise InputError(f"a {name} is NaN or infinite")
        return probes

    def update(self) -> None:
        """Assemble and factorise for the current coefficients. Other methods do so as needed."""
        with collective(self.fields.group_comm), single_threaded():
            self.parameters.check()
            self._frozen.check()
            self.fields.update()

    def simulate(self) -> NDArray:
        """The data ``PᴴU``, of shape ``(num_receivers, num_sources)``, whole on every rank."""
        self.update()
        fields = self.fields
        if fields.is_cheaper_by_receiver and fields.num_receivers < fields.num_sources:
            fields.adjoint_states()
        data = np.zeros(self.shape, default_scalar_type)
        with collective(fields.group_comm), single_threaded():
            for batch in fields.batches():
                data[:, batch] = self.predict(batch)
        return fields.group_comm.allreduce(data)

    def state(self, source: int) -> fem.Function:
        """The solution ``u_j`` for one source, with current ghosts."""
        self.update()
        j = range(len(self.sources))[source]
        return self.fields.dofs.function(self.fields.states(slice(j, j + 1))[0], "state")

    def adjoint_state(self, receiver: int, source: int = 0) -> fem.Function:
        """The solution ``w_i = A⁻ᴴ p_i`` for one receiver of a source, with current ghosts."""
        self.update()
        j, unit = (
            range(len(self.sources))[source],
            np.zeros((self.shape[0], 1), default_scalar_type),
        )
        unit[receiver] = 1
        unit = self.to_stations(slice(j, j + 1), unit)
        return self.fields.dofs.function(self.fields.backproject(unit)[0].conj(), "adjoint_state")

    def counts(self) -> Counts:
        """The factorisations and solves spent so far."""
        solver = self.fields.solver
        return Counts(solver.factorisations, self.fields.group_comm.allreduce(solver.solves))

    def destroy(self) -> None:
        """Free the factorisation now. On a distributed mesh PETSc cannot do so by itself."""
        self.fields.solver.destroy()


def _check_groups(dofs: Dofs, group_comm: MPI.Comm) -> None:
    """Groups exchange fields dof by dof, so they must have split and numbered the mesh alike."""
    if group_comm.size == 1:
        return
    mesh = dofs.V.mesh
    arrays = mesh.geometry.x, cell_nodes(mesh), dofs.V.dofmap.list
    signature = dofs.comm.rank, [zlib.crc32(np.ascontiguousarray(array)) for array in arrays]
    same = all(other == signature for other in group_comm.allgather(signature))
    if not dofs.comm.allreduce(same, MPI.LAND):
        raise InputError(
            "every group of ranks needs its own, identically partitioned copy of the mesh: "
            "create it on the mesh_comm that split_ranks returns"
        )
