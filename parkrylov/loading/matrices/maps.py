"""Labels for matrices that have none of their own: from the map beside each, or from one that the user states."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from parkrylov.errors import InputError
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrices.numbering import is_square_role, places_among, square_matrices
from parkrylov.systems.labels import Labels


class Maps:
    """A stated map takes the place of the one beside the first square matrix. Every method is collective.

    The other maps still say how their matrices are ordered against that one.
    """

    def __init__(self, finder: MatrixFinder, roles: Mapping[str, FileMatrix], stated_map: str | None) -> None:
        self._finder, self._may_fail = finder, stated_map is not None
        self._first_role = next(filter(is_square_role, roles))
        self._stated: Labels | None = None
        self._replaced: Labels | None = None
        first, square = roles[self._first_role], square_matrices(roles)
        if stated_map is not None and first.labels:
            finder.source(stated_map)
            finder.notes.append(f"the map of dofs is not used, as {first.short_place} has labels of its own")
        elif stated_map is not None:
            stated = self._read(stated_map, first, max(max(matrix.shape) for matrix in square))
            nearby = [self._nearby(matrix) for matrix in square]
            if not any(stated.equals(labels) for labels in nearby if labels) or not nearby[0]:
                self._stated, self._replaced = stated, nearby[0]

    def _read(self, path: str, first: FileMatrix, largest: int) -> Labels:
        if first.has_header:
            return self._finder.dof_map(path, first.shape[0])
        # A file without a header may leave out its last rows, if they are empty.
        with suppress(InputError):
            if (labels := self._finder.dof_map(path, None)).size >= largest:
                return labels
        return self._finder.dof_map(path, largest)

    def _nearby(self, matrix: FileMatrix) -> Labels | None:
        if matrix.nearby_map is None or matrix.labels:
            return None
        try:
            labels = self._finder.dof_map(matrix.nearby_map, None)
            if max(matrix.shape) > labels.size or (matrix.has_header and labels.size not in matrix.shape):
                counts = f"it lists {labels.size} unknowns, but {matrix.place} has {max(matrix.shape)} rows"
                raise InputError(f"{matrix.nearby_map}: {counts}")
        except InputError:
            if self._may_fail:
                return None
            raise
        return labels

    def labelled(self, role: str, matrix: FileMatrix) -> FileMatrix:
        if role == self._first_role and self._stated:
            return replace(matrix, row_labels=self._stated, column_labels=self._stated)
        takes_labels = role[0] in "BL" or (is_square_role(role) and (matrix.is_square or not matrix.has_header))
        if not takes_labels or (labels := self._nearby(matrix)) is None:
            return matrix
        labels = self._renamed(matrix.place, labels)
        if is_square_role(role):
            return replace(matrix, row_labels=labels, column_labels=labels)
        height, width = (side == labels.size for side in matrix.shape)
        is_wide = width if height != width else role[0] == "L"
        return replace(matrix, column_labels=labels) if is_wide else replace(matrix, row_labels=labels)

    def _renamed(self, place: str, labels: Labels) -> Labels:
        old, new = self._replaced, self._stated
        if old is None or new is None:
            return labels
        if labels.equals(old):
            return new
        return Labels.made(labels.comm, lambda: new.codes[places_among(place, labels, old)])
