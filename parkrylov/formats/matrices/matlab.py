"""MATLAB's files: versions 4 to 7 through SciPy, and 7.3 through h5py. A struct's fields are named a.b."""

import struct
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy  # which imports scipy.io once that is used
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.extras import require
from parkrylov.formats.input_file import LARGEST_EXPANSION, InputFile, library_errors
from parkrylov.formats.matrices.file_matrix import check_shape
from parkrylov.parallel.memory import available_here

OBJECT = "\0object"  # the value of a variable that only MATLAB can read
_NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def is_matlab(source: InputFile) -> bool:
    head = source.head
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or _is_version_4(head)


def _is_version_4(head: bytes) -> bool:
    """It has no signature, but starts with a type code, two sizes, a flag and the length of a name."""
    if len(head) <= 21:
        return False
    for order, codes in (("<", range(53)), (">", range(1000, 1053))):
        code, height, width, is_complex, length = struct.unpack(f"{order}5i", head[:20])
        if code in codes and min(height, width) >= 0 and is_complex in (0, 1) and 1 < length < 65:
            return head[19 + length : 20 + length] == b"\0" and head[20:21].isalpha()
    return False


def parse_matlab(source: InputFile) -> dict[str, Any]:
    is_hdf5 = source.head[124:128] in (b"\0\2IM", b"\2\0MI")
    h5py = require("h5py", f"{source}: a MAT file of version 7.3") if is_hdf5 else None
    with source.open() as file, library_errors(source, "MAT"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        if h5py:
            with h5py.File(file, "r") as root:
                found = dict(_from_hdf5(root, "", source))
        else:
            stored = scipy.io.loadmat(file)
            found = dict(
                item for name in stored if not name.startswith("__") for item in _flattened(name, stored[name])
            )
        for matrix in found.values():
            if sp.issparse(matrix) and matrix.format == "csc":
                matrix.check_format(full_check=True)
    return found


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if sp.issparse(value):
        yield name, value
    elif isinstance(value, scipy.io.matlab.MatlabOpaque):
        yield name, OBJECT
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}.{field}", value[field].item())
    elif value.dtype.kind == "O":
        for k, cell in enumerate(value.ravel("F"), 1):
            yield from _flattened(f"{name}{{{k}}}", cell)
    elif value.dtype.kind == "U":
        yield name, "\n".join(value.ravel())
    else:
        yield name, value


def _from_hdf5(group: Any, prefix: str, source: InputFile) -> Iterator[tuple[str, Any]]:
    for key in group:
        # A link could lead to another file, or back to this group.
        if key.startswith("#") or type(group.get(key, getlink=True)).__name__ != "HardLink":
            continue
        node, name = group[key], prefix + key
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in node.attrs and kind not in ("char", "logical"):
            yield name, OBJECT
        elif "MATLAB_sparse" in node.attrs:
            pointers = _array(node["jc"], source).astype(np.int64)
            shape = int(node.attrs["MATLAB_sparse"]), len(pointers) - 1
            check_shape(f"{source}:{name}", shape, 1)
            values, rows = (_array(node[part], source) if part in node else np.zeros(0) for part in ("data", "ir"))
            yield name, sp.csc_matrix((values, rows.astype(np.int64), pointers), shape)
        elif kind == "struct":
            yield from _from_hdf5(node, f"{name}.", source) if hasattr(node, "keys") else ()
        elif node.attrs.get("MATLAB_empty"):
            yield name, np.zeros((0, 0))
        elif kind == "char":
            yield name, "".join(map(chr, _array(node, source).T.ravel()))
        elif kind in _NUMERIC:
            yield name, _array(node, source).T


def _array(dataset: Any, source: InputFile) -> np.ndarray:
    if (
        dataset.external
        or dataset.is_virtual
        or dataset.nbytes > min(available_here(), LARGEST_EXPANSION * source.size)
    ):
        raise InputError(f"{source}: {dataset.name} claims data that the file does not hold")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
