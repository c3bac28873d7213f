"""Distributed sparse matrices as SciPy rows: the form in which they are read, added and assembled."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI

from parkrylov.parallel.collectives import agreed, anywhere, exchange, send_runs, total
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.messages import gathered_everywhere


def index_type(*sizes: int) -> np.dtype[Any]:
    return np.dtype(np.int32 if max(sizes) < 2**31 else np.int64)


@dataclass(frozen=True, eq=False)
class Rows:
    """`local` holds this rank's rows, with global column numbers; its dtype is the same on all ranks."""

    layout: Layout
    local: sp.csr_matrix

    @classmethod
    def from_replicated(cls, layout: Layout, matrix: Any) -> "Rows":
        """This rank's share of a SciPy or NumPy matrix that every rank has."""
        mine = matrix.tocsr()[layout.owned] if sp.issparse(matrix) else matrix[layout.owned]
        local = sp.csr_matrix(mine, dtype=complex if np.iscomplexobj(mine) else float)
        local.sum_duplicates()
        return cls(layout, local)

    @classmethod
    def from_entries(cls, layout: Layout, width: int, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> "Rows":
        """Add up entries that any rank may hold. Collective."""
        comm, index = layout.comm, index_type(layout.size, width)
        dtype = complex if anywhere(comm, np.iscomplexobj(values)) else float
        parts = i.astype(index, copy=False), j.astype(index, copy=False), values.astype(dtype, copy=False)
        i, j, values = exchange(comm, layout.owners(i), *parts) if comm.size > 1 else parts
        with agreed(comm):
            local = sp.csr_matrix((values, (i - layout.start, j)), (layout.local_size, width))
        return cls(layout, local)

    @classmethod
    def diagonal_matrix(cls, layout: Layout, values: np.ndarray) -> "Rows":
        columns, pointers = np.arange(layout.start, layout.stop), np.arange(layout.local_size + 1)
        return cls(layout, sp.csr_matrix((values, columns, pointers), (layout.local_size, layout.size)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.size, self.local.shape[1]

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.local)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Global row, column and value of this rank's entries."""
        rows = np.arange(self.layout.start, self.layout.stop, dtype=index_type(self.shape[0]))
        return np.repeat(rows, np.diff(self.local.indptr)), self.local.indices, self.local.data

    def diagonal(self) -> np.ndarray:
        return self.local.diagonal(self.layout.start) if self.layout.local_size else np.zeros(0, self.local.dtype)

    def count_nonzero(self) -> int:
        return self.layout.comm.allreduce(int(np.count_nonzero(self.local.data)))

    def real_if_possible(self) -> "Rows":
        if self.is_real or anywhere(self.layout.comm, self.local.data.imag.any()):
            return self
        return self.with_values(self.local.data.real.copy())

    def with_values(self, values: np.ndarray) -> "Rows":
        return Rows(self.layout, sp.csr_matrix((values, self.local.indices, self.local.indptr), self.local.shape))

    def widened(self, before: int, after: int) -> "Rows":
        """The same matrix, with so many columns of zeros on either side."""
        local = self.local
        shape = local.shape[0], before + local.shape[1] + after
        return Rows(self.layout, sp.csr_matrix((local.data, local.indices + before, local.indptr), shape))

    def adjoint(self, layout: Layout | None = None) -> "Rows":
        return self.with_values(self.local.data.conj()).transpose(layout)

    def transpose(self, layout: Layout | None = None) -> "Rows":
        i, j, values = self.entries()
        layout = layout or Layout.even(self.layout.comm, self.shape[1])
        return Rows.from_entries(layout, self.shape[0], j, i, values)

    def moved_to(self, layout: Layout) -> "Rows":
        """The same matrix with other owners. Collective."""
        if layout.matches(self.layout):
            return self
        comm, local = layout.comm, self.local
        cuts = np.clip(layout.offsets - self.layout.start, 0, self.layout.local_size)
        index = index_type(self.shape[1])
        lengths = send_runs(comm, np.diff(cuts), np.diff(local.indptr).astype(np.int64))
        columns = send_runs(comm, np.diff(local.indptr[cuts]), local.indices.astype(index, copy=False))
        values = send_runs(comm, np.diff(local.indptr[cuts]), local.data)
        pointers = np.concatenate([[0], np.cumsum(lengths)])
        return Rows(layout, sp.csr_matrix((values, columns, pointers), (layout.local_size, self.shape[1])))

    def gather(self) -> sp.csr_matrix:
        """The whole matrix on all ranks; for small things only. Collective."""
        return sp.vstack(gathered_everywhere(self.layout.comm, self.local), format="csr")

    def block(self) -> np.ndarray:
        return self.local.toarray(order="F")

    def adjoint_times(self, block: np.ndarray) -> np.ndarray:
        """A^H X, replicated, for a matrix of few columns. Collective."""
        return total(self.layout.comm, self.local.conj().T @ block)

    def times_precisely(self, block: np.ndarray, columns: Layout) -> np.ndarray:
        """A X, summed in extended precision: a stiffness times a smooth vector is nearly all cancellation."""
        local = self.local
        is_ghost = (local.indices < columns.start) | (local.indices >= columns.stop)
        ghosts, places = np.unique(local.indices[is_ghost], return_inverse=True)
        indices = local.indices - columns.start
        indices[is_ghost] = columns.local_size + places
        local = sp.csr_matrix((local.data, indices, local.indptr), (local.shape[0], columns.local_size + len(ghosts)))
        values = np.vstack([block, columns.fetch(block, ghosts)])
        result = np.zeros((local.shape[0], block.shape[1]), np.result_type(local.dtype, block.dtype), order="F")
        is_split = self.is_real and np.iscomplexobj(block)
        values = np.ascontiguousarray(values).view(float) if is_split else values
        wide = np.ascontiguousarray(values, np.longdouble if self.is_real else np.clongdouble)
        for start in range(0, local.shape[0], 2**14):
            product = local[start : start + 2**14].astype(wide.dtype) @ wide
            result[start : start + 2**14] = product.view(np.clongdouble) if is_split else product
        return result


def linear_combination(terms: Iterable[tuple[complex, Rows]]) -> Rows:
    """The sum of weight * matrix, holding one term at a time. Real weights keep real matrices real."""
    result = None
    for weight, term in terms:
        local, weight = term.local, real_if_real(weight)
        if result is None:
            result = term.with_values(local.data * weight).local
        elif not (np.array_equal(result.indptr, local.indptr) and np.array_equal(result.indices, local.indices)):
            result = result + term.with_values(local.data * weight).local
        elif local.nnz and np.result_type(weight, local.dtype) == result.dtype:
            la.get_blas_funcs("axpy", (result.data,))(local.data, result.data, a=weight)
        else:
            result.data = result.data + weight * local.data
    return Rows(term.layout, result)


def real_if_real(number: complex) -> complex:
    return float(number.real) if number.imag == 0 else complex(number)


def block_matrix(blocks: Sequence[Sequence[Rows | None]], layouts: Sequence[Layout]) -> Rows:
    """A square matrix of blocks, numbered so that each rank keeps its rows of every block row."""
    offsets = np.sum([layout.offsets for layout in layouts], axis=0)
    whole = Layout(layouts[0].comm, offsets)
    shares = [np.diff(layout.offsets) for layout in layouts]
    firsts = offsets[:-1] + np.cumsum([np.zeros_like(shares[0]), *shares[:-1]], axis=0)
    rows, columns, values = [], [], []

    def renumbered(indices: np.ndarray, part: int) -> np.ndarray:
        owners = layouts[part].owners(indices)
        return indices + (firsts[part] - layouts[part].offsets[:-1])[owners]

    for a, block_row in enumerate(blocks):
        for b, block in enumerate(block_row):
            if block is not None:
                i, j, entries = block.entries()
                rows.append(renumbered(i, a) - whole.start)
                columns.append(renumbered(j, b))
                values.append(entries)
    where = np.concatenate(rows), np.concatenate(columns)
    return Rows(whole, sp.csr_matrix((np.concatenate(values), where), (whole.local_size, whole.size)))


def scatter(comm: MPI.Comm, matrix: Any) -> Rows:
    """Distribute a matrix that rank 0 holds. Collective."""
    with agreed(comm):
        whole = None
        if comm.rank == 0:
            whole = sp.csr_matrix(matrix.astype(complex if np.iscomplexobj(matrix) else float, copy=False))
            whole.sum_duplicates()
    shape, dtype = comm.bcast(None if whole is None else (whole.shape, whole.dtype))
    local = sp.csr_matrix((0, shape[1]), dtype=dtype) if whole is None else whole
    return Rows(Layout.on_root(comm, shape[0]), local).moved_to(Layout.even(comm, shape[0]))
