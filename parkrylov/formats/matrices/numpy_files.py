"""NumPy's .npy and .npz files, and the .npz that SciPy writes for one sparse matrix. Nothing is unpickled."""

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.formats.input_file import LARGEST_EXPANSION, InputFile, library_errors
from parkrylov.formats.matrices.file_matrix import MAIN, check_shape


def is_numpy(source: InputFile) -> bool:
    is_archive = source.head.startswith((b"PK\3\4", b"PK\5\6")) and source.path.suffix.lower() not in (".mph", ".xlsx")
    return is_archive or source.head.startswith(b"\x93NUMPY")


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(file)


def parse_numpy(source: InputFile) -> dict[str, Any]:
    with source.open() as file, library_errors(source, "NumPy"):
        if not source.head.startswith(b"PK"):
            return {MAIN: _array(file, source.size, str(source))}
        with zipfile.ZipFile(file) as archive:
            found = {}
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    with archive.open(member) as part:
                        name = member.filename.removesuffix(".npy")
                        found[name] = _array(
                            part, min(member.file_size, LARGEST_EXPANSION * source.size), f"{source}:{name}"
                        )
        if not {"format", "shape", "data"} <= found.keys():
            return found
        check_shape(source, tuple(found["shape"].tolist()), 1)
        file.seek(0)
        matrix = sp.load_npz(file)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return {MAIN: matrix}


def _array(file: IO[bytes], size: int, place: str) -> Any:
    shape, _, dtype = read_npy_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{place}: it is a pickled object, which is unsafe to load. Save a sparse matrix with "
            "scipy.sparse.save_npz, a file for each, or all of them with scipy.io.savemat"
        )
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{place}: an array of shape {shape} is more than the file holds; is it cut short?")
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return "\n".join(array.astype(str).ravel()) if dtype.kind in "SU" else array
