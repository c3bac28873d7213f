"""What the actions of a run cost, in the flops that a product of dense matrices would make in the same time.

Work is counted, never timed, so that runs repeat.
"""

from typing import NamedTuple

import numpy as np

from parkrylov.krylov.space import KrylovSpace
from parkrylov.solvers.protocol import SET_UP_OVERHEAD

_CALLS_OF_A_STEP = 2e8  # in Python and PETSc, whatever the sizes
_SOLVES_FOR_A_VECTOR = 0.5  # its column in a block solve, and its sparse products
# Each pair of basis vectors costs so much for each unknown, in orthogonalisation and projection.
_TALL_WORK = 30
# All estimates up to a size, its examination and its compression cost so much for each small model, times its cube.
_DENSE_WORK = 2500


class Pace(NamedTuple):
    """So many steps have added so many vectors, and gained so many digits."""

    steps: float = 0
    vectors: float = 0
    digits: float = 0

    def plus(self, other: "Pace") -> "Pace":
        return Pace(self.steps + other.steps, self.vectors + other.vectors, self.digits + other.digits)

    def repeats_for(self, digits: float) -> float:
        """Return how often that must be repeated to gain so many."""
        return digits / self.digits if self.digits > 0 else np.inf


class Work:
    """It counts from the basis and the factorisation that the space has now. Every method is collective."""

    def __init__(self, space: KrylovSpace, small_models: int) -> None:
        """There is a small model for each target, at each of the settings that are watched."""
        self._space = space
        self._small_models = small_models
        self._solve = space.solver.costs().solve

    def of_a_factorization(self, shift: complex) -> float:
        return SET_UP_OVERHEAD * _CALLS_OF_A_STEP + self._space.solver.costs(shift).set_up

    def spent_on(self, pace: Pace) -> float:
        """Return that of the latest steps, with all that their vectors will cost until the run ends."""
        return self._of_growth(pace.steps, self._space.W.size - pace.vectors, pace.vectors)

    def of_repeating(self, pace: Pace, repeats: float) -> float:
        """Return the same of steps that are yet to be made."""
        if repeats == np.inf:
            return np.inf
        return self._of_growth(repeats * pace.steps, self._space.W.size, repeats * pace.vectors)

    def _of_growth(self, steps: float, size: float, vectors: float) -> float:
        return steps * (_CALLS_OF_A_STEP + self._solve) + self._of_a_basis(size + vectors) - self._of_a_basis(size)

    def _of_a_basis(self, size: float) -> float:
        sparse = _SOLVES_FOR_A_VECTOR * self._solve * size
        tall = _TALL_WORK * self._space.system.size * size**2
        return sparse + tall + _DENSE_WORK * self._small_models * size**3
