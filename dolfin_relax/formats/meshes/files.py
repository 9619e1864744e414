"""Gmsh and XDMF files to blocks of elements on one rank."""

import io
import itertools
import math
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type
from numpy.typing import NDArray

from dolfin_relax.errors import InputError
from dolfin_relax.formats.guards import read_bytes, reading, require_stored
from dolfin_relax.formats.text import as_text, read_text


@dataclass(frozen=True)
class Block:
    """Elements of one meshio type: their nodes in VTK's order, and their tags, 0 for none."""

    kind: str
    dim: int
    nodes: NDArray[np.int64]
    tags: NDArray[np.int64]


@dataclass(frozen=True)
class MeshFile:
    """Points, elements of every dimension, and the ``(tag, dimension)`` of each physical name."""

    points: NDArray[np.float64]
    blocks: list[Block]
    names: dict[str, tuple[int, int]]


def read_mesh_file(path: Path) -> MeshFile:
    """Read a Gmsh or XDMF file, recognised by content. An element repeats for each of its tags."""
    head = read_bytes(path, 4096)
    text = as_text(head) or head.decode("latin-1")
    if "$MeshFormat" in text:
        with reading(path, "a Gmsh mesh"):
            return _read_gmsh(path, text)
    if "<Xdmf" in text:
        with reading(path, "XDMF"):
            return _read_xdmf(path)
    raise InputError(f"{path} is neither a Gmsh mesh (2.2 or 4.1) nor XDMF")


def _read_gmsh(path: Path, head: str) -> MeshFile:
    version, mode, width = head.partition("$MeshFormat")[2].split()[:3]
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"{path} is in Gmsh's format {version}; save it as 4.1 or 2.2")
    binary = mode == "1"
    if binary:
        content = read_bytes(path)
    else:
        lines = (line.strip() for line in read_text(path).split("\n"))
        content = "".join(f"{line}\n" for line in lines if line).encode()
    content = content[content.index(b"$MeshFormat") :]
    if b"$PartitionedEntities" in content:
        raise InputError(f"{path} is partitioned; save it in one part")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if _section(content, name) is None:
            raise InputError(f"{path} is truncated or incomplete: it has no whole ${name} section")
    size_type = f"u{width}" if binary else None
    _check_counts(path, content, version, size_type)

    # meshio keeps one physical tag for each entity and fails if some have none, so it is not
    # shown the entities.
    entities = _section(content, "Entities") if version == "4.1" else None
    groups = {}
    if entities is not None:
        groups = dict(_physical_groups(entities, size_type))
        content = content.replace(b"$Entities\n" + entities + b"$EndEntities\n", b"")
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        mesh = meshio.gmsh.read(copy)

    blocks, meshed = [], set()
    for index, cells in enumerate(mesh.cells):
        if not len(cells):
            continue
        if entities is not None:
            entity = (cells.dim, int(mesh.cell_data["gmsh:geometrical"][index][0]))
            meshed.add(entity)
            taggings = [np.full(len(cells), abs(tag)) for tag in groups[entity] or [0]]
        elif "gmsh:physical" in mesh.cell_data:
            taggings = [mesh.cell_data["gmsh:physical"][index]]
        else:
            taggings = [np.zeros(len(cells), int)]
        blocks += [Block(cells.type, cells.dim, cells.data, tags) for tags in taggings]
    dim = max((block.dim for block in blocks), default=0)
    for entity, tags in groups.items():
        if entity[0] == dim > 1 and not tags and entity not in meshed:
            raise InputError(
                f"{path}: {'surface' if dim == 2 else 'volume'} {entity[1]} is in no physical "
                "group, so Gmsh left its cells out; add it to one, or delete it if it is a hole"
            )
    names = {name: (int(tag), int(dim)) for name, (tag, dim) in mesh.field_data.items()}
    return MeshFile(mesh.points, blocks, names)


def _section(content: bytes, name: str) -> bytes | None:
    _, opened, rest = content.partition(f"${name}\n".encode())
    body, closed, _ = rest.partition(f"$End{name}".encode())
    return body if opened and closed else None


class _Numbers:
    """The numbers of a section in turn; ``size_type`` is that of a binary file's counts."""

    def __init__(self, section: bytes, size_type: str | None) -> None:
        self._words = None if size_type else iter(section.split())
        self._bytes = memoryview(section)
        self._size_type = size_type or "u8"

    def take(self, count: int, dtype: str | None = None) -> NDArray:
        dtype = dtype or self._size_type
        if self._words is None:
            values = np.frombuffer(self._bytes, dtype, count)
            self._bytes = self._bytes[values.nbytes :]
        else:
            values = np.array(list(itertools.islice(self._words, count)), dtype=dtype)
        if len(values) < count:
            raise ValueError("a section ends early")
        return values

    def take_list(self) -> list[int]:
        """A count, then that many integers."""
        return self.take(int(self.take(1)[0]), "i4").tolist()


