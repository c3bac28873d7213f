"""Sums over the modes of a small model, at many frequencies of one band.

The weight of a mode that lies far from the band varies slowly, and a few Chebyshev polynomials give it to rounding:

    1 / (a + b x) = (1 + 2 q T1(x) + 2 q^2 T2(x) + ...) / d,      d^2 = a^2 - b^2,      q = -b / (a + d).

So all the far modes are summed once for each polynomial, and only the near ones at each frequency. With hundreds of
ports, that leaves a small part of the work.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from parkrylov.systems.frequencies import Band
from parkrylov.systems.small.modes import Modes, times
from parkrylov.systems.small.pencil import EPSILON

_MOST_POLYNOMIALS = 24  # each holds a matrix as large as the sum
_CALLS_FOR_A_POLYNOMIAL = 1e5  # take as long as so many complex multiplications
_ROUNDED_END = 1 + 1e-9  # of the band, which is mapped to x from -1 to 1


class ModalSum:
    """It gives rows @ diag(weights of the modes) @ columns. It is prepared for so many `points` in the band."""

    def __init__(self, modes: Modes, rows: np.ndarray, columns: np.ndarray, band: Band, points: int) -> None:
        self._modes = modes
        self._rows = rows
        self._columns = columns
        self._centre = 1j * np.pi * (band[1] + band[0])
        self._radius = 1j * np.pi * (band[1] - band[0])
        first, ratios = self._series()
        lengths = _lengths_of_series(ratios)
        count = _cheapest_count(lengths, points, len(rows) * columns.shape[1]) if self._radius else 0
        self._is_near = lengths > count
        self._near_rows = rows[:, self._is_near] if count else rows
        self._near_columns = columns[self._is_near] if count else columns
        self._far_sums = np.empty((count, len(rows), columns.shape[1]), complex)
        for degree in range(count):
            needed = ~self._is_near & (lengths > degree)
            weights = (2 if degree else 1) * first[needed] * ratios[needed] ** degree
            self._far_sums[degree] = times(rows[:, needed], weights[:, None] * columns[needed])

    @np.errstate(all="ignore")
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        """Return 1 / d and q for each mode."""
        modes = self._modes
        a = 1 + (self._centre / modes.rate - modes.t0) * modes.values
        b = self._radius / modes.rate * modes.values
        d = a * np.sqrt(1 - (b / a) ** 2)
        return 1 / d, -b / (a + d)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """Return the sums, shaped (point, row, column). Points outside the band cost the most."""
        weights = self._modes.weights(s)
        count = len(self._far_sums)
        if not count or not self._is_in_the_band(s):
            return _summed(self._rows, weights, self._columns)
        polynomials = chebvander(((s - self._centre) / self._radius).real, count - 1)
        sums = times(polynomials, self._far_sums.reshape(count, -1)).reshape(len(s), *self._far_sums.shape[1:])
        sums += _summed(self._near_rows, weights[:, self._is_near], self._near_columns)
        return sums

    def _is_in_the_band(self, s: np.ndarray) -> bool:
        return not s.real.any() and bool((np.abs(s - self._centre) <= _ROUNDED_END * abs(self._radius)).all())


def _summed(rows: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    points = len(weights)
    width = columns.shape[1]
    weighted = (weights.T[:, :, None] * columns[:, None, :]).reshape(len(columns), points * width)
    return times(rows, weighted).reshape(len(rows), points, width).transpose(1, 0, 2)


@np.errstate(all="ignore")
def _lengths_of_series(ratios: np.ndarray) -> np.ndarray:
    """Return the number of polynomials that each mode needs. It is infinite for a pole in the band."""
    sizes = np.abs(ratios)
    return np.where(sizes < 1, 1 + np.floor(np.log(EPSILON) / np.log(sizes)), np.inf)


def _cheapest_count(lengths: np.ndarray, points: int, entries: int) -> int:
    """Return the number of polynomials that leaves the least work. With none, all modes are near."""

    def work(count: int) -> float:
        is_far = lengths <= count
        products = lengths[is_far].sum() + points * (count + np.count_nonzero(~is_far))
        return float(entries * products + count * _CALLS_FOR_A_POLYNOMIAL)

    return min(range(_MOST_POLYNOMIALS + 1), key=work)
