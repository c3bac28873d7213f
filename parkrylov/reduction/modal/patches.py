"""Where a table of damping ratios bends, at each scale of frequency."""

from typing import NamedTuple

import numpy as np

from parkrylov.systems.description import Ratios
from parkrylov.systems.terms import ONE, Coefficient, Power

# Guards the promise: these widths, as shares of a frequency, reach from where a bend looks smooth to single modes.
WIDTHS = 0.5 / 4.0 ** np.arange(10)
# At a kink, this fourth difference is the change of slope times the width. A smooth curve has next to none.
_OFFSETS = np.arange(-2, 3)
_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 2
_STRAIGHT = 1e-12  # such a difference is only rounding


class Patch(NamedTuple):
    """It has the modes within a `width` of a row's frequency, over which the table departs from a curve by `bend`."""

    frequency: float
    width: float
    bend: float
    parent: int | None = None  # the number of the next wider patch that holds it

    @property
    def point(self) -> complex:
        """Return the s at which (K + s^2 M)^-1 tells those modes from the others, but not from each other."""
        return complex(2 * np.pi * self.frequency * 1j * np.sqrt(1 - 2j * self.width))

    @property
    def weights(self) -> dict[Coefficient, complex]:
        """Return those of the terms in that matrix."""
        return {ONE: 1.0, Power(2): self.point**2}

    def covers(self, frequency: float) -> bool:
        return bool(abs(np.log(frequency / self.frequency)) <= self.width)


def patches_of(ratios: Ratios) -> list[Patch]:
    """Return them with the widest first.

    Each width cuts the logarithm of the frequency into cells, and the most bent row of a cell stands for all in it.
    """
    frequencies, values = np.transpose(ratios)
    rows = frequencies[frequencies > 0]
    patches: list[Patch] = []
    parents: list[int | None] = [None] * len(rows)
    for width in WIDTHS.tolist():
        bends = np.abs(np.interp(np.outer(rows, 1 + _OFFSETS * width), frequencies, values) @ _DIFFERENCE)
        cells = np.floor(np.log(rows) / width)
        for members in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(cells)) + 1):
            if bends[members].max(initial=0) > _STRAIGHT:
                row = members[bends[members].argmax()]
                patches.append(Patch(float(rows[row]), width, float(bends[row]), parents[row]))
                for member in members:
                    parents[member] = len(patches) - 1
    return patches
