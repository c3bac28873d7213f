"""PETSc's binary files, read and written by all ranks at once, whichever build made or reads them.

All numbers are big-endian. A matrix is its class number, its numbers of rows, columns and entries, the
length of each row, all column indices, and all values. With -1 entries it is dense, and values follow row
by row. A vector is its class number, its length and its values. Only the file's size tells real from complex.
"""

from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.file_matrix import MAIN, Contents, FileMatrix, check_shape
from parkrylov.parallel.collectives import agreed, on_root
from parkrylov.parallel.files import atomic
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.shared import shared_writer

_MATRIX, _VECTOR = 1211216, 1211214
_TOO_MANY = 2**31 - 1  # PETSc 3.20 to 3.22 write this for any larger number of entries
_PIECE = 2**22  # rows


def _index_type(head: bytes) -> np.dtype | None:
    widths = [width for width in (4, 8) if int.from_bytes(head[:width], "big") in (_MATRIX, _VECTOR)]
    return np.dtype(f">i{widths[0]}") if widths else None


def is_petsc_binary(source: InputFile) -> bool:
    return _index_type(source.head) is not None


def read_petsc_binary(source: InputFile) -> Contents:
    index = _index_type(source.head)
    assert index is not None
    kind, height, width, entries = np.frombuffer(source.head[: 4 * index.itemsize].ljust(32, b"\0"), index)[:4].tolist()
    if kind == _VECTOR:
        width, entries = 1, -1
    start = (2 if kind == _VECTOR else 4) * index.itemsize
    if entries == _TOO_MANY and 0 <= height * index.itemsize <= source.size - start:
        entries = on_root(source.comm, lambda: _sum_of_lengths(source, start, index, height))
    count, indices = (height * width, 0) if entries == -1 else (entries, (height + entries) * index.itemsize)
    sizes = {start + indices + 16 * count: ">c16", start + indices + 8 * count: ">f8"}
    if min(height, width, count) < 0 or source.size not in sizes:
        cause = "is cut short" if source.size < min(sizes) else "is cut short, or holds more than one object"
        claim = f"a {height} x {width} matrix of {count} doubles"
        raise InputError(f"{source}: {claim} does not take {source.size} bytes; the file {cause}")
    on_root(source.comm, lambda: check_shape(source, (height, width), source.comm.size))
    scalar = np.dtype(sizes[source.size])
    name = f"PETSc binary, {'complex' if scalar.kind == 'c' else 'real'}, {8 * index.itemsize}-bit indices"
    read = partial(_rows, source, (height, width), entries, start, index, scalar)
    return {MAIN: FileMatrix(str(source), name, (height, width), read)}


def _sum_of_lengths(source: InputFile, start: int, index: np.dtype, height: int) -> int:
    sizes = ((first, min(_PIECE, height - first)) for first in range(0, height, _PIECE))
    pieces = (source.read(start + first * index.itemsize, size * index.itemsize) for first, size in sizes)
    return sum(int(np.frombuffer(piece, index).sum(dtype=np.int64)) for piece in pieces)


def _rows(
    source: InputFile, shape: tuple[int, int], entries: int, start: int, index: np.dtype, scalar: np.dtype
) -> Rows:
    comm, (height, width) = source.comm, shape
    source.require_everywhere()
    layout = Layout.even(comm, height) if source.is_plain else Layout.on_root(comm, height)

    def read(offset: int, dtype: np.dtype, first: int, count: int) -> np.ndarray:
        array = np.empty(count, dtype)
        if count:
            with source.open() as file:
                file.seek(offset + first * dtype.itemsize)
                if file.readinto(array.view(np.uint8).data) != array.nbytes:  # type: ignore[attr-defined]
                    raise InputError(f"{source}: the file has shrunk while it was being read")
        return array.byteswap(inplace=True).view(dtype.newbyteorder())

    if entries == -1:
        with agreed(comm):
            values = read(start, scalar, layout.start * width, layout.local_size * width)
        return Rows(layout, sp.csr_matrix(values.reshape(layout.local_size, width)))
    with agreed(comm):
        lengths = read(start, index, layout.start, layout.local_size)
    counts = comm.allgather(int(lengths.sum(dtype=np.int64)))
    with agreed(comm):
        if sum(counts) != entries or lengths.min(initial=0) < 0 or lengths.max(initial=0) > entries:
            raise InputError(f"{source}: the lengths of the rows do not add up to the {entries} entries announced")
    with agreed(comm):
        first, pointers = sum(counts[: comm.rank]), np.r_[0, np.cumsum(lengths, dtype=np.int64)]
        columns = read(start + height * index.itemsize, index, first, counts[comm.rank])
        if columns.min(initial=0) < 0 or columns.max(initial=-1) >= width:
            row = layout.start + np.searchsorted(pointers, np.argmax((columns < 0) | (columns >= width)), side="right")
            raise InputError(f"{source}: row {row} has a column outside the matrix's {width}")
        values = read(start + (height + entries) * index.itemsize, scalar, first, counts[comm.rank])
        local = sp.csr_matrix((values, columns, pointers), (layout.local_size, width))
        local.sum_duplicates()
    return Rows(layout, local)


def write_petsc_binary(path: Path, rows: Rows) -> None:
    """With 32-bit indices if they suffice, and real values if the matrix is real. Collective."""
    layout, local, comm = rows.layout, rows.local, rows.layout.comm
    local.sort_indices()
    counts = comm.allgather(local.nnz)
    first, entries = sum(counts[: comm.rank]), sum(counts)
    index = np.dtype(">i4" if max(entries, *rows.shape) < 2**31 else ">i8")
    scalar = np.dtype(">f8" if rows.is_real else ">c16")
    sections = [
        (0, np.array([_MATRIX, *rows.shape, entries] if comm.rank == 0 else []), index),
        ((4 + layout.start) * index.itemsize, np.diff(local.indptr), index),
        ((4 + layout.size + first) * index.itemsize, local.indices, index),
        ((4 + layout.size + entries) * index.itemsize + first * scalar.itemsize, local.data, scalar),
    ]
    with atomic(path, comm) as draft, shared_writer(draft, comm) as write:
        for offset, array, dtype in sections:
            write(offset, array.astype(dtype))
