"""Text with no banner, told apart by its columns.

element, node, dof, node, dof, value    Abaqus, ELEMENT BY ELEMENT
node, dof, node, dof, value             Abaqus, FORMAT=MATRIX INPUT
row column value [imaginary]            Abaqus, FORMAT=COORDINATE; CalculiX's .sti and .mas; MATLAB's spconvert
rows columns entries, then those        Matrix Market with its banner stripped
anything else                           a dense table, a line for each row

A narrow table may fit several of these. Its matrix is then the likeliest, and has all of them as its `readings`.
"""

import re
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.formats.input_file import COMMENT, InputFile
from parkrylov.formats.labels import are_labels, pack
from parkrylov.formats.matrices.abaqus import BY_ELEMENT, NO_NODES
from parkrylov.formats.matrices.file_matrix import MAIN, Contents, Parsed, check_shape, from_root, matrices_in
from parkrylov.formats.matrices.matrix_market import Header, checked_header, found_with
from parkrylov.formats.numbers import Piece, are_indices, check_ending, pieces, shape_of_line
from parkrylov.parallel.collectives import on_root

DENSE, FROM_ONE, FROM_ZERO, LABELLED = "dense table", "rows, columns and values", "entries counted from 0", "Abaqus"
FAULTY = "faulty list of entries"
# With this share of lines that look like entries, the others are faults of a list of entries, and not rows of a table.
_SHARE_OF_ENTRIES = 0.3
_FEW = 10
_SMALL = 2**16  # bytes; in a larger file a size line is no coincidence
_ABAQUS_NAME = re.compile(r"_(STIF|MASS|DMPV|DMPS)\d+\.mtx")


def is_table(source: InputFile) -> bool:
    """Whether the first line that is no comment holds numbers only."""
    lines = (line.strip() for line in source.head.split(b"\n"))
    first = next((line for line in lines if line and not COMMENT.match(line)), b"")
    return bool(re.fullmatch(rb"[-+.\d][-+.,\deEdD\s]*", first))


def read_table(source: InputFile) -> Contents:
    header = on_root(source.comm, lambda: _stripped_header(source))
    if header and (header.field != "real" or header.is_dense or not header.entries or source.size > _SMALL):
        return {MAIN: found_with(source, header, has_banner=False)}
    found = from_root(source, "", lambda: _parse(source))
    is_calculix = bool({".sti", ".mas", ".con", ".sph"} & set(source.path.suffixes))
    readings = {
        kind: replace(matrix, place=str(source), format=kind, is_folded=kind == LABELLED or is_calculix)
        for kind, matrix in matrices_in(found).items()
    }
    if header:
        announced = found_with(source, header, has_banner=False)
        readings = {announced.format: announced} | readings
    elif FAULTY in found:
        readings = {FAULTY: replace(readings[DENSE], format=FAULTY, read=partial(_refuse, found[FAULTY]))} | readings
    return {MAIN: replace(next(iter(readings.values())), readings=readings)}


def _refuse(message: object) -> NoReturn:
    raise InputError(message)


def _stripped_header(source: InputFile) -> Header | None:
    """The first line, if it is a size line: one that no entry could be, or that bounds all later indices."""
    (start, end, first), *later = islice(source.lines(), 2)
    words = first.split()
    if len(words) not in (2, 3) or not all(word.isdigit() and len(word) < 19 for word in words):
        return None
    sizes = [int(word) for word in words]
    width = shape_of_line(later[0][2])[0] if later else 3
    if len(sizes) == 2:
        return checked_header(source, sizes, "real", "general", start, end) if width == 1 else None
    if width not in (2, 3, 4) or not (later or (sizes[2] == 0 and min(sizes[:2]) > 0)):
        return None
    if width == 3 and later and not _heads(sizes, np.vstack([piece.table(3) for piece in pieces(source, end)])):
        return None
    if width == 3 and later and source.size <= _SMALL:
        # Reading it will tell if it is cut short. Until then the line may prove to be an entry.
        header = checked_header(source, [*sizes[:2], 0], "real", "general", start, end)
        return replace(header, entries=sizes[2])
    return checked_header(source, sizes, {2: "pattern", 3: "real", 4: "complex"}[width], "general", start, end)


def _heads(sizes: list[int], entries: np.ndarray) -> bool:
    """Whether three whole numbers announce these entries, rather than being one of them or a matrix's first row."""
    whole = np.vstack([sizes, entries])
    is_diagonal = (whole[:, 0] == whole[:, 1]).all() and len(np.unique(whole[:, 0])) == len(whole) == np.ptp(
        whole[:, 0]
    ) + 1
    is_bound = are_indices(entries[:, :2], (sizes[0], sizes[1])).all() and max(sizes[:2]) > 1
    if len(entries) == 2 and _is_symmetric(whole):
        return False
    if len(entries) == sizes[2]:
        # So many that their count is no coincidence; one that is out of range is then a fault.
        return bool(is_bound or (len(entries) > _FEW and max(sizes[:2]) > 1 and not is_diagonal))
    return bool(is_bound and sizes[2] > 1 and not is_diagonal)


