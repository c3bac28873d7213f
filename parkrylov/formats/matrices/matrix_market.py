"""Matrix Market files (Boisvert, Pozo and Remington, NIST IR 5935). Each rank parses a part of the file."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.file_matrix import MAIN, Contents, FileMatrix, check_shape, mirrored
from parkrylov.formats.numbers import Piece, are_indices, check_ending, parser_threads, pieces, quoted
from parkrylov.parallel.collectives import agreed, on_root
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows, index_type

_BANNER = re.compile(rb"\s*%%?\s*MatrixMarket[ \t]+([^\n]*)", re.IGNORECASE)
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


@dataclass(frozen=True)
class Header:
    is_dense: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    body: int  # the byte at which the entries start


def is_matrix_market(source: InputFile) -> bool:
    return bool(_BANNER.match(source.head))


def read_matrix_market(source: InputFile) -> Contents:
    return {MAIN: found_with(source, on_root(source.comm, lambda: _header(source)))}


def found_with(source: InputFile, header: Header, *, has_banner: bool = True) -> FileMatrix:
    name = f"Matrix Market, {header.field} {header.symmetry}" if has_banner else "Matrix Market without a banner"
    return FileMatrix(str(source), name, header.shape, partial(_rows, source, header), has_header=has_banner)


def _header(source: InputFile) -> Header:
    banner = _BANNER.match(source.head)
    assert banner is not None
    words = banner[1].decode("latin-1").lower().split()
    kind, storage, field, symmetry = [*words, "general"][:4] if len(words) > 2 else [""] * 4
    is_known = kind in ("matrix", "vector") and storage in ("coordinate", "array") and field in _VALUES
    if not is_known or symmetry not in _SYMMETRIES or (storage, field) == ("array", "pattern"):
        raise source.error_at(banner.start(1), f"the banner {quoted(banner[1].strip())} names no known kind of matrix")
    start, end, line = next(source.lines(), (source.size, 0, b""))
    sizes = line.split()
    if kind == "vector" and storage == "array":
        sizes.append(b"1")
    if len(sizes) != (3 if storage == "coordinate" else 2) or not all(
        re.fullmatch(rb"\+?\d{1,18}", size) for size in sizes
    ):
        counts = "rows, columns" if storage == "array" else "rows, columns and entries"
        raise source.error_at(start, f"expected the numbers of {counts}")
    return checked_header(source, [int(size) for size in sizes], field, symmetry, start, end)


def checked_header(source: InputFile, sizes: list[int], field: str, symmetry: str, start: int, end: int) -> Header:
    height, width = sizes[:2]
    is_dense = len(sizes) == 2
    triangle = height * (height + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = sizes[2] if not is_dense else height * width if symmetry == "general" else triangle
    numbers_per_entry = _VALUES[field] if is_dense else _VALUES[field] + 2
    # A number takes a digit and a blank at least.
    if 2 * entries * numbers_per_entry > source.size - end + 1:
        raise source.error_at(start, f"{entries} entries are announced, more than the file can hold; is it cut short?")
    if symmetry != "general" and height != width:
        raise source.error_at(start, f"a matrix of {height} x {width} cannot be {symmetry}")
    check_shape(source, (height, width), source.comm.size)
    check_ending(source)
    return Header(is_dense, field, symmetry, (height, width), entries, end)


def _values(piece: Piece, table: np.ndarray, field: str) -> np.ndarray:
    if field == "pattern":
        return np.ones(len(table))
    if field.endswith("integer"):
        piece.require(table[:, -1] == np.floor(table[:, -1]), "the banner says integer, and this value is none")
    return table[:, -2] + 1j * table[:, -1] if field == "complex" else table[:, -1].copy()


def _coordinates(piece: Piece, header: Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if header.field in ("real", "double") and (entries := piece.plain_entries(header.shape)):
        return entries
    table = piece.table(2 + _VALUES[header.field])
    height, width = header.shape
    piece.require(are_indices(table[:, :2], header.shape), f"the indices are not within 1 to {height} and 1 to {width}")
    index = index_type(*header.shape)
    return table[:, 0].astype(index) - 1, table[:, 1].astype(index) - 1, _values(piece, table, header.field)


def _dense_places(header: Header, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    height = header.shape[0]
    if header.symmetry == "general":
        return numbers % max(height, 1), numbers // max(height, 1)
    gap = header.symmetry == "skew-symmetric"
    firsts = np.r_[0, np.cumsum(height - gap - np.arange(height))]
    columns = np.searchsorted(firsts[:-1], numbers, side="right") - 1
    return numbers - firsts[columns] + columns + gap, columns


def _rows(source: InputFile, header: Header) -> Rows:
    comm = source.comm
    source.require_everywhere()
    columns: list[list[np.ndarray]] = [[np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]]
    with agreed(comm), parser_threads(comm.size):
        for piece in pieces(source, header.body, shared=True):
            if header.is_dense:
                columns[2].append(_values(piece, piece.table(_VALUES[header.field]), header.field))
            else:
                for column, part in zip(columns, _coordinates(piece, header), strict=True):
                    column.append(part)
        entries = [np.concatenate(columns.pop(0)) for _ in range(3)]
    counts = comm.allgather(len(entries[2]))
    symmetry = header.symmetry
    if header.is_dense and sum(counts) == header.shape[0] * header.shape[1] != header.entries:
        # Some writers store all of an array that they mark symmetric. Mirroring checks that it is.
        header = replace(header, symmetry="general", entries=sum(counts))
    if sum(counts) != header.entries:
        cause = "; is it cut short?" if sum(counts) < header.entries else ""
        raise InputError(f"{source}: {header.entries} entries are announced, but it holds {sum(counts)}{cause}")
    if header.is_dense:
        numbers = np.flatnonzero(entries[2])
        entries = [*_dense_places(header, numbers + sum(counts[: comm.rank])), entries[2][numbers]]
    rows = Rows.from_entries(Layout.even(comm, header.shape[0]), header.shape[1], *entries)
    del entries
    return rows if symmetry == "general" else mirrored(source, rows, symmetry)
