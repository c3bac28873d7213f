"""Products of a wide basis with a narrow block, on one rank.

Bases are held transposed, as QT, so that they grow at the end of their memory. With few columns in the
block, GEMM spends its time gathering from all of the basis's columns at once. Taking them a group at a time
leaves few enough streams for the processor to prefetch, and is up to twice as fast.
"""

import numpy as np
import scipy.linalg as la

from parkrylov.parallel.ledger import count

_GROUP = 16
_NARROW = 8


def inner_products(QT: np.ndarray, block: np.ndarray) -> np.ndarray:
    """This rank's share of Q^H X."""
    count("basis bytes read", QT.nbytes)
    X = block.conj() if np.iscomplexobj(QT) else block
    whole = len(QT) // _GROUP * _GROUP if block.shape[1] <= _NARROW and block.size else 0
    product = QT[whole:] @ X
    if whole:
        grouped = QT[:whole].reshape(-1, _GROUP, len(block)) @ X
        product = np.vstack([grouped.reshape(whole, -1), product])
    return product.conj() if np.iscomplexobj(QT) else product


def add_product(X: np.ndarray, QT: np.ndarray, coefficients: np.ndarray) -> None:
    """X += Q @ coefficients, in place for a Fortran array. Groups whose coefficients are zero are not read."""
    if not (X.size and len(coefficients)):
        return
    if X.dtype != QT.dtype or not QT.flags.c_contiguous:
        X += QT[: len(coefficients)].T @ coefficients
        return
    gemm = la.get_blas_funcs("gemm", (X,))
    group = _GROUP if X.shape[1] <= _NARROW else len(coefficients)
    for start in range(0, len(coefficients), group):
        part = coefficients[start : start + group]
        if part.any():
            count("basis bytes read", len(part) * QT[0].nbytes)
            gemm(1, QT[start : start + len(part)].T, part, 1, X, overwrite_c=True)
