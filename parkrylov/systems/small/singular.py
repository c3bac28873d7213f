"""Singular vectors of small matrices.

LAPACK's quick method, divide and conquer, now and then fails on a matrix with many equal singular values. Those are
common here, as bases are orthonormal in energy. Its slower QR iteration then takes over.
"""

import numpy as np
import scipy.linalg as la

ROUNDING_OF_A_PART = 1e-13  # of a unit column
_LANCZOS_STEPS = 16
_NEW_DIRECTION = 1e-8  # of a vector's length


def svd(matrix: np.ndarray, *, full_matrices: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return U, the falling singular values and V^H, of a matrix or of each in a stack."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=full_matrices)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
        if matrix.ndim == 2:
            left, values, right = la.svd(matrix, full_matrices=full_matrices, lapack_driver="gesvd")
        else:
            left, values, right = map(
                np.array, zip(*(svd(one, full_matrices=full_matrices) for one in matrix), strict=True)
            )
    return left, values, right


def orthonormal_span(columns: np.ndarray, least_share: float | None = None, *, of: float | None = None) -> np.ndarray:
    """Return the directions whose singular values exceed this share `of` a length, or else its rounding.

    The length is the largest singular value, unless it is given.
    """
    left, values, _ = svd(columns, full_matrices=False)
    share = np.finfo(float).eps * max(columns.shape) if least_share is None else least_share
    return left[:, values > share * (of or values.max(initial=0))]


def unit_columns(columns: np.ndarray) -> np.ndarray:
    """Return the columns with a length of 1, so that none hides another. Those that are zero are left out."""
    lengths = np.linalg.norm(columns, axis=0)
    return np.asarray(columns[:, lengths > 0] / lengths[lengths > 0])


def spectral_norms(H: np.ndarray) -> np.ndarray:
    """Return those of a stack. For large matrices they come from Lanczos's method, and are up to 1% too low."""
    if min(H.shape[1:]) <= 3 * _LANCZOS_STEPS:
        return np.linalg.norm(H, 2, axis=(1, 2))
    return np.array([_norm_by_lanczos(matrix) for matrix in H])


def _norm_by_lanczos(matrix: np.ndarray) -> float:
    directions = np.zeros((_LANCZOS_STEPS, matrix.shape[1]), complex)
    images = np.zeros((_LANCZOS_STEPS, len(matrix)), complex)
    vector = np.random.default_rng(0).standard_normal(2 * matrix.shape[1]).view(complex)
    for step in range(_LANCZOS_STEPS):
        least = _NEW_DIRECTION * np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (directions @ vector.conj()).conj() @ directions
        length = np.linalg.norm(vector)
        if length <= least:
            break
        directions[step] = vector / length
        images[step] = matrix @ directions[step]
        vector = ((images[step].conj() / (np.linalg.norm(images[step]) or 1)) @ matrix).conj()
    return float(np.sqrt(np.linalg.eigvalsh(images @ images.conj().T)[-1]))
