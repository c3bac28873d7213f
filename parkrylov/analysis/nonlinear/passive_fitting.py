"""Fits of a factor that keep a passive model passive at all frequencies.

Let s^m x be the flow that does work against the inputs: m is 1 for a displacement or an electric field's integral, and
0 for a node's voltage. A model with semidefinite matrices is passive if each factor over s^m is a positive real
function. So that is fitted by a sum of such functions with nonnegative weights, which is Foster's form of a network:
1 / s, 1, s, and fractions that are branches of R, L and C. The weights come from nonnegative least squares, inside a
search for the poles.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy  # which loads `optimize` on first use
from numpy.polynomial.polynomial import polyval

from parkrylov.analysis.eigen.stability import are_equal, is_semidefinite
from parkrylov.analysis.nonlinear.fitting import CLEARLY_BETTER, EXACT, MOST_POLES, Samples, free_poles
from parkrylov.analysis.nonlinear.rational import Fraction, Rational, denominator_of
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import powers_of
from parkrylov.systems.frequencies import Band

# Poles lie between these multiples of the band's bottom and of its top.
_SLOWEST = 1e-6
_FASTEST = 1e3
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 0.999
_PATIENCE = 3  # further poles that bring nothing, before the search ends
_SEARCH_STEPS = 30
_NEAR_ZERO = 1e-12  # of the band's bottom
_SLOPE_ROUNDING = 0.01


def sign_of_terms(model: DenseModel, factor: Factor) -> int:
    """Return 1 or -1 if the factor stands only in P, with a semidefinite matrix of that sign, and else 0."""
    matrix = model.P.get(factor)
    if matrix is None or factor in model.B or factor in model.L or not are_equal(matrix, matrix.conj().T):
        return 0
    return next((sign for sign in (1, -1) if is_semidefinite(sign * matrix)), 0)


def flow_powers(model: DenseModel, order: int) -> tuple[int, ...]:
    """Return the values of m that may suit a model of this order, the likelier first."""
    if model.is_integro:
        return (0,)
    if order > 1:
        return (1,) if order == 2 else ()
    has_velocities = any(1 in powers_of(f) for f in model.L)
    return (1, 0) if has_velocities else (0, 1)


def passive_fits(factor: Factor, band: Band, sign: int, power: int, powers: range) -> Iterator[Rational]:
    """Yield ever closer fits f for which sign f / s^power is positive real. `powers` are those that P may have."""
    search = _FosterSearch(factor, band, sign, power, powers)
    poles = np.zeros(0, complex)
    best = search.fit(poles)
    best_degree = 0
    yield best
    for degree in range(1, MOST_POLES + 1):
        if best.error < EXACT or degree > best_degree + _PATIENCE:
            return
        starts = search.proposed(degree), search.with_one_more(poles)
        poles = min(map(search.refined, starts), key=lambda own: search.fit(own).error)
        fit = search.fit(poles)
        if fit.error < CLEARLY_BETTER * best.error:
            best = fit
            best_degree = degree
            yield best


class _FosterSearch:
    """Poles are divided by the rate. A complex one stands for its conjugate too."""

    def __init__(self, factor: Factor, band: Band, sign: int, power: int, powers: range) -> None:
        own = Samples.of(factor, band)
        self._sign = sign
        self._power = power
        values = sign * own.values / own.points**power
        # Errors count against the value itself, as a permittivity matters as much at the band's bottom as at its top.
        sizes = np.maximum(np.abs(values), EXACT * np.abs(values).max()) + np.finfo(float).tiny
        self.samples = own._replace(values=values, sizes=sizes)
        self._reach = _SLOWEST * abs(own.points[0]), _FASTEST
        # Terms that outgrow the factor towards 0 Hz are left out, so that an insulator stays one.
        self._lowest_power = _lowest_power(factor, own.rate * own.points[0] * _NEAR_ZERO) - power
        self._exponents = [k for k in (-1, 0, 1) if k + power in powers and k >= min(self._lowest_power, 1)]
        # A derivative by differences moves one pole at a time, so most columns are asked for again.
        self._columns_of = lru_cache(maxsize=4 * MOST_POLES)(self._sampled_branches)

    def _branches(self, pole: complex) -> list[np.ndarray]:
        """Return the numerators that make positive real functions with this pole's denominator."""
        loss = -2 * pole.real
        if pole.imag:
            insulating, conducting = [[0, 1, 0], [0, loss, 1]], [[loss, 1, 0]]
        else:
            insulating, conducting = [[0, 1]], [[1, 0]]
        return [np.array(own, float) for own in (insulating if self._lowest_power > 0 else insulating + conducting)]

    def _sampled_branches(self, pole: complex) -> list[np.ndarray]:
        points = self.samples.points
        denominator = polyval(points, denominator_of(pole))
        return [polyval(points, numerator) / denominator for numerator in self._branches(pole)]

    def _solved(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the powers and then of the branches, and the relative errors at the samples."""
        _, points, values, sizes, _ = self.samples
        columns = [points**k for k in self._exponents]
        for pole in poles:
            columns += self._columns_of(pole)
        matrix = np.column_stack(columns) / sizes[:, None]
        lengths = np.linalg.norm(matrix, axis=0)
        weights = _nonnegative_solution(matrix / lengths, values / sizes) / lengths
        return weights, matrix @ weights - values / sizes

    def fit(self, poles: np.ndarray) -> Rational:
        solution, errors = self._solved(poles)
        weights = iter(self._sign * solution)
        polynomial = {k + self._power: float(next(weights)) for k in self._exponents}
        numerators = [np.sum([next(weights) * own for own in self._branches(pole)], axis=0) for pole in poles]
        fractions = [Fraction(own, denominator_of(pole)) for own, pole in zip(numerators, poles, strict=True)]
        used = tuple(fraction for fraction in fractions if fraction.numerator.any())
        return Rational(self.samples.rate, polynomial, self._power, used, float(np.abs(errors).max()))

    def proposed(self, degree: int) -> np.ndarray:
        """Return the poles of a free fit. That has no powers of its own, so each is divided out in turn."""
        _, points, values, sizes, _ = self.samples
        trials = [
            free_poles(self.samples._replace(values=values / points**k, sizes=sizes / np.abs(points) ** k), degree)
            for k in self._exponents
        ]
        return min(trials, key=lambda poles: self.fit(poles).error)

    def with_one_more(self, poles: np.ndarray) -> np.ndarray:
        """Add the real pole that helps most, of two for each decade."""
        low = abs(self.samples.points[0]) / 10
        trials = [np.r_[poles, -size] for size in np.geomspace(low, 10, 2 + int(2 * np.log10(10 / low)))]
        return min(trials, key=lambda own: float(np.linalg.norm(self._solved(own)[1])))

    def refined(self, poles: np.ndarray) -> np.ndarray:
        """Search over the logarithms of their sizes, and of the damping ratios of the complex ones."""
        is_complex = poles.imag > 0

        def poles_at(logarithms: np.ndarray) -> np.ndarray:
            sizes, ratios = np.split(np.exp(logarithms), [len(poles)])
            directions = np.full(len(poles), -1 + 0j)
            directions[is_complex] = -ratios + 1j * np.sqrt(1 - ratios**2)
            return np.asarray(sizes * directions)

        def residuals(logarithms: np.ndarray) -> np.ndarray:
            return self._solved(poles_at(logarithms))[1].view(float) / unit

        if not len(poles):
            return poles
        unit = max(self.fit(poles).error, EXACT)
        bounds = np.log([self._reach] * len(poles) + [(_LEAST_DAMPING, _MOST_DAMPING)] * int(is_complex.sum())).T
        start = np.clip(np.log(np.r_[np.abs(poles), -np.cos(np.angle(poles[is_complex]))]), *bounds)
        found = scipy.optimize.least_squares(residuals, start, bounds=bounds, max_nfev=_SEARCH_STEPS, ftol=1e-3)
        return poles_at(found.x)


def _lowest_power(factor: Factor, s: complex) -> float:
    """Return the highest whole power of s that the factor does not outgrow below this point."""
    with np.errstate(all="ignore"):
        slope = np.log2(np.abs(factor(np.array([s])) / factor(np.array([s / 2]))))[0]
    return float(np.floor(slope + _SLOPE_ROUNDING)) if np.isfinite(slope) else -np.inf


def _nonnegative_solution(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a complex least-squares problem with real unknowns, none of them negative."""
    stacked = np.vstack([matrix.real, matrix.imag])
    try:
        return np.asarray(scipy.optimize.nnls(stacked, np.r_[right.real, right.imag], maxiter=30 * len(stacked.T))[0])
    except RuntimeError:  # that it has not converged
        return np.zeros(len(stacked.T))
