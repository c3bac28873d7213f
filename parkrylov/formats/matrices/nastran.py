"""Nastran's matrices: DMIG entries in a punch file, and OUTPUT4 files through pyYeti.

Whatever its field width, a DMIG entry is a run of groups of four fields:

    header    NAME 0 FORM TYPE        then    TOUT POLAR - COLUMNS
    column    NAME GRID COMPONENT -   then    GRID COMPONENT REAL IMAGINARY for each term
"""

import re
import struct
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.extras import require
from parkrylov.formats.input_file import InputFile, library_errors
from parkrylov.formats.labels import are_labels, pack
from parkrylov.formats.matrices.file_matrix import Parsed
from parkrylov.formats.matrices.unusable import NASTRAN_EXPORT
from parkrylov.formats.numbers import floats, quoted

_OP4_HEADER = re.compile(
    rb"(?:[ \d-]{8}){3}[ \d]{7}[1-4][A-Za-z].{0,7}\s*(?:1P,)?\d+[ED]\d+\.\d+|(?:[ \d-]{16}){2}[ \d]{16}\w.*\|I16"
)
_SYMMETRIC, _SQUARE, _RECTANGULAR, _NUMBERED_COLUMNS = 6, 1, 2, 9
_NAMES = {
    r"K(AAX?|XX1?|GG|NN|FF|JJ|HH|DD|LL)": "K",
    r"M(AAX?|XX1?|GG|NN|FF|JJ|HH|DD|LL)": "M",
    r"B(AAX?|XX1?|GG|NN|FF|JJ|HH|DD|LL)": "damping",
    r"K4(AAX?|XX1?|GG|NN|FF|JJ|HH|DD|LL)": "structural_damping",
    r"P(AX?|X|G|J|H|L)": "load",
    r"CPAX": "load_Cp",
    r"CVAX": "load_Cv",
}
_RESULTS_TITLE = re.compile(rb"\$TITLE\s*=")


def _named(name: str, parsed: Parsed) -> Parsed:
    own_name = next((known for pattern, known in _NAMES.items() if re.fullmatch(pattern, name)), None)
    notes = ("of the g-set, without supports or MPCs",) if name == "KGG" else ()
    return parsed._replace(own_name=own_name, notes=parsed.notes + notes)


def is_op4(source: InputFile) -> bool:
    if source.is_text:
        return bool(_OP4_HEADER.match(source.head))
    lengths = struct.unpack("<i", source.head[:4].ljust(4)) + struct.unpack(">i", source.head[:4].ljust(4))
    return any(n in (24, 48) and source.head[4 + n : 8 + n] == source.head[:4] for n in lengths)


