"""What direct and iterative solvers share: a real or complex matrix, in either PETSc build.

In a real build, a complex system is solved in an equivalent real form, with Re x and Im x interleaved.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import count, phase
from parkrylov.parallel.memory import Node
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.runtime import COMPLEX_BUILD, apply_real_operator
from parkrylov.solvers.ksp import KrylovSolver
from parkrylov.solvers.options import SolverOptions
from parkrylov.solvers.protocol import Costs


class PetscSolver:
    """A subclass loads a matrix into a KSP, and solves with it in PETSc's scalars."""

    def __init__(self, options: SolverOptions) -> None:
        self._options = options
        self._loaded: KrylovSolver | None = None
        self.scale = np.zeros(0)

    @property
    def _ksp(self) -> KrylovSolver:
        assert self._loaded is not None, "load a matrix first"
        return self._loaded

    @property
    def description(self) -> str:
        return self._ksp.description

    def predicted_needs(self) -> list[Node] | None:
        return self._ksp.predicted_needs()

    def costs(self, *, is_real: bool | None = None) -> Costs:
        flops, entries = self._ksp.counts()
        is_doubled = self._is_doubled if is_real is None else not (is_real or COMPLEX_BUILD)
        # The real form of a complex matrix has twice the rows in each dense block of its factors.
        rows = 2.0 ** (is_doubled - self._is_doubled)
        return Costs.of_factors(rows**3 * flops, rows**2 * entries)

    @phase("factorize")
    def set_up(self) -> None:
        try:
            self._set_up()
        except SolverError:
            self.close()
            raise

    def _set_up(self) -> None:
        self._ksp.set_up()

    def close(self) -> None:
        if self._loaded is not None:
            self._loaded.close()
        self._loaded = None

    def _in_petsc_scalars(self, matrix: Rows, *, symmetric: bool) -> Rows:
        """Return the matrix that PETSc is to hold, and note how it stands for the given one."""
        self._is_real = matrix.is_real
        self._is_doubled = not (matrix.is_real or COMPLEX_BUILD)
        self._is_symmetric = symmetric
        if self._is_doubled:
            matrix = _real_form(matrix, symmetric)
        if anywhere(matrix.layout.comm, (matrix.diagonal() == 0).any()):
            matrix = _with_stored_diagonal(matrix)
        matrix.local.sort_indices()
        return matrix

    def _solve_by(self, solve: Callable[[np.ndarray], np.ndarray], right: np.ndarray, *, adjoint: bool) -> np.ndarray:
        """`solve` takes PETSc's scalars, and for an adjoint solves with the transpose of PETSc's matrix."""
        if right.shape[1] == 0:
            return right
        count("block solves")
        count("solved columns", right.shape[1])
        if self._is_real:
            return apply_real_operator(solve, right)
        if not self._is_doubled:
            return solve(right.conj()).conj() if adjoint else solve(right)
        if not self._is_symmetric:
            return _joined(solve(_interleaved(right)))
        if adjoint:
            return _joined(solve(_interleaved(right))).conj()
        return _joined(solve(_interleaved(right.conj())))


def _real_form(matrix: Rows, symmetric: bool) -> Rows:
    """Each entry a + ib becomes [a, -b; b, a], or [a, -b; -b, -a], which keeps symmetry."""
    local = matrix.local
    sign = -1 if symmetric else 1
    a = local.data.real
    b = local.data.imag
    blocks = np.stack([a, -b, sign * b, sign * a], axis=1).reshape(-1, 2, 2)
    doubled = sp.bsr_matrix((blocks, local.indices, local.indptr), (2 * local.shape[0], 2 * local.shape[1]))
    return Rows(Layout(matrix.layout.comm, 2 * matrix.layout.offsets), doubled.tocsr())


def _interleaved(block: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(block.T, complex).view(float).T


def _joined(block: np.ndarray) -> np.ndarray:
    return block[0::2] + 1j * block[1::2]


def _with_stored_diagonal(matrix: Rows) -> Rows:
    """Most of PETSc's own preconditioners refuse a matrix whose pattern lacks a diagonal entry."""
    i, j, values = matrix.entries()
    own = np.arange(matrix.layout.start, matrix.layout.stop)
    where = np.concatenate([i, own]) - matrix.layout.start, np.concatenate([j, own])
    return Rows(matrix.layout, sp.csr_matrix((np.r_[values, np.zeros(len(own))], where), matrix.local.shape))
