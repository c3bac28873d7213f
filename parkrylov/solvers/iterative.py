"""Solves by one of PETSc's preconditioned iterations."""

import numpy as np

from parkrylov.parallel.collectives import anywhere, column_norms, total
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.runtime import PETSc
from parkrylov.parallel.sparse import to_petsc
from parkrylov.solvers.ksp import KrylovSolver
from parkrylov.solvers.petsc_solver import PetscSolver
from parkrylov.solvers.protocol import Traits
from parkrylov.solvers.scaling import equilibrate


class IterativeSolver(PetscSolver):
    """The matrix is not scaled, because a preconditioner that the user chose expects the user's own."""

    traits = Traits(is_exact=False, takes_any_shift=False, solves_blocks=False)

    @phase("assemble")
    def load(self, matrix: Rows, diagonal_sizes: np.ndarray, *, symmetric: bool) -> None:
        self.scale = equilibrate(matrix, diagonal_sizes)[0]
        matrix = self._in_petsc_scalars(matrix, symmetric=symmetric and matrix.is_real)
        self.close()
        self._loaded = KrylovSolver(self._petsc_matrix(matrix), matrix.layout, self._options, self._is_symmetric)

    def _petsc_matrix(self, rows: Rows) -> PETSc.Mat:
        """Return it with the near-null space that multigrid needs, if the options have one that fits."""
        comm = rows.layout.comm
        vectors = self._options.near_null_space
        if vectors is None or anywhere(comm, len(vectors) != rows.layout.local_size):
            return to_petsc(rows, rows.layout)
        matrix = to_petsc(rows, rows.layout, self._options.unknowns_per_node)
        vectors = vectors / column_norms(comm, vectors)
        for _ in range(2):
            vectors = vectors @ np.linalg.inv(np.linalg.cholesky(total(comm, vectors.T @ vectors))).T
        columns = [matrix.createVecLeft() for _ in vectors.T]
        for column, values in zip(columns, vectors.T, strict=True):
            column.setArray(values)
        space = PETSc.NullSpace().create(vectors=columns, comm=comm)
        matrix.setNearNullSpace(space)
        for held in (space, *columns):
            held.destroy()
        return matrix

    @phase("solve")
    def solve(
        self, block: np.ndarray, *, adjoint: bool = False, refine: bool = False, rough: bool = False
    ) -> np.ndarray:
        self._ksp.set_roughness(rough)
        return self._solve_by(lambda right: self._ksp.solve(right, adjoint), block, adjoint=adjoint)