def _check_counts(path: Path, content: bytes, version: str, size_type: str | None) -> None:
    """Refuse counts and node labels beyond reason, since meshio allocates whatever they say."""
    nodes, elements = (_section(content, name) or b"" for name in ("Nodes", "Elements"))

    def check(claimed: int, slack: int = 0) -> int:
        if not 0 <= claimed <= len(content) + slack:
            raise InputError(f"{path} counts to {claimed}, but has only {len(content)} bytes")
        return int(claimed)

    # Labels may have gaps.
    gaps = 100 * len(content) + 10**7
    if version == "4.1":
        check(_Numbers(elements[:200], size_type).take(2).max())
        numbers = _Numbers(nodes, size_type)
        blocks, total = map(check, numbers.take(4)[:2])
        for _ in range(blocks):
            dim, _, parametric = numbers.take(3, "i4")
            count = check(numbers.take(1)[0])
            check(numbers.take(count).max(initial=0), gaps)
            numbers.take(count * (3 + int(dim * parametric)), "f8")
            total -= count
        if total:
            raise ValueError("$Nodes has another number of nodes than it announces")
    else:
        check(int(elements.partition(b"\n")[0]))
        first, _, rest = nodes.partition(b"\n")
        count = check(int(first))
        if size_type:
            labels = np.frombuffer(rest, "i4, 3f8", count)["f0"]
        else:
            labels = np.array(rest.split()[::4], dtype=np.int64)
        check(labels.max(initial=0), gaps)


def _physical_groups(
    entities: bytes, size_type: str | None
) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """Yield each ``(dimension, entity)`` with its physical tags."""
    numbers = _Numbers(entities, size_type)
    for dim, count in enumerate(numbers.take(4)):
        for _ in range(count):
            entity = int(numbers.take(1, "i4")[0])
            numbers.take(6 if dim else 3, "f8")
            yield (dim, entity), numbers.take_list()
            if dim:
                numbers.take_list()


def _read_xdmf(path: Path) -> MeshFile:
    """Read every grid on the first geometry; meshio stops at the tags that DOLFINx writes."""
    root = ElementTree.fromstring(read_text(path).lstrip())
    geometry = root.find(".//Geometry")
    if geometry is None:
        raise InputError(f"{path} holds no mesh")
    points = _read_item(path, geometry).astype(float)
    points = points.reshape(-1, 2 if geometry.get("GeometryType") == "XY" else 3)
    kinds = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
    blocks = []
    for grid in root.iter("Grid"):
        topology = grid.find("Topology")
        if topology is None:
            continue
        if grid.find("Geometry") not in (None, geometry):
            raise InputError(f"{path} holds more than one mesh")
        name = (topology.get("TopologyType") or topology.get("Type", "")).lower()
        nodes = _read_item(path, topology).astype(np.int64)
        if name == "mixed":
            parts = translate_mixed_cells(nodes.ravel())
        elif name in kinds:
            parts = [meshio.CellBlock(kinds[name], nodes)]
        else:
            raise InputError(f"{path}: cells of type {name!r} are not supported")
        ends = np.cumsum([len(part) for part in parts])
        tags = np.split(_read_tags(path, grid, ends[-1]), ends[:-1])
        blocks += [Block(p.type, p.dim, p.data, t) for p, t in zip(parts, tags, strict=True)]
    return MeshFile(points, blocks, {})


def _read_tags(path: Path, grid: ElementTree.Element, count: int) -> NDArray[np.int64]:
    """Gmsh's physical tags if the grid has them, or else its first whole numbers on cells."""
    attributes = grid.findall("Attribute[@Center='Cell']")
    for attribute in sorted(attributes, key=lambda item: item.get("Name") != "gmsh:physical"):
        values = _read_item(path, attribute).ravel()
        if values.size == count and (values == values.round()).all():
            return values.astype(np.int64)
    return np.zeros(count, np.int64)


def _read_item(path: Path, parent: ElementTree.Element) -> NDArray:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise InputError(f"{path}: <{parent.tag}> has no data")
    shape = [int(word) for word in item.attrib["Dimensions"].split()]
    storage = item.get("Format", "XML")
    if storage == "XML":
        values = np.array(item.text.split(), dtype=float)
    elif storage == "HDF":
        name, _, key = item.text.strip().rpartition(":")
        if not (path.parent / name).is_file():
            raise InputError(f"{path} keeps its data in {name}, which is missing")
        with h5py.File(path.parent / name) as file:
            require_stored(path, file[key])
            values = file[key][()]
    else:
        raise InputError(f"{path} stores data as {storage}; save it with HDF or XML data")
    if values.size != math.prod(shape):
        raise InputError(f"{path}: <{parent.tag}> declares {shape} values, but has {values.size}")
    return values.reshape(shape)
