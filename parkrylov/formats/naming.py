"""Which matrix a file or variable holds, by its name, and which role that has in the system."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from parkrylov.errors import InputError
from parkrylov.formats.found import Found

_POLYNOMIAL = re.compile(r"[PL](?:0|[1-9]\d?)|Pm1|F1|F2|G")
NAMES = (
    *("M", "K", "A", "B", "C", "D", "E", "Cp", "Cv", "P0", "P1", "P2", "L0", "L1", "Pm1", "F1", "F2", "G"),
    *("damping", "structural_damping", "feedthrough", "coordinates", "near_null_space"),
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
_UNSETTLED = "the shapes do not settle"


def is_name(name: str) -> bool:
    return name in NAMES or bool(_POLYNOMIAL.fullmatch(name))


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


def assign_roles(place: str, found: Mapping[str, Found], stated: Iterable[str]) -> tuple[dict[str, str], int]:
    """For each role (P0, L0, D, A ...) the name that fills it, and the system's order."""
    stated, names = set(stated), set(found)
    kinds = {
        "second order": names & {"M", "K"},
        "state space": names & {"A"},
        "polynomial": {name for name in names if re.fullmatch(r"P(\d+|m1)", name)},
    }
    present = [kind for kind, members in kinds.items() if members & stated] or [kind for kind in kinds if kinds[kind]]
    if len(present) != 1:
        listed = ", ".join(sorted(names)) or "none of the known names"
        raise InputError(
            f"{place}: a model is M and K, or A, or P0, P1 ...; this has {listed}. "
            "Say which matrix is which with --matrix NAME=FILE[:VARIABLE]"
        )
    roles = {name: name for name in names & {"B", "coordinates", "near_null_space"}}
    if present == ["second order"]:
        roles, order = roles | _second_order(place, found), 2
    elif present == ["state space"]:
        square = [name for name in "ABC" if name in found and found[name].shape == found["A"].shape]
        if len(square) == 3 and found["A"].shape[0] > 1 and not stated & {"A", "B", "C"} and not names & {"D", "E"}:
            raise InputError(
                f"{place}: A, B and C are all square, so {_UNSETTLED} whether they are a state-space model or "
                "mass, damping and stiffness. Name them with --matrix A=FILE:A, or --matrix M=FILE:A and so on"
            )
        roles |= {role: name for role, name in {"A": "A", "P1": "E", "L0": "C", "D": "D"}.items() if name in names}
        order = 1
    else:
        roles |= {name: name for name in names if _POLYNOMIAL.fullmatch(name) or name == "D"}
        order = max([1, *(int(name[1:]) for name in kinds["polynomial"] - {"Pm1"})])
        if order > 1 and roles.keys() & {"Pm1", "F1", "G"}:
            raise InputError(f"{place}: an integro-DAE has Pm1, P0 and P1 only, but this has P{order} too")
        if "C" in names and not any(role[0] == "L" for role in roles):
            roles["L0"] = "C"
    if "feedthrough" in names:
        roles["D"] = "feedthrough"
    if unused := (stated | names & {"Cp", "Cv", "damping"}) - set(roles.values()):
        raise InputError(f"{place}: {min(unused)} has no role in a {present[0]} model")
    return roles, order


def _second_order(place: str, found: Mapping[str, Found]) -> dict[str, str]:
    for name in {"M", "K"} - found.keys():
        raise InputError(f"{place}: {name} is missing; give --matrix {name}=FILE, or {name}=I for the identity")
    size = max(found["K"].shape)
    roles = {"P0": "K", "P2": "M"}
    for role, name in (("L0", "L0"), ("L1", "L1"), ("L0", "Cp"), ("L1", "Cv"), ("structural_damping",) * 2):
        roles |= {role: name} if name in found else {}

    def is_square(name: str) -> bool:
        matrix = found[name]
        return (
            matrix.shape == (size, size)
            or matrix.column_labels is not None
            or (not matrix.has_header and min(matrix.shape) > size / 2)
        )

    dampers = [name for name in ("damping", "E") if name in found]
    doubtful = [name for name in "DC" if name in found and is_square(name)]
    if "damping" not in found:
        has_outputs = roles.keys() & {"L0", "L1"} or ("C" in found and "C" not in doubtful)
        if len(dampers + doubtful) > 1 or (
            doubtful and "B" in found and found["B"].shape == (size, size) and not has_outputs
        ):
            raise InputError(
                f"{place}: {_UNSETTLED} whether {' or '.join(dampers + doubtful)} is the damping. "
                "Say so with --matrix damping=FILE[:VARIABLE], or Cp= for outputs, or feedthrough="
            )
        dampers += doubtful
    roles |= {"P1": dampers[0]} if dampers else {}
    # With the damping named outright, a square C or D is the one that it replaces.
    for role, name in (("L0", "C"), ("D", "D")):
        if name in found and name not in doubtful:
            if role in roles:
                raise InputError(f"{place}: both C and {roles[role]} give the outputs; keep one")
            roles[role] = name
    return roles
