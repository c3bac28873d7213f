"""The frequency response of a small dense model.

Many frequencies share one eigendecomposition, and each is then found in the cheapest way that is accurate enough:

    O(r)      the sum over the modes, where a bound on its rounding, fitted to a few LU factorisations, allows
    O(r^2)    that sum corrected by its dual-weighted residual, where the correction is small
    O(r^3)    an LU factorisation
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import agreed
from parkrylov.parallel.messages import gathered_everywhere
from parkrylov.systems.frequencies import Band, hertz_text
from parkrylov.systems.small.lu import DenseSolver, cost_of_a_point, diagonals_of
from parkrylov.systems.small.modes import Modes, cost_of_modes, times
from parkrylov.systems.small.pencil import EPSILON
from parkrylov.systems.small.refined import solver_of
from parkrylov.systems.small.sums import ModalSum
from parkrylov.systems.terms import ONE, Terms

# A correction of this relative size leaves an error of about its square.
_TRUSTED_CORRECTION = 1e-8
_SYMMETRIC = 1e-14  # of a row's largest entry
_BATCH_ENTRIES = 2**18  # so that a batch's arrays stay in the cache
# The rounding of a sum over the modes is measured at so many points, and taken to be this much larger at others.
_MEASURED_POINTS = 5
_ROUNDING_MARGIN = 10
_MIXTURES = 6  # stand for more inputs there

# From responses at some points, the error that the entries of each may have.
Allowance = Callable[[np.ndarray], np.ndarray]


class DenseResponse:
    """It gives L(s) P(s)^-1 B(s) for |s| around `rate`, and most cheaply in the `band`.

    A decomposition, once made or given, serves all later calls. Without an `allowance`, the accuracy is that of an LU
    factorisation.
    """

    def __init__(
        self,
        P: Terms[np.ndarray],
        B: Terms[np.ndarray],
        L: Terms[np.ndarray],
        rate: float,
        band: Band,
        allowance: Allowance | None = None,
        modes: Modes | None = None,
    ) -> None:
        self._P = P
        self._B = B
        self._L = L
        self._rate = rate
        self._band = band
        self._allowance = allowance
        self._size, inputs = next(iter(B.values())).shape
        self._shape = len(next(iter(L.values()))), inputs
        self.modes = modes
        self._has_tried_modes = modes is not None
        self._sum: ModalSum | None = None
        self._rounding = np.inf  # of that sum, as a multiple of its bound

    def __call__(self, s: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> np.ndarray:
        """Deal the points out to the ranks, and return the response on all. Collective."""
        H = np.empty((len(s), *self._shape), complex)
        mine = slice(comm.rank, None, comm.size)
        with agreed(comm):
            self.expect(s[mine])
            for batch in self.batches(np.arange(len(s))[mine]):
                H[batch] = self._at(s[batch])
        for rank, part in enumerate(gathered_everywhere(comm, H[mine]) if comm.size > 1 else []):
            H[rank :: comm.size] = part
        return H

    def expect(self, s: np.ndarray) -> None:
        """Decompose the model if that pays for these points."""
        if not self._has_tried_modes and self._is_worth_decomposing(len(s)):
            self.modes = Modes.of(self._P, self._B, self._L, self._rate)
            self._has_tried_modes = True
        if self.modes and self._allowance and self._sum is None and len(s) > _MEASURED_POINTS:
            observed, excited, _ = self._ports_of_modes
            self._sum = ModalSum(self.modes, np.vstack(list(observed.values())), excited, self._band, len(s))
            self._rounding = self._measured_rounding(s[np.linspace(0, len(s) - 1, _MEASURED_POINTS).astype(int)])

    def _is_worth_decomposing(self, points: int) -> bool:
        if not (self._allowance or self._has_few_ports) or self._diagonals is not None:
            return False
        return points * cost_of_a_point(self._size, self._shape[1]) > cost_of_modes(self._P, self._B, self._L)

    def batches(self, points: np.ndarray) -> list[np.ndarray]:
        entries = 2 * self._size * (max(self._shape) if self.modes else self._size // 16 + 1)
        return (
            np.array_split(points, min(len(points), 1 + len(points) * entries // _BATCH_ENTRIES)) if len(points) else []
        )

    @property
    def _has_few_ports(self) -> bool:
        """Return whether they are few. With many, a correction costs more than a factorisation."""
        return self._size > 2 * sum(self._shape)

    @cached_property
    def _diagonals(self) -> Terms[np.ndarray] | None:
        return diagonals_of(self._P)

    @np.errstate(all="ignore")
    def _at(self, s: np.ndarray) -> np.ndarray:
        H = np.full((len(s), *self._shape), np.nan, complex)
        if self._diagonals is not None:
            points = s[:, None, None]
            H[:] = self._L.at(points) @ (self._B.at(points) / self._diagonals.at(points))
        if self._allowance and self._sum:
            sums, bounds = self._summed(s)
            is_trusted = self._rounding * bounds <= self._allowance(sums)
            H[is_trusted] = sums[is_trusted]
        is_left = ~np.isfinite(H).all(axis=(1, 2))
        if self.modes and self._has_few_ports and is_left.any():
            H[is_left] = self._corrected(s[is_left])
        for k in np.flatnonzero(~np.isfinite(H).all(axis=(1, 2))):
            H[k] = self.factored(s[k])
        return H

    @cached_property
    def _solver(self) -> DenseSolver:
        return DenseSolver(self._P, self._rate)

    def factored(self, s: complex, *, precise: bool = False) -> np.ndarray:
        solver = _factorized(self._solver, s)
        B = self._B.at(s)
        return times(self._L.at(s), solver.solve_precisely(s, B) if precise else solver.solve(B))

    @cached_property
    def _ports_of_modes(self) -> tuple[Terms[np.ndarray], np.ndarray, Terms[np.ndarray]]:
        """Return how the modes are observed and excited, and the product of the two sizes."""
        modes = self.modes
        assert modes is not None
        observed = self._L.map(lambda matrix: times(matrix, modes.right))
        excited = modes.left @ self._B.constant()
        return observed, excited, observed.map(lambda part: np.abs(part).max(axis=0) * np.abs(excited).max(axis=1))

    def _summed(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return H, and a bound on how far a relative change of 1 in the decomposition moves its entries."""
        modes = self.modes
        assert modes is not None
        assert self._sum is not None
        _, _, residues = self._ports_of_modes
        H = self._L.of_stacked(s[:, None, None], self._sum(s))
        sizes = np.abs(modes.weights(s))
        moved = sizes * (1 + np.abs(s / modes.rate - modes.t0)[:, None] * np.abs(modes.values).max() * sizes)
        return H, (moved * residues.bound(np.abs(s)[:, None])).sum(axis=1)

    @np.errstate(all="ignore")
    def _measured_rounding(self, s: np.ndarray) -> float:
        """Compare the sums with true solves. A random mixture of many inputs has the errors of them all."""
        sums, bounds = self._summed(s)
        inputs = self._shape[1]
        is_mixed = inputs > _MIXTURES
        mixtures = np.random.default_rng(0).standard_normal((inputs, _MIXTURES)) if is_mixed else np.eye(inputs)
        solver = solver_of(self._P, self._rate, self.modes)
        forces = self._B.constant() @ mixtures
        true = [times(self._L.at(point), _factorized(solver, point).solve(forces)) for point in s]
        errors = np.abs(sums @ mixtures - true).max(axis=(1, 2))
        return max(EPSILON, _ROUNDING_MARGIN * float(np.nan_to_num(errors / bounds, nan=np.inf).max()))

    @cached_property
    def _is_reciprocal(self) -> bool:
        """Return whether the dual states are the primal ones, closely enough to weight a residual."""
        if list(self._L) != [ONE] or self._shape[0] != self._shape[1]:
            return False
        pairs = [(self._L[ONE], self._B.constant()), *((matrix, matrix) for matrix in self._P.values())]
        return all((np.abs(A - B.T) <= _SYMMETRIC * np.abs(A).max(axis=1, keepdims=True)).all() for A, B in pairs)

    def _corrected(self, s: np.ndarray) -> np.ndarray:
        """Return the corrected sums, with NaN where the decomposition is not accurate enough."""
        assert self.modes is not None
        observed, excited, _ = self._ports_of_modes
        left = self.modes.left
        right = self.modes.right
        points = s[:, None, None]
        size = self._size
        B = self._B.constant()
        weights = self.modes.weights(s)[:, None, :]
        states = times(right, (weights * excited.T).reshape(-1, len(left)).T)
        residuals = np.tile(B.astype(complex), len(s))
        for f, matrix in self._P.items():
            forces = times(matrix, states).astype(complex, copy=False)
            forces *= np.repeat(f(s), self._shape[1])
            residuals -= forces
        states, residuals = (block.reshape(size, len(s), -1).transpose(1, 0, 2) for block in (states, residuals))
        if self._is_reciprocal:
            duals = states.transpose(0, 2, 1)
        else:
            duals = ((weights * observed.at(points)).reshape(-1, len(left)) @ left).reshape(len(s), -1, size)
        correction = duals @ residuals
        plain = self._L.at(points) @ states
        is_trusted = (np.abs(correction) <= _TRUSTED_CORRECTION * _port_sizes(plain)).all(axis=(1, 2))
        return np.where(is_trusted[:, None, None], plain + correction, np.nan)


def _factorized(solver: DenseSolver, s: complex) -> DenseSolver:
    if not solver.factorize(s):
        raise SolverError(f"the model has a pole at {hertz_text(s.imag / (2 * np.pi))}; leave that point out")
    return solver


def _port_sizes(H: np.ndarray) -> np.ndarray:
    """Return for each entry the smaller of its row's and its column's largest, so that weak ports count too."""
    sizes = np.abs(H)
    return np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
