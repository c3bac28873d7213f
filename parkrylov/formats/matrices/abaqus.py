"""What Abaqus writes under keywords: load vectors, and the matrices of substructures or single elements.

CalculiX writes substructures in the same way. Matrices without keywords are tables: see tables.py.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.labels import are_labels, pack, positions, unpack
from parkrylov.formats.matrices.file_matrix import MAIN, Parsed, check_shape
from parkrylov.formats.numbers import Piece, are_indices, floats, normalized

BY_ELEMENT = "summed from elements, so without supports"
NO_NODES = (
    "element by element with FORMAT=COORDINATE, which does not say where each element lies. "
    "Write it with FORMAT=MATRIX INPUT, or assembled"
)
_LOADS = re.compile(rb"(?i)\s*(\*\* *(assembled|element) nodal loads|(\*\*.*\s+)*\*(CLOAD|LOAD CASE)\b)")
_LOAD_HEADING = re.compile(rb"(?im)^[ \t]*(?:\*(?!\*)|\*\* *(?:element nodal loads|load case)).*\n?")
_ELEMENTS = re.compile(rb"(?i)\s*(\*\*.*\s+)*\*USER ELEMENT\b")
_KEYWORD = re.compile(rb"(?m)^[ \t]*\*(?!\*)(.*)\n?")
_TYPES = {b"STIFFNESS": "K", b"MASS": "M", b"VISCOUSDAMPING": "damping", b"STRUCTURALDAMPING": "structural_damping"}


def _sections(source: InputFile, heading: re.Pattern[bytes]) -> Iterator[tuple[bytes, Piece]]:
    """Each heading in capitals and without blanks, and the lines under it."""
    data = source.read()
    found = list(heading.finditer(data))
    for match, end in zip(found, [*(later.start() for later in found[1:]), len(data)], strict=False):
        yield b"".join(match[0].upper().split()), Piece(source, match.end(), data[match.end() : end])


def is_loads(source: InputFile) -> bool:
    return bool(_LOADS.match(source.head))


def parse_loads(source: InputFile) -> dict[str, Any]:
    """A column for each load case. Its rows are labelled, unless the format is COORDINATE."""
    case, cases, unit, is_by_element = b"", dict[bytes, int](), 1 + 0j, False
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    widths = set()
    for heading, piece in _sections(source, _LOAD_HEADING):
        is_by_element |= heading.startswith(b"**ELEMENT")
        if heading.startswith((b"*CLOAD", b"**ELEMENT")):
            unit = 1j if b"IMAG" in heading or b"LOADCASE=2" in heading else 1
        elif heading.startswith((b"*LOADCASE", b"**LOADCASE")):
            case = heading
        elif heading != b"*ENDLOADCASE":
            raise source.error_at(piece.start - 1, "a file of loads holds only *CLOAD and *LOAD CASE")
        if not len(table := piece.any_table()):
            continue
        widths.add(table.shape[1])
        if is_by_element and table.shape[1] == 4:
            raise InputError(f"{source}: these loads are written {NO_NODES}")
        if len(widths) > 1 or table.shape[1] not in ((5,) if is_by_element else (2, 3)):
            raise source.error_at(piece.start, "expected node, dof, value, or row and value")
        table = table[:, [1, 2, 4]] if is_by_element else table
        is_valid = are_labels(*table[:, :2].T) if table.shape[1] == 3 else are_indices(table[:, :1])
        piece.require(is_valid, "expected a node and dof, or a row")
        rows = pack(*table[:, :2].T) if table.shape[1] == 3 else table[:, 0].astype(np.int64) - 1
        parts.append((rows, np.full(len(rows), cases.setdefault(case, len(cases))), unit * table[:, -1]))
    if not parts:
        return {MAIN: Parsed(np.zeros((0, 0)), own_name="load")}
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    labels, rows = (None, rows) if widths == {2} else np.unique(rows, return_inverse=True)
    check_shape(source, (rows.max() + 1, len(cases)), 1)
    matrix = sp.coo_matrix((values if values.imag.any() else values.real, (rows, columns)))
    return {MAIN: Parsed(matrix, labels, own_name="load", has_header=False)}


def is_user_elements(source: InputFile) -> bool:
    return bool(_ELEMENTS.match(source.head))


@dataclass
class _Element:
    codes: np.ndarray
    is_unsymmetric: bool
    may_have_modes: bool


def parse_user_elements(source: InputFile) -> dict[str, Any]:
    """K, M and the damping matrices, each summed over the file's elements. Rows come in the file's order."""
    data = source.read()
    numbers = re.findall(rb"(?im)^\*\* *ELEMENT NUMBER +(\d+)", data)
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{source}: it holds an element twice; ask for the matrices in one step and increment only")
    elements: list[_Element] = []
    blocks: dict[str, list[tuple[_Element, np.ndarray]]] = defaultdict(list)
    notes = {BY_ELEMENT: None} if numbers else {}
    for heading, piece in _sections(source, _KEYWORD):
        if heading.startswith(b"*USERELEMENT"):
            elements.append(_element(heading, piece))
        elif heading.startswith(b"*MATRIX"):
            name = _TYPES.get(heading.partition(b"TYPE=")[2].partition(b",")[0])
            if name is None:
                raise source.error_at(piece.start - 1, "expected a TYPE of stiffness, mass or damping")
            blocks[name].append((elements[-1], _block(piece, elements[-1])))
    if re.search(rb"(?im)^\*+ *(CLOAD|SUBSTRUCTURE LOAD)", data):
        notes["without the file's loads"] = None
    codes = np.concatenate([element.codes for element in elements])
    labels = codes[np.sort(np.unique(codes, return_index=True)[1])]
    found = {}
    for name, own in blocks.items():
        sizes = [len(block) for _, block in own]
        places = np.split(positions(labels, np.concatenate([element.codes for element, _ in own])), np.cumsum(sizes))
        i = np.concatenate([np.repeat(rows, len(rows)) for rows in places])
        j = np.concatenate([np.tile(rows, len(rows)) for rows in places])
        matrix = sp.coo_matrix((np.concatenate([block.ravel() for _, block in own]), (i, j)), (len(labels),) * 2)
        found[name] = Parsed(matrix, labels, labels, name, tuple(notes) if name == "K" else ())
    return found


def _whole_numbers(line: bytes) -> list[int] | None:
    words = line.replace(b",", b" ").split()
    return [int(word) for word in words] if all(re.fullmatch(rb"-?\d{1,10}", word) for word in words) else None


def _element(heading: bytes, piece: Piece) -> _Element:
    """Its nodes are in comments. A line gives the first one's dofs, and each further line those from a position on."""
    lines = [line.strip() for line in piece.data.split(b"\n") if line.strip()]
    nodes = [node for line in lines if line.startswith(b"**") for node in _whole_numbers(line[2:]) or ()]
    first, *later = [_whole_numbers(line) or [] for line in lines if not line.startswith(b"**")] or [[]]
    stated = re.search(rb"NODES=(\d{1,9})", heading)
    if not (stated and len(nodes) == int(stated[1]) and first and all(later)):
        raise piece.source.error_at(piece.start, "expected the element's nodes in comments, and then their dofs")
    changes, dofs, pairs = {own[0]: own[1:] for own in later}, first, []
    for position, node in enumerate(nodes, 1):
        dofs = changes.get(position, dofs)
        pairs += [(node, dof) for dof in dofs if node and dof]
    table = np.array(pairs).reshape(-1, 2)
    if not are_labels(*table.T).all():
        raise piece.source.error_at(piece.start, "a degree of freedom is out of range")
    return _Element(pack(*table.T), b"UNSYM" in heading, min(nodes) <= 0 or min(dofs, default=0) <= 0)


