"""Solves with a large P(s) and few right-hand sides, which its modes give for a small part of a factorisation."""

import numpy as np

from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.modes import Modes, times
from parkrylov.systems.small.pencil import EPSILON
from parkrylov.systems.terms import Terms

# A column by the modes, with its refinement, costs as much as this many of the states do in a factorisation.
_STATES_FOR_EACH_COLUMN = 50
_MOST_PASSES = 3


class RefinedSolver(DenseSolver):
    """It refines a sum over the modes until the residual is as small as that of an LU factorisation.

    It factorises after all if that fails, or if there are too many columns.
    """

    def __init__(self, P: Terms[np.ndarray], rate: float, modes: Modes) -> None:
        super().__init__(P, rate)
        self._modes = modes

    def _balance(self, rate: float) -> None:
        super()._balance(rate)
        self._norms = self._P.map(lambda matrix: (self.scale * (np.abs(matrix) @ self.scale)).max())

    @np.errstate(all="ignore")
    def factorize(self, s: complex) -> bool:
        """Move to s. Whether P(s) is singular may show only in a solve, whose result is then not finite."""
        self._balance_for(s)
        self._s = complex(s)
        self._weights = self._modes.weights(s)[:, None]
        self._is_factorized = False
        return True

    def solve(self, right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        if not self._is_factorized and _STATES_FOR_EACH_COLUMN * right.shape[1] <= len(right):
            # The adjoint's solution is the conjugate of the transpose's, which needs no copy of a matrix.
            state = self._refined(right.conj() if adjoint else right, adjoint)
            if state is not None:
                return state.conj() if adjoint else state
        if not self._is_factorized:
            super().factorize(self._s)
            self._is_factorized = True
        return super().solve(right, adjoint=adjoint)

    @np.errstate(all="ignore")
    def _refined(self, forces: np.ndarray, transposed: bool) -> np.ndarray | None:
        modes = self._modes
        left, right = (modes.right.T, modes.left.T) if transposed else (modes.left, modes.right)
        rounding = EPSILON * self._norms.bound(abs(self._s))
        state = np.zeros(forces.shape, complex)
        residual = forces
        for _ in range(_MOST_PASSES):
            state += times(right, self._weights * times(left, residual))
            residual = forces - sum(f(self._s) * times(A.T if transposed else A, state) for f, A in self._P.items())
            lengths = np.abs(state / self.scale).max(axis=0)
            if np.isfinite(lengths).all() and (np.abs(self.scale * residual).max(axis=0) <= rounding * lengths).all():
                return state
        return None


def solver_of(P: Terms[np.ndarray], rate: float, modes: Modes | None) -> DenseSolver:
    return RefinedSolver(P, rate, modes) if modes else DenseSolver(P, rate)
