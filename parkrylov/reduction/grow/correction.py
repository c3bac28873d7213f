"""Adding the solutions of residuals to the basis, in a way that cannot stall.

Let A be the factored matrix and r a residual. The solution u = A^-1 r changes the model by about r^T A^-1 r. If A is
indefinite, that can vanish while r is large, and blocks of residuals drift towards just such an r. Then W holds u
already, and W^T A u = 0: the model has a false pole on the shift, and every further step finds u again.

So a solution that is hardly new is followed by a step of the paper's sequence, A^-1 (P(s) - A) u. For waves that is
A^-1 M u, which changes the model by u^T M u, and that is positive.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.krylov.arnoldi import padded
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.ledger import count
from parkrylov.reduction.projection import Projection
from parkrylov.systems.small.singular import orthonormal_span, unit_columns
from parkrylov.systems.terms import Coefficient

# Guards the promise: a direction is hardly new if less than this share of its length lies outside W.
# In a stall it has a thousandth.
_HARDLY_NEW = 0.05
_DEPENDENT = 1e-6  # a combination of unit columns that is shorter than this has no direction


class Corrector(NamedTuple):
    """The solver must hold A. Every method is collective."""

    space: KrylovSpace
    projection: Projection
    weights: dict[Coefficient, complex]  # of the terms in A
    real_part: bool  # whether A is only the real part of their sum
    far_weights: dict[Coefficient, complex]  # of the terms in P(s), for one s far from the shift

    def add(self, residuals: np.ndarray, *, adjoint: bool) -> int:
        """Extend W by the solutions of these residuals, and return how many directions were clearly new."""
        new_directions, stalled = self._absorb_solutions(residuals, adjoint)
        if stalled.shape[1]:
            count("stalled directions", stalled.shape[1])
            states = self.space.W @ stalled
            changes = {f: self.far_weights[f] - weight for f, weight in self.weights.items()}
            blocks = {f: (np.conj(change) if adjoint else change) * states for f, change in changes.items()}
            forces = self.space.system.combine(blocks, adjoint=adjoint)
            forces = forces if np.iscomplexobj(residuals) else forces.real
            new_directions += self._absorb_solutions(forces, adjoint)[0]
        return new_directions

    def _absorb_solutions(self, forces: np.ndarray, adjoint: bool) -> tuple[int, np.ndarray]:
        """Return the number of clearly new directions, and the coefficients in W of the others."""
        W = self.space.W
        size = W.size
        explained = self._galerkin_solutions(forces, adjoint)
        coefficients = W.absorb(self.space.solver.solve(forces, adjoint=adjoint, rough=True)).coefficients
        coefficients = coefficients - padded(explained, len(coefficients))
        return on_root(self.space.system.comm, lambda: _by_novelty(coefficients, size))

    def _galerkin_solutions(self, forces: np.ndarray, adjoint: bool) -> np.ndarray:
        """Return what the small model finds of A^-1 times the forces, which is no sign of a stall.

        For a residual that is only rounding, but in a stiff model it can be most of the solution.
        """
        W = self.space.W
        if not W.size:
            return np.zeros((0, forces.shape[1]))
        P = self.projection.model(W.size).P
        A = np.asarray(sum(weight * P[f] for f, weight in self.weights.items()))
        A = A.real if (self.real_part and W.is_real) or not A.imag.any() else A
        projected = W.adjoint_times(forces)

        def solve() -> np.ndarray:
            try:
                return np.linalg.solve(A.conj().T if adjoint else A, projected)
            except np.linalg.LinAlgError:
                return np.zeros(projected.shape)

        return on_root(self.space.system.comm, solve)


def _by_novelty(coefficients: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """Return the number of directions of a block that lie clearly beyond the leading columns, and all the others."""
    if not coefficients.any():
        return 0, coefficients[:, :0]
    directions = orthonormal_span(unit_columns(coefficients), _DEPENDENT)
    new_parts = directions[size:]
    squares, mixes = la.eigh(new_parts.conj().T @ new_parts)
    is_stalled = squares < _HARDLY_NEW**2
    return int((~is_stalled).sum()), directions @ mixes[:, is_stalled]
