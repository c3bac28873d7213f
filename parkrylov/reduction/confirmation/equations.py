"""The full equations at several points side by side, and their Galerkin solutions in the basis."""

from collections.abc import Sequence

import numpy as np

from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import total
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.sharing import own_map
from parkrylov.reduction.confirmation.points import Point
from parkrylov.systems.factors.folding import bound
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.terms import Coefficient, Terms


class Equations:
    """Column k of a block belongs to points[k], or to points[columns[k]]. Every method is collective.

    The equations of a network's S are those with its ports terminated.
    """

    def __init__(self, space: KrylovSpace, to_w: np.ndarray, points: Sequence[Point]) -> None:
        self._system = space.system
        self._W = space.W
        self._to_w = to_w
        self.points = points
        comm = self._system.comm
        mine = range(comm.rank, len(points), comm.size)
        self._small_solvers = dict(zip(mine, own_map(comm, self._factored, mine), strict=True))

    def _factored(self, k: int) -> DenseSolver:
        return self.points[k].evaluator.factorized(self.points[k].frequency)

    def _values(self, f: Coefficient, columns: np.ndarray) -> np.ndarray:
        points = [self.points[k] for k in columns]
        return np.array(
            [bound(f, point.target.setting)(np.complex128(2j * np.pi * point.frequency)) for point in points]
        )

    def _load(self, k: int) -> float:
        return self.points[k].target.load

    def _passed(self, k: int, ports: np.ndarray) -> np.ndarray:
        """Return what a termination leaves of these values at the ports."""
        if not self._load(k):
            return ports
        return np.linalg.solve(np.eye(len(ports)) + self._load(k) * self._system.D, ports)

    def _driven(self, inputs: Sequence[np.ndarray], columns: np.ndarray) -> np.ndarray:
        B: Terms[Rows] = self._system.B
        return np.asarray(sum(rows.local @ (np.transpose(inputs) * self._values(f, columns)) for f, rows in B.items()))

    def _observed(self, states: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return L x, with a row for each column."""
        return np.transpose(
            sum(LH.adjoint_times(states) * self._values(f, columns) for f, LH in self._system.LH.items())
        )

    def forces(self) -> np.ndarray:
        """Return the right-hand sides, for each point's mixture of the inputs."""
        inputs = [self._passed(k, point.mixture) for k, point in enumerate(self.points)]
        return self._driven(inputs, np.arange(len(inputs)))

    def outputs(self, *parts: np.ndarray) -> list[np.ndarray]:
        """Return what the states, given as a sum of parts, add to the target of each point."""
        outputs = np.sum([self._observed(part, np.arange(len(self.points))) for part in parts], axis=0)
        return [point.target.observed(self._passed(k, outputs[k])) for k, point in enumerate(self.points)]

    def times(self, states: np.ndarray, columns: np.ndarray, *, precise: bool = False) -> np.ndarray:
        forces = np.zeros(states.shape, complex, order="F")
        for f in self._system.P:
            forces += self._system.combine({f: states}, precise=precise) * self._values(f, columns)
        if any(self._load(k) for k in columns):
            observed = self._observed(states, columns)
            fed_back = [self._load(k) * self._passed(k, ports) for k, ports in zip(columns, observed, strict=True)]
            forces += self._driven(fed_back, columns)
        return forces

    def galerkin(self, forces: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the states in the basis whose residuals are orthogonal to it."""
        projected = self._to_w.conj().T @ self._W.adjoint_times(forces, len(self._to_w))
        coefficients = np.zeros(projected.shape, complex)
        for place, k in enumerate(columns):
            if k in self._small_solvers:
                coefficients[:, [place]] = self._small_solvers[k].solve(projected[:, [place]])
        return self._W @ (self._to_w @ total(self._system.comm, coefficients))
