"""Unknowns as a user names them: for inputs, outputs and supports.

17            a row, counted from 1
156:3         a node and a degree of freedom; 156:1-3 and 156:123 are three of them
1:3,2:3       all of these together
@FILE         all that a file lists
@FILE:1-3     these degrees of freedom of the nodes that a file lists, such as an *NSET
...:velocity  any of those, with what is meant of them
"""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parkrylov.errors import InputError, warn
from parkrylov.formats.labels import parse_label, unpack
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrices.numbering import Numbering
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.phrases import counted
from parkrylov.systems.description import MOTIONS

_KINDS = {"input": ("force",), "output": (*MOTIONS, "reaction"), "move": MOTIONS, "fix": ("displacement",)}
_ALL_KINDS = ("force", *MOTIONS, "reaction")
_SEVERAL = r"[1-6]-[1-6]|(?=[1-6]{3})1?2?3?4?5?6?"  # two digits are one degree of freedom, as Abaqus's temperatures are
_DOFS = rf"({_SEVERAL}|[1-6](?:,[1-6])+|\d{{1,2}}|[A-Za-z]{{2,4}})"
_ROTATIONS = (4, 5, 6)
_THRU = r"(?i)\b(\d{1,11})\s+THRU\s+(\d{1,11})\b"
_MOST_GENERATED = 10**7


class Port(NamedTuple):
    place: str  # for messages
    name: str
    kind: str
    rows: np.ndarray  # several for a list, and where CalculiX has expanded the node of a shell or a beam
    dofs: frozenset[int]  # empty without labels
    nodes_with_rotations: frozenset[int] = frozenset()  # as named, even if the rotations have no rows
    expanded_nodes: frozenset[int] = frozenset()
    lacking_rotations: np.ndarray = np.zeros(0, np.int64)  # the labels of those that are named but have no rows


def one_for_each_dof(text: str) -> list[str]:
    """The mean of motions along x, y and z would mean nothing, so 156:1-3 is three inputs or outputs."""
    match = re.fullmatch(rf"(@.+|\s*-?\d+\s*):{_DOFS}(:(?i:{'|'.join(_ALL_KINDS)}))?\s*", text)
    return [f"{match[1]}:{dof}{match[3] or ''}" for dof in _dofs(match[2])] if match else [text]


def without_kind(text: str) -> str:
    """Return the part of a port's text that names its unknowns."""
    where, _, kind = text.strip().rpartition(":")
    return where if kind.lower() in _ALL_KINDS else text.strip()


def named_port(finder: MatrixFinder, option: str, text: str, numbering: Numbering) -> Port:
    """`option` is input, output, move or fix. Collective."""
    place = f"{option} {text!r}"
    where = without_kind(text)
    kind = text.strip()[len(where) + 1 :].lower() or _KINDS[option][0]
    if kind not in _KINDS[option]:
        hint = "; a given motion is a --move" if option == "input" else ""
        raise InputError(f"{place}: this is one of {', '.join(_KINDS[option])}{hint}")
    words = _listed_in_file(finder, place, where[1:]) if where.startswith("@") else where.split(",")
    words = [own for word in words for own in _each_dof(word.strip())]
    _check_bare_numbers(place, words, numbering, is_from_file=where.startswith("@"))
    rows, missing = _rows_of(place, words, numbering)
    # A support may be one already, and a solid's node has no rotations.
    may_lack = option == "fix" and len(rows)
    if missing and not may_lack:
        is_rotation = missing[0].rpartition(":")[2] in ("4", "5", "6")
        hint = ", or be a rotation of CalculiX's shells and beams, which has no row" if is_rotation else ""
        what = "such node and degree of freedom" if missing == [where] else missing[0]
        raise InputError(f"{place}: the model has no {what}; it may be constrained{hint}")
    if missing:
        finder.notes.append(
            f"{counted(len(missing), 'unknown')} to be fixed, such as {missing[0]}, are not in the model"
        )
    port = Port(place, f"@{Path(text[1:]).name}" if text.startswith("@") else text, kind, rows, frozenset())
    if (labels := numbering.labels) is None:
        return port
    codes, counts = np.unique(on_root(finder.comm, lambda: labels.codes[rows]), return_counts=True)
    nodes, dofs = unpack(codes)
    named_nodes, named_dofs = unpack(np.array([parse_label(word) for word in words if ":" in word], np.int64))
    lacking = np.array([parse_label(word) for word in missing], np.int64)
    return port._replace(
        lacking_rotations=lacking[np.isin(unpack(lacking)[1], _ROTATIONS)],
        dofs=frozenset(dofs.tolist()),
        nodes_with_rotations=frozenset(named_nodes[np.isin(named_dofs, _ROTATIONS)].tolist()),
        expanded_nodes=frozenset(nodes[(counts > 1) & np.isin(nodes, named_nodes)].tolist()),
    )


def _check_bare_numbers(place: str, words: list[str], numbering: Numbering, *, is_from_file: bool) -> None:
    """They are rows, but where the model has labels, nodes may be meant."""
    bare = [word for word in words if word.isdigit()]
    if bare and len(bare) < len(words) and not is_from_file:
        raise InputError(f"{place}: {bare[0][:20]} would be a row; give each node its degree of freedom, as in 1:3,2:3")
    if bare and is_from_file and numbering.labels:
        warn(f"{place}: its numbers are read as rows. If they are nodes, add degrees of freedom, as in @FILE:1-3")


