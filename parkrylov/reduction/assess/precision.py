"""How exactly the entries of a small model are known, and what that can do to its response."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from parkrylov.analysis.evaluation.changes import Change
from parkrylov.analysis.partition import Partition
from parkrylov.systems.small.pencil import EPSILON
from parkrylov.systems.terms import Terms


class Rounded(NamedTuple):
    """This is what one rounding of P does at one point."""

    responses: np.ndarray  # a bound on the change of each part of H
    work: float  # a bound on the work that it does between two states of unit length


@dataclass(frozen=True)
class Normwise:
    """Each entry has the error of the largest. The full matrices were scaled to a norm of 1 where |s| is the `rate`.

    In extended precision, the products that made the entries were exact, and only the entries were rounded.
    """

    rate: float
    is_extended: bool = False
    allows_mixing: ClassVar[bool] = True  # of its states, as in modes, and of its outputs

    def rounding_of(self, P: Terms[np.ndarray], partition: Partition) -> Callable[[Change], Rounded]:
        norms = P.map(lambda matrix: np.abs(matrix).sum(axis=1).max())
        # A projected matrix may be far smaller than the full one, whose errors it has.
        shrinkage = min(norms.bound(self.rate), 1.0)

        def rounded(change: Change) -> Rounded:
            error = EPSILON * norms.bound(abs(change.s)) / shrinkage
            return Rounded(error * partition.products(change.dual.states, change.primal.states), error)

        return rounded


@dataclass(frozen=True)
class Entrywise:
    """Each entry is accurate by itself, however small it is."""

    is_extended: ClassVar[bool] = False
    allows_mixing: ClassVar[bool] = False

    def rounding_of(self, P: Terms[np.ndarray], partition: Partition) -> Callable[[Change], Rounded]:
        def rounded(change: Change) -> Rounded:
            bounds = np.abs(change.dual.states).T @ P.bound(abs(change.s)) @ np.abs(change.primal.states)
            return Rounded(EPSILON * partition.norms(bounds[None])[0], 0.0)

        return rounded


Precision = Normwise | Entrywise
