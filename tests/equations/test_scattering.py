"""Layers, plane waves and antennas against exact fields."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy import special

import dolfin_relax as dr

pytestmark = pytest.mark.mpi

K, BOX = 9.0, [[-0.3, -0.3], [0.3, 0.3]]


def square(comm):
    corners = [[-0.8, -0.8], [0.8, 0.9]]
    domain = mesh.create_rectangle(comm, corners, [16, 17], mesh.CellType.quadrilateral)
    return fem.functionspace(domain, ("Lagrange", 3)), dr.pml(domain, [[-0.5] * 2, [0.5] * 2], K)


def ring(radius, count, first=0.3):
    angles = first + 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def green(x, y):
    return 0.25j * special.hankel1(0, K * np.linalg.norm(x[:, None] - y, axis=2))


def problem_of(comms, sources, receivers):
    """A bump of permittivity, at first of no height."""
    V, stretch = square(comms[0])
    ε = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    ε.x.array[:] = 1
    probes = {"sources": sources(V), "receivers": receivers(V)}
    return dr.Problem(dr.scattering(V, K, ε, stretch), ε, group_comm=comms[1], **probes), ε


def add_block(ε, contrast):
    ε.interpolate(lambda x: 1 + contrast * (abs(x[0] - 0.1) < 0.1) * (abs(x[1]) < 0.3))


def test_the_layer_gives_the_field_of_open_space(comms):
    x, y = ring(0.45, 7), np.array([[0.02, -0.03]])
    problem, _ = problem_of(comms, lambda V: dr.points(V, y), lambda V: dr.points(V, x))
    assert problem.simulate() == pytest.approx(green(x, y), rel=5e-3)


def test_incident_waves_fill_the_box_and_no_more(comms):
    x, y, d = np.vstack([ring(0.25, 3), ring(0.48, 4, 0)]), ring(20, 2), np.array([[0.6, 0.8]])
    problem, _ = problem_of(
        comms,
        lambda V: dr.antennas(V, K, y, box=BOX) + dr.plane_waves(V, K, 5 * d, box=BOX),
        lambda V: dr.points(V, x),
    )
    incident = np.hstack([green(x, y), np.exp(1j * K * x @ d.T)])
    assert problem.simulate() / incident == pytest.approx(
        np.outer([1] * 3 + [0] * 4, [1] * 3), abs=2e-3
    )


def test_distant_receivers_read_the_scattered_field(comms):
    """Born's approximation is exact in the limit of a weak scatterer."""
    x, y, d = ring(3, 3, 1.0), ring(2, 2), ring(1, 2, 2.0)
    problem, ε = problem_of(
        comms,
        lambda V: dr.antennas(V, K, y, box=BOX),
        lambda V: (
            dr.antennas(V, K, x, box=BOX, receiving=True)
            + dr.plane_waves(V, K, d, box=BOX, receiving=True)
        ),
    )
    empty = problem.simulate()
    add_block(ε, 1e-4)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    z = np.stack(np.meshgrid(0.1 + 0.1 * nodes, 0.3 * nodes), axis=-1).reshape(-1, 2)
    readers = np.vstack([green(x, z), np.exp(-1j * K * d @ z.T)])
    born = K**2 * (readers * 0.03 * np.outer(weights, weights).ravel()) @ green(z, y)
    assert (problem.simulate() - empty) / 1e-4 == pytest.approx(born, rel=3e-3)
    assert (abs(empty) < 1e-3 * abs(born)).all()
    add_block(ε, 0.5)
    assert dr.taylor_test(dr.Objective(problem, born)) == pytest.approx(2, abs=0.05)


def test_three_dimensions(comms):
    domain = mesh.create_box(comms[0], [[-0.5] * 3, [0.5] * 3], [8] * 3, mesh.CellType.hexahedron)
    V, k = fem.functionspace(domain, ("Lagrange", 2)), fem.Constant(domain, 4 + 0j)
    stretch = dr.pml(domain, [[-0.25] * 3, [0.25] * 3], 4.0, reflection=1e-3)
    x, y = np.array([[0.1, 0.05, -0.08], [-0.1, 0, 0.1]]), np.array([[1.0, 2, 3]])
    sources = dr.antennas(V, 4.0, y, box=[[-0.125] * 3, [0.125] * 3]) + dr.points(V, -2 * x[:1])
    a, receivers = dr.scattering(V, k, 1, stretch), dr.points(V, np.vstack([x, 2.4 * x[:1]]))
    data = dr.Problem(a, k, sources=sources, receivers=receivers, group_comm=comms[1]).simulate()
    r = np.append(np.linalg.norm(x - y, axis=1), 4.4 * np.linalg.norm(x[0]))
    exact = np.exp(4j * r) / (4 * np.pi * r)
    assert data[:2, 0] == pytest.approx(exact[:2], rel=5e-3)
    assert data[2, 1] == pytest.approx(exact[2], rel=0.03)


def test_bad_input_is_named(comms):
    V, stretch = square(comms[0])
    for message, call in {
        "no room": lambda: dr.pml(V.mesh, [[-1, -1], [1, 1]], K),
        "highest corner": lambda: dr.pml(V.mesh, BOX[::-1], K),
        "wavenumber": lambda: dr.pml(V.mesh, BOX, 0),
        "antenna 1 is in the box": lambda: dr.antennas(V, K, [[2, 0], [0.35, 0]], box=BOX),
        "two cells": lambda: dr.plane_waves(V, K, [[1, 0]], box=[[-0.7, 0], [0.1, 0.1]]),
        "no part": lambda: dr.plane_waves(V, K, [[1, 0]], box=[[2, 2], [3, 3]]),
        "direction is zero": lambda: dr.plane_waves(V, K, [[0, 0]], box=BOX),
        "scalar": lambda: dr.plane_waves(stretch.function_space, K, [[1, 0]], box=BOX),
    }.items():
        with pytest.raises(dr.InputError, match=message):
            call()
