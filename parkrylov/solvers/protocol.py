"""What the rest of the package may ask of a solver for one large matrix."""

from typing import NamedTuple, Protocol

import numpy as np

from parkrylov.parallel.memory import Node
from parkrylov.parallel.rows import Rows


class Traits(NamedTuple):
    """These decide how a basis is grown and confirmed."""

    is_exact: bool  # but for rounding, as a Krylov sequence needs
    takes_any_shift: bool  # and not only the real ones, at which a structure's matrix is definite
    solves_blocks: bool  # for little more than the price of one column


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

    def solves_per_set_up(self) -> float:
        """Return how many block solves cost as much as the set-up."""

    def solve(
        self, block: np.ndarray, *, adjoint: bool = False, refine: bool = False, rough: bool = False
    ) -> np.ndarray:
        """Return A^-1 X or A^-H X. A `rough` one need only precondition, and a refined one is as exact as can be."""

    def close(self) -> None:
        """Free the matrix and its factorisation."""
