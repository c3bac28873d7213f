"""Solves with a small P(s) at one point s."""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from parkrylov.systems.small.pencil import balancing
from parkrylov.systems.terms import Terms

_SPAN_OF_A_SCALING = 1e6  # the ratio of frequencies that one scaling of the unknowns serves
_COST_OF_A_COLUMN = 5  # over the size; triangular solves run more slowly than a factorisation


class DenseSolver:
    """It makes LU factorisations of a small P(s), scaled so that pivoting does not depend on units."""

    def __init__(self, P: Terms[np.ndarray], rate: float) -> None:
        self._P = P
        self._coefficients = [f for f, matrix in P.items() if matrix.any()] or list(P)[-1:]
        self._first_rate = rate
        self._balance(rate)

    def _balance(self, rate: float) -> None:
        self._rate = rate
        self._scale = balancing(self._P, rate)[:, None]
        self._stack = np.array([(self._scale * self._P[f] * self._scale.T).ravel("F") for f in self._coefficients])

    @property
    def scale(self) -> np.ndarray:
        """Return the column d for which diag(d) P(s) diag(d) has entries up to about 1."""
        return self._scale

    def _balance_for(self, s: complex) -> None:
        spans = np.round(np.log(abs(s) / self._first_rate) / np.log(_SPAN_OF_A_SCALING)) if s else 0
        if (rate := self._first_rate * _SPAN_OF_A_SCALING**spans) != self._rate:
            self._balance(rate)

    def factorize(self, s: complex) -> bool:
        """Factorise P(s), and return whether it is nonsingular."""
        self._balance_for(s)
        weights = np.array([f(np.complex128(s)) for f in self._coefficients], complex)
        if np.iscomplexobj(self._stack):
            entries = weights @ self._stack
        else:
            entries = (self._stack.T @ np.column_stack([weights.real, weights.imag])).view(complex)
        matrix = entries.reshape((len(self._scale),) * 2, order="F")
        self._lu, self._pivots, info = la.lapack.zgetrf(matrix, overwrite_a=True)
        return info == 0

    def solve(self, right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        return self._scale * la.lapack.zgetrs(self._lu, self._pivots, self._scale * right, trans=2 if adjoint else 0)[0]

    @cached_property
    def _wide(self) -> Terms[np.ndarray]:
        return self._P.map(lambda matrix: np.ascontiguousarray(matrix, np.result_type(matrix, np.longdouble)))

    def solve_precisely(self, s: complex, right: np.ndarray) -> np.ndarray:
        """Solve at the factored point. One residual in extended precision also undoes the rounding of P(s)."""
        state = self.solve(right)
        wide = np.ascontiguousarray(state, np.clongdouble)
        forces = np.zeros(state.shape, np.clongdouble)
        for f, matrix in self._wide.items():
            product = matrix @ wide if np.iscomplexobj(matrix) else (matrix @ wide.view(matrix.dtype)).view(wide.dtype)
            forces += f(np.clongdouble(s)) * product
        return state + self.solve((right - forces).astype(complex))


def diagonals_of(P: Terms[np.ndarray]) -> Terms[np.ndarray] | None:
    """Return them as columns if the matrices have no other entries, as those of a model in its modes do not."""
    if any(np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()) for matrix in P.values()):
        return None
    return P.map(lambda matrix: matrix.diagonal()[:, None])


def cost_of_a_point(size: int, columns: int) -> float:
    """Return that of a factorisation, of solves with so many columns and of their outputs, in factorisations."""
    return 1 + _COST_OF_A_COLUMN * columns / size
