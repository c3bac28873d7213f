"""GMRES (Saad and Schultz) on NumPy's complex columns, whichever scalars PETSc has.

Several columns advance side by side, so that they share each pass over a factor. Each has its own Krylov space, and
may have its own operator.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import agreed, column_norms, total
from parkrylov.parallel.ledger import count

Operator = Callable[[np.ndarray], np.ndarray]
# It takes a block, and the numbers of the columns that the block holds.
ColumnOperator = Callable[[np.ndarray, np.ndarray], np.ndarray]

_STEPS = 60
_RESTARTS = 10
_TOLERANCE = 1e-10


def gmres(comm: MPI.Comm, times: Operator, precondition: Operator, right: np.ndarray) -> np.ndarray:
    """Solve times(x) = right for one column, preconditioned from the right. Collective."""
    solution = np.zeros(right.shape, complex)
    residual = right.astype(complex)
    target = _TOLERANCE * column_norms(comm, right)
    for _ in range(_RESTARTS):
        step, left = gmres_cycle(comm, lambda block, _: times(precondition(block)), residual, target, _STEPS)
        solution += precondition(step)
        # Rounding in a stiff matrix keeps the true residual above the recurrence's.
        if left <= target:
            return solution
        residual = right - times(solution)
    raise SolverError(f"an iteration around the real factor did not converge in {_STEPS * _RESTARTS} steps")


def gmres_cycle(
    comm: MPI.Comm, times: ColumnOperator, right: np.ndarray, targets: np.ndarray, most_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best solution in each column's Krylov space, and the length of the residual that it leaves.

    A column stops once that length is within its target. Collective.
    """
    rows, width = right.shape
    sizes = column_norms(comm, right)
    with agreed(comm):
        # The pages of steps that are never made take no memory.
        bases = np.empty((width, most_steps + 1, rows), complex)
    bases[:, 0] = right.T / np.where(sizes > 0, sizes, 1)[:, None]
    hessenberg = np.zeros((width, most_steps + 1, most_steps), complex)
    weights = [np.zeros(0)] * width
    left = sizes.copy()
    for step in range(1, most_steps + 1):
        active = np.flatnonzero(left > targets)
        if not len(active):
            break
        count("iterations", len(active))
        images = np.array(times(bases[active, step - 1].T, active).T, complex, order="C")
        hessenberg[active, : step + 1, step - 1] = _extend(comm, [bases[k, : step + 1] for k in active], images)
        fits = comm.bcast([_least_squares(hessenberg[k, : step + 1, :step], sizes[k]) for k in active])
        for k, fit in zip(active, fits, strict=True):
            weights[k], left[k] = fit
    solutions = np.array([weights[k] @ bases[k, : len(weights[k])] for k in range(width)])
    return solutions.T, left


def _extend(comm: MPI.Comm, bases: list[np.ndarray], images: np.ndarray) -> np.ndarray:
    """Put what is new in each image into the last row of its basis, and return the images' coefficients."""
    coefficients = np.zeros((len(bases), len(bases[0])), complex)
    for _ in range(2):
        overlaps = total(comm, [(basis[:-1] @ image.conj()).conj() for basis, image in zip(bases, images, strict=True)])
        for basis, image, overlap in zip(bases, images, overlaps, strict=True):
            image -= overlap @ basis[:-1]
        coefficients[:, :-1] += overlaps
    lengths = column_norms(comm, images.T)
    coefficients[:, -1] = lengths
    for basis, image, length in zip(bases, images, lengths, strict=True):
        basis[-1] = image / (length or 1)
    return coefficients


def _least_squares(hessenberg: np.ndarray, size: float) -> tuple[np.ndarray, float]:
    """Return the weights that come closest to `size` times the first unit vector, and how far they miss it."""
    if not np.isfinite(hessenberg).all():
        return np.zeros(0), np.nan
    Q, R = np.linalg.qr(hessenberg, "complete")
    if not R.diagonal().all():
        return np.zeros(0), np.nan
    return size * np.linalg.solve(R[:-1], Q[0, :-1].conj()), size * float(abs(Q[0, -1]))
