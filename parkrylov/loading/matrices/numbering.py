"""Bringing matrices into one numbering of the unknowns, by their labels. Every function is collective."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.labels import positions
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.loading.matrices.patterns import padded
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.systems.labels import Labels


class Numbering(NamedTuple):
    size: int
    labels: Labels | None


def is_square_role(role: str) -> bool:
    return role[0] in "AP" or role == "structural_damping"


def square_matrices(roles: Mapping[str, FileMatrix]) -> list[FileMatrix]:
    return [matrix for role, matrix in roles.items() if is_square_role(role)]


def common_numbering(roles: Mapping[str, FileMatrix]) -> Numbering:
    """The first square matrix's order is kept if it has all of the unknowns."""
    square = square_matrices(roles)
    lists = [labels for matrix in square for labels in matrix.labels]
    if not lists:
        stated = [matrix.shape[0] for matrix in square if matrix.has_header]
        return Numbering(stated[0] if stated else max(max(matrix.shape) for matrix in square), None)
    first = lists[0]
    if all(first.equals(other) for other in lists[1:]):
        return Numbering(first.size, first)
    union = Labels.made(first.comm, lambda: np.unique(np.concatenate([labels.codes for labels in lists])))
    if on_root(first.comm, lambda: np.isin(union.codes, first.codes).all()):
        return Numbering(first.size, first)
    if bare := next((matrix for matrix in square if not matrix.labels), None):
        raise InputError(
            f"{bare.place}: its rows have no labels, and those of the other matrices differ among themselves"
        )
    return Numbering(union.size, union)


def places_among(place: str, labels: Labels, common: Labels) -> np.ndarray:
    """Where each label stands among the common ones. On rank 0."""
    places = positions(common.codes, labels.codes)
    if (places < 0).any():
        raise InputError(f"{place}: it has a node or degree of freedom that the system's matrices lack")
    if len(np.unique(places)) < len(places) or np.isin(common.codes, labels.codes).sum() > len(places):
        raise InputError(
            f"{place}: it is numbered otherwise than the model, and some of its labels stand for several rows"
        )
    return places


def _index_map(place: str, labels: Labels | None, common: Labels) -> Labels | None:
    """Its codes are the places. None if the order stays."""
    if labels is None or labels.equals(common):
        return None
    return Labels.made(common.comm, lambda: places_among(place, labels, common))


def _renumbered(stored: Rows, shape: tuple[int, int], rows: Labels | None, columns: Labels | None) -> Rows:
    if rows is None and columns is None:
        return padded(stored, shape)
    comm, (i, j, values) = stored.layout.comm, stored.entries()
    i, j = (
        indices if places is None else Layout.on_root(comm, places.size).fetch(places.codes, indices)
        for indices, places in ((i, rows), (j, columns))
    )
    return Rows.from_entries(Layout.even(comm, shape[0]), shape[1], i, j, values)


def aligned(role: str, matrix: FileMatrix, numbering: Numbering) -> FileMatrix:
    """In the common numbering. A file without a header may leave out its last rows, if they are empty."""
    size, common = numbering
    if not (is_square_role(role) or role[0] in "BL"):
        return matrix
    if common is not None and matrix.labels:
        return _aligned_by_label(role, matrix, common)
    if matrix.labels and size not in matrix.shape:
        raise InputError(f"{matrix.place}: it names nodes, but the system's matrices do not; give --dof-map")
    if matrix.has_header or max(matrix.shape) > size or "Matrix Market" in matrix.format:
        return matrix
    height, width = matrix.shape
    if is_square_role(role):
        shape = size, size
    elif size in matrix.shape:
        shape = matrix.shape
    else:
        shape = (height, size) if role[0] == "L" else (size, width)
    return matrix.then(lambda rows: padded(rows, shape), shape=shape)


def _aligned_by_label(role: str, matrix: FileMatrix, common: Labels) -> FileMatrix:
    """Of a port matrix, only the side of the unknowns."""
    row_labels, column_labels = matrix.row_labels, matrix.column_labels
    if not is_square_role(role) and row_labels is not None and column_labels is not None:
        codes = column_labels.codes
        is_wide = role[0] == "L" and on_root(common.comm, lambda: np.isin(codes, common.codes).all())
        row_labels, column_labels = (None, column_labels) if is_wide else (row_labels, None)
    rows, columns = (_index_map(matrix.place, labels, common) for labels in (row_labels, column_labels))
    shape = common.size if row_labels else matrix.shape[0], common.size if column_labels else matrix.shape[1]
    matrix = matrix.then(lambda stored: _renumbered(stored, shape, rows, columns), shape=shape)
    is_transposed = not is_square_role(role) and (role[0] == "L") == (column_labels is None)
    return matrix.then(Rows.transpose, shape=shape[::-1]) if is_transposed else matrix
