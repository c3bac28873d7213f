"""The loads that came with an export, which are the inputs of a model that has no others."""

from collections.abc import Iterator, Mapping

from parkrylov.errors import InputError
from parkrylov.formats.matrices.file_matrix import FileMatrix, matrices_in
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrices.maps import Maps
from parkrylov.loading.matrices.numbering import Numbering, aligned
from parkrylov.loading.matrices.search import Found


def spare_ports(
    finder: MatrixFinder, found: Found, roles: Mapping[str, FileMatrix], maps: Maps, numbering: Numbering
) -> dict[str, FileMatrix]:
    """B, and any outputs that were exported with it, by role and aligned. Collective."""

    def fitted(role: str, matrix: FileMatrix) -> FileMatrix | None:
        try:
            matrix = aligned(role, maps.labelled(role, matrix), numbering)
            is_tall = matrix.shape[role != "B"] == numbering.size or sorted(matrix.shape) == [1, numbering.size]
            return matrix.holding(rows) if is_tall and (rows := matrix.read()).count_nonzero() else None
        except InputError as error:
            finder.notes.append(f"no ports are taken from {error}")
            return None

    load = next(filter(None, (fitted("B", matrix) for matrix in _candidates(finder, found, roles, numbering))), None)
    if load is None:
        return {}
    has_outputs = any(role[0] == "L" for role in roles)
    names = {} if has_outputs else {"L0": "load_Cp", "L1": "load_Cv"}
    outputs = {role: fitted(role, found.named[name]) for role, name in names.items() if name in found.named}
    return {"B": load} | {role: matrix for role, matrix in outputs.items() if matrix}


def _candidates(
    finder: MatrixFinder, found: Found, roles: Mapping[str, FileMatrix], numbering: Numbering
) -> Iterator[FileMatrix]:
    for name in ("load", "F"):
        # A square F or L is a flexibility or a factor, unless its file calls it a load.
        if (matrix := found.named.get(name)) and (matrix.own_name or min(matrix.shape) < max(numbering.size, 2)):
            yield matrix
    for matrix in roles.values():
        if matrix.format.startswith("Harwell-Boeing"):
            file, _ = finder.split(matrix.place)
            if "rhs" in matrices_in(finder.contents(file)):
                yield finder.one(f"{file}:rhs")
