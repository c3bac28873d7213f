"""Files that do not state their symmetry may hold one triangle. How the neighbours are stored tells."""

from collections.abc import Mapping

from parkrylov.errors import InputError
from parkrylov.formats.matrices.file_matrix import FileMatrix, mirrored, triangles
from parkrylov.formats.matrices.tables import DENSE
from parkrylov.loading.matrices.patterns import Pattern, pattern_of
from parkrylov.parallel.rows import Rows


def completed(square: Mapping[str, FileMatrix], *, is_structure: bool) -> dict[str, FileMatrix]:
    """The matrices of these roles, with both triangles where one stands for both. Collective."""
    result = dict(square)
    patterns = {}
    for role, matrix in square.items():
        if matrix.is_square and not matrix.has_header:
            result[role] = matrix.holding(matrix.read())
            patterns[role] = pattern_of(result[role].read())
        elif matrix.is_square and is_structure and role in ("P0", "P2"):
            result[role] = matrix.then(lambda rows, place=matrix.place: _not_triangular(place, rows))  # type: ignore[misc]
        elif matrix.is_square and is_structure and role == "P1":
            result[role] = _checked_damping(matrix.holding(matrix.read()))
    neighbour = next(
        (patterns[role] for role in ("P0", "P2") if role in patterns and not patterns[role].is_diagonal), None
    )
    for role, pattern in patterns.items():
        matrix = result[role]
        if not pattern.is_one_sided:
            continue
        if matrix.is_folded or (is_structure and _is_half(matrix.place, role, pattern, neighbour)):
            result[role] = matrix.holding(mirrored(matrix.place, matrix.read())).noting("mirrored")
        elif is_structure:
            result[role] = matrix.noting("one-sided, and not mirrored, as its neighbours have both triangles")
        elif not all(triangles(matrix.read())):
            raise _doubt(matrix.place, "save it as Matrix Market, marked general")
    return result


def _is_half(place: str, role: str, pattern: Pattern, neighbour: Pattern | None) -> bool:
    """Of a structure's matrix. The neighbour is K, or M if K says nothing."""
    if role == "P0" or (neighbour and neighbour.is_one_sided):
        return True
    if role == "P2" and (neighbour is None or neighbour.is_symmetric):
        return True
    if role != "P2" and (neighbour is None) == pattern.may_be_definite:
        return neighbour is None
    raise _doubt(place, "save it as Matrix Market, marked general")


def _checked_damping(matrix: FileMatrix) -> FileMatrix:
    """A coupling of two fields may lie on one side. Matrix Market says `general` if it means so."""
    lower, upper = triangles(matrix.read())
    if lower == upper:
        return matrix
    if matrix.format in ("MATLAB", "NumPy", "Octave", DENSE) and pattern_of(matrix.read()).may_be_definite:
        raise _doubt(matrix.place, "name the matrices P0, P1 and P2")
    return matrix.noting("triangular, and not mirrored")


def _not_triangular(place: str, rows: Rows) -> Rows:
    lower, upper = triangles(rows)
    if lower != upper:
        raise _doubt(place, "name the matrices P0, P1 and P2")
    return rows


def _doubt(place: str, remedy: str) -> InputError:
    return InputError(
        f"{place}: it holds one triangle only, and does not say that it is symmetric. If it is, save both "
        f"triangles or mark it symmetric; if it really is triangular, {remedy}"
    )
