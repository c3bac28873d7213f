"""The matrices Z^H P[f] W, Z^H B[f] and L[f] W, extended as the bases grow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.stopping import may_stop
from parkrylov.reduction.grow.sketch import Sketch
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.full import FullSystem
from parkrylov.systems.terms import Terms

_BATCH = 16  # columns at a time, which bounds the tall temporaries


def batches_of_columns(first: int, end: int, comm: MPI.Comm) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each batch. A request to stop is heard between two. Collective."""
    for start in range(first, end, _BATCH):
        yield start, min(start + _BATCH, end)
        may_stop(comm)


class Reduction(NamedTuple):
    """It has a reduced model, and the matrix that takes its state to coefficients in W."""

    model: DenseModel
    to_w: np.ndarray


class Combination:
    """It acts as W times a small matrix, as far as a projection needs it."""

    def __init__(self, W: TallBasis, coefficients: np.ndarray) -> None:
        self._W = W
        self._coefficients = coefficients
        self.dtype = W.dtype
        self.is_real = W.is_real

    def columns(self, start: int, stop: int) -> np.ndarray:
        return self._W @ self._coefficients[:, start:stop]

    def adjoint_times(self, block: np.ndarray, columns: int) -> np.ndarray:
        return self._coefficients[:, :columns].conj().T @ self._W.adjoint_times(block)


class Projection:
    """It is Galerkin's if Z is W. Then a symmetric matrix takes one product for each column, and stays symmetric."""

    def __init__(
        self,
        system: FullSystem,
        W: TallBasis | Combination,
        Z: TallBasis | Combination,
        *,
        precise: bool = False,
        sketch: Sketch | None = None,
    ) -> None:
        """A Galerkin projection can fill a new `sketch` with its products."""
        self.precise = precise
        self.sketch = sketch
        self._system = system
        self._W = W
        self._Z = Z
        self._size = 0
        dtype = np.result_type(W.dtype, Z.dtype)
        self._P = system.P.map(lambda term: np.zeros((0, 0), dtype if term.is_real else complex))
        self._B = system.B.map(lambda _: np.zeros((0, system.D.shape[1])))
        self._L = system.LH.map(lambda _: np.zeros((len(system.D), 0)))

    @phase("project")
    def model(self, size: int) -> DenseModel:
        """Return the model on the leading columns. Collective."""
        system = self._system
        known = self._size
        if size > known:
            self._P = self._P.map(lambda matrix: np.pad(matrix, (0, size - known)))
            for start, stop in batches_of_columns(known, size, system.comm):
                self._extend(start, stop)
            self._size = size
        P = Terms({f: self._P.get(f, np.zeros((self._size,) * 2)) for f in system.coefficients})
        return DenseModel(P, self._B, self._L, system.D, description=system.description).truncated(size)

    def _extend(self, start: int, stop: int) -> None:
        system = self._system
        is_galerkin = self._Z is self._W
        right = self._W.columns(start, stop)
        left = right if is_galerkin else self._Z.columns(start, stop)
        self._B = Terms({f: np.vstack([self._B[f], B.adjoint_times(left).conj().T]) for f, B in system.B.items()})
        self._L = Terms({f: np.hstack([self._L[f], LH.adjoint_times(right)]) for f, LH in system.LH.items()})
        # Side by side, the products share one pass over the basis.
        products = np.vstack([system.combine({f: right}, precise=self.precise).T for f in system.P]).T
        columns = np.hsplit(self._Z.adjoint_times(products, stop), len(system.P))
        for (f, term), product, column in zip(
            system.P.items(), np.hsplit(products, len(system.P)), columns, strict=True
        ):
            matrix = self._P[f]
            adjoint_product = None
            column = column if np.iscomplexobj(matrix) else column.real
            matrix[:stop, start:stop] = column
            if is_galerkin and (term.is_hermitian or (self._W.is_real and term.is_symmetric)):
                mirrored = column.conj().T if term.is_hermitian else column.T
                matrix[start:stop, :stop] = mirrored
                matrix[start:stop, start:stop] = (column[start:] + mirrored[:, start:]) / 2
            elif start or self.sketch:
                adjoint_product = system.combine({f: left}, adjoint=True, precise=self.precise)
                matrix[start:stop, :start] = self._W.adjoint_times(adjoint_product, start).conj().T
            if self.sketch:
                sketched = self.sketch.of(product)
                if adjoint_product is not None:
                    self.sketch.extend(f, sketched, self.sketch.of(adjoint_product))
                else:
                    self.sketch.extend(f, sketched, sketched if term.is_hermitian else sketched.conj())
