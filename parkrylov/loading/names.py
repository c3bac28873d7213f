"""Which matrix a file or variable holds, by its name."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

POLYNOMIAL_NAME = re.compile(r"[PL](?:0|[1-9]\d?)|Pm1|F1|F2|G")
NAMES = (
    *("M", "K", "A", "B", "C", "D", "E", "Cp", "Cv", "P0", "P1", "P2", "L0", "L1", "Pm1", "F1", "F2", "G"),
    *("damping", "structural_damping", "feedthrough", "coordinates", "near_null_space", "fields"),
)
_NASTRAN = {"K": "K", "M": "M", "B": "damping", "K4": "structural_damping"}
_KEYWORDS = {
    r"\.sti$|stif|^kmatrix": "K",
    r"\.mas$|mass|^mmatrix": "M",
    r"dmps|structural_damping": "structural_damping",
    r"dmpv|(?<!structural_)damp|^cmatrix": "damping",
}
_NOT_MATRICES = re.compile(
    r"\.(mapping|dof|info|toml|json|md|inp|f06|log|png|py|m|frd|sta|cvg|12d)$|mapping|readme|licen[cs]e",
    re.IGNORECASE,
)


def is_name(name: str) -> bool:
    return name in NAMES or bool(POLYNOMIAL_NAME.fullmatch(name))


def _name_within(text: str) -> str | None:
    """K in K_301, gyro.K or beam-K."""
    words = {word for word in re.split(r"[._\- ]", text) if is_name(word)}
    return text if is_name(text) else words.pop() if len(words) == 1 else None


def _keyword(text: str) -> str | None:
    names = [name for pattern, name in _KEYWORDS.items() if re.search(pattern, text.lower())]
    return names[0] if len(names) == 1 else None


def names_of_variables(variables: Iterable[str], is_nastran: bool) -> dict[str, list[str]]:
    """For each name, the variables that claim it. Looser spellings count only if the strict ones give no system."""
    variables = list(variables)

    def nastran(variable: str) -> str | None:
        match = re.fullmatch(r"(K4|K|M|B)(?:AAX?|XX|GG|HH|DD|LL)", variable)
        return _NASTRAN[match[1]] if match and is_nastran else variable if is_name(variable) else None

    def in_struct(variable: str) -> str | None:
        return nastran(variable.rpartition(".")[2])

    def loose(variable: str) -> str | None:
        last = variable.rpartition(".")[2]
        return _name_within(last) or next((name for name in NAMES if name.lower() == last.lower()), None)

    claims: dict[str, list[str]] = {}
    for rule in (nastran, in_struct, loose):
        claims = {}
        for variable in variables:
            if name := rule(variable):
                claims.setdefault(name, []).append(variable)
        if claims.keys() & {"K", "A", "P0", "P1"}:
            break
    return claims


def may_hold_matrices(path: Path) -> bool:
    # gyro.M is a mass matrix, and gyro.m a script.
    return path.suffix == ".M" or not _NOT_MATRICES.search(path.name)


def names_of_files(paths: Iterable[Path]) -> dict[str, list[Path]]:
    """For each name, the files of a folder that claim it."""
    plain = {path: re.sub(r"\.(gz|bz2)$", "", path.name) for path in paths if may_hold_matrices(path)}
    stems = {path: name.rpartition(".")[0] or name for path, name in plain.items()}
    shared = os.path.commonprefix(list(stems.values())) if len(stems) > 1 else ""  # noqa: RUF071, of names, not paths
    claims: dict[str, list[Path]] = {}
    for path, name in plain.items():
        # What sets a file apart from the others says most: all of mass_spring_K.mtx and its like hold "mass".
        rest = name.removeprefix(shared)
        spellings = (stems[path].lower(), stems[path].removeprefix(shared).lower())
        whole = next((known for known in NAMES if known.lower() in spellings), None)
        whole = stems[path] if is_name(stems[path]) else whole
        if claimed := whole or _keyword(rest) or _name_within(rest) or _keyword(name) or _name_within(name):
            claims.setdefault(claimed, []).append(path)
    return claims