def parse_op4(source: InputFile) -> dict[str, Any]:
    op4 = require("pyyeti.nastran.op4", f"{source}: an OUTPUT4 file")
    with (
        tempfile.TemporaryDirectory() as folder,
        library_errors(source, "OUTPUT4"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        path = source.path
        if source.is_text or not source.is_plain:
            path, data = Path(folder, "matrices.op4"), source.read()
            path.write_bytes(
                b"".join(line + b"\n" for line in data.splitlines() if line.strip()) if source.is_text else data
            )
        names, matrices, _, _ = op4.load(str(path), into="list", sparse=True)
    if len(set(names)) < len(names):
        raise InputError(f"{source}: two of its matrices have the same name")
    found: dict[str, Any] = {}
    for name, matrix in zip(map(str.upper, names), matrices, strict=True):
        # A matrix that the run did not make is written as one zero.
        is_null = matrix.shape == (1, 1) and not matrix.count_nonzero()
        found[name] = _named(name, Parsed(np.zeros((0, 0)) if is_null else matrix))
    return found


def is_punch(source: InputFile) -> bool:
    """Other entries may come first, so the suffix or Nastran's comments count as well."""
    has_entry = re.search(rb"(?im)^DMIG\*?[ \t,]", source.head)
    has_comment = source.head.lstrip().startswith(b"$") and not re.search(
        rb"(?m)^(\$MeshFormat|\*KEYWORD)", source.head
    )
    return bool(has_entry) or has_comment or ".pch" in source.path.name.lower()


def bulk_lines(data: bytes) -> Iterator[tuple[int, bytes, bool, bytes, list[bytes]]]:
    """For each line up to ENDDATA its number, its text, whether it starts an entry, its first field and the others.

    The title of punched results counts as an entry, as their lines would pass for continuations.
    """
    for number, line in enumerate(data.upper().split(b"\n"), 1):
        line = b"TITLE" if _RESULTS_TITLE.match(line) else line.partition(b"$")[0].rstrip(b" \t\r\x1a")
        if line.lstrip().startswith(b"ENDDATA"):
            return
        if b"," in line:
            mark, *fields = line.split(b",")
        else:
            line = line.expandtabs(8)
            mark, width = line[:8], 16 if b"*" in line[:8] else 8
            fields = [line[start : start + width] for start in range(8, 72, width)]
        if line:
            yield number, line, mark[:1].isalpha() or (b"," in line and mark.strip()[:1].isalpha()), mark, fields


def with_exponents(text: bytes) -> bytes:
    """Nastran may write 1.5-3 for 1.5E-3."""
    text = re.sub(rb"(\.\d*)(?=[+-])", rb"\1E", text.replace(b"D", b"E"))
    return re.sub(rb"(?<=E)([+-]?) +(?=\d)", rb"\1", text)


def _groups(source: InputFile) -> Iterator[tuple[int, bool, bytes]]:
    """For each group of four fields its line, whether it starts an entry, and the fields joined by commas."""
    is_inside = False
    for number, line, starts, mark, fields in bulk_lines(source.read()):
        is_inside = mark.strip(b"* ") == b"DMIG" if starts else is_inside
        if mark.strip().startswith((b"DMIG", b"INCLUDE")) and not (starts and is_inside):
            raise InputError(f"{source}, line {number}: {quoted(line)} is not a DMIG entry in Nastran's fields")
        if is_inside:
            count = 4 if b"*" in mark else 8
            if any(field.strip() and field.strip()[:1] not in b"+*" for field in fields[count:]):
                raise InputError(f"{source}, line {number}: a line holds {count} fields at most")
            fields = (fields + [b""] * 8)[:count]
            for first in range(0, count, 4):
                yield number, starts and not first, b",".join(fields[first : first + 4])


def parse_punch(source: InputFile) -> dict[str, Any]:
    groups = list(_groups(source))
    if not groups:
        raise InputError(f"{source}: it holds no DMIG entry. {NASTRAN_EXPORT}")
    lines, starts = np.array([group[:2] for group in groups]).T
    names = [group[2].partition(b",")[0].strip() for group in groups if group[1]]
    text = b"\n".join(b"," + group[2].partition(b",")[2] if group[1] else group[2] for group in groups)
    fields = np.char.strip(np.array(with_exponents(text).replace(b"\n", b",").split(b","))).reshape(-1, 4)

    def require_all(holds: np.ndarray, cause: str) -> None:
        if not holds.all():
            raise InputError(f"{source}, line {lines[np.argmin(holds)]}: {cause}")

    is_blank = fields == b""
    table = floats(np.where(is_blank, b"0", fields))
    require_all(np.isfinite(table).all(axis=1), "a field is not a finite number")
    firsts = np.flatnonzero(starts)
    entry = np.cumsum(starts) - 1
    is_header = table[firsts, 1] == 0
    is_term = ~is_header[entry] & (starts == 0) & ~is_blank.all(axis=1)
    require_all(
        ~is_term | (are_labels(table[:, 0], table[:, 1]) & ~is_blank[:, 2]),
        "expected a grid, a component and a value",
    )
    require_all(
        is_header[entry] | (starts == 0) | are_labels(table[:, 1], table[:, 2]),
        "expected a column's grid and component",
    )
    # Text that stops within a fixed field has lost the end of its number.
    last = source.read(max(source.size - 100, 0)).rpartition(b"\n")[2]
    if last.startswith(b"*") and b"," not in last and len(last) < 56 and (len(last) - 8) % 16:
        require_all(np.arange(len(lines)) < len(lines) - 1, "the file ends in the middle of a field")
    name_of_entry, found = np.array(names), {}
    headed = name_of_entry[is_header].tolist()
    require_all(np.isin(name_of_entry, headed)[entry], "this column belongs to no DMIG header")
    for first, name in zip(firsts[is_header], headed, strict=True):
        place = f"{source}, line {lines[first]}"
        if headed.count(name) > 1:
            raise InputError(f"{place}: {quoted(name)} has two headers")
        more = table[first + 1] if first + 1 < len(table) and not starts[first + 1] else np.zeros(4)
        terms = is_term & (name_of_entry == name)[entry]
        parsed = _matrix(place, table[first], more, table[terms], table[firsts[entry[terms]]])
        found[name.decode("latin-1")] = _named(name.decode("latin-1"), parsed)
    return found


def _matrix(place: str, header: np.ndarray, more: np.ndarray, terms: np.ndarray, columns: np.ndarray) -> Parsed:
    form, is_complex, is_polar = float(header[2]), header[3] > 2, more[1] > 0
    if form not in (_SQUARE, _RECTANGULAR, _SYMMETRIC, _NUMBERED_COLUMNS) or header[3] not in (1, 2, 3, 4):
        raise InputError(f"{place}: the form must be 1, 2, 6 or 9, and the type 1 to 4")
    if not is_complex and terms[:, 3].any():
        raise InputError(f"{place}: the matrix is declared real, but has imaginary parts")
    values = terms[:, 2]
    if is_complex:
        values = values * np.exp(1j * np.radians(terms[:, 3])) if is_polar else values + 1j * terms[:, 3]
    rows, keys = pack(terms[:, 0], terms[:, 1]), pack(columns[:, 1], columns[:, 2])
    is_square = form in (_SQUARE, _SYMMETRIC)
    row_labels = np.union1d(rows, keys) if is_square else np.unique(rows)
    column_labels = row_labels if is_square else np.unique(keys)
    i, j, width = np.searchsorted(row_labels, rows), np.searchsorted(column_labels, keys), len(column_labels)
    if (
        form == _NUMBERED_COLUMNS
        and not columns[:, 2].any()
        and columns[:, 1].min(initial=1) > 0
        and columns[:, 1].max(initial=0) <= more[3] < 2**31
    ):
        j, width = columns[:, 1].astype(int) - 1, int(more[3])
    if form == _SYMMETRIC:
        i, j = np.maximum(i, j), np.minimum(i, j)
    if len(np.unique(i * width + j)) < len(i):
        mirrored = ", or on both sides of the diagonal" if form == _SYMMETRIC else ""
        raise InputError(f"{place}: a term of this matrix is given twice{mirrored}")
    matrix = sp.coo_matrix((values, (i, j)), (len(row_labels), width))
    return Parsed(
        matrix + sp.tril(matrix, -1).T if form == _SYMMETRIC else matrix,
        row_labels,
        column_labels if form != _NUMBERED_COLUMNS or columns[:, 2].any() else None,
    )
