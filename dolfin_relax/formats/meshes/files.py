"""Gmsh and XDMF files to blocks of elements on one rank."""

from pathlib import Path

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import read_bytes, reading
from dolfin_relax.formats.meshes.blocks import MeshFile
from dolfin_relax.formats.meshes.gmsh import read_gmsh
from dolfin_relax.formats.meshes.xdmf import read_xdmf
from dolfin_relax.formats.text import as_text


def read_mesh_file(path: Path) -> MeshFile:
    """Read a Gmsh or XDMF file, recognised by content. An element repeats for each of its tags."""
    head = read_bytes(path, 4096)
    text = as_text(head) or head.decode("latin-1")
    if "$MeshFormat" in text:
        with reading(path, "a Gmsh mesh"):
            return read_gmsh(path, text)
    if "<Xdmf" in text:
        with reading(path, "XDMF"):
            return read_xdmf(path)
    raise InputError(f"{path} is neither a Gmsh mesh (2.2 or 4.1) nor XDMF")
