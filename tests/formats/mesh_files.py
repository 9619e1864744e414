"""Gmsh files, written byte by byte."""

import struct

POINTS = [[0.0, 0.0], [3.0, 0.0], [0.0, 2.0]]


def triangle(version, binary):
    """One triangle with parametric nodes, whose top and whose inside are both named ``rim``."""

    def row(codes, *numbers):
        text = " ".join(map(str, numbers)).encode() + b"\n"
        return struct.pack("=" + codes, *numbers) if binary else text

    def section(name, *rows):
        return b"$%s\n%s%s$End%s\n" % (name, b"".join(rows), b"\n" * binary, name)

    content = section(b"MeshFormat", f"{version} {binary:d} 8\n".encode(), row("i", 1) * binary)
    content += b'$PhysicalNames\n2\n1 4 "rim"\n2 9 "rim"\n$EndPhysicalNames\n'
    if version == "2.2":
        nodes = [row("i3d2i", 1, 0, 0, 0, 0, 1), row("i3d2id", 2, 3, 0, 0, 1, 1, 0.5)]
        nodes += [row("i3d2i2d", 3, 0, 2, 0, 2, 1, 0.5, 0.25)]
        edge = row("8i", 1, 1, 2, 1, 4, 1, 1, 2) if binary else b"1 1 2 4 1 1 2\n"
        cell = row("9i", 2, 1, 2, 2, 9, 1, 1, 2, 3) if binary else b"2 2 2 9 1 1 2 3\n"
        content += section(b"ParametricNodes", b"3\n", *nodes)
        return content + section(b"Elements", b"2\n", edge, cell)
    entities = [row("i6dQiQ", 1, 0, 0, 0, 3, 2, 0, 1, tag, 0) for tag in (4, 9)]
    content += section(b"Entities", row("4Q", 0, 1, 1, 0), *entities)
    curve = row("3i3Q8d", 1, 1, 1, 2, 1, 2, 0, 0, 0, 0.1, 3, 0, 0, 0.9)
    surface = row("3i2Q5d", 2, 1, 1, 1, 3, 0, 2, 0, 0.5, 0.25)
    content += section(b"Nodes", row("4Q", 2, 3, 1, 3), curve, surface)
    edge = row("3iQ", 1, 1, 1, 1) + row("3Q", 1, 1, 2)
    cell = row("3iQ", 2, 1, 2, 1) + row("4Q", 2, 1, 2, 3)
    return content + section(b"Elements", row("4Q", 2, 2, 1, 2), edge, cell)
