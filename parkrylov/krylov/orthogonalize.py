"""Block Gram-Schmidt with reorthogonalisation, and deflation from left to right.

Each pass projects the block against the basis and factors what is left by TSQR (Demmel, Grigori,
Hoemmen and Langou). Rank is judged on the product of the passes' triangular factors, on rank 0.
A pass costs one sum, one gather and one scatter, whatever the sizes of the basis and the block.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from parkrylov.errors import SolverError
from parkrylov.krylov.kernels import add_product, inner_products
from parkrylov.parallel.collectives import total
from parkrylov.parallel.ledger import count

DEFLATION_TOLERANCE = 1e-12
_MOST_PASSES = 4
# A later pass leaves in what is no more than the rounding of its own subtraction, and so reads less.
_NEGLIGIBLE = 3e-16


class Extension(NamedTuple):
    """block = [Q, columns] @ coefficients, but for what was deflated. `kept` indexes the columns that added to Q."""

    columns: np.ndarray
    coefficients: np.ndarray
    kept: np.ndarray


def orthogonalize(
    comm: MPI.Comm,
    QT: np.ndarray,
    block: np.ndarray,
    tolerance: float,
    *,
    group: int = 1,
    floor: float = 0.0,
    rows: np.ndarray | None = None,
) -> Extension:
    """Extend orthonormal columns Q to span a block too. Collective.

    A column is deflated if what is new in it is below `floor`, or below `tolerance` times its length.
    Each `group` of neighbouring columns shares one length, as the halves of a complex vector do.
    If only some `rows` are marked, the others count as zero, and are exactly that in the new columns.
    """
    X = np.array(block, np.result_type(QT, block), order="F")
    if rows is not None:
        X[~rows] = 0
    old = np.zeros((len(QT), X.shape[1]), X.dtype)
    new = np.eye(X.shape[1], dtype=X.dtype)
    for number in range(_MOST_PASSES):
        squares = np.einsum("ij,ij->j", X.conj(), X).real
        sums = total(comm, np.vstack([inner_products(QT, X), squares]))
        if not np.isfinite(sums).all():
            raise SolverError("a Krylov vector is not finite: the shift is a pole, or an operator overflows")
        if number == 0:
            lengths = np.sqrt(sums[-1].real.reshape(-1, group).sum(axis=1)).repeat(group)
            thresholds = np.maximum(tolerance * lengths, floor)
        overlap = sums[:-1]
        if number:
            overlap = np.where(np.abs(overlap) > _NEGLIGIBLE, overlap, 0)
        add_product(X, QT, -overlap)
        old += overlap @ new
        if rows is None:
            X, new, kept = _deflating_tsqr(comm, X, new, thresholds)
        else:
            part, new, kept = _deflating_tsqr(comm, X[rows], new, thresholds)
            X = np.zeros((len(X), len(kept)), X.dtype, order="F")
            X[rows] = part
        if comm is not MPI.COMM_SELF:
            count("reductions", 3)
        if not len(kept) or not len(QT) or (number > 0 and np.linalg.norm(overlap) < 0.5):
            break
    return Extension(X, np.vstack([old, new]), kept)


def _deflating_tsqr(
    comm: MPI.Comm, X: np.ndarray, coefficients: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write X @ coefficients as orthonormal columns times a matrix in echelon form."""
    local, triangle = _qr(X)
    triangles = comm.gather(triangle)
    answers = None
    if comm.rank == 0:
        stacked, joint = _qr(np.vstack(triangles))
        rotation, echelon, kept = _echelon(joint @ coefficients, thresholds)
        shares = np.split(stacked @ rotation, np.cumsum([len(part) for part in triangles[:-1]]))
        answers = [(share, echelon, kept) for share in shares]
    share, echelon, kept = comm.scatter(answers)
    return np.asfortranarray((share.T @ local.T).T), echelon, kept


def _qr(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not A.size:
        return np.zeros((len(A), 0), A.dtype), np.zeros((0, A.shape[1]), A.dtype)
    return la.qr(A, mode="economic", overwrite_a=True, check_finite=False)


def _echelon(A: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A = Z T, where row k of T starts at column kept[k]. Pivoting would be simpler, but undo the nesting."""
    kept = np.flatnonzero(np.linalg.norm(A, axis=0) > thresholds)
    while True:
        Z, R = _qr(A[:, kept])
        small = np.flatnonzero(np.abs(R.diagonal()) <= thresholds[kept[: len(R)]])
        if not len(small):
            break
        # The later columns that depend on the same earlier ones go with it.
        first = small[0]
        is_new = np.linalg.norm(R[first:, first:], axis=0) > thresholds[kept[first:]]
        kept = np.r_[kept[:first], kept[first + 1 :][is_new[1:]]]
    kept = kept[: len(R)]
    # Positive pivots make the result independent of how the rows are distributed.
    Z = Z * (R.diagonal() / np.abs(R.diagonal()))
    return Z, np.where(kept[:, None] <= np.arange(A.shape[1]), Z.conj().T @ A, 0), kept
