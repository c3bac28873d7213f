"""The matrices in a file of any format, which is recognised by its content."""

from collections.abc import Callable
from typing import Any

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices import (
    abaqus,
    harwell_boeing,
    matlab,
    matrix_market,
    nastran,
    numpy_files,
    octave,
    petsc_binary,
    tables,
)
from parkrylov.formats.matrices.file_matrix import Contents, from_root
from parkrylov.formats.matrices.unusable import why_unusable


def _on_root(format_name: str, parse: Callable[[InputFile], dict[str, Any]]) -> Callable[[InputFile], Contents]:
    return lambda source: from_root(source, format_name, lambda: parse(source))


_READERS = (
    (numpy_files.is_numpy, _on_root("NumPy", numpy_files.parse_numpy)),
    (petsc_binary.is_petsc_binary, petsc_binary.read_petsc_binary),
    (nastran.is_op4, _on_root("Nastran OP4", nastran.parse_op4)),
    (matlab.is_matlab, _on_root("MATLAB", matlab.parse_matlab)),
    (matrix_market.is_matrix_market, matrix_market.read_matrix_market),
    (harwell_boeing.is_harwell_boeing, harwell_boeing.read_harwell_boeing),
    (nastran.is_punch, _on_root("Nastran DMIG", nastran.parse_punch)),
    (octave.is_octave, _on_root("Octave", octave.parse_octave)),
    (abaqus.is_loads, _on_root("Abaqus loads", abaqus.parse_loads)),
    (abaqus.is_user_elements, _on_root("Abaqus elements", abaqus.parse_user_elements)),
    (tables.is_table, tables.read_table),
)


def holds_matrices(source: InputFile) -> bool:
    return any(recognises(source) for recognises, _ in _READERS)


def names_its_matrices(source: InputFile) -> bool:
    """Whether it is of a format that says which of them is the stiffness, the mass and so on."""
    tests = nastran.is_op4, nastran.is_punch, harwell_boeing.name_in_title, abaqus.is_loads, abaqus.is_user_elements
    return any(test(source) for test in tests)


def read_matrices(source: InputFile) -> Contents:
    """Collective."""
    for recognises, read in _READERS:
        if recognises(source):
            return read(source)
    raise InputError(
        why_unusable(source)
        or f"{source}, line 1: this is none of the formats that can be read: Matrix Market, PETSc binary, MAT, "
        "NumPy, Octave, Harwell-Boeing, Abaqus, CalculiX, Nastran DMIG or OP4, or a table of numbers alone"
    )
