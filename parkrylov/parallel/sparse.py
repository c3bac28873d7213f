"""PETSc matrices that multiply real or complex blocks in either PETSc build."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.rows import Rows, linear_combination
from parkrylov.parallel.runtime import (
    COMPLEX_BUILD,
    INDEX,
    SCALAR,
    PETSc,
    apply_real_operator,
    by_narrow_blocks,
    dense_matrix,
)

# Assembly leaves asymmetry of a few roundings; anything larger is the model's own.
_SYMMETRY_TOLERANCE = 1e-13


def to_petsc(rows: Rows, columns: Layout, block_size: int = 1) -> PETSc.Mat:
    layout, local = rows.layout, rows.local
    if anywhere(layout.comm, max(*rows.shape, local.nnz) > np.iinfo(INDEX).max):
        raise InputError("the matrix outgrows PETSc's 32-bit indices; use more ranks or a 64-bit PETSc")
    local.sort_indices()
    csr = local.indptr.astype(INDEX, copy=False), local.indices.astype(INDEX, copy=False)
    sizes = (layout.local_size, layout.size), (columns.local_size, columns.size)
    values = np.ascontiguousarray(local.data, SCALAR)
    return PETSc.Mat().createAIJ(sizes, bsize=block_size, csr=(*csr, values), comm=layout.comm)


def from_petsc(matrix: PETSc.Mat, layout: Layout) -> Rows:
    pointers, columns, values = matrix.getValuesCSR()
    return Rows(layout, sp.csr_matrix((values, columns, pointers), (layout.local_size, matrix.getSize()[1])))


def multiply(matrix: PETSc.Mat, block: np.ndarray, transpose: bool = False) -> np.ndarray:
    """A X or A^T X, in PETSc's scalars."""
    rows, columns = matrix.getSizes()
    (_, inner_size), (local_size, _) = (rows, columns) if transpose else (columns, rows)
    if block.shape[1] == 0:
        return np.zeros((local_size, 0), SCALAR)
    heights, widths = np.diff(matrix.getOwnershipRanges()), np.diff(matrix.getOwnershipRangesColumn())
    if not transpose and heights[widths == 0].any():
        # PETSc 3.25's product with a dense matrix crashes on a rank that owns rows but no columns.
        return multiply_by_column(matrix, block)

    def times(narrow: np.ndarray) -> np.ndarray:
        with dense_matrix(narrow, inner_size, matrix.getComm()) as dense:
            product = matrix.transposeMatMult(dense) if transpose else matrix.matMult(dense)
        result = np.array(product.getDenseArray(), order="F") if local_size else np.zeros((0, narrow.shape[1]), SCALAR)
        product.destroy()
        return result

    return by_narrow_blocks(times, block, max(matrix.getSize()))


def multiply_by_column(matrix: PETSc.Mat, block: np.ndarray) -> np.ndarray:
    """A X by products with vectors, which are all that a matrix-free A offers."""

    def scalar_product(columns: np.ndarray) -> np.ndarray:
        x, y = matrix.createVecs()
        result = np.empty((y.getLocalSize(), columns.shape[1]), SCALAR, order="F")
        for k, column in enumerate(columns.T):
            x.setArray(column)
            matrix.mult(x, y)
            result[:, k] = y.getArray()
        x.destroy()
        y.destroy()
        return result

    return scalar_product(block) if COMPLEX_BUILD else apply_real_operator(scalar_product, block)


