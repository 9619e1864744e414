import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl

from dolfin_relax.errors import InputError
from dolfin_relax.formats.meshes.tagged import read_mesh

pytestmark = pytest.mark.mpi

COMM = MPI.COMM_WORLD
MESHES = Path(__file__).resolve().parents[3] / "meshes"
SQUARE = (Path(__file__).parents[1] / "fixtures" / "square.msh").read_text()


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def save(folder, text, encoding="utf-8"):
    if COMM.rank == 0:
        (folder / "mesh").write_bytes(text.encode(encoding))
    return folder / "mesh"


def count(tags):
    """The number of entities with each tag, over all ranks."""
    owned = tags.values[tags.indices < tags.topology.index_map(tags.dim).size_local]
    values, counts = np.unique(np.concatenate(COMM.allgather(owned)), return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def volume(mesh):
    form = dolfinx.fem.form(1 * ufl.dx(mesh))
    return COMM.allreduce(dolfinx.fem.assemble_scalar(form)).real


@pytest.mark.parametrize("name", ["hills_triangles.msh", "hills_quadrilaterals.msh"])
def test_topography(name):
    read = read_mesh(MESHES / name, COMM)
    assert volume(read.mesh) == pytest.approx(3000 * 1120)
    assert read.facet_names == {"surface": 1, "absorbing": 2}
    assert count(read.facet_tags) == {1: 32, 2: 56}
    surface = dolfinx.mesh.compute_midpoints(read.mesh, 1, read.facet_tags.find(1))
    assert (surface[:, 1] <= 160).all()


def test_the_script_makes_the_meshes_in_the_repository(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_meshes.py", str(tmp_path)])
    runpy.run_path(str(MESHES / "make_meshes.py"), run_name="__main__")
    made, kept = ({p.name: p.read_text() for p in f.glob("*.msh")} for f in (tmp_path, MESHES))
    assert made == kept


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_gmsh_41_with_an_untagged_surface(folder, encoding):
    read = read_mesh(save(folder, SQUARE.replace("\n", " \r\n"), encoding), COMM)
    assert volume(read.mesh) == pytest.approx(1)
    assert (count(read.cell_tags), count(read.facet_tags)) == ({5: 1}, {1: 1, 2: 1})
    assert read.cell_names == {"lower": 5}


def test_an_interface_loses_the_tag_of_the_boundary(folder):
    read = read_mesh(save(folder, SQUARE.replace("1 1 0 1 2 0", "1 1 0 1 1 0")), COMM)
    assert count(read.facet_tags) == {1: 1}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 1 0 1 5 0", "1 1 0 2 5 6 0", r"two physical groups, 5 \(lower\) and 6"),
        ("4 4 1 4\n", "3 3 1 3\n", "surface 2 is in no physical group"),
        ("2 1 3\n", "2 2 4\n", "belong to no cell"),
        ("\n0 1 0\n", "\n0.5 0.5 0\n", "flat, twisted"),
        ("1 4 1 4\n", "1 4000000000000 1 4\n", "counts to 4000000000000"),
        ("\n4\n0 0 0", "\n900000000\n0 0 0", "counts to 900000000"),
        ("$EndElements", "", "truncated"),
        ("4.1 0 8", "4.0 0 8", "save it as 4.1 or 2.2"),
    ],
)
def test_every_rank_refuses(folder, old, new, message):
    with pytest.raises(InputError, match=message):
        read_mesh(save(folder, SQUARE.replace(old, new)), COMM)


@pytest.mark.parametrize("file_format", ["gmsh22", "gmsh", "xdmf"])
def test_binary_files(folder, file_format):
    path = folder / "mesh.xdmf"
    if COMM.rank == 0:
        mesh = meshio.gmsh.read(MESHES / "inclusion.msh")
        if file_format == "gmsh":
            blocks = [("triangle", mesh.cells[1].data[:96])]
            tags = {"gmsh:physical": [np.full(96, 2)], "gmsh:geometrical": [np.full(96, 1)]}
            entities = {"gmsh:dim_tags": np.tile([2, 1], (len(mesh.points), 1))}
            mesh = meshio.Mesh(mesh.points, blocks, entities, tags)
        meshio.write(path, mesh, file_format)
    read = read_mesh(path, COMM)
    assert count(read.cell_tags) == ({2: 96} if file_format == "gmsh" else {2: 96, 3: 32})


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(folder, shape):
    cell_type = dolfinx.mesh.to_type(shape)
    if shape.endswith("hedron"):
        mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, cell_type)
    else:
        mesh = dolfinx.mesh.create_unit_square(COMM, 3, 3, cell_type)
    dim = mesh.topology.dim - 1
    left = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, dim, lambda x: x[0] < 1e-9))
    tags = dolfinx.mesh.meshtags(mesh, dim, left, np.full(left.size, 7, np.int32))
    with dolfinx.io.XDMFFile(COMM, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(tags, mesh.geometry)
    COMM.barrier()
    read = read_mesh(folder / "mesh.xdmf", COMM)
    assert volume(read.mesh) == pytest.approx(1)
    assert count(read.facet_tags) == count(tags)
    assert (
        dolfinx.mesh.compute_midpoints(read.mesh, dim, read.facet_tags.find(7))[:, 0] < 1e-9
    ).all()


def test_sample_meshes(samples):
    square = read_mesh(samples / "SqrCirc.msh", COMM)
    assert volume(square.mesh) == pytest.approx(4)
    assert count(square.cell_tags) == {5: 2852, 6: 90}
    assert count(square.facet_tags) == dict.fromkeys(range(1, 5), 48)
    disc = read_mesh(samples / "KTC2023_mesh.msh", COMM)
    assert count(disc.cell_tags) == {1: 3058}
    assert count(disc.facet_tags) == dict.fromkeys(range(1, 33), 2)