def _is_symmetric(table: np.ndarray) -> bool:
    return table.shape[0] == table.shape[1] and np.allclose(table, table.T, rtol=1e-9, atol=0)


def _are_entries(rows: np.ndarray, base: int = 1) -> np.ndarray:
    if rows.shape[1] < 5:
        return are_indices(rows[:, :2] + (1 - base))
    is_labelled = are_labels(rows[:, -5], rows[:, -4]) & are_labels(rows[:, -3], rows[:, -2])
    return is_labelled & are_indices(np.abs(rows[:, :-5]))


def _parse(source: InputFile) -> dict[str, Any]:
    """The readings that fit, the likeliest first. The value of FAULTY is a message."""
    start, _, first = next(source.lines())
    width, delimiter = shape_of_line(first)
    check_ending(source)
    parts = [(piece, piece.table(width, delimiter)) for piece in pieces(source, start)]
    table = np.vstack([part for _, part in parts])
    if not 3 <= width <= 6:
        return {DENSE: table}
    if width == 4 and _is_by_element(source, table):
        raise InputError(f"{source}: this matrix of Abaqus is written {NO_NODES}")
    found: dict[str, Any] = {}
    is_entry = _are_entries(table)
    if is_entry.all():
        found = {LABELLED: _labelled(table)} if width > 4 else {FROM_ONE: _entries(source, table, 1)}
    if width < 5 and _are_entries(table, 0).all():
        found[FROM_ZERO] = _entries(source, table, 0)
    counts_from_zero = FROM_ZERO in found and not table[:, :2].min(axis=0).any()
    if _SHARE_OF_ENTRIES <= is_entry.mean() < 1 and not counts_from_zero:
        found = {FAULTY: _fault(parts)} | found
    if len(table) == width and (_is_symmetric(table) or FAULTY in found or not _has_diagonal(table)):
        return {DENSE: table} | {kind: reading for kind, reading in found.items() if kind != FAULTY}
    return found | {DENSE: table}


def _has_diagonal(table: np.ndarray) -> bool:
    """Whether, as a list of entries, it has one on the diagonal in each of its rows."""
    rows, columns = (table[:, :1], table[:, 1:2]) if table.shape[1] < 5 else (table[:, -5:-3], table[:, -3:-1])
    return len(np.unique(rows[(rows == columns).all(axis=1)], axis=0)) == len(np.unique([*rows, *columns], axis=0))


def _fault(parts: list[tuple[Piece, np.ndarray]]) -> str:
    try:
        for piece, part in parts:
            cause = (
                "expected node, dof, node, dof" if part.shape[1] > 4 else "expected indices from 1, as on other lines"
            )
            piece.require(_are_entries(part), cause)
    except InputError as error:
        return str(error)
    raise AssertionError("every line is an entry")


def _is_by_element(source: InputFile, table: np.ndarray) -> bool:
    """Elements count from 0, and each has its own indices from 1."""
    is_like = table[0, 0] == 0 and (np.diff(table[:, 0]) >= 0).all() and are_indices(table[:, 1:3]).all()
    return bool(
        is_like and (_ABAQUS_NAME.search(source.path.name) or len(np.unique(table[:, :2], axis=0)) < len(table))
    )


def _entries(source: InputFile, table: np.ndarray, base: int) -> Parsed:
    i, j = (table[:, column].astype(np.int64) - base for column in range(2))
    check_shape(source, (i.max() + 1, j.max() + 1), 1)
    values = table[:, 2] + 1j * table[:, 3] if table.shape[1] == 4 else table[:, 2]
    return Parsed(sp.coo_matrix((values, (i, j))), notes=() if base else ("counted from 0",), has_header=False)


def _labelled(table: np.ndarray) -> Parsed:
    labels, places = np.unique(pack(table[:, [-5, -3]], table[:, [-4, -2]]), return_inverse=True)
    (i, j), values = places.reshape(-1, 2).T, table[:, -1]
    if table.shape[1] == 5:
        return Parsed(sp.coo_matrix((values, (i, j)), (len(labels),) * 2), labels, labels, has_header=False)
    # A symmetric element lists one of each pair of entries, and an unsymmetric one lists both.
    elements = np.unique(table[:, 0], return_inverse=True)[1]
    keys = np.column_stack([elements, np.minimum(i, j), np.maximum(i, j), i < j])[i != j]
    pairs, counts = np.unique(np.unique(keys, axis=0)[:, :3], axis=0, return_counts=True)
    is_folded = (i != j) & ~np.isin(elements, pairs[counts > 1, 0])
    entries = np.r_[values, values[is_folded]], (np.r_[i, j[is_folded]], np.r_[j, i[is_folded]])
    return Parsed(sp.coo_matrix(entries, (len(labels),) * 2), labels, labels, notes=(BY_ELEMENT,))
