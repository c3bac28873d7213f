"""Where the steps in time fall.

A step across a corner of the input is only of order 2. So the steps divide a unit of time that has every corner among
its multiples, if there is one, and the times to report are interpolated within such a unit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

_MOST_DIVISIONS = 8  # of the spacing of the times or of the corners, in search of a unit
_NEARLY = 0.02  # of a unit; a file gives its times to a few digits only
_ROUNDING = 1e-9  # of a step
_DEGREE = 5  # of the interpolation, which is one above the method's order


@dataclass(frozen=True)
class StepGrid:
    """The steps start at 0 and fill whole units, so the last ones may pass the duration."""

    unit: float
    units: int
    substeps: int

    @classmethod
    def of(cls, t: np.ndarray, corners: np.ndarray, longest_step: float, most_steps: int) -> "StepGrid":
        """Return the coarsest grid for these even times. It leaves room to halve its steps twice."""
        unit = _common_unit(corners, t[1], 8 * t[-1] / most_steps) or t[1]
        units = math.ceil(t[-1] / unit - _ROUNDING)
        substeps = min(math.ceil(unit / longest_step - _ROUNDING), most_steps // (4 * units))
        return cls(unit, units, max(substeps, 1))

    @property
    def step(self) -> float:
        return self.unit / self.substeps

    @property
    def steps(self) -> int:
        return self.units * self.substeps

    def halved(self) -> "StepGrid":
        return replace(self, substeps=2 * self.substeps)

    def stencils(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each time, the first of some consecutive nodes in its unit, and the weights of their values."""
        degree = min(_DEGREE, self.substeps)
        positions = t / self.step
        nearest = np.round(positions)
        positions = np.where(np.abs(positions - nearest) < _ROUNDING * (1 + nearest), nearest, positions)
        starts = self.substeps * np.minimum(positions // self.substeps, self.units - 1)
        first = np.clip(np.round(positions - degree / 2), starts, starts + self.substeps - degree).astype(int)
        weights = np.ones((len(t), degree + 1))
        for node in range(degree + 1):
            for other in set(range(degree + 1)) - {node}:
                weights[:, node] *= (positions - first - other) / (node - other)
        return first, weights


def _common_unit(corners: np.ndarray, spacing: float, shortest: float) -> float | None:
    """A part of the times' own spacing is best, as they then need no interpolation."""
    candidates = [spacing / k for k in range(1, _MOST_DIVISIONS + 1)]
    if len(corners):
        gaps = np.diff(corners, prepend=0)
        for k in range(1, _MOST_DIVISIONS + 1):
            multiples = np.cumsum(np.round(k * gaps / np.sort(gaps)[len(gaps) // 2]))
            candidates.append(corners[-1] / multiples[-1])
    for unit in candidates:
        multiples = corners / unit
        if unit >= shortest and (np.abs(multiples - np.round(multiples)) <= _NEARLY).all():
            return float(unit)
    return None
