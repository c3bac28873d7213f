"""The frequency response of a small dense model.

Many frequencies share one eigendecomposition. Each value is then corrected by its dual-weighted
residual, for O(r^2), and where that correction is not small an LU factorisation takes over.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import agreed
from parkrylov.systems.frequencies import hertz_text
from parkrylov.systems.pencil import Coefficients, Pencil, balancing, evaluate

_TRUSTED_CORRECTION = 1e-8
_BATCH_ENTRIES = 2**18


class DenseSolver:
    """LU factorisations of a small P(s), scaled so that pivoting does not depend on units."""

    def __init__(self, P: Coefficients, rate: float) -> None:
        self._scale = balancing(P, rate)[:, None]
        self._powers = np.array([k for k, matrix in P.items() if matrix.any()] or [0])
        self._stack = np.array([(self._scale * P[k] * self._scale.T).ravel("F") for k in self._powers])

    def factor(self, s: complex) -> bool:
        """Whether P(s) is nonsingular."""
        weights = complex(s) ** self._powers
        if np.iscomplexobj(self._stack):
            entries = weights @ self._stack
        else:
            entries = (self._stack.T @ np.column_stack([weights.real, weights.imag])).view(complex)
        matrix = entries.reshape((len(self._scale),) * 2, order="F")
        self._lu, self._pivots, info = la.lapack.zgetrf(matrix, overwrite_a=True)
        return info == 0

    def solve(self, right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        return self._scale * la.lapack.zgetrs(self._lu, self._pivots, self._scale * right, trans=2 * adjoint)[0]


class DenseResponse:
    """L(s) P(s)^-1 B for |s| around `rate`. A decomposition, once made, serves all later calls."""

    def __init__(self, P: Coefficients, B: np.ndarray, L: Coefficients, rate: float) -> None:
        self._P, self._B, self._L, self._rate = P, B, L, rate
        self._shape = len(next(iter(L.values()))), B.shape[1]
        self._is_decomposed = False

    def __call__(self, s: np.ndarray, comm: MPI.Comm) -> np.ndarray:
        """With the points dealt out to the ranks. Collective."""
        H, mine = np.full((len(s), *self._shape), np.nan, complex), np.arange(comm.rank, len(s), comm.size)
        # A decomposition costs as much as 20 l^3 factorisations, and pays only with few ports.
        is_worthwhile = len(mine) > 20 * (max(self._P) - min(self._P)) ** 3 and len(self._B) > 2 * sum(self._shape)
        self._is_decomposed |= is_worthwhile
        with agreed(comm):
            if self._is_decomposed and self._modes:
                batches = 1 + len(mine) * len(self._modes[1]) * max(self._shape) // _BATCH_ENTRIES
                for batch in np.array_split(mine, batches) if len(mine) else ():
                    H[batch] = self._by_modes(s[batch])
            for k in mine[~np.isfinite(H[mine]).all(axis=(1, 2))]:
                if not self._solver.factor(s[k]):
                    place = hertz_text(s[k].imag / (2 * np.pi))
                    raise SolverError(f"the model has a pole at {place}; leave that point out")
                H[k] = evaluate(self._L, s[k]) @ self._solver.solve(self._B)
        for rank, part in enumerate(comm.allgather(H[mine]) if comm.size > 1 else []):
            H[rank :: comm.size] = part
        return H

    @cached_property
    def _solver(self) -> DenseSolver:
        return DenseSolver(self._P, self._rate)

    @cached_property
    def _modes(self) -> tuple[float, np.ndarray, np.ndarray, np.ndarray] | None:
        """t0, values, left and right, with P(s)^-1 = right diag(1 / (1 + (s / rate - t0) values)) left."""
        pencil = Pencil.of(self._P, self._B, self._L, self._rate)
        try:
            t0, factors = pencil.inverted()
            values, vectors = np.linalg.eig(la.lu_solve(factors, pencil.E))
            left = np.linalg.solve(vectors, la.lu_solve(factors, pencil.from_force))
        except (np.linalg.LinAlgError, SolverError):
            return None
        return t0, values, left, pencil.to_state @ vectors

    @np.errstate(all="ignore")
    def _by_modes(self, s: np.ndarray) -> np.ndarray:
        """NaN marks the points where the decomposition is not accurate enough."""
        assert self._modes is not None
        (t0, values, left, right), points, size = self._modes, s[:, None, None], len(self._B)
        weights = 1 / (1 + (points / self._rate - t0) * values)
        states = right @ (weights * (left @ self._B).T).reshape(-1, len(values)).T
        forces = sum(np.repeat(s**k, self._shape[1]) * times(Pk, states) for k, Pk in self._P.items())
        residuals = self._B - np.reshape(forces, (size, len(s), -1)).transpose(1, 0, 2)
        observed = evaluate({j: Lj @ right for j, Lj in self._L.items()}, points)
        correction = ((weights * observed).reshape(-1, len(values)) @ left).reshape(len(s), -1, size) @ residuals
        plain = evaluate(self._L, points) @ states.reshape(size, len(s), -1).transpose(1, 0, 2)
        is_trusted = (np.abs(correction) <= _TRUSTED_CORRECTION * _port_sizes(plain)).all(axis=(1, 2))
        return np.where(is_trusted[:, None, None], plain + correction, np.nan)


def times(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Of a complex block, without the complex copy of a real matrix that NumPy would make."""
    if np.iscomplexobj(matrix):
        return matrix @ block
    return (matrix @ np.ascontiguousarray(block, complex).view(float)).view(complex)


def _port_sizes(H: np.ndarray) -> np.ndarray:
    """For each entry the smaller of its row's and its column's largest, so that weak ports count too."""
    sizes = np.abs(H)
    return np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
