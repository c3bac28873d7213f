"""Gmsh's meshes, through meshio. It drops the numbers of the nodes, so those are read here."""

import contextlib
import io

import numpy as np

from parkrylov.errors import InputError
from parkrylov.extras import require
from parkrylov.formats.input_file import InputFile, library_errors
from parkrylov.formats.meshes.mesh import Mesh, MeshBuilder

_LARGEST_NUMBER = 10**8  # meshio makes an array that is as long


def is_gmsh(source: InputFile) -> bool:
    return b"$MeshFormat" in source.head[:2000]


def read_gmsh(source: InputFile) -> Mesh:
    gmsh, data = require("meshio.gmsh", f"{source}: a mesh of Gmsh"), source.read()
    with library_errors(source, "Gmsh"), contextlib.redirect_stderr(io.StringIO()):
        version, is_binary = data.partition(b"$MeshFormat")[2].split(None, 2)[:2]
        if is_binary != b"0" or version[:3] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
            raise InputError(f"{source}: save the mesh as text, in version 2.2 or 4.1")
        lines = data.partition(b"$Nodes")[2].partition(b"$EndNodes")[0].strip().splitlines()[1:]
        nodes = _numbers_in_blocks(lines) if version.startswith(b"4") else [int(line.split()[0]) for line in lines]
        if not all(0 <= number <= _LARGEST_NUMBER for number in nodes):
            raise InputError(f"{source}: its nodes must be numbered from 1 to {_LARGEST_NUMBER:,}")
        found = gmsh.read(source.path)
        if len(nodes) != len(found.points):
            raise InputError(f"{source}: its nodes are cut short, or not one to a line")
        numbers, mesh = np.array(nodes), MeshBuilder(str(source), nodes, found.points.tolist())
        # Gmsh lists the faces and edges of a solid too.
        for block in (own for own in found.cells if own.dim == max(other.dim for other in found.cells)):
            mesh.cells[block.type] += numbers[block.data].tolist()
    return mesh.built()


def _numbers_in_blocks(lines: list[bytes]) -> list[int]:
    """A block is a line that ends in its count, that many numbers, and as many coordinates."""
    numbers, start = [], 0
    while start < len(lines):
        count = max(int(lines[start].split()[-1]), 0)
        numbers += [int(line) for line in lines[start + 1 : start + 1 + count]]
        start += 1 + 2 * count
    return numbers
