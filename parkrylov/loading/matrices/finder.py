"""Opening a model's files, each of them once."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.dof_maps import read_dof_map
from parkrylov.formats.matrices.file_matrix import MAIN, Contents, FileMatrix, matrices_in
from parkrylov.formats.matrices.matlab import OBJECT
from parkrylov.formats.matrices.readers import read_matrices
from parkrylov.formats.matrices.unusable import MATLAB_EXPORT
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.files import PathLike, named_errors
from parkrylov.parallel.rows import Rows
from parkrylov.storage.checksums import ENTRIES, checksum_of_bytes, checksum_of_entries
from parkrylov.systems.labels import Labels


class MatrixFinder:
    """It remembers which `files` it opened, and gathers `notes` for the summary. Every method is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.files: list[Path] = []
        self.notes: list[str] = []
        self.checksums: dict[Path, str] = {}  # by absolute path
        self._sources: dict[Path, InputFile] = {}
        self._contents: dict[Path, Contents] = {}
        self._maps: dict[tuple[Path, int | None], Labels] = {}

    def source(self, path: PathLike) -> InputFile:
        key = Path(path).absolute()
        if key not in self._sources:
            if not (expected := self.checksums.get(key, ENTRIES)).startswith(ENTRIES):
                _compare(path, on_root(self.comm, lambda: checksum_of_bytes(Path(path))), expected)
            self._sources[key] = InputFile(path, self.comm)
            self.files.append(Path(path))
        return self._sources[key]

    def contents(self, path: PathLike) -> Contents:
        key = Path(path).absolute()
        if key not in self._contents:
            self._contents[key] = contents = read_matrices(self.source(path))
            if (expected := self.checksums.get(key, "")).startswith(ENTRIES):
                check = partial(_checked, path, expected)
                contents |= {name: matrix.then(check) for name, matrix in matrices_in(contents).items()}
        return self._contents[key]

    def dof_map(self, path: PathLike, size: int | None) -> Labels:
        key, source = (Path(path).absolute(), size), self.source(path)
        if key not in self._maps:
            self._maps[key] = Labels.made(self.comm, lambda: read_dof_map(source, size))
        return self._maps[key]

    def split(self, place: str) -> tuple[Path, str | None]:
        """FILE[:VARIABLE]."""
        if ":" not in place or on_root(self.comm, Path(place).exists):
            return Path(place), None
        file, _, variable = place.rpartition(":")
        return Path(file), variable

    def one(self, place: str, name: str | None = None) -> FileMatrix:
        """The matrix at FILE[:VARIABLE]. Of several in a file, the one that has this name."""
        file, variable = self.split(place)
        matrices = matrices_in(self.contents(file))
        if variable is None:
            named = [key for key, matrix in matrices.items() if name and name in (key, matrix.own_name)]
            choices = [MAIN] if MAIN in matrices else named or list(matrices)
        else:
            choices = [key for key in matrices if key == variable]
            choices = choices or [
                key for key in matrices if variable.lower() in (key.lower(), key.lower().split(".")[-1])
            ]
        if len(choices) != 1:
            wanted = f"name one as {file}:VARIABLE" if variable is None else f"there is no {variable!r}"
            raise InputError(f"{file}: it holds {self.held_in(file)}; {wanted}{self.of_objects(file)}")
        return self.with_nearby_map(file, matrices[choices[0]])

    def places_in(self, path: Path) -> list[str]:
        """Those of its matrices if it has been read, and else its own."""
        if (contents := self._contents.get(path.absolute())) is None:
            return [str(path)]
        # ANSYS writes a right-hand side with every matrix, loaded or not.
        return [matrix.place for name, matrix in matrices_in(contents).items() if min(matrix.shape) and name != "rhs"]

    def unused(self, places: list[str], used: list[FileMatrix]) -> list[str]:
        """The short names of those places that are neither such a matrix nor a file that served otherwise."""
        served = {str(path) for path in self.files if path.absolute() not in self._contents}
        taken = {Path(place).absolute() for place in (*served, *(matrix.place for matrix in used))}
        return [Path(place).name for place in places if Path(place).absolute() not in taken]

    def held_in(self, path: Path) -> str:
        matrices = matrices_in(self.contents(path))
        return ", ".join(name for name in matrices if name) or ("one unnamed matrix" if matrices else "no matrix")

    def of_objects(self, path: Path) -> str:
        """The end of a message, if the file has what may be the model in a form that cannot be read."""
        has_objects = any(value == OBJECT for value in self.contents(path).values() if isinstance(value, str))
        return f". It has a MATLAB object, which only MATLAB can read. {MATLAB_EXPORT}" if has_objects else ""

    def with_nearby_map(self, path: Path, matrix: FileMatrix) -> FileMatrix:
        """ANSYS and CalculiX write the labels beside a matrix."""
        stem = path.name.removesuffix(".gz").removesuffix(".bz2").rpartition(".")[0]
        beside = [path.with_name(stem + suffix) for suffix in (".mapping", ".dof")]
        found = on_root(self.comm, lambda: next((candidate for candidate in beside if candidate.is_file()), None))
        return replace(matrix, nearby_map=found)

    def is_blank(self, path: Path) -> bool:
        """Whether a file has nothing but blank lines and comments, as programs write for a matrix that is zero."""

        def look() -> bool:
            with named_errors(path, "read"):
                size = path.stat().st_size
            source = InputFile(path, MPI.COMM_SELF) if 0 < size < 2**12 else None
            return not size or bool(source and source.is_blank)

        return on_root(self.comm, look)


def _checked(path: PathLike, expected: str, rows: Rows) -> Rows:
    _compare(path, checksum_of_entries(rows), expected)
    return rows


def _compare(path: PathLike, found: str, expected: str) -> None:
    if found != expected:
        raise InputError(
            f"{path}: it does not match its checksum, so it is damaged; convert the model again. "
            "If you have replaced it on purpose, remove its line under [checksums] in the manifest"
        )
