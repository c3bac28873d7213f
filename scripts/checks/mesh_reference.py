"""The true response of a large mesh, without any code of parkrylov's.

It is a projection on all the undamped modes up to beyond the band, whose number is proved by inertia, and on
corrections until the true residuals are small. So it can lack no resonance, however weak or sharp.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from petsc4py import PETSc
from random_meshes import MeshCase
from scipy.sparse.linalg import LinearOperator, eigsh

_REACH = 1.15  # the modes go up to this multiple of the band's top
_NULL_SPACE = 1e-2  # of the top; a curl's null space lies below, and every other mode of a cavity above
_POINTS = 16
_BESIDE_A_PEAK = 1.0001  # times its frequency, as a mode may have no damping
_MOST_ROUNDS = 200
_NEGLIGIBLE = 1e-2  # of a round's largest correction


class _Factor:
    """MUMPS's factor of a real symmetric matrix. `negatives` counts its negative eigenvalues."""

    def __init__(self, matrix: sp.csr_matrix) -> None:
        rows = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=rows, comm=PETSc.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setOperators(operator)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._factor = self._pc.getFactorMatrix()
        self._factor.setMumpsIcntl(14, 100)
        self._pc.setUp()
        operator.destroy()
        self.negatives = self._factor.getMumpsInfog(12)

    def solve(self, block: np.ndarray) -> np.ndarray:
        columns = np.asfortranarray(block.reshape(len(block), -1), PETSc.ScalarType)
        right = PETSc.Mat().createDense(columns.shape, array=columns, comm=PETSc.COMM_SELF)
        solution = right.duplicate()
        self._factor.matSolve(right, solution)
        found = solution.getDenseArray().real.copy()
        right.destroy()
        solution.destroy()
        return found.reshape(block.shape)

    def close(self) -> None:
        self._factor.destroy()
        self._pc.destroy()


def _eigenvalues_below(K: sp.csr_matrix, M: sp.csr_matrix, limit: float) -> int:
    factor = _Factor(K - limit * M)
    factor.close()
    return factor.negatives


class Reference:
    """Frequencies are in Hz. `residual` is the largest relative one that is left, measured after a solve."""

    def __init__(self, case: MeshCase, residual: float) -> None:
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise RuntimeError("the reference needs a real build of PETSc, whose factors count the modes")
        self._top = case.band[1]
        self._output_power = case.output_power
        rate = 2 * np.pi * self._top
        scale = sp.diags(1 / np.sqrt(case.K.diagonal() + rate**2 * case.M.diagonal()))
        self._full = [(rate**k * scale @ matrix @ scale).tocsr() for k, matrix in enumerate((case.K, case.C, case.M))]
        self._forces = scale @ case.B
        K, _, M = self._full
        count = _eigenvalues_below(K, M, _REACH**2)
        count -= _eigenvalues_below(K, M, _NULL_SPACE**2) if case.kind == "cavity" else 0
        # The modes that are wanted are then the nearest to the shift.
        shift = _REACH**2 / 2
        self._factor = _Factor(K - shift * M)
        inverse = LinearOperator(K.shape, self._factor.solve, dtype=float)
        start = np.random.default_rng(0).standard_normal(K.shape[0])
        modes = eigsh(K, count, M, shift, v0=start, OPinv=inverse, tol=1e-7)[1]
        self._V = np.zeros((K.shape[0], 0))
        self._small = [np.zeros((0, 0))] * 3
        self._extend(np.hstack([modes, self._factor.solve(self._forces)]))
        self._converge(case.band, residual)
        self._factor.close()

    def _extend(self, block: np.ndarray) -> None:
        for _ in range(2):
            block = la.qr(block - self._V @ (self._V.T @ block), mode="economic")[0]
        known = self._V.shape[1]
        self._V = np.hstack([self._V, block])
        for k, matrix in enumerate(self._full):
            columns = self._V.T @ (matrix @ block)
            self._small[k] = np.block([[self._small[k], columns[:known]], [columns.T]])
        self._ports = self._V.T @ self._forces

    def _states(self, frequency: float) -> np.ndarray:
        s = 1j * frequency / self._top
        return np.linalg.solve(self._small[0] + s * self._small[1] + s * s * self._small[2], self._ports)

    def _converge(self, band: tuple[float, float], target: float) -> None:
        """Go on until the residuals are small at fresh random frequencies, and then at every peak."""
        rng = np.random.default_rng(0)
        low, high = band

        def spread() -> np.ndarray:
            shares = np.r_[(np.arange(_POINTS - 2) + rng.random(_POINTS - 2)) / (_POINTS - 2), 0, 1]
            return low + (high - low) * shares

        self._correct(spread, target, rng)
        # Off its peak, a weak mode is too small a part of the state for its residual to show.
        peaks = self.poles().imag * _BESIDE_A_PEAK
        peaks = peaks[(peaks > low) & (peaks < high)]
        self._correct(lambda: np.r_[peaks, spread()], target, rng)

    def _correct(self, frequencies: Callable[[], np.ndarray], target: float, rng: np.random.Generator) -> None:
        for _ in range(_MOST_ROUNDS):
            corrections = self._corrections(frequencies(), rng)
            self.residual = np.linalg.norm(corrections, axis=0).max()
            if self.residual < target:
                return
            corrections -= self._V @ (self._V.T @ corrections)
            squares, mixes = la.eigh(corrections.T @ corrections)
            self._extend(corrections @ mixes[:, squares > _NEGLIGIBLE**2 * squares[-1]])
        raise RuntimeError(f"the reference has a residual of {self.residual:.0e} after {_MOST_ROUNDS} rounds")

    def _corrections(self, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the real parts of the solved residuals of random complex inputs, relative to their states."""
        mixtures = rng.standard_normal((len(frequencies), self._forces.shape[1], 2)) @ [1, 1j]
        states = np.array([self._states(f) @ mixture for f, mixture in zip(frequencies, mixtures, strict=True)]).T
        s = 1j * frequencies / self._top
        # NumPy multiplies a strided view, such as a real part, without BLAS.
        residuals = self._forces @ np.ascontiguousarray(mixtures.T.real)
        for k, matrix in enumerate(self._full):
            residuals -= matrix @ (self._V @ np.ascontiguousarray((s**k * states).real))
        return self._factor.solve(residuals) / np.linalg.norm(states, axis=0)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        return np.array([(2j * np.pi * f) ** self._output_power * self._ports.T @ self._states(f) for f in frequencies])

    def poles(self) -> np.ndarray:
        """Return them divided by 2 pi."""
        K, C, M = self._small
        size = len(K)
        # These are the eigenvalues 1 / (1 - s) of the companion pencil.
        upper = la.solve(K + C + M, np.hstack([C + M, M]))
        values = la.eigvals(np.vstack([upper, upper - np.eye(size, 2 * size)]))
        return self._top * (1 - 1 / values[np.abs(values) > 1e-6])
