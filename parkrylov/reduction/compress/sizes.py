"""The search for the fewest columns of one basis that keep the budget at the points of a reference.

A size is tried at a few hard points first, for a few factorisations. Only the least one that passes there is tried at
all points, and where it fails become hard points.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import local_maxima
from parkrylov.parallel.collectives import tell
from parkrylov.parallel.ledger import count
from parkrylov.reduction.compress.families import Family
from parkrylov.reduction.compress.reference import Reference
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel

_RESOLUTION = 0.02  # sizes are told apart to this share, as trying one costs its cube
# So many hard points come from each failure, or for a large model one for each so many states and inputs.
_HARD_POINTS = 6
_STATES_FOR_EACH_MORE = 100
_GENERATIONS = 3  # of those are kept
_CAUTIOUS_STRIDES = 8  # to a doubling of the size


def step_from(size: int) -> int:
    """Return the least change of this size that is worth telling apart."""
    return max(1, int(_RESOLUTION * size))


class Ladder:
    """It gives a family's models on the leading columns of one basis. Sizes up to the `top` are searched."""

    def __init__(self, family: Family, model: DenseModel, directions: np.ndarray, top: int) -> None:
        self.family = family
        self._model = model
        self._basis = family.completed(directions)
        self.top = min(top, self._basis.shape[1])
        self.excesses: dict[int, np.ndarray] = {}  # of the sizes that were tried at all points

    def reduction(self, size: int) -> Reduction:
        return self.family.projected(self._model, self._basis[:, :size])

    def candidate(self, size: int) -> DenseModel:
        """Return the model of a size up to the top, as cheaply as the family allows."""
        return self._largest.truncated(size) if self.family.is_nested else self.reduction(size).model

    @cached_property
    def _largest(self) -> DenseModel:
        return self.reduction(self.top).model


class SizeSearch:
    """It keeps its hard points from one ladder to the next. Every method is collective."""

    def __init__(self, reference: Reference, model: DenseModel, fewest: int, comm: MPI.Comm) -> None:
        self._reference = reference
        self._full_size = model.size
        self._fewest = fewest
        self._comm = comm
        self._points = np.arange(len(reference.frequencies))
        self._more_hard = max(_HARD_POINTS, model.size // _STATES_FOR_EACH_MORE // model.D.shape[1])
        self._hard = np.linspace(0, len(self._points) - 1, self._more_hard).astype(int)

    def least(self, ladder: Ladder) -> int:
        """Return the least size that keeps the budget, or one above the ladder's top if none does."""
        failing = self._fewest - 1
        # A top below the whole model comes from an earlier search, so the answer lies near it.
        near = ladder.top if ladder.top < self._full_size - 1 and ladder.family.improves_with_size else None
        while True:
            size = self._least_at_the_hard_points(ladder, failing, near)
            if size > ladder.top:
                return size
            excess = self.excess(ladder, size)
            if excess.max() <= 1:
                return size
            newest = local_maxima(excess)[: self._more_hard]
            self._hard = np.r_[newest, self._hard][: _GENERATIONS * self._more_hard]
            failing = size
            near = size

    def excess(self, ladder: Ladder, size: int) -> np.ndarray:
        """Return the errors of this size over the allowed ones, at all points."""
        if size not in ladder.excesses:
            tell(self._comm, f"compressing {self._full_size} states: trying {size}", transient=True)
            count("sizes tried")
            ladder.excesses[size] = self._reference.excess(ladder.candidate(size), self._points >= 0)
        return ladder.excesses[size]

    def _least_at_the_hard_points(self, ladder: Ladder, failing: int, near: int | None) -> int:
        """Bisect. If the answer is known to lie `near` a size, strides from there double until they pass it."""
        is_hard = np.isin(self._points, self._hard)
        passing = ladder.top + 1
        stride = step_from(near or passing)
        is_above_near = near == failing
        while passing - failing > (1 if passing > ladder.top else step_from(passing)):
            size = (failing + passing) // 2
            if near is not None:
                size = min(size, failing + stride) if is_above_near else max(size, passing - stride)
            if not ladder.family.improves_with_size and passing > ladder.top:
                size = min(size, failing + 1 + failing // _CAUTIOUS_STRIDES)
            stride *= 2
            still_fails = self._reference.excess(ladder.candidate(size), is_hard) > 1
            if still_fails.any():
                failing = size
                is_hard = still_fails if ladder.family.improves_with_size else is_hard
            else:
                passing = size
        return passing
