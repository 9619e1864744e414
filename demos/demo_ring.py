"""Ultrasound tomography with a ring of transducers, where least squares skips a cycle.

A disc 10 % faster than water advances the waves that cross it by more than half a period. Least
squares then slows them down to meet the next crest. ``dr.invert`` relaxes the wave equation first.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfin_relax as dr

WATER, WAVELENGTHS, SIDE = 1500.0, [8e-3, 6.5e-3], 0.1  # m/s and m
mesh_comm, group_comm = dr.split_ranks(MPI.COMM_WORLD, MPI.COMM_WORLD.size)
angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
ring = 0.045 * np.column_stack([np.cos(angles), np.sin(angles)])


def disc(x):
    return WATER + 75 * (1 - np.tanh((np.hypot(x[0] - 0.003, x[1]) - 0.028) / 0.003))


def tank(cells):
    corners = SIDE / 2 * np.array([[-1, -1], [1, 1]])
    domain = mesh.create_rectangle(mesh_comm, corners, [cells, cells], mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 4))
    u, v, speed = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    rule = {"metadata": {"quadrature_rule": "GLL", "quadrature_degree": 6}}
    probes, problems = dr.points(V, ring), []
    for k in (fem.Constant(domain, complex(2 * np.pi / length)) for length in WAVELENGTHS):
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) - (k * WATER / speed) ** 2 * ufl.inner(u, v)
        a = a * ufl.dx(**rule) - 1j * k * ufl.inner(u, v) * ufl.ds(**rule)
        problems.append(
            dr.Problem(a, speed, sources=probes, receivers=probes, group_comm=group_comm)
        )
    return problems, speed, V.tabulate_dof_coordinates().T


fine, true_speed, _ = tank(40)
true_speed.interpolate(disc)
data = [problem.simulate() for problem in fine]
problems, speed, x = tank(28)
setup = {"wavelengths": WAVELENGTHS, "bounds": (1300, 1800), "fixed": np.hypot(*x[:2]) > 0.04}
figure = Figure((12, 3.8), layout="constrained")
panels = {"truth": disc(x)}
for name, metric in (("least squares", "conventional"), ("dr.invert", "auto")):
    speed.x.array[:] = WATER
    result = dr.invert(problems, data, metric=metric, **setup)
    error = np.linalg.norm(result.x - disc(x)) / np.linalg.norm(disc(x) - WATER)
    panels[f"{name}: error {error:.2f}"] = result.x
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name}: error {error:.3f} of the anomaly. {result.message}")
for ax, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    image = ax.tricontourf(*1000 * x[:2], values, np.linspace(1300, 1800, 26), cmap="RdBu_r")
    ax.set(title=title, xlabel="mm", aspect="equal")
figure.colorbar(image, ax=figure.axes, label="speed of sound (m/s)")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("ring.png", dpi=110)
