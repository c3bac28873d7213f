"""The dense first-order form of a small model, balanced in its variable and in its unknowns."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from parkrylov.errors import SolverError
from parkrylov.systems.small.singular import svd
from parkrylov.systems.terms import Terms

EPSILON = float(np.finfo(float).eps)
_RUIZ_SWEEPS = 20
# Points near 1 that are unlikely all to be poles, and an inverse condition number at which the search may stop.
_TRIAL_POINTS = (1.0, 1.37, 0.61)
_WELL_CONDITIONED = 1e-7
_INFINITE = 1e-12  # an inverted eigenvalue below this is that of a pole at infinity


def balancing(P: Terms[np.ndarray], rate: float) -> np.ndarray:
    """Return d for which diag(d) P(s) diag(d) has entries up to about 1 where |s| is near `rate`."""
    sizes = P.bound(rate)
    sizes = np.maximum(sizes, sizes.T)
    # Ruiz's iteration. It does not start from the diagonal, where a constraint has only rounding errors.
    scale = np.ones(len(sizes))
    for _ in range(_RUIZ_SWEEPS):
        maxima = scale * (sizes * scale).max(axis=1)
        if np.all((maxima == 0) | ((maxima > 0.5) & (maxima < 2))):
            break
        scale /= np.sqrt(np.where(maxima > 0, maxima, 1))
    return scale


def finite_poles(values: np.ndarray, t0: float, rate: float) -> np.ndarray:
    """Return them in rad/s, from the eigenvalues of (t0 E - A)^-1 E."""
    return rate * (t0 - 1 / values[np.abs(values) > _INFINITE].astype(complex))


@dataclass(frozen=True)
class Pencil:
    """H(s) = D + L (t E - A)^-1 B with t = s / rate.

    The model's state is x = to_state z, and a force f on it enters as from_force f. In turn z is the sum of
    from_derivative[j] times derivative j of x, where -1 stands for the integral.
    """

    E: np.ndarray
    A: np.ndarray
    B: np.ndarray
    L: np.ndarray
    rate: float
    to_state: np.ndarray
    from_force: np.ndarray
    from_derivative: dict[int, np.ndarray]

    @classmethod
    def of(
        cls, P_terms: Terms[np.ndarray], B_terms: Terms[np.ndarray], L_terms: Terms[np.ndarray], rate: float
    ) -> "Pencil":
        P = P_terms.by_power()
        B = B_terms.constant()
        L = L_terms.by_power()
        size = len(B)
        order = max(P)
        d = balancing(P_terms, rate)
        scaled = {k: rate**k * d[:, None] * matrix * d for k, matrix in P.items()}
        dtype = np.result_type(*P.values())
        if -1 in P:
            # With only the rank of Pm1 in extra states, no false poles appear at the origin.
            left, values, right = svd(scaled[-1])
            roots = np.sqrt(values[values > 8 * EPSILON * values.max(initial=0)])
            F1 = left[:, : len(roots)] * roots
            F2H = roots[:, None] * right[: len(roots)]
            E = la.block_diag(scaled[1], np.eye(len(roots)))
            A = np.block([[-scaled[0], -F1], [F2H, np.zeros((len(roots),) * 2)]])
        else:
            E = la.block_diag(np.eye(size * (order - 1)), scaled[order])
            A = np.eye(size * order, k=size, dtype=dtype)
            A[-size:] = -np.hstack([scaled[k] for k in range(order)])
        parts = [np.eye(size, len(A), k=j * size) for j in range(order)]
        from_force = parts[-1].T * d
        outputs = Terms.of_powers({j: (Lj * d) @ parts[j] for j, Lj in L.items()}).at(rate)
        starts = {j: part.T / (d * rate**j) for j, part in enumerate(parts)}
        if -1 in P:
            starts[-1] = np.vstack([np.zeros((size, size)), rate * F2H / d])
        return cls(E.astype(dtype), A, from_force @ B, outputs, rate, d[:, None] * parts[0], from_force, starts)

    def inverted(self) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
        """Return a real t near 1 that is no pole, and the LU factors of t E - A."""
        best: tuple[float, float, tuple[np.ndarray, np.ndarray]] | None = None
        for t in _TRIAL_POINTS:
            matrix = t * self.E - self.A
            factor, estimate = la.get_lapack_funcs(("getrf", "gecon"), (matrix,))
            lu, pivots, info = factor(matrix)
            inverse_condition = 0.0 if info else estimate(lu, la.norm(matrix, 1))[0]
            if best is None or inverse_condition > best[0]:
                best = inverse_condition, t, (lu, pivots)
            if inverse_condition > _WELL_CONDITIONED:
                break
        assert best is not None
        if not best[0] > 0:
            raise SolverError("the reduced model's matrix is singular at every frequency")
        return best[1:]
