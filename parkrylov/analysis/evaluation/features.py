"""A small model's peaks and dips, and the grids of frequencies that stand on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parkrylov.analysis.accuracy import SHARPEST, even_grid
from parkrylov.systems.frequencies import Band, lowest_positive

# Guards the promise: a pole or zero with a damping ratio under this makes a peak or dip that an even grid can miss.
_NARROW = 0.1
_EVEN_POINTS = 33
_POINTS_PER_DECADE = 6
_POINTS_OF_A_PLOT = 401
_UNDAMPED = 1e-11  # a damping ratio that a computed pole may have from rounding alone


@dataclass(frozen=True)
class Features:
    """These are a model's poles and zeros, divided by 2 pi so that they compare with frequencies in Hz."""

    band: Band
    poles: np.ndarray
    zeros: np.ndarray
    bends: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the frequencies at which its factors bend

    @classmethod
    def joined(cls, parts: Sequence["Features"]) -> "Features":
        poles = np.concatenate([part.poles for part in parts])
        zeros = np.concatenate([part.zeros for part in parts])
        return cls(parts[0].band, poles, zeros, parts[0].bends)

    def _inside(self, frequencies: np.ndarray) -> np.ndarray:
        return frequencies[(frequencies >= self.band[0]) & (frequencies <= self.band[1])]

    @property
    def _sharp(self) -> np.ndarray:
        return self.poles.imag[np.abs(self.poles.real) < SHARPEST * self.poles.imag]

    def sharp_resonances(self) -> np.ndarray:
        """Return the rising frequencies in the band whose peaks the tolerance does not cover."""
        return np.sort(self._inside(self._sharp[self._sharp >= lowest_positive(self.band)]))

    def allowed(self, frequencies: np.ndarray) -> np.ndarray:
        """Sort the frequencies, and drop those that are outside the band or too close to a sharp pole."""
        frequencies = self._inside(np.unique(frequencies))
        # The distance is a hundredth less, so that rounding keeps the points that lie at just the allowed one.
        return frequencies[~self.is_near_a_sharp_pole(frequencies, 0.99 * SHARPEST)]

    def is_near_a_sharp_pole(self, frequencies: np.ndarray, share: float) -> np.ndarray:
        return np.asarray((np.abs(frequencies[:, None] - self._sharp) < share * self._sharp).any(axis=1))

    def peaks(self) -> np.ndarray:
        resonant = self.poles.imag[np.abs(self.poles.real) < self.poles.imag]
        return self.allowed(np.concatenate([resonant, self._sharp * (1 - SHARPEST), self._sharp * (1 + SHARPEST)]))

    def critical_grid(self) -> np.ndarray:
        """Return where a relative error can be largest: peaks, dips, corners, and an even grid between them."""
        dips = self.zeros.imag[np.abs(self.zeros.real) < _NARROW * self.zeros.imag]
        corners = np.abs(self.poles)[np.abs(self.poles) < lowest_positive(self.band)]
        peaks = self.peaks()
        between = ((peaks[1:] + peaks[:-1]) / 2)[np.diff(peaks) > 3 * SHARPEST * peaks[1:]]
        even = even_grid(self.band, _EVEN_POINTS, _POINTS_PER_DECADE)
        grid = self.allowed(np.concatenate([even, self.bends, peaks, dips, corners, between]))
        return grid if len(grid) > 1 else np.array(self.band)

    def fine_grid(self) -> np.ndarray:
        """Return the critical grid with each gap cut in three, and with the flanks of every peak and dip."""
        grid = self.critical_grid()
        thirds = grid[:-1, None] + np.diff(grid)[:, None] * (0, 1 / 3, 2 / 3)
        return np.union1d(grid, self.allowed(np.concatenate([thirds.ravel(), self._flanks((1, 4))])))

    def _flanks(self, offsets: tuple[float, ...]) -> np.ndarray:
        """Return the points at these multiples of their half-widths, on both sides of the peaks and dips."""
        features = np.concatenate([self.poles, self.zeros])
        features = features[np.abs(features.real) < _NARROW * features.imag]
        widths = np.maximum(np.abs(features.real), SHARPEST * features.imag)
        return _around(features.imag, widths, offsets)

    def resolving_grid(self, log: bool) -> np.ndarray:
        """Return enough points to draw every peak and dip."""
        if log:
            even = np.geomspace(lowest_positive(self.band), self.band[1], _POINTS_OF_A_PLOT)
        else:
            even = np.linspace(*self.band, _POINTS_OF_A_PLOT)
        offsets = (0, 0.25, 0.5, 1, 2, 4, 8, 20)
        grid = self.allowed(np.concatenate([even, self.bends, self._flanks(offsets)]))
        # The tolerance keeps away from a sharp peak, but a picture without its top would mislead.
        widths = np.abs(self.poles.real)
        is_damped_and_sharp = (widths > _UNDAMPED * self.poles.imag) & (widths < SHARPEST * self.poles.imag)
        tops = _around(self.poles.imag[is_damped_and_sharp], widths[is_damped_and_sharp], offsets)
        grid = np.union1d(grid, self._inside(tops))
        return grid[np.r_[True, np.diff(grid) > _UNDAMPED / 10 * grid[1:]]] if len(grid) else even


def _around(centres: np.ndarray, widths: np.ndarray, offsets: tuple[float, ...]) -> np.ndarray:
    return np.asarray((centres[:, None] + widths[:, None] * np.r_[offsets, np.negative(offsets)]).ravel())
