"""Matrix-valued functions as sums of terms: constant matrices, each times a scalar function of s.

    H(s) = D + L(s) P(s)^-1 B(s),      P(s) = sum of f(s) P[f],  and B and L likewise

This is the split form of SLEPc's NEP, and pyMOR's linear combination of operators. Projection, residuals, the
estimate, compression and sweeps need only the matrices and the values of the functions. The paper's Krylov
sequences, moments and time steps need powers of s, and ask for them through `by_power`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from parkrylov.errors import InputError

Matrix = TypeVar("Matrix")
Other = TypeVar("Other")


class Coefficient(Protocol):
    """A hashable scalar function f. Each method takes a number or an array."""

    def __call__(self, s: Any) -> Any:
        """f(s), which is real if s is real and f is a real function."""

    def slope(self, s: Any) -> Any:
        """s f'(s)."""

    def size(self, rate: Any) -> Any:
        """A typical |f(s)| where |s| = rate."""


@dataclass(frozen=True)
class Power:
    """s^exponent."""

    exponent: int

    def __call__(self, s: Any) -> Any:
        return s**self.exponent

    def slope(self, s: Any) -> Any:
        return self.exponent * s**self.exponent

    def size(self, rate: Any) -> Any:
        return rate**self.exponent

    def __str__(self) -> str:
        return {0: "1", 1: "s"}.get(self.exponent, f"s**{self.exponent}")


@dataclass(frozen=True)
class Constant:
    """A number, for a term that is kept apart from the one of s^0."""

    value: float

    def __call__(self, s: Any) -> Any:
        return self.value * s**0

    def slope(self, s: Any) -> Any:
        return 0 * s

    def size(self, rate: Any) -> Any:
        return abs(self.value) * rate**0


ONE = Power(0)
INTEGRAL = Power(-1)


class Terms(dict[Coefficient, Matrix]):
    """A matrix for each coefficient. The matrices have one shape, and may be dense, sparse or factored."""

    @classmethod
    def of_powers(cls, matrices: Mapping[int, Matrix]) -> "Terms[Matrix]":
        return cls({Power(k): matrix for k, matrix in matrices.items()})

    @classmethod
    def of_constant(cls, matrix: Matrix) -> "Terms[Matrix]":
        return cls({ONE: matrix})

    @property
    def is_polynomial(self) -> bool:
        """Whether every coefficient is a power of s, which may be negative."""
        return all(isinstance(f, Power) for f in self)

    def by_power(self) -> dict[int, Matrix]:
        if not self.is_polynomial:
            other = next(f for f in self if not isinstance(f, Power))
            raise InputError(f"this needs a model whose matrices are polynomials in s, and one has the factor {other}")
        return self.powers()

    def powers(self) -> dict[int, Matrix]:
        """Those terms that are powers of s."""
        return {f.exponent: matrix for f, matrix in self.items() if isinstance(f, Power)}

    def constant(self) -> Matrix:
        """The one matrix of a sum that does not depend on s."""
        if list(self) != [ONE]:
            other = next(f for f in self if f != ONE)
            raise InputError(f"this needs a model whose inputs do not depend on s, and they have the factor {other}")
        return self[ONE]

    def map(self, change: Callable[[Matrix], Other]) -> "Terms[Other]":
        return Terms({f: change(matrix) for f, matrix in self.items()})

    def at(self: "Terms[np.ndarray]", s: Any) -> np.ndarray:
        """The sum of dense terms. Points shaped (n, 1, 1) give a stack of n matrices."""
        return np.asarray(sum(f(s) * matrix for f, matrix in self.items()))

    def of_stacked(self, s: Any, stacked: np.ndarray) -> np.ndarray:
        """Return the sum of these coefficients times other matrices, which stand one above the other."""
        if list(self) == [ONE]:
            return stacked
        return Terms(zip(self, np.split(stacked, len(self), axis=-2), strict=True)).at(s)

    def bound(self: "Terms[np.ndarray]", rate: Any) -> np.ndarray:
        """The size that each entry of the sum would have at |s| = rate, if nothing cancelled."""
        return np.asarray(sum(f.size(rate) * np.abs(matrix) for f, matrix in self.items()))


def power_name(letter: str, exponent: int) -> str:
    """As files have it: P0, L1, or Pm1 for the power -1."""
    return f"{letter}{exponent}".replace("-", "m")
