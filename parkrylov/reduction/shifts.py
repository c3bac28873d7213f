"""Where to expand, and when a shift has given what it can. Work is counted, never timed, so runs repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parkrylov.systems.frequencies import Band

# A real shift of this part of the band's top converged soonest on plates and cavities.
_REAL_SHIFT = 0.15
_NARROW = 0.6


def first_shift(band: Band, *, is_real: bool, real_only: bool) -> complex:
    """Real where that serves: the arithmetic stays real, and a structure's matrix is positive definite."""
    low, high = 2 * np.pi * np.array(band)
    if real_only or (is_real and low < _NARROW * high):
        return complex(_REAL_SHIFT * high)
    return _amid(low, high)


def _amid(low: float, high: float) -> complex:
    # A little to the right of the axis, so that it is no pole of an undamped model.
    return complex(max((high - low) / 10, 1e-4 * high), (low + high) / 2)


def next_shift(
    frequencies: np.ndarray, excess: np.ndarray, used: Sequence[complex], *, real_only: bool
) -> complex | None:
    """A new shift for the stretch of the band with most left to do, where `excess` is above 0."""
    edges = np.flatnonzero(np.diff(np.r_[0, excess > 0, 0])).reshape(-1, 2)
    if not len(edges):
        return None
    start, stop = max(edges, key=lambda run: excess[run[0] : run[1]].sum())
    omega = 2 * np.pi * np.maximum(frequencies[start:stop], frequencies[frequencies > 0][0] / 10)
    low, high, worst = omega[0], omega[-1], omega[np.argmax(excess[start:stop])]
    real_shifts = [shift.real for shift in used if not shift.imag]
    middle = max(np.sqrt(low * high), high / 100)
    if all(not 1 / 8 < middle / shift < 8 for shift in real_shifts) and (
        real_only or low < high / 4 or high < min(np.abs(used)) / 8
    ):
        return complex(middle)
    for candidate in () if real_only else (_amid(low, high), _amid(worst, worst * 1.02), _amid(worst, worst)):
        if all(abs(candidate - shift) > 2 * candidate.real for shift in used):
            return candidate
    return None


@dataclass
class Progress:
    """How the work that is left, in digits, has fallen with the steps at one shift."""

    factorization_cost: float  # in block steps
    history: list[tuple[int, float]] = field(default_factory=list)

    def record(self, steps: int, digits_left: float) -> None:
        self.history.append((steps, min([digits_left, *(left for _, left in self.history)])))

    def steps_left(self) -> float:
        """At the rate of the later half of the steps so far."""
        steps, left = self.history[-1]
        before, earlier = min(self.history[:-1], key=lambda entry: abs(entry[0] - steps / 2), default=(0, left))
        return left * (steps - before) / (earlier - left) if earlier > left else np.inf

    def has_stalled(self) -> bool:
        """Whether a new shift promises to be cheaper than going on."""
        spent = self.history[-1][0] - self.history[0][0]
        return spent >= self.factorization_cost and self.steps_left() > 3 * self.factorization_cost + spent
