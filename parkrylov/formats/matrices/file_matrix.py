"""What every reader returns: matrices with their place, labels and a way to distribute them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.parallel.collectives import agreed, anywhere, largest, on_root
from parkrylov.parallel.memory import available_here
from parkrylov.parallel.rows import Rows, linear_combination, scatter
from parkrylov.systems.labels import Labels

MAIN = ""  # the name of the matrix in a file that does not name it
_BYTES_FOR_EACH_ROW = 64  # the pointers, counts and labels that reading holds at once


@dataclass(frozen=True)
class FileMatrix:
    """A matrix in a file. `place` names it in messages, and `read` may be called on all ranks to distribute it."""

    place: str
    format: str
    shape: tuple[int, int]
    read: Callable[[], Rows]  # collective
    row_labels: Labels | None = None
    column_labels: Labels | None = None
    has_header: bool = True  # without one, the shape is that of the largest indices, and symmetry is unstated
    is_folded: bool = False  # its program leaves out one triangle of a symmetric matrix
    own_name: str | None = None  # K, M, damping and so on, if the file itself says so
    notes: tuple[str, ...] = ()  # for the summary, if it is used
    readings: Mapping[str, "FileMatrix"] = field(default_factory=dict)  # all that fit a table of bare numbers
    nearby_map: Path | None = None  # a file beside it that labels its rows

    @property
    def is_square(self) -> bool:
        return self.shape[0] == self.shape[1]

    @property
    def labels(self) -> list[Labels]:
        return [own for own in (self.row_labels, self.column_labels) if own is not None]

    @property
    def short_place(self) -> str:
        return Path(self.place).name

    def then(self, change: Callable[[Rows], Rows], **changes: Any) -> "FileMatrix":
        read = self.read
        return replace(self, read=lambda: change(read()), **changes)

    def holding(self, rows: Rows) -> "FileMatrix":
        """With its entries in memory, so that they are not parsed again."""
        return replace(self, read=lambda: rows, shape=rows.shape)

    def noting(self, note: str) -> "FileMatrix":
        return replace(self, notes=(*self.notes, note))


class Parsed(NamedTuple):
    """A matrix that rank 0 has parsed, with what its file says of it: see FileMatrix."""

    matrix: Any
    row_labels: np.ndarray | None = None
    column_labels: np.ndarray | None = None
    own_name: str | None = None
    notes: tuple[str, ...] = ()
    has_header: bool = True


Contents = dict[str, FileMatrix | str]


def check_shape(place: object, shape: tuple[int, int], ranks: int) -> None:
    """Refuse a size whose row pointers alone would not fit."""
    if min(shape) < 0 or _BYTES_FOR_EACH_ROW * max(shape) / ranks > available_here():
        raise InputError(
            f"{place}: a matrix of {shape[0]} x {shape[1]} is impossible, or too large for this memory: "
            f"the machine's and the job's limits leave {available_here() / 1e9:.2g} GB"
        )


def from_root(source: InputFile, format_name: str, parse: Callable[[], Mapping[str, Any]]) -> Contents:
    """Parse a file on rank 0. Its values are text, matrices, or `Parsed` matrices. Collective."""
    comm, held = source.comm, dict[str, Parsed]()

    def describe() -> dict[str, Any]:
        """Texts as they are, and for each matrix what all ranks may know of it."""
        described: dict[str, Any] = {}
        for name, value in parse().items():
            if isinstance(value, str):
                described[name] = value
                continue
            own = value if isinstance(value, Parsed) else Parsed(value)
            if own.matrix.dtype.kind in "biufc" and own.matrix.ndim <= 2:
                held[name] = own = own if own.matrix.ndim == 2 else own._replace(matrix=own.matrix.reshape(-1, 1))
                check_shape(source, own.matrix.shape, 1)
                described[name] = {
                    "shape": tuple(map(int, own.matrix.shape)),
                    "labelled": [side for side in ("row_labels", "column_labels") if getattr(own, side) is not None],
                } | {fact: getattr(own, fact) for fact in ("own_name", "notes", "has_header")}
        return described

    contents: Contents = {}
    for name, value in on_root(comm, describe).items():
        if isinstance(value, str):
            contents[name] = value
            continue
        place, own = f"{source}:{name}" if name else str(source), held.get(name, Parsed(None))
        labelled = value.pop("labelled")
        value |= {side: Labels.made(comm, partial(getattr, own, side)) for side in labelled}
        contents[name] = FileMatrix(place, format_name, read=partial(scatter, comm, own.matrix), **value)
    return contents


def matrices_in(contents: Contents) -> dict[str, FileMatrix]:
    return {name: value for name, value in contents.items() if isinstance(value, FileMatrix)}


def triangles(rows: Rows) -> tuple[bool, bool]:
    """Whether there are nonzeros below the diagonal, and above it. Collective."""
    i, j, values = rows.entries()
    is_nonzero = values != 0
    comm = rows.layout.comm
    return anywhere(comm, (is_nonzero & (i > j)).any()), anywhere(comm, (is_nonzero & (i < j)).any())


def mirrored(place: object, rows: Rows, symmetry: str = "symmetric") -> Rows:
    """The whole of a symmetric, skew-symmetric or hermitian matrix, of which one or both triangles are stored."""
    layout, comm = rows.layout, rows.layout.comm
    if rows.shape[0] != rows.shape[1]:
        raise InputError(f"{place}: a matrix of {rows.shape[0]} x {rows.shape[1]} cannot be {symmetry}")
    if symmetry == "skew-symmetric" and anywhere(comm, rows.diagonal().any()):
        raise InputError(f"{place}: it is marked skew-symmetric, but its diagonal is not zero")
    i, j, values = rows.entries()
    off = i != j
    images = values[off].conj() if symmetry == "hermitian" else values[off] * (1 if symmetry == "symmetric" else -1)
    mirror = Rows.from_entries(layout, layout.size, j[off], i[off], images)
    del i, j, images
    if all(triangles(rows)) and anywhere(comm, (rows.local != 0).multiply(mirror.local != 0).nnz):
        stored = rows.with_values(values * off).local
        gaps = (abs(stored - mirror.local) - 1e-9 * abs(stored)).tocoo()
        at = np.flatnonzero(gaps.data > 1e-14 * largest(comm, stored.data))
        with agreed(comm):
            if len(at):
                row, column = gaps.row[at[0]] + layout.start + 1, gaps.col[at[0]] + 1
                raise InputError(
                    f"{place}: it is marked {symmetry} and holds both triangles, but entries "
                    f"({row}, {column}) and ({column}, {row}) disagree"
                )
        return rows
    return linear_combination([(1, rows), (1, mirror)])
