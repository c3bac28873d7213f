"""Which reading of a bare table of numbers is meant, by how the system's first matrix is stored."""

from collections.abc import Mapping
from dataclasses import replace

from parkrylov.errors import InputError
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.formats.matrices.tables import DENSE, FAULTY, FROM_ONE, FROM_ZERO, LABELLED
from parkrylov.loading.matrices.names import SPARE_NAMES, SYSTEM_NAMES
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows

_SQUARE = ("K", "M", "A", "E", "damping", "structural_damping")
_MAY_BE_LUMPED = ("M", "damping")


def settled(matrices: Mapping[str, FileMatrix]) -> dict[str, FileMatrix]:
    """They are keyed by their names, or by the roles of terms. Collective."""
    first = next((name for name in (*SYSTEM_NAMES, "M", *matrices) if name in matrices), None)
    if first is None:
        return {}
    size, result = max(matrices[first].shape), {}
    for name, matrix in matrices.items():
        kind = matrix.format if name == first or not matrix.readings else _reading(name, matrix, matrices[first])
        chosen = replace(matrix.readings.get(kind, matrix), nearby_map=matrix.nearby_map)
        if chosen.format == FAULTY and name in SPARE_NAMES:
            continue
        if chosen.format == FAULTY:
            chosen.read()
        is_column = size > 1 and chosen.has_header and sorted(chosen.shape) == [1, size]
        is_lumped = is_column and name in _MAY_BE_LUMPED
        result[name] = chosen.then(_as_diagonal, shape=(size, size)).noting("a diagonal") if is_lumped else chosen
    return result


def _reading(name: str, matrix: FileMatrix, first: FileMatrix) -> str:
    size, readings = max(first.shape), matrix.readings
    is_square = name in _SQUARE or name[0] == "P"
    shape = readings[DENSE].shape
    fits = shape == (size, size) if is_square else size in shape
    fits |= name in _MAY_BE_LUMPED and shape == (1, size) and first.format == DENSE
    if is_square and matrix.format == FROM_ONE and first.format == DENSE:
        return FROM_ONE
    if (
        name == "coordinates"
        or (name == "M" and matrix.format == DENSE and fits)
        or (first.format == DENSE and (fits or name in ("D", "feedthrough")))
    ):
        return DENSE
    if first.format == FROM_ZERO and FROM_ZERO in readings:
        # A table of zeros and ones passes for such entries too, but few of those differ, and none reaches far.
        entries = readings[FROM_ZERO]
        is_table = fits and size not in entries.shape and 2 * entries.read().count_nonzero() <= shape[0]
        if not is_table and FROM_ONE in readings and max(entries.shape) == size + 1 and name not in ("M", *SPARE_NAMES):
            raise InputError(f"{matrix.place}: its indices seem to count from 1, but those of {first.place} from 0")
        return DENSE if is_table else FROM_ZERO
    if first.format in (FROM_ONE, LABELLED) and first.format in readings:
        return first.format
    if matrix.format in (FROM_ZERO, FAULTY) and (fits or (name in ("D", "feedthrough") and len(readings) == 2)):
        return DENSE
    if matrix.format == FROM_ZERO and first.format == FROM_ONE:
        if name in SPARE_NAMES:
            return DENSE
        raise InputError(f"{matrix.place}: its indices count from 0, but those of {first.place} from 1")
    return matrix.format


def _as_diagonal(rows: Rows) -> Rows:
    column = rows if rows.shape[1] == 1 else rows.transpose()
    layout = Layout.even(rows.layout.comm, column.shape[0])
    return Rows.diagonal_matrix(layout, column.moved_to(layout).block()[:, 0])