def _dofs(text: str) -> list[str]:
    if not re.fullmatch(_SEVERAL, text):
        return text.split(",")
    return [str(dof) for dof in range(int(text[0]), int(text[2]) + 1)] or [text] if "-" in text else list(text)


def _each_dof(word: str) -> list[str]:
    match = re.fullmatch(rf"(-?\d+)\s*:\s*{_DOFS}", word)
    return [f"{match[1]}:{dof}" for dof in _dofs(match[2])] if match else [word]


def _listed_in_file(finder: MatrixFinder, place: str, where: str) -> list[str]:
    match = re.fullmatch(rf"(.+):{_DOFS}", where)
    source, dofs = finder.source(match[1] if match else where), match and match[2]

    def read() -> list[str]:
        words, is_generated = [], False
        for number, line in enumerate(source.text().splitlines(), 1):
            line = line.partition("#")[0].strip()
            if line.upper().startswith("*NSET") and not dofs:
                raise InputError(f"{place}: the file lists nodes, so add their degrees of freedom, as in @FILE:1-3")
            if line.startswith("*"):
                is_generated = is_generated if line.startswith("**") else "GENERATE" in line.upper()
                continue
            line = re.sub(r"(?i)^SET\s+\d+\s*=", "", line)
            line = re.sub(_THRU, partial(_spelled_out, f"{source}, line {number}"), line)
            own = re.sub(r"\s*:\s*", ":", line).replace(",", " ").replace(";", " ").split()
            pattern = r"\d{1,11}" if dofs else rf"\d{{1,11}}|-?\d{{1,11}}:{_DOFS}"
            if fault := next((word for word in own if not re.fullmatch(pattern, word, re.ASCII)), None):
                wanted = "a node" if dofs else "a row or NODE:DOF"
                raise InputError(f"{source}, line {number}: expected {wanted}, not {fault[:40]!r}")
            words += _generated(f"{source}, line {number}", own) if is_generated and own else own
        if not words:
            raise InputError(f"{source}: it lists nothing")
        return [f"{word}:{dofs}" for word in words] if dofs else words

    return on_root(finder.comm, read)


def _spelled_out(place: str, span: re.Match[str]) -> str:
    return " ".join(_generated(place, list(span.groups())))


def _generated(place: str, words: list[str]) -> list[str]:
    first, last, step = [*map(int, words), 1, 1][:3]
    if len(words) not in (2, 3) or not step or not 0 <= (last - first) // step < _MOST_GENERATED:
        raise InputError(f"{place}: expected the first node, the last and a step")
    return [str(node) for node in range(first, last + 1, step)]


def _rows_of(place: str, words: list[str], numbering: Numbering) -> tuple[np.ndarray, list[str]]:
    """And the labels that the model lacks."""
    is_row = [word.isascii() and word.isdigit() for word in words]
    rows = [int(word[:20]) - 1 for word, holds in zip(words, is_row, strict=True) if holds]
    if not all(0 <= row < numbering.size for row in rows):
        raise InputError(f"{place}: rows are counted from 1 to {numbering.size}")
    labelled = [word for word, holds in zip(words, is_row, strict=True) if not holds]
    if not labelled:
        return np.unique(rows), []
    codes = [parse_label(word) for word in labelled]
    if None in codes:
        raise InputError(f"{place}: expected a row counted from 1, or NODE:DOF")
    if numbering.labels is None:
        raise InputError(f"{place}: the matrices have no node labels; give --dof-map, or a row number")
    found, is_known = numbering.labels.rows_of(np.array(codes))
    missing = [word for word, holds in zip(labelled, is_known, strict=True) if not holds]
    return np.union1d(np.array(rows, int), found), missing


def columns_of(ports: Sequence[Port], weights: Sequence[float], layout: Layout, first: int = 0) -> Rows:
    """A column for each after the `first` ones, with its weight in all of its rows. Collective."""
    counts = [len(port.rows) for port in ports]
    rows = np.concatenate([np.zeros(0, int), *(port.rows for port in ports)])
    columns, values = np.repeat(first + np.arange(len(ports)), counts), np.repeat(np.array(weights, float), counts)
    kept = (layout.start <= rows) & (rows < layout.stop) & (values != 0)
    return Rows.from_entries(layout, first + len(ports), rows[kept], columns[kept], values[kept])


def mask_of(ports: Sequence[Port], layout: Layout) -> np.ndarray:
    """For each of this rank's rows, whether a port has it."""
    mask = np.zeros(layout.local_size, bool)
    for port in ports:
        mask[port.rows[(layout.start <= port.rows) & (port.rows < layout.stop)] - layout.start] = True
    return mask


def require_none_at(ports: Sequence[Port], is_unfit: np.ndarray, layout: Layout, cause: str) -> None:
    """Collective."""
    rows = np.concatenate([np.zeros(0, int), *(port.rows for port in ports)])
    if len(at := np.flatnonzero(layout.fetch(is_unfit, rows))):
        port = ports[np.searchsorted(np.cumsum([len(port.rows) for port in ports]), at[0], side="right")]
        raise InputError(f"{port.place}: {cause}")