def _block(piece: Piece, element: _Element) -> np.ndarray:
    """By columns, each down to the diagonal unless the matrix is unsymmetric."""
    text = normalized(re.sub(rb"(?m)^[ \t]*\*\*.*$", b"", piece.data))
    values = floats(np.array(text.replace(b",", b" ").split(), bytes))
    if not np.isfinite(values).all():
        raise piece.source.error_at(piece.start, "the matrix that starts here holds something that is no finite number")
    size = len(element.codes)
    if element.may_have_modes:
        # Retained modes have no node. They follow the others, and get negative numbers as internal nodes do.
        size = max(size, math.isqrt(len(values) if element.is_unsymmetric else 2 * len(values)))
        modes = min(0, unpack(element.codes)[0].min(initial=0)) - np.arange(1, size - len(element.codes) + 1)
        element.codes, element.may_have_modes = np.r_[element.codes, pack(modes, np.ones(len(modes)))], False
    if element.is_unsymmetric and len(values) == size**2:
        return values.reshape(size, size).T
    if len(values) != size * (size + 1) // 2:
        cause = f"the matrix that starts here has {len(values)} numbers, which do not fill {size} x {size}"
        raise piece.source.error_at(piece.start, f"{cause}; is the file cut short?")
    block = np.zeros((size, size))
    block[np.tril_indices(size)] = values
    return block + np.tril(block, -1).T
