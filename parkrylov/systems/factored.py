"""A matrix F1 G F2^H or F1 G^-1 F2^H, such as an integro-DAE's Pm1, which is never formed if it is dense."""

from functools import cached_property

import numpy as np

from parkrylov.errors import InputError, SingularMatrix
from parkrylov.parallel.collectives import anywhere, total
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows, block_matrix, linear_combination
from parkrylov.parallel.sparse import SparseMatrix, agree_by_row
from parkrylov.solvers.choice import new_solver
from parkrylov.solvers.options import SolverOptions
from parkrylov.solvers.protocol import Solver

_MOST_FILL = 20


class FactoredMatrix:
    """Applies like a SparseMatrix. Solves with G use PETSc options that start with g_."""

    def __init__(self, F1: SparseMatrix, G: SparseMatrix, F2: SparseMatrix, *, is_inverse: bool) -> None:
        self.F1, self.G, self.F2, self.is_inverse = F1, G, F2, is_inverse
        self.layout = F1.layout
        self.is_real = F1.is_real and G.is_real and F2.is_real
        self._solver: Solver | None = None

    def solve_g(self, block: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        if self._solver is None:
            G = self.G.rows()
            # Weak couplings leave G so near its diagonal that CG reaches rounding sooner than a factor is read.
            row_sums = np.asarray(abs(G.local).sum(axis=1)).ravel()
            is_strong = anywhere(self.layout.comm, (row_sums >= 1.7 * G.diagonal().real).any())
            is_easy = self.G.is_symmetric and self.G.is_real and not is_strong
            solver = new_solver(SolverOptions("g_", iterative=is_easy, tolerance=1e-16, preconditioner="jacobi"))
            solver.load(G, np.abs(G.diagonal()), symmetric=self.G.is_symmetric)
            try:
                solver.set_up()
            except SingularMatrix as error:
                raise InputError(f"G must be nonsingular in the inverse form, but {error}") from None
            self._solver = solver
        return self._solver.solve(block, adjoint=adjoint)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        inner = self.F2.adjoint_times(block)
        return self.F1 @ (self.solve_g(inner) if self.is_inverse else self.G @ inner)

    def adjoint_times(self, block: np.ndarray) -> np.ndarray:
        inner = self.F1.adjoint_times(block)
        return self.F2 @ (self.solve_g(inner, adjoint=True) if self.is_inverse else self.G.adjoint_times(inner))

    @cached_property
    def _has_equal_sides(self) -> bool:
        probes = self.G.layout.random(2, seed=3)
        return self.F1 is self.F2 or agree_by_row(self.layout, self.F1 @ probes, self.F2 @ probes)

    @property
    def is_symmetric(self) -> bool:
        return self._has_equal_sides and self.F1.is_real and self.G.is_symmetric

    @property
    def is_hermitian(self) -> bool:
        return self._has_equal_sides and self.G.is_hermitian

    @cached_property
    def norm(self) -> float:
        """An estimate of the Frobenius norm."""
        return float(np.sqrt(total(self.layout.comm, np.linalg.norm(self @ self.layout.random(1)) ** 2)))

    @cached_property
    def formed(self) -> SparseMatrix | None:
        """Pm1 itself, if it is about as sparse as its factors. Collective."""
        comm, inner = self.layout.comm, self.G.layout
        G = self.G.rows()
        i, j, values = G.entries()
        if self.is_inverse and anywhere(comm, ((i != j) & (values != 0)).any() or (G.diagonal() == 0).any()):
            return None
        right = self.F2.rows().adjoint(inner)
        left_counts = np.diff(self.F1.rows().transpose(inner).local.indptr).astype(float)
        right_counts = inner.fetch(np.diff(right.local.indptr), j)
        fill = total(comm, left_counts[i - inner.start] @ right_counts)
        if fill > _MOST_FILL * sum(factor.stored_entries for factor in (self.F1, self.G, self.F2)):
            return None
        return self.product()

    def product(self) -> SparseMatrix:
        """The matrix itself, for the caller to close. In the inverse form G must be diagonal. Collective."""
        inner = self.G.layout
        G, right = self.G.rows(), self.F2.rows().adjoint(inner)
        middle = SparseMatrix.from_rows(Rows.diagonal_matrix(inner, 1 / G.diagonal()) if self.is_inverse else G, inner)
        last = SparseMatrix.from_rows(right, self.layout)
        half = self.F1.times_sparse(middle)
        product = half.times_sparse(last)
        for temporary in (middle, last, half):
            temporary.close()
        return product

    def congruent(self, T: SparseMatrix) -> "FactoredMatrix":
        """T^H times it times T, with factors of its own. Collective."""
        inner = self.G.layout
        TH = SparseMatrix.from_rows(T.rows().adjoint(T.column_layout), T.layout)
        left = TH.times_sparse(self.F1)
        right = left if self.F2 is self.F1 else TH.times_sparse(self.F2)
        TH.close()
        return FactoredMatrix(left, SparseMatrix.from_rows(self.G.rows(), inner), right, is_inverse=self.is_inverse)

    def bordered(self, rest: Rows, s: complex) -> tuple[Rows, np.ndarray]:
        """A sparse matrix whose Schur complement is rest + Pm1 / s, and the sizes of its border's diagonal."""
        inner = self.G.layout
        F1, G, F2H = self.F1.rows(), self.G.rows(), self.F2.rows().adjoint(inner)
        sizes = abs(s) * np.abs(G.diagonal())
        layouts: list[Layout] = [self.layout, inner]
        if self.is_inverse:
            return block_matrix([[rest, F1], [F2H, linear_combination([(-s, G)])]], layouts), sizes
        # G may be singular, so G z gets unknowns of its own.
        link = linear_combination([(-s, Rows.diagonal_matrix(inner, np.ones(inner.local_size)))])
        blocks = [[rest, F1, None], [F2H, None, link], [None, link, linear_combination([(s, G)])]]
        return block_matrix(blocks, [*layouts, inner]), np.concatenate([np.zeros(inner.local_size), sizes])

    def close(self) -> None:
        for held in (self._solver, self.__dict__.get("formed"), self.F1, self.G, self.F2):
            if held is not None:
                held.close()


Operator = SparseMatrix | FactoredMatrix
