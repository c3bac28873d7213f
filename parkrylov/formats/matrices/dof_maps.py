"""The files that say which node and degree of freedom each row stands for."""

import re
from pathlib import Path

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.labels import MOST_NODES, label_of, pack, unpack
from parkrylov.formats.matrices.file_matrix import MAIN
from parkrylov.formats.matrices.numpy_files import is_numpy, parse_numpy
from parkrylov.formats.numbers import are_indices, pieces

_ANSYS_LINE = re.compile(r"\s*(\d+)\s+(\d{1,11})\s+([A-Za-z]\w*)\s*")
_CALCULIX_LINE = re.compile(r"\s*(\d{1,11})\.(\d{1,3})\s*")


def write_dof_map(path: Path, codes: np.ndarray) -> None:
    """A .npy file with the node and the degree of freedom of each row."""
    np.save(path, np.column_stack(unpack(codes)))


def read_dof_map(source: InputFile, size: int | None) -> np.ndarray:
    """The label of each row, from ANSYS's .mapping or node vector, CalculiX's .dof, or our own file. On rank 0."""
    if is_numpy(source):
        codes = _stored_labels(source)
    elif b"matrixmarket" in source.head[:100].lower():
        _, body, _ = next(source.lines(), (0, source.size, b""))
        nodes = np.concatenate([np.zeros(0), *(piece.table(1)[:, 0] for piece in pieces(source, body))])
        if not len(nodes) or size is None or size % len(nodes) or not are_indices(nodes[:, None], MOST_NODES).all():
            raise InputError(f"{source}: its {len(nodes)} nodes do not make up the {size} rows of the matrices")
        codes = _distinct(source, pack(nodes[:, None], np.arange(1, size // len(nodes) + 1)).ravel())
    else:
        codes = _listed_labels(source)
    if size not in (None, len(codes)):
        raise InputError(f"{source}: it lists {len(codes)} unknowns, but the matrix has {size} rows")
    return codes


def _distinct(source: InputFile, codes: np.ndarray) -> np.ndarray:
    if len(np.unique(codes)) < len(codes):
        raise InputError(f"{source}: it gives two rows the same node and degree of freedom")
    return codes


def _stored_labels(source: InputFile) -> np.ndarray:
    table = parse_numpy(source).get(MAIN)
    if not (isinstance(table, np.ndarray) and table.shape[1:] == (2,) and table.dtype.kind in "iu"):
        raise InputError(f"{source}: expected two columns of whole numbers, the node and the degree of freedom")
    return pack(*table.T)


def _listed_labels(source: InputFile) -> np.ndarray:
    codes: list[int] = []
    may_repeat = False
    for number, line in enumerate(source.text().split("\n"), 1):
        if match := _ANSYS_LINE.fullmatch(line):
            if match[1].lstrip("0") != str(len(codes) + 1):
                raise InputError(f"{source}, line {number}: expected equation {len(codes) + 1}")
            codes.append(label_of(match[2], match[3]))
        elif match := _CALCULIX_LINE.fullmatch(line):
            codes.append(label_of(match[1], match[2]))
            may_repeat = True
        elif line.strip(" \t\r\x1a") and (codes or "node" not in line.lower()):
            raise InputError(f"{source}, line {number}: expected 'EQUATION NODE DOF' or 'NODE.DOF'")
    return np.array(codes, np.int64) if may_repeat else _distinct(source, np.array(codes, np.int64))
