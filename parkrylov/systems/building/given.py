"""A matrix as the caller gave it: checked, named for error messages, and distributed on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import agreed
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.runtime import PETSc
from parkrylov.parallel.sparse import SparseMatrix


def are_vectors(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(item, PETSc.Vec) for item in value)


def communicator(comm: Any, *values: Any) -> MPI.Comm:
    """That of the distributed values, which must agree with each other and with `comm` if it is given."""
    values = tuple(value[0] if are_vectors(value) else value for value in values)
    found = [value.getComm() for value in values if isinstance(value, PETSc.Mat | PETSc.Vec)]
    found += [value.layout.comm for value in values if isinstance(value, Rows)]
    found = [item.tompi4py() if isinstance(item, PETSc.Comm) else item for item in (comm, *found) if item is not None]
    if any(MPI.Comm.Compare(found[0], other) not in (MPI.IDENT, MPI.CONGRUENT) for other in found):
        raise InputError("the matrices live on different communicators")
    return found[0] if found else MPI.COMM_WORLD


@dataclass(frozen=True)
class Deferred:
    """A matrix of known shape that is read or made, collectively, only when it is needed."""

    shape: tuple[int, int]
    read: Callable[[], Rows]


class Given:
    """A PETSc matrix, PETSc vectors as columns, `Rows`, or a SciPy or NumPy matrix that is the same on all ranks."""

    def __init__(self, name: str, value: Any, comm: MPI.Comm) -> None:
        self.name, self.comm = name, comm
        value = [value] if isinstance(value, PETSc.Vec) else value
        self._is_columns = are_vectors(value)
        with agreed(comm):
            self._value = self._checked(value)
        if self._is_columns:
            layout = Layout.from_local_size(comm, value[0].getLocalSize())
            self._value = Rows(layout, sp.csr_matrix(np.column_stack([v.getArray(readonly=True) for v in value])))
        self.shape: tuple[int, int] = value.getSize() if isinstance(value, PETSc.Mat) else self._value.shape
        if len(set(comm.allgather(self.shape))) > 1:
            raise InputError(f"{name} differs between ranks; a SciPy or NumPy matrix must be whole on each of them")

    def _checked(self, value: Any) -> Any:
        if isinstance(value, PETSc.Mat):
            if not value.getType() or not value.isAssembled():
                raise InputError(f"{self.name} is not assembled; call its assemble() first")
            if value.getType() in ("shell", "python"):
                raise InputError(f"{self.name} is matrix-free, but its entries are needed")
        if self._is_columns and len({vector.getSizes() for vector in value}) > 1:
            raise InputError(f"{self.name}: its vectors differ in length, or in how they are distributed")
        if self._is_columns or not _is_array_like(value):
            return value
        try:
            value = value if sp.issparse(value) else np.asarray(value)
        except ValueError:
            raise InputError(f"{self.name} is ragged, or mixes PETSc's vectors with others") from None
        if value.dtype.kind not in "biufc" or value.ndim > 2:
            raise InputError(f"{self.name} is not a matrix of numbers")
        return value if value.ndim == 2 else value.reshape(-1, 1)

    def shape_text(self) -> str:
        return f"{self.name} is {self.shape[0]} x {self.shape[1]}"

    def own_layout(self) -> Layout | None:
        if isinstance(self._value, PETSc.Mat):
            return Layout(self.comm, np.array(self._value.getOwnershipRanges(), int))
        return None

    def rows(self, layout: Layout | None = None) -> Rows:
        """A copy, distributed as asked. Collective."""
        layout = layout or Layout.even(self.comm, self.shape[0])
        if isinstance(self._value, PETSc.Mat):
            wrapped = SparseMatrix.wrap(self._value)
            rows = Rows(self.own_layout() or layout, wrapped.rows().local)
            wrapped.close()
        elif isinstance(self._value, Rows | Deferred):
            rows = self._value.read() if isinstance(self._value, Deferred) else self._value
        else:
            rows = Rows.from_replicated(layout, self._value)
        with agreed(self.comm):
            if not np.isfinite(rows.local.data).all():
                i, j, values = rows.entries()
                at = np.flatnonzero(~np.isfinite(values))[0]
                raise InputError(f"{self.name} holds {values[at]} in row {i[at] + 1}, column {j[at] + 1}")
        return rows.moved_to(layout).real_if_possible()

    def matrix(self, layout: Layout, columns: Layout) -> SparseMatrix:
        """In place, if it is a PETSc matrix that is distributed as asked. Collective."""
        if isinstance(self._value, PETSc.Mat):
            wrapped = SparseMatrix.wrap(self._value)
            if wrapped.layout.matches(layout) and wrapped.column_layout.matches(columns) and np.isfinite(wrapped.norm):
                wrapped.layout, wrapped.column_layout = layout, columns
                return wrapped
            wrapped.close()
        return SparseMatrix.from_rows(self.rows(layout), columns)

    def tall(self, layout: Layout, *, is_output: bool) -> Rows:
        """B, or the adjoint of an output matrix. A transposed one is taken if nothing else fits."""
        height, width = self.shape
        if layout.size not in self.shape:
            side = "columns" if is_output else "rows"
            raise InputError(
                f"{self.shape_text()}, but the system has {layout.size} unknowns and it needs as many {side}"
            )
        is_tall = height == layout.size and (self._is_columns or not (is_output and width == layout.size))
        rows = self.rows(layout) if is_tall else self.rows().transpose(layout)
        return rows.with_values(rows.local.data.conj()) if is_output else rows


def _is_array_like(value: Any) -> bool:
    return not isinstance(value, PETSc.Mat | PETSc.Vec | Rows | Deferred)


def local_block(name: str, value: Any, layout: Layout) -> np.ndarray:
    """This rank's rows of a vector or thin matrix that is distributed, or whole on every rank. Collective."""
    given = Given(name, value, layout.comm)
    if given.shape[0] != layout.size:
        raise InputError(f"{given.shape_text()}, but it needs {layout.size} rows")
    return given.rows(layout).block()
