"""The grid points and elements of Nastran's bulk data."""

import re
from collections.abc import Iterator

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.nastran import bulk_lines, with_exponents
from parkrylov.formats.meshes.includes import included_file
from parkrylov.formats.meshes.mesh import Mesh, MeshBuilder

# For each entry its kinds of cell, the one with the most nodes first, and the order of those nodes.
_CELLS: dict[bytes, dict[str, tuple[int, ...]]] = {
    b"CTETRA": {"tetra10": tuple(range(10)), "tetra": tuple(range(4))},
    b"CPYRAM": {"pyramid": tuple(range(5))},
    b"CPENTA": {"wedge": tuple(range(6))},
    b"CHEXA": {"hexahedron20": (*range(12), *range(16, 20), *range(12, 16)), "hexahedron": tuple(range(8))},
    b"CTRIA6": {"triangle6": tuple(range(6)), "triangle": (0, 1, 2)},
    b"CQUAD8": {"quad8": tuple(range(8)), "quad": (0, 1, 2, 3)},
}
_CELLS |= {name: {"triangle": (0, 1, 2)} for name in (b"CTRIA3", b"CTRIAR")}
_CELLS |= {name: {"quad": (0, 1, 2, 3)} for name in (b"CQUAD4", b"CQUADR", b"CSHEAR")}
_CELLS |= {name: {"line": (0, 1)} for name in (b"CBAR", b"CBEAM", b"CROD", b"CTUBE")}


def is_bulk_data(source: InputFile) -> bool:
    return bool(re.search(rb"(?im)^(GRID\*?[ \t,]|\s*BEGIN +BULK|INCLUDE )", source.head))


def _entries(source: InputFile, depth: int = 0) -> Iterator[tuple[str, bytes, list[bytes]]]:
    """The place, name and fields of each. A list is whole once the next entry has been given."""
    data, fields = source.read(), list[bytes]()
    for name in re.findall(rb"(?im)^INCLUDE\s+['\"]?([^'\"\r\n]+)", data):
        yield from _entries(included_file(source.path.parent, name.decode("utf-8", "replace"), depth + 1), depth + 1)
    for number, _, starts, mark, own in bulk_lines(data):
        if starts:
            yield f"{source}, line {number}", mark.strip(b"* "), (fields := [])
        fields += [field.strip() for field in [*own, *[b""] * 8][: 4 if b"*" in mark else 8]]


def read_bulk_data(source: InputFile) -> Mesh:
    mesh, turned = MeshBuilder(str(source)), 0
    for place, name, fields in list(_entries(source)):
        fields += [b""] * 22
        try:
            if name in (b"GRID", b"GRDSET") and int(fields[1] or 0):
                raise InputError(
                    f"{place}: this point lies in a coordinate system of its own; write them in the basic one"
                )
            turned += name in (b"GRID", b"GRDSET") and bool(int(fields[5] or 0))
            if name == b"GRID":
                mesh.nodes.append(int(fields[0][:11]))
                mesh.points.append([float(with_exponents(field) or 0) for field in fields[2:5]])
            elif name in _CELLS:
                kinds = [own for own in _CELLS[name].items() if all(fields[2 + k].strip(b"0") for k in own[1])]
                mesh.cells[kinds[0][0]].append([int(fields[2 + k][:11]) for k in kinds[0][1]])
            elif name.startswith((b"CONROD", b"CBUSH", b"CELAS", b"RBE", b"RBAR", b"CBEND")):
                mesh.skipped[name.decode("latin-1")] += 1
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError(f"{place}: a field of this {name.decode()} is missing, or is no number") from None
    if turned:
        mesh.notes.append("the output systems (CD) of grid points are not applied, so shapes there point the wrong way")
    return mesh.built()
