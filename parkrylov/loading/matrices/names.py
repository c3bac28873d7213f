"""Which matrix a file or variable holds, by its name."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from parkrylov.formats.matrices.file_matrix import FileMatrix

POLYNOMIAL_NAME = re.compile(r"[PL](?:0|[1-9]\d?)|Pm1|F1|F2|G")
NAMES = (
    *("M", "K", "A", "B", "C", "D", "E", "Cp", "Cv", "P0", "P1", "P2", "L0", "L1", "Pm1", "F1", "F2", "G"),
    *("damping", "structural_damping", "feedthrough", "coordinates", "near_null_space", "fields"),
)
# These are the ports only of a model that has no others. F is a force, or the outputs of MATLAB's mechss.
SPARE_NAMES = ("load", "F", "load_Cp", "load_Cv")
SYSTEM_NAMES = ("K", "A", "P0", "P1")  # every model has one of them
_SPARE_SPELLINGS = {"f": "F", "l": "load", "load": "load", "loads": "load", "force": "load", "rhs": "load"}
# Two more letters tell a damper from the damping, and a stiffener from the stiffness.
_KEYWORDS = {
    r"\.sti$|stif[a-z]{0,2}|^kmatrix": "K",
    r"\.mas$|mass|^mmatrix": "M",
    r"dmps|structural_damping": "structural_damping",
    r"dmpv|(?<!structural_)(?<!un)damp[a-z]{0,2}|^cmatrix": "damping",
    r"(?<![a-z])(?:loads?|forces?|rhs)(?![a-z])": "load",
}
_NOT_MATRICES = re.compile(
    r"\.(mapping|dof|info|names?|toml|json|md|pdf|png|py|m|inp|f0[46]|log|msg|prt|com|frd|sta|cvg|12d)$"
    r"|mapping|readme|licen[cs]e|damping[_ -]?ratios?\.",
    re.IGNORECASE,
)


def is_name(name: str) -> bool:
    return name in NAMES or bool(POLYNOMIAL_NAME.fullmatch(name))


def _names_within(text: str) -> list[str]:
    """K in K_301, gyro.K or beam-K."""
    return [word for word in re.split(r"[._\- ]", text) if is_name(word) or word == "F"]


def _whole_name(text: str) -> str | None:
    spelt = next((name for name in NAMES if name.lower() == text.lower()), None)
    return text if is_name(text) else spelt or _SPARE_SPELLINGS.get(text.lower())


def names_of_variables(matrices: Mapping[str, FileMatrix]) -> dict[str, list[str]]:
    """For each name, the variables that claim it. Looser spellings count only if the strict ones give no system."""

    def strict(variable: str) -> str | None:
        return variable if is_name(variable) else _SPARE_SPELLINGS.get(variable.lower())

    def in_struct(variable: str) -> str | None:
        return strict(variable.rpartition(".")[2])

    def loose(variable: str) -> str | None:
        last = variable.rpartition(".")[2]
        within = set(_names_within(last))
        return within.pop() if len(within) == 1 else _whole_name(last)

    # A workspace's E, A and B are a modulus, an area and a width. Only a feedthrough is a number beside matrices.
    is_large = any(min(matrix.shape) > 1 for matrix in matrices.values())
    numbers = {variable for variable, matrix in matrices.items() if matrix.shape == (1, 1) and not matrix.labels}
    scalars = numbers if is_large else set()
    claims: dict[str, list[str]] = {}
    for rule in (strict, in_struct, loose):
        claims = {}
        for variable, matrix in matrices.items():
            name = matrix.own_name or rule(variable)
            # COMSOL's L is one load. A wider L is some factor.
            name = (
                None if name == "load" and variable.rpartition(".")[2] in ("L", "l") and min(matrix.shape) > 1 else name
            )
            if name and (variable not in scalars or name in ("D", "feedthrough", "G")):
                claims.setdefault(name, []).append(variable)
        if claims.keys() & SYSTEM_NAMES:
            break
    for name, partner in (("D", "B"), ("G", "F1")):
        if partner not in claims and scalars.issuperset(claims.get(name, ())):
            claims.pop(name, None)
    return claims


def may_hold_matrices(path: Path) -> bool:
    # gyro.M is a mass matrix, and gyro.m a script.
    return path.suffix == ".M" or not _NOT_MATRICES.search(path.name)


def _hints(name: str) -> list[tuple[str, str]]:
    """Each part of a file's name that suggests a matrix, and that matrix's name."""
    words = [(match[0], known) for pattern, known in _KEYWORDS.items() for match in re.finditer(pattern, name.lower())]
    return words + [(word, word) for word in _names_within(name)]


def names_of_files(paths: Iterable[Path]) -> dict[str, list[Path]]:
    """For each name, the files of a folder that claim it."""
    plain = {path: re.sub(r"\.(gz|bz2)$", "", path.name) for path in paths if may_hold_matrices(path)}
    stems = {path: name.rpartition(".")[0] or name for path, name in plain.items()}
    shared = os.path.commonprefix(list(stems.values())) if len(stems) > 1 else ""  # noqa: RUF071, of names, not paths
    hints = {path: _hints(name) for path, name in plain.items()}
    # A hint that several files have beside another belongs to the job's name, as in stiffener.sti and stiffener.mas.
    counts = Counter(hint for own in hints.values() if len(own) > 1 for hint in set(own))
    names: dict[Path, set[str]] = {}
    for path, own in hints.items():
        rest = Counter(own) - Counter(hint for hint, count in counts.items() if count > 1)
        whole = _whole_name(stems[path])
        whole = whole if all(name == whole for _, name in own) else None
        whole = whole or _whole_name(stems[path].removeprefix(shared))
        names[path] = {whole} if whole else {name for _, name in rest}
    settled = {name for own in names.values() if len(own) == 1 for name in own}
    claims: dict[str, list[Path]] = {}
    for path, suggested in names.items():
        left = suggested if len(suggested) == 1 else suggested - settled - {"load"}
        if len(left) == 1:
            claims.setdefault(left.pop(), []).append(path)
    return claims
