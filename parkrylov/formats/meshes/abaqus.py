"""The nodes and elements of an input deck of Abaqus or CalculiX."""

import re
from collections.abc import Iterator
from pathlib import Path

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.meshes.includes import included_file
from parkrylov.formats.meshes.mesh import Mesh, MeshBuilder

_SOLID, _FLAT = r"(?:D|A|F)?C3D", r"(?:S|DS|M3D|R3D|STRI|SFM3D|CPS|CPE|CAX|[DA]C2D|[DA]CAX)"
# For each type its kind of cell, its number of nodes, and those of them that the cell has, if not all in order.
_TYPES: dict[str, tuple[str, int, tuple[int, ...] | None]] = {
    rf"{_SOLID}4": ("tetra", 4, None),
    rf"{_SOLID}10": ("tetra10", 10, None),
    rf"{_SOLID}5": ("pyramid", 5, None),
    rf"{_SOLID}6|SC6": ("wedge", 6, None),
    rf"{_SOLID}15": ("wedge", 15, tuple(range(6))),
    rf"{_SOLID}8|SC8": ("hexahedron", 8, None),
    rf"{_SOLID}20": ("hexahedron20", 20, None),
    rf"{_FLAT}3": ("triangle", 3, None),
    rf"{_FLAT}65?": ("triangle6", 6, None),
    rf"{_FLAT}4": ("quad", 4, None),
    rf"{_FLAT}8": ("quad8", 8, None),
    rf"{_FLAT}9": ("quad9", 9, None),
    r"B[23][13]|PIPE[23]1|T[23]D2|SPRING[A2]|DASHPOT[A2]": ("line", 2, None),
    r"B[23]2|PIPE[23]2|T[23]D3": ("line3", 3, (0, 2, 1)),
}


def is_abaqus_deck(source: InputFile) -> bool:
    return bool(re.search(rb"(?im)^\*(NODE|INCLUDE|HEADING|PART)\b", source.head))


def _lines(source: InputFile, top: Path, depth: int = 0) -> Iterator[tuple[str, str]]:
    """The place and text of each line, through included files."""
    for number, line in enumerate(source.text().splitlines(), 1):
        if not (line := line.strip()) or line.startswith("**"):
            continue
        if not line.upper().startswith("*INCLUDE"):
            yield f"{source}, line {number}", line
        if included := re.match(r'(?i)\*(?:INCLUDE|NODE|ELEMENT)\s*(?:,.*)?,\s*INPUT\s*=\s*"?([^",]+)', line):
            yield from _lines(included_file(top, included[1], depth + 1), top, depth + 1)


def read_abaqus_deck(source: InputFile) -> Mesh:
    mesh, keyword, element_type, numbers = MeshBuilder(str(source)), "", "", list[int]()
    for place, line in _lines(source, source.path.parent):
        if line.startswith("*"):
            keyword, *options = line.upper().replace(" ", "").split(",")
            said = dict(option.partition("=")[::2] for option in options)
            element_type, numbers = said.get("TYPE", ""), []
            if keyword in ("*NGEN", "*NFILL", "*NCOPY", "*ELGEN") or (
                keyword == "*NODE" and said.get("SYSTEM", "R") != "R"
            ):
                raise InputError(
                    f"{place}: only nodes and elements that are listed one by one, in x, y and z, are read"
                )
            continue
        words = line.rstrip(", ").split(",")
        try:
            if keyword == "*NODE":
                mesh.nodes.append(_number(words[0]))
                mesh.points.append(
                    [float(word.lower().replace("d", "e").strip() or 0) for word in [*words, "", "", ""][1:4]]
                )
            elif keyword == "*ELEMENT":
                numbers = _add_element(mesh, element_type, numbers + [_number(word) for word in words])
        except ValueError:
            raise InputError(f"{place}: expected numbers, not {line[:40]!r}") from None
        if keyword in ("*TRANSFORM", "*SYSTEM", "*INSTANCE") and (note := _not_applied(keyword)) not in mesh.notes:
            mesh.notes.append(note)
    return mesh.built()


def _number(word: str) -> int:
    if not 0 <= (number := int(word)) < 2**38:
        raise ValueError
    return number


def _not_applied(keyword: str) -> str:
    return f"the deck's {keyword} is not applied, so shapes there may point the wrong way"


def _add_element(mesh: MeshBuilder, element_type: str, numbers: list[int]) -> list[int]:
    """The numbers that the next line must add to. A beam may list a further node, for its orientation."""
    for pattern, (kind, count, order) in _TYPES.items():
        if re.fullmatch(rf"(?:{pattern})(?:[A-Z]\w*)?", element_type):
            if len(numbers) <= count:
                return numbers
            mesh.cells[kind].append([numbers[1 + k] for k in order or range(count)])
            return []
    mesh.skipped[element_type] += 1
    return []
