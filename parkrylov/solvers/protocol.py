"""What the rest of the package may ask of a solver for one large matrix."""

from typing import NamedTuple, Protocol

import numpy as np

from parkrylov.parallel.memory import Node
from parkrylov.parallel.rows import Rows

# A solve makes 4 flops for each entry of the factor, at about a fifteenth of the factorisation's flop rate.
_FLOPS_IN_THE_TIME_OF_SOLVING_ONE_ENTRY = 60
# Assembling, scaling and testing a factor cost about this many block solves.
SET_UP_OVERHEAD = 15


class Traits(NamedTuple):
    """These decide how a basis is grown and confirmed."""

    is_exact: bool  # but for rounding, as a Krylov sequence needs
    takes_any_shift: bool  # and not only the real ones, at which a structure's matrix is definite
    solves_blocks: bool  # for little more than the price of one column


class Costs(NamedTuple):
    """They are counted in the flops that a product of dense matrices would make in the same time."""

    set_up: float
    solve: float  # of one block

    @classmethod
    def of_factors(cls, flops: float, entries: float) -> "Costs":
        """Return those of a factorisation that takes so many flops, and leaves so many entries."""
        solve = _FLOPS_IN_THE_TIME_OF_SOLVING_ONE_ENTRY * entries
        return cls(flops + SET_UP_OVERHEAD * solve, solve)


class Solver(Protocol):
    """It holds one matrix at a time. Every method is collective."""

    traits: Traits
    scale: np.ndarray  # this rank's part of d, for which diag(d) A diag(d) has entries up to about 1

    @property
    def description(self) -> str:
        """The method's name, for the report."""

    def load(self, matrix: Rows, diagonal_sizes: np.ndarray, *, symmetric: bool) -> None:
        """Take a new matrix. The sizes are those of its diagonal before any cancellation."""

    def predicted_needs(self) -> list[Node] | None:
        """Return the memory that the set-up would take on each node, if that is known."""

    def set_up(self) -> None:
        """Factorise the loaded matrix, or build its preconditioner."""

    def costs(self, *, is_real: bool | None = None) -> Costs:
        """Return those of the matrix that is set up, or of a real or a complex one with its pattern."""

    def solve(
        self, block: np.ndarray, *, adjoint: bool = False, refine: bool = False, rough: bool = False
    ) -> np.ndarray:
        """Return A^-1 X or A^-H X. A `rough` one need only precondition, and a refined one is as exact as can be."""

    def close(self) -> None:
        """Free the matrix and its factorisation."""
