"""The paper's two general classes of matrices (section 3), with operators of the caller's own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.krylov.recurrence import Image, Recurrence
from parkrylov.parallel.collectives import agreed, anywhere
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.runtime import PETSc
from parkrylov.parallel.sparse import SparseMatrix, multiply_by_column
from parkrylov.systems.building.given import Given, communicator


class _Operator:
    """A matrix or a callable, with the checks that make a failure on one rank an error on all."""

    def __init__(self, name: str, value: Any, columns: Layout, rows: Layout | None) -> None:
        self._name, comm = name, columns.comm
        self._function: Callable[[np.ndarray], np.ndarray]
        self._matrix: SparseMatrix | None = None
        if isinstance(value, PETSc.Mat) and value.getType() in ("shell", "python"):
            self._function = partial(multiply_by_column, value)
            self.layout = rows or Layout.from_local_size(comm, value.getLocalSize()[0])
        elif callable(value) and not isinstance(value, PETSc.Mat):
            self._function = value
            if rows is None:
                with agreed(comm):
                    height = len(value(np.zeros((columns.local_size, 1))))
            self.layout = rows or Layout.from_local_size(comm, height)
        else:
            given = Given(name, value, comm)
            self.layout = rows or given.own_layout() or Layout.even(comm, given.shape[0])
            if given.shape != (self.layout.size, columns.size):
                raise InputError(f"{given.shape_text()}, but must be {self.layout.size} x {columns.size}")
            self._matrix = given.matrix(self.layout, columns)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if self._matrix is not None:
            return self._matrix @ block
        shape = self.layout.local_size, block.shape[1]
        with agreed(self.layout.comm):
            result = np.asarray(self._function(block.copy(order="F")))
            if result.shape != shape:
                raise InputError(f"{self._name} returned shape {result.shape} where this rank needs {shape}")
        return result.astype(complex if anywhere(self.layout.comm, np.iscomplexobj(result)) else float)


class _GivenRecurrence(Recurrence):
    """One whose R and M(i) are the caller's. The class that makes it fills in the rest."""

    M: list[_Operator]

    def __init__(self, R: Any, operators: Sequence[Any], comm: Any) -> None:
        given = Given("R", R, communicator(comm, R, *operators))
        self.layout = given.own_layout() or Layout.even(given.comm, given.shape[0])
        self._R = given.rows(self.layout)

    def start(self) -> np.ndarray:
        return self._R.block()

    def apply(self, parts: list[np.ndarray], step: int) -> np.ndarray:
        return sum(M(part) for M, part in zip(self.M, parts, strict=True))  # type: ignore[return-value]


class _GeneralCase:
    _inner: _GivenRecurrence

    @property
    def rows(self) -> slice:
        """The rows of R and W that this rank owns."""
        return self._inner.layout.owned


class CaseI(_GeneralCase):
    """The pair (c x I) [M(1) ... M(l)] + Sigma x I and c x R, where x is Kronecker's product. Collective.

    An operator is a matrix, or a function from this rank's rows of a block to its rows of the result.

    Args:
        c: l numbers, none of them zero.
        Sigma: An l x l matrix.
        M: l square operators.
        R: The starting block. Rows are distributed like its own if it is a PETSc matrix, and evenly otherwise.
        comm: The communicator for SciPy and NumPy matrices; MPI.COMM_WORLD by default. PETSc matrices bring their own.

    Raises:
        InputError: The shapes do not fit, or an entry of c is zero.
    """

    def __init__(self, *, c: Any, Sigma: Any, M: Sequence[Any], R: Any, comm: Any = None) -> None:
        self._inner = pair = _GivenRecurrence(R, M, comm)
        pair.c, pair.Sigma = _numbers("c", c, (len(M),)), _numbers("Sigma", Sigma, (len(M), len(M)))
        if not pair.c.all():
            raise InputError("no entry of c may be zero")
        pair.M = [_Operator(f"M({i})", Mi, pair.layout, pair.layout) for i, Mi in enumerate(M, 1)]


class CaseII(_GeneralCase):
    """The pair [C(1); ...; C(l)] [M(1) ... M(l)] + diag(sigma_i I) and [C(1); ...; C(l)] R. Collective.

    An operator is a matrix, or a function from this rank's rows of a block to its rows of the result.

    Args:
        C: l operators. One that is a function is first called on zeros, to learn its rows.
        M: l operators, each shaped like the transpose of its C(i).
        sigma: l numbers.
        R: The starting block, distributed as for `CaseI`.
        comm: The communicator for SciPy and NumPy matrices; MPI.COMM_WORLD by default. PETSc matrices bring their own.

    Raises:
        InputError: The shapes do not fit.
    """

    def __init__(self, *, C: Sequence[Any], M: Sequence[Any], sigma: Any, R: Any, comm: Any = None) -> None:
        self._inner = pair = _GivenRecurrence(R, [*C, *M], comm)
        if len(C) != len(M):
            raise InputError(f"there are {len(C)} matrices C(i), but {len(M)} matrices M(i)")
        pair.c, pair.Sigma = np.ones(len(M)), np.diag(_numbers("sigma", sigma, (len(M),)))
        images = [_Operator(f"C({i})", Ci, pair.layout, None) for i, Ci in enumerate(C, 1)]
        pair.images = [Image(image, image.layout) for image in images]
        pair.M = [_Operator(f"M({i + 1})", M[i], image.layout, pair.layout) for i, image in enumerate(images)]


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(value)
    if array.shape != shape or not array.size or array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite numbers of shape {shape}, to go with the {shape[0]} matrices M(i)")
    return array.astype(np.result_type(array, float))


def recurrence_of(pair: CaseI | CaseII) -> Recurrence:
    return pair._inner  # noqa: SLF001, the one way in
