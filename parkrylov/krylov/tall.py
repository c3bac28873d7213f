"""The one tall thing that is stored: orthonormal columns, distributed by rows."""

from typing import Any

import numpy as np
from mpi4py import MPI

from parkrylov.krylov.kernels import add_product, inner_products
from parkrylov.krylov.orthogonalize import DEFLATION_TOLERANCE, Extension, orthogonalize
from parkrylov.parallel.collectives import agreed, total
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import phase


class TallBasis:
    """W = diag(scale) Q, with Q^H Q = I. A real basis takes in the real and imaginary parts of complex blocks.

    Given the `fields` of the rows, it takes in each field's part by itself. `column_fields` then says whose each column
    is; they are all 0 in a basis that is not split.
    """

    def __init__(
        self, layout: Layout, *, is_real: bool, scale: np.ndarray | None = None, fields: np.ndarray | None = None
    ) -> None:
        self.layout, self.is_real = layout, is_real
        count = 0 if fields is None else 1 + layout.comm.allreduce(fields.max(initial=0), MPI.MAX)
        self._field_rows: list[Any] = [fields == field for field in range(count)]
        self.column_fields = np.zeros(0, int)
        self.scale = (np.ones(layout.local_size) if scale is None else scale.copy())[:, None]
        # Resized in place, which lets the allocator remap it instead of copying. So no view may outlive a call.
        self._QT = np.empty((0, layout.local_size), float if is_real else complex)

    @property
    def size(self) -> int:
        return len(self._QT)

    @property
    def field_count(self) -> int:
        return len(self._field_rows) or 1

    @property
    def dtype(self) -> np.dtype:
        return self._QT.dtype

    @property
    def local_bytes(self) -> int:
        return self._QT.nbytes

    @phase("orthogonalize")
    def absorb(self, block: np.ndarray, tolerance: float = DEFLATION_TOLERANCE) -> Extension:
        """Grow to span the block, and return its coefficients in W. Collective."""
        is_split = self.is_real and np.iscomplexobj(block)
        scaled = _halves(block / self.scale) if is_split else block / self.scale
        group, parts = 2 if is_split else 1, []
        for rows in self._field_rows or [None]:
            parts.append(orthogonalize(self.layout.comm, self._QT, scaled, tolerance, group=group, rows=rows))
            self.append(parts[-1].columns)
        extension = _joined(parts)
        if is_split:
            return Extension(extension.columns, _whole(extension.coefficients), np.unique(extension.kept // 2))
        return extension

    def clear(self) -> None:
        self._QT, self.column_fields = np.empty((0, self.layout.local_size), self.dtype), np.zeros(0, int)

    def make_complex(self) -> None:
        self._QT, self.is_real = self._QT.astype(complex), False

    def append(self, orthonormal: np.ndarray) -> None:
        """Add columns to Q. Collective."""
        size = self.size
        with agreed(self.layout.comm):
            self._QT.resize((size + orthonormal.shape[1], self.layout.local_size), refcheck=False)
        self._QT[size:] = orthonormal.T
        self._note_fields(orthonormal)

    def _note_fields(self, columns: np.ndarray) -> None:
        if self._field_rows:
            holds = total(self.layout.comm, np.array([columns[rows].any(axis=0) for rows in self._field_rows], int)) > 0
            if (holds.sum(axis=0) == 1).all():
                self.column_fields = np.r_[self.column_fields, holds.argmax(axis=0)]
                return
        # A checkpoint of a basis that was not split goes on as it began.
        self._field_rows, self.column_fields = [], np.zeros(self.size, int)

    def gram(self, rows: np.ndarray) -> np.ndarray:
        """Q^H Q over the marked rows. Collective."""
        part = self._QT[:, rows]
        return total(self.layout.comm, part.conj() @ part.T)

    def orthonormal_columns(self, start: int, stop: int) -> np.ndarray:
        return self._QT[start:stop].copy().T

    def columns(self, start: int, stop: int) -> np.ndarray:
        return self._QT[start:stop].T * self.scale

    @phase("expand")
    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        """The leading columns of W times a replicated matrix."""
        is_split = self.is_real and np.iscomplexobj(coefficients)
        weights = _halves(coefficients) if is_split else coefficients
        block = np.zeros((self.layout.local_size, weights.shape[1]), self.dtype, order="F")
        add_product(block, self._QT, weights)
        block *= self.scale
        return _whole(block) if is_split else block

    def adjoint_times(self, block: np.ndarray, columns: int | None = None) -> np.ndarray:
        """W^H X, replicated, for the leading `columns` of W. Collective."""
        is_split = self.is_real and np.iscomplexobj(block)
        scaled = _halves(block * self.scale) if is_split else block * self.scale
        product = total(self.layout.comm, inner_products(self._QT[:columns], scaled))
        return _whole(product) if is_split else product


def independent_columns(layout: Layout, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that do not depend on those before them, and T with block = block[:, kept] @ T. Collective."""
    # Ports act on few unknowns.
    rows = block[block.any(axis=1)]
    nothing = np.empty((0, len(rows)), block.dtype)
    _, echelon, kept = orthogonalize(layout.comm, nothing, rows, DEFLATION_TOLERANCE)
    return kept, np.linalg.solve(echelon[:, kept], echelon)


def _joined(parts: list[Extension]) -> Extension:
    if len(parts) == 1:
        return parts[0]
    coefficients = np.zeros_like(parts[-1].coefficients)
    for part in parts:
        coefficients[: len(part.coefficients)] += part.coefficients
    kept = np.unique(np.concatenate([part.kept for part in parts]))
    return Extension(np.hstack([part.columns for part in parts]), coefficients, kept)


def _halves(block: np.ndarray) -> np.ndarray:
    """Re x1, Im x1, Re x2, ..."""
    result = np.empty((len(block), 2 * block.shape[1]), order="F")
    result[:, 0::2], result[:, 1::2] = block.real, block.imag
    return result


def _whole(halves: np.ndarray) -> np.ndarray:
    return halves[:, 0::2] + 1j * halves[:, 1::2]
