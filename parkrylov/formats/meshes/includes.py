"""Files that a mesh's file includes."""

from pathlib import Path

from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile

_DEEPEST = 20


def included_file(folder: Path, name: str, depth: int) -> InputFile:
    """The name may have been written on Windows. `depth` counts the files that lead to this one."""
    path = folder / name.strip().replace("\\", "/")
    if depth > _DEEPEST:
        raise InputError(f"{path}: files include each other more than {_DEEPEST} deep")
    return InputFile(path, MPI.COMM_SELF)
