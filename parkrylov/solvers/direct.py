"""Solves by a factorisation. A failed one may raise nothing, so each is tried on random right-hand sides."""

import zlib

import numpy as np

from parkrylov.errors import SingularMatrix
from parkrylov.parallel.collectives import anywhere, column_norms, total
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.runtime import INDEX, SCALAR
from parkrylov.parallel.sparse import multiply, to_petsc
from parkrylov.solvers.ksp import KrylovSolver
from parkrylov.solvers.petsc_solver import PetscSolver
from parkrylov.solvers.protocol import Traits
from parkrylov.solvers.scaling import equilibrate

# A solution this much longer than its right-hand side has two correct digits at most.
_SINGULAR_GROWTH = 1e14
# Solves are refined until their backward error is below the first; above the second the factorisation is refused.
_STABLE_BACKWARD_ERROR = 1e-13
_USABLE_BACKWARD_ERROR = 1e-10
_MOST_REFINEMENTS = 5
# A regular mesh cancels a third of its blocks' entries; a pattern without blocks fills half at most.
_FILL_OF_NODE_BLOCKS = 0.55


class DirectSolver(PetscSolver):
    """It factorises the equilibrated matrix, and keeps the analysis for another of the same pattern."""

    traits = Traits(is_exact=True, takes_any_shift=True, solves_blocks=True)
    _pattern: tuple[int, ...] = ()

    @phase("assemble")
    def load(self, matrix: Rows, diagonal_sizes: np.ndarray, *, symmetric: bool) -> None:
        self._comm = matrix.layout.comm
        self.scale, matrix = equilibrate(matrix, diagonal_sizes)
        node_size = _node_size(matrix)
        matrix = self._in_petsc_scalars(matrix, symmetric=symmetric)
        self._layout = matrix.layout
        local = matrix.local
        pattern = (zlib.crc32(local.indptr), zlib.crc32(local.indices), local.nnz, symmetric)
        if anywhere(self._comm, self._loaded is None or pattern != self._pattern):
            self.close()
            node_size *= 2 if self._is_doubled else 1
            self._loaded = KrylovSolver(
                to_petsc(matrix, self._layout), self._layout, self._options, symmetric, node_size
            )
        else:
            values = local.data.astype(SCALAR, copy=False)
            self._ksp.matrix.setValuesCSR(local.indptr.astype(INDEX), local.indices.astype(INDEX), values)
            self._ksp.matrix.assemble()
        self._pattern = pattern

    def _set_up(self) -> None:
        self._ksp.set_up()
        self._test_factorization()

    def _test_factorization(self) -> None:
        """Solve random right-hand sides, and note how many refinements a solve needs."""
        right = self._layout.random(2, seed=2)
        solution = self._ksp.solve(right)
        for self._refinements in range(_MOST_REFINEMENTS + 1):
            with np.errstate(over="ignore", invalid="ignore"):
                sizes = column_norms(self._comm, solution)
            if not sizes.max() < _SINGULAR_GROWTH:
                raise SingularMatrix("its condition number is above 1e14 after scaling")
            residual = right - multiply(self._ksp.matrix, solution)
            error = (column_norms(self._comm, residual) / (sizes + np.sqrt(self._layout.size))).max()
            if error < _STABLE_BACKWARD_ERROR:
                return
            solution += self._ksp.solve(residual)
        if error > _USABLE_BACKWARD_ERROR:
            raise SingularMatrix(f"its factors leave a backward error of {error:.0e}")

    @phase("solve")
    def solve(
        self, block: np.ndarray, *, adjoint: bool = False, refine: bool = False, rough: bool = False
    ) -> np.ndarray:
        refinements = 0 if rough else max(self._refinements, refine)

        def solve_and_refine(right: np.ndarray) -> np.ndarray:
            solution = self._ksp.solve(right, adjoint)
            for _ in range(refinements):
                solution += self._ksp.solve(right - multiply(self._ksp.matrix, solution, adjoint), adjoint)
            return solution

        scale = self.scale[:, None]
        return scale * self._solve_by(solve_and_refine, scale * block, adjoint=adjoint)


def _node_size(matrix: Rows) -> int:
    """Return 6, 3 or 2 if the pattern consists of well-filled blocks of that size, as a mesh's does, and else 1."""
    layout = matrix.layout
    for size in (6, 3, 2):
        if layout.size < 1000 or (layout.offsets % size).any():
            continue
        middle = layout.local_size // (2 * size) * size
        sample = matrix.local[middle : middle + 100 * size].tocoo()
        blocks = np.unique(sample.row.astype(np.int64) // size * layout.size + sample.col // size)
        entries, capacity = total(layout.comm, [sample.nnz, len(blocks) * size**2])
        if entries > _FILL_OF_NODE_BLOCKS * capacity:
            return size
    return 1
