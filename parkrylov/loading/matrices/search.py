"""Finding the named matrices of a spec: in one file, in a folder, or one by one."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.file_matrix import MAIN, FileMatrix, matrices_in
from parkrylov.formats.matrices.readers import holds_matrices, names_its_matrices
from parkrylov.formats.matrices.unusable import why_unusable
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrices.names import (
    NAMES,
    SPARE_NAMES,
    SYSTEM_NAMES,
    is_name,
    may_hold_matrices,
    names_of_files,
    names_of_variables,
)
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.files import named_errors
from parkrylov.phrases import suggestion
from parkrylov.storage.manifest import IDENTITY

_MAY_BE_BLANK = ("damping", "structural_damping", "C", "D", "E", *SPARE_NAMES)
_LETTERS = ("B", "C", "D", "E")  # programs disagree on what these stand for
_TABLE_SUFFIXES = (".txt", ".mtx", ".csv")


@dataclass
class Found:
    """What a model's files hold. A search is collective."""

    named: dict[str, FileMatrix] = field(default_factory=dict)
    variables: dict[str, FileMatrix] = field(default_factory=dict)  # all of the model's one file
    places: list[str] = field(default_factory=list)  # of every variable or file, to tell which were not used
    form: str | None = None


def search(finder: MatrixFinder, spec: ModelSpec) -> Found:
    """The matrices of the spec's model, under those that it names outright."""
    stated, found = {}, Found()
    for name, place in spec.matrices.items():
        if not is_name(name):
            raise InputError(f"{name!r} is not the name of a matrix{suggestion(name, NAMES)}")
        if place != IDENTITY and not _is_left_blank(finder, name, finder.split(place)[0]):
            stated[name] = finder.one(place, name)
    if spec.model is not None:
        path = Path(spec.model)
        found = (_in_folder if on_root(finder.comm, path.is_dir) else _in_file)(finder, path, spec.matrices)
    # A matrix that is named outright gives up the role that its own name would give it.
    taken = [matrix.read for matrix in stated.values()]
    found.named = {name: matrix for name, matrix in found.named.items() if matrix.read not in taken} | stated
    return found


def _is_left_blank(finder: MatrixFinder, name: str, path: Path) -> bool:
    if is_blank := name in _MAY_BE_BLANK and finder.is_blank(path):
        finder.files.append(path)
        finder.notes.append(f"{path.name} is empty, so it adds nothing")
    return is_blank


def _in_file(finder: MatrixFinder, path: Path, stated: Mapping[str, str]) -> Found:
    contents = finder.contents(path)
    matrices = {name: matrix for name, matrix in matrices_in(contents).items() if min(matrix.shape)}
    forms = [value for name, value in contents.items() if name.rpartition(".")[2] == "form"]
    claims = names_of_variables(matrices)
    if "L" in matrices and "P0" in claims and not any(name[0] == "L" for name in claims):
        claims = {name: own for name, own in claims.items() if "L" not in own} | {"L0": ["L"]}
    if not (claims.keys() - set(SPARE_NAMES) or stated):
        advice = "say which matrix is which with --matrix NAME=FILE[:VARIABLE]"
        raise InputError(f"{path}: it holds {finder.held_in(path)}; {advice}{finder.of_objects(path)}")
    return Found(
        {name: matrices[variable] for name, variable in _unique(path, claims, stated).items()},
        matrices_in(contents),
        [matrix.place for name, matrix in matrices.items() if name],
        forms[0].strip() if forms and isinstance(forms[0], str) else None,
    )


def files_in(folder: Path) -> list[Path]:
    with named_errors(folder, "read"):
        return sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))


def _in_folder(finder: MatrixFinder, folder: Path, stated: Mapping[str, str]) -> Found:
    paths = on_root(finder.comm, lambda: files_in(folder))
    by_file = _without_side_files(finder, names_of_files(paths))
    claimed = {path for own in by_file.values() for path in own}
    others = _readable(finder, [path for path in paths if path not in claimed])
    holders = [source for source in others if may_hold_matrices(source.path) and holds_matrices(source)]
    whole = _whole_model(finder, by_file, holders)
    claims: dict[str, list[FileMatrix]] = {}
    for name, path in _unique(folder, by_file, stated).items():
        for own_name, matrix in _claims_of_file(finder, name, path) if path != whole else ():
            claims.setdefault(own_name, []).append(matrix)
    if whole:
        found = _in_file(finder, whole, stated)
        found.named = {name: own[0] for name, own in claims.items()} | found.named
        found.places += [str(path) for path in paths if path != whole]
        return found
    claims = _claims_from_within(finder, holders, claims) | claims
    if not (claims or stated) and (reason := next(filter(None, map(why_unusable, others)), None)):
        raise InputError(reason)
    places = {name: [matrix.place for matrix in own] for name, own in claims.items()}
    found = Found({name: claims[name][0] for name in _unique(folder, places, stated)})
    for path in paths:
        if path.stem.lower() == "form" or path.suffix == ".form":
            found.form = on_root(finder.comm, finder.source(path).text).strip()
        elif path.suffix != ".info":
            found.places += finder.places_in(path)
    return found


