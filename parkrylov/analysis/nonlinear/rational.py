"""Real rational functions of s, as sums of fractions that have one real pole or two complex ones."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from parkrylov.systems.factors.factor import slope_by_differences


class Fraction(NamedTuple):
    """The coefficients of rising powers. The denominator's last one is 1, and the numerator has just as many."""

    numerator: np.ndarray
    denominator: np.ndarray

    @property
    def degree(self) -> int:
        return len(self.denominator) - 1


@dataclass(frozen=True, eq=False)
class Rational:
    """The sum of polynomial[k] t^k, plus t^power times the sum of the fractions at t, where t = s / rate.

    The power stands outside the fractions, since dividing it in would make small values differences of large ones.
    """

    rate: float
    polynomial: dict[int, float]
    power: int
    fractions: tuple[Fraction, ...]
    error: float  # the largest on the band, against the factor that it was fitted to

    @property
    def degree(self) -> int:
        return sum(fraction.degree for fraction in self.fractions)

    def __call__(self, s: Any) -> Any:
        t = np.asarray(s) / self.rate
        fractions = sum(polyval(t, own.numerator) / polyval(t, own.denominator) for own in self.fractions)
        return t**self.power * fractions + sum(weight * t**k for k, weight in self.polynomial.items())

    def slope(self, s: Any) -> Any:
        return slope_by_differences(self, s)

    def size(self, rate: Any) -> Any:
        return np.abs(self(1j * rate))


def denominator_of(pole: complex) -> np.ndarray:
    """Return that of a real pole, or of a complex one and its conjugate."""
    return np.array([abs(pole) ** 2, -2 * pole.real, 1.0] if pole.imag else [-pole.real, 1.0])