class SparseMatrix:
    """A sparse matrix in PETSc's storage. In a real build a complex one is a pair of real ones."""

    def __init__(self, parts: dict[complex, PETSc.Mat], *, is_real: bool, is_ours: bool) -> None:
        self._held = parts
        self._is_ours = is_ours
        self.is_real = is_real
        self._sign = 1
        first = parts[1]
        comm = first.getComm().tompi4py()
        self.layout = Layout(comm, np.array(first.getOwnershipRanges(), int))
        self.column_layout = Layout(comm, np.array(first.getOwnershipRangesColumn(), int))

    @property
    def _parts(self) -> dict[complex, PETSc.Mat]:
        """PETSc does not check for a destroyed matrix, and would crash."""
        if not all(self._held.values()):
            raise InputError(
                "the system is closed, or its PETSc matrices were destroyed; use it inside its `with` block"
            )
        return self._held

    @classmethod
    def from_rows(cls, rows: Rows, columns: Layout) -> "SparseMatrix":
        rows = rows.real_if_possible()
        parts: dict[complex, Rows] = {1: rows}
        if not (rows.is_real or COMPLEX_BUILD):
            parts = {1: rows.with_values(rows.local.data.real), 1j: rows.with_values(rows.local.data.imag)}
        matrix = cls({k: to_petsc(part, columns) for k, part in parts.items()}, is_real=rows.is_real, is_ours=True)
        matrix.layout, matrix.column_layout = rows.layout, columns
        return matrix

    @classmethod
    def wrap(cls, matrix: PETSc.Mat) -> "SparseMatrix":
        """Use an AIJ matrix in place; any other type that has entries is converted."""
        is_aij = matrix.getType() in ("seqaij", "mpiaij")
        wrapped = cls({1: matrix if is_aij else matrix.convert("aij", PETSc.Mat())}, is_real=True, is_ours=not is_aij)
        if COMPLEX_BUILD:
            wrapped.is_real = False
            wrapped.is_real = wrapped.rows().real_if_possible().is_real
        return wrapped

    def weighted_parts(self) -> list[tuple[complex, PETSc.Mat]]:
        """The PETSc matrices, and the weights with which they add up to this one."""
        return [(self._sign * weight, part) for weight, part in self._parts.items()]

    def negate(self) -> None:
        """Stand for -A from now on, leaving PETSc's matrix as it is."""
        self._sign = -self._sign

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.size, self.column_layout.size

    @cached_property
    def norm(self) -> float:
        """Of Frobenius; not finite if an entry is not. Collective."""
        return float(np.linalg.norm([part.norm(PETSc.NormType.FROBENIUS) for part in self._parts.values()]))

    @cached_property
    def stored_entries(self) -> int:
        return int(self._parts[1].getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])

    def near_null_space(self) -> tuple[np.ndarray | None, int]:
        """The vectors that the user attached for multigrid, if any, and the matrix's block size."""
        space = self._parts[1].getNearNullSpace()
        columns = [vector.getArray(readonly=True).real for vector in (space.getVecs() if space else [])]
        return np.column_stack(columns) if columns else None, self._parts[1].getBlockSize()

    def rows(self) -> Rows:
        """A copy of this rank's rows."""
        if len(self._parts) > 1 or self._sign != 1:
            rows = linear_combination((k, from_petsc(part, self.layout)) for k, part in self.weighted_parts())
        else:
            rows = from_petsc(self._parts[1], self.layout)
        return rows.with_values(rows.local.data.real.copy()) if COMPLEX_BUILD and self.is_real else rows

    def diagonal(self) -> np.ndarray:
        result = np.zeros(self.layout.local_size, complex)
        for weight, part in self.weighted_parts():
            vector = part.getDiagonal()
            result += weight * vector.getArray()
            vector.destroy()
        return result.real if self.is_real else result

    @phase("multiply")
    def times_precisely(self, block: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        if adjoint:
            return self.rows().adjoint(self.column_layout).times_precisely(block, self.layout)
        return self.rows().times_precisely(block, self.column_layout)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self._multiply(block, transpose=False)

    def adjoint_times(self, block: np.ndarray) -> np.ndarray:
        return self._multiply(block.conj(), transpose=True).conj()

    @phase("multiply")
    def _multiply(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        if self._sign != 1:
            block = self._sign * block
        if COMPLEX_BUILD and not self.is_real:
            return multiply(self._parts[1], block, transpose)
        products = [apply_real_operator(partial(multiply, A, transpose=transpose), block) for A in self._parts.values()]
        return products[0] if self.is_real else products[0] + 1j * products[1]

    def times_sparse(self, other: "SparseMatrix") -> "SparseMatrix":
        def product(left: PETSc.Mat, right: PETSc.Mat) -> Rows:
            matrix = left.matMult(right)
            rows = from_petsc(matrix, self.layout)
            matrix.destroy()
            return rows

        terms = ((a * b, product(A, B)) for a, A in self.weighted_parts() for b, B in other.weighted_parts())
        return SparseMatrix.from_rows(linear_combination(terms), other.column_layout)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A^T = A to rounding. Collective."""
        probes = self._probes()
        return agree_by_row(self.layout, self @ probes, self._multiply(probes, transpose=True))

    @cached_property
    def is_hermitian(self) -> bool:
        if self.is_real:
            return self.is_symmetric
        probes = self._probes()
        return agree_by_row(self.layout, self @ probes, self.adjoint_times(probes))

    def _probes(self) -> np.ndarray:
        # Weighted by the diagonal, so that unknowns in small units count as much as the others.
        sizes = np.abs(self.diagonal())
        return self.layout.random(4, seed=1) / np.sqrt(np.where(sizes > 0, sizes, self.norm or 1.0))[:, None]

    def close(self) -> None:
        if self._is_ours:
            for part in self._held.values():
                part.destroy()


def agree_by_row(layout: Layout, left: np.ndarray, right: np.ndarray) -> bool:
    gaps, sizes = np.linalg.norm(left - right, axis=1), np.linalg.norm(left, axis=1)
    return not anywhere(layout.comm, (gaps > _SYMMETRY_TOLERANCE * sizes).any())