def _whole_model(finder: MatrixFinder, claims: Mapping[str, list[Path]], holders: list[InputFile]) -> Path | None:
    """The one file of a folder that holds matrices, besides loads."""
    claimed = [path for name, own in claims.items() if name not in SPARE_NAMES for path in own]
    if not claimed:
        return holders[0].path if len(holders) == 1 else None
    is_alone = len(claimed) == 1 and not holders and not finder.is_blank(claimed[0])
    return (
        claimed[0] if is_alone and len(contents := finder.contents(claimed[0])) > 1 and MAIN not in contents else None
    )


def _readable(finder: MatrixFinder, paths: list[Path]) -> list[InputFile]:
    """To look at their first bytes. A file that nothing needs must not stop the work."""
    sources = []
    for path in paths:
        with suppress(InputError):
            sources.append(InputFile(path, finder.comm))
    return sources


def _without_side_files(finder: MatrixFinder, claims: dict[str, list[Path]]) -> dict[str, list[Path]]:
    """A file that is no matrix keeps its claim only if it may be a faulty one, which must not pass in silence."""
    suffixes = {path.suffix for name in SYSTEM_NAMES for path in claims.get(name, ())} | set(_TABLE_SUFFIXES)
    kept = {}
    for name, paths in claims.items():
        if len(paths) > 1 or paths[0].suffix not in suffixes:
            holders = [source.path for source in _readable(finder, paths) if holds_matrices(source)]
            paths = holders or [path for path in paths if path.suffix in suffixes or path.stem == name]
        if paths:
            kept[name] = paths
    return kept


def _claims_of_file(finder: MatrixFinder, name: str, path: Path) -> list[tuple[str, FileMatrix]]:
    """Those of a file that has this name. What it says of its own matrices counts for more."""
    if _is_left_blank(finder, name, path):
        return []
    try:
        matrices = [matrix for matrix in matrices_in(finder.contents(path)).values() if min(matrix.shape)]
    except InputError as error:
        if name not in SPARE_NAMES:
            raise
        finder.notes.append(f"no inputs are taken from {error}")
        return []
    within = [(matrix.own_name, finder.with_nearby_map(path, matrix)) for matrix in matrices if matrix.own_name]
    if not within:
        is_usable = len(matrices) == 1 or (matrices and name not in SPARE_NAMES)
        return [(name, finder.one(str(path), name))] if is_usable or name not in _MAY_BE_BLANK else []
    if len(within) == 1 and within[0][0] != name and name not in (*_LETTERS, *SPARE_NAMES):
        raise InputError(
            f"{path}: its name makes it {name}, but it says that it is {within[0][0]}; choose with --matrix NAME=FILE"
        )
    return [(name if (name, own_name) == ("B", "load") else own_name, matrix) for own_name, matrix in within]


def _claims_from_within(
    finder: MatrixFinder, sources: list[InputFile], claims: Mapping[str, list[FileMatrix]]
) -> dict[str, list[FileMatrix]]:
    """Of files whose own names say nothing. Beside a system, only those of the same program count."""
    programs = {matrix.format.split()[0].rstrip(",") for name in SYSTEM_NAMES for matrix in claims.get(name, ())}
    found: dict[str, list[FileMatrix]] = {}
    for source in filter(names_its_matrices, sources):
        with suppress(InputError):
            for matrix in matrices_in(finder.contents(source.path)).values():
                is_kin = not programs or matrix.format.split()[0].rstrip(",") in programs
                if matrix.own_name and min(matrix.shape) and is_kin:
                    found.setdefault(matrix.own_name, []).append(finder.with_nearby_map(source.path, matrix))
    return found


def _unique(place: Path, claims: Mapping[str, list[Any]], stated: Mapping[str, str]) -> dict[str, Any]:
    """The one claimant of each name. Of several loads none is taken."""
    for name, claimants in claims.items():
        if len(claimants) > 1 and name not in (*stated, *SPARE_NAMES):
            raise InputError(
                f"{place}: both {claimants[0]} and {claimants[1]} could be {name}; choose with --matrix {name}=..."
            )
    return {name: claimants[0] for name, claimants in claims.items() if name not in stated and len(claimants) == 1}
