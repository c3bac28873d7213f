"""Real rational functions with stable poles, fitted to a factor along a band.

SciPy's AAA algorithm proposes the poles. Those on the right are mirrored, and the residues come from least squares.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which loads `interpolate` on first use; at once, that would be a quarter of every command's start

from parkrylov.analysis.nonlinear.rational import Fraction, Rational, denominator_of
from parkrylov.errors import InputError
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.survey import bends
from parkrylov.systems.frequencies import Band, lowest_positive

MOST_POLES = 30
CLEARLY_BETTER = 0.8  # an error, over the last one
_POINTS = 100
_MOST_BENDS = 300
_LEAST_WEIGHT = 1e-3  # errors count against the factor's own size, down to this share of its largest
_ON_THE_REAL_AXIS = 1e-6  # of a pole's size
_LEAST_DAMPING = 1e-6
_FARTHEST = 1e4  # times the band's top
_GUARDED = 100  # the ratio of frequencies on each side of the band
_RELOCATIONS = 4
EXACT = 1e-13


class Samples(NamedTuple):
    """A factor's values at the points s / rate, and the sizes against which errors count."""

    rate: float
    points: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    is_inside: np.ndarray  # the band

    @classmethod
    def of(cls, factor: Factor, band: Band, *, guarded: bool = False) -> "Samples":
        """If `guarded`, some points lie on each side of the band."""
        if not hasattr(scipy.interpolate, "AAA"):
            raise InputError(f"fitting the factor {factor} needs SciPy 1.15 or later")
        low, high = lowest_positive(band), band[1]
        bent = bends([factor], band)
        inside = np.r_[np.geomspace(low, high, _POINTS), np.linspace(low, high, _POINTS)]
        steps = np.geomspace(1, _GUARDED, _POINTS // 2)
        outside = np.r_[low / steps, high * steps]
        outside = outside[np.isfinite(factor(2j * np.pi * outside)) & guarded]
        frequencies = np.unique(np.r_[inside, bent[:: 1 + len(bent) // _MOST_BENDS], outside])
        is_inside = (frequencies >= low) & (frequencies <= high)
        values = factor(2j * np.pi * frequencies)
        sizes = np.maximum(np.abs(values), _LEAST_WEIGHT * np.abs(values[is_inside]).max()) + np.finfo(float).tiny
        return cls(2 * np.pi * high, 1j * frequencies / high, values, sizes, is_inside)


class _Fit(NamedTuple):
    """constant + sum of residues / (t - poles). Conjugate poles stand side by side, before the real ones."""

    constant: float
    poles: np.ndarray
    residues: np.ndarray
    error: float

    def rational(self, rate: float) -> Rational:
        fractions = []
        for pole, residue in zip(self.poles, self.residues, strict=True):
            if pole.imag > 0:
                numerator = [-2 * (residue * pole.conjugate()).real, 2 * residue.real, 0.0]
                fractions.append(Fraction(np.array(numerator), denominator_of(pole)))
            elif not pole.imag:
                fractions.append(Fraction(np.array([residue.real, 0.0]), denominator_of(pole)))
        return Rational(rate, {0: self.constant}, 0, tuple(fractions), self.error)


def rational_fits(factor: Factor, band: Band, *, guarded: bool) -> Iterator[Rational]:
    """Yield fits with ever more poles, each clearly better than the last.

    `guarded` ones also follow the factor roughly outside the band, where a free fit may generate energy.
    """
    samples = Samples.of(factor, band, guarded=guarded)
    least = np.inf
    for degree in range(MOST_POLES + 1):
        weights = np.where(samples.is_inside, 1, min(least, 1) if degree else 0) / samples.sizes
        fit = _best_of_degree(samples, weights, degree)
        if fit.error < CLEARLY_BETTER * least:
            least = fit.error
            yield fit.rational(samples.rate)
        if fit.error < EXACT:
            return


def free_poles(samples: Samples, degree: int) -> np.ndarray:
    """Return those of a good fit that lie on the real axis or above it, divided by the rate."""
    poles = _best_of_degree(samples, samples.is_inside / samples.sizes, degree).poles
    return poles[poles.imag >= 0]


def _best_of_degree(samples: Samples, weights: np.ndarray, degree: int) -> _Fit:
    _, points, values, _, is_inside = samples
    trials = [_fitted(_proposed(points[is_inside], values[is_inside], degree), points, values, weights)]
    for _ in range(_RELOCATIONS if degree else 0):
        trials.append(_fitted(_relocated(trials[-1].poles, points, values, weights), points, values, weights))
    return min(trials, key=lambda trial: trial.error)


def _proposed(points: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
    if not degree:
        return np.zeros(0, complex)
    # SciPy loses the poles of an exact fit to values that are far from 1.
    values = values / (np.abs(values).max() or 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged with so few terms
        found = scipy.interpolate.AAA(np.r_[points, -points], np.r_[values, values.conj()], max_terms=degree + 1)
    # They are conjugate only roughly, so those nearest the real axis are put on it until the others pair up.
    poles = found.poles()[np.isfinite(found.poles())]
    poles = poles[np.argsort(-np.abs(poles.imag) / (np.abs(poles) + EXACT))]
    pairs = min((poles.imag > 0.05 * np.abs(poles)).sum(), (poles.imag < -0.05 * np.abs(poles)).sum())
    upper, lower = (np.flatnonzero(sign * poles.imag > 0)[:pairs] for sign in (1, -1))
    return _stable(np.r_[poles[upper], -np.abs(np.delete(poles, np.r_[upper, lower]))])


def _stable(poles: np.ndarray) -> np.ndarray:
    """From those on the real axis and above it."""
    poles = poles * np.minimum(1, _FARTHEST / (np.abs(poles) + EXACT))
    poles = -np.maximum(np.abs(poles.real), _LEAST_DAMPING * np.abs(poles) + EXACT) + 1j * poles.imag
    upper = poles[poles.imag > _ON_THE_REAL_AXIS * np.abs(poles)]
    real = np.sort(poles[np.abs(poles.imag) <= _ON_THE_REAL_AXIS * np.abs(poles)].real)
    return np.r_[np.column_stack([upper, upper.conj()]).ravel(), real]


def _residue_basis(poles: np.ndarray) -> np.ndarray:
    """The matrix that takes real numbers to residues which are conjugate where the poles are."""
    basis = np.eye(len(poles), dtype=complex)
    for k in np.flatnonzero(poles.imag > 0):
        basis[k : k + 2, k : k + 2] = [[1, 1j], [1, -1j]]
    return basis


def _least_squares(columns: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With real unknowns."""
    weighted = weights[:, None] * np.column_stack([columns, values])
    stacked = np.vstack([weighted.real, weighted.imag])
    lengths = np.linalg.norm(stacked[:, :-1], axis=0) + np.finfo(float).tiny
    return np.linalg.lstsq(stacked[:, :-1] / lengths, stacked[:, -1], rcond=None)[0] / lengths


def _fitted(poles: np.ndarray, points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> _Fit:
    basis = _residue_basis(poles)
    columns = np.column_stack([np.ones(len(points)), 1 / (points[:, None] - poles) @ basis])
    solution = _least_squares(columns, values, weights)
    error = float((weights * np.abs(columns @ solution - values)).max())
    return _Fit(float(solution[0]), poles, basis @ solution[1:], error)


def _relocated(poles: np.ndarray, points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One step of vector fitting (Gustavsen and Semlyen, 1999), which mends what pairing and mirroring did."""
    basis = _residue_basis(poles)
    fractions = 1 / (points[:, None] - poles) @ basis
    columns = np.column_stack([np.ones(len(points)), fractions, -values[:, None] * fractions])
    denominator = basis @ _least_squares(columns, values, weights)[1 + len(poles) :]
    zeros = np.linalg.eigvals(np.linalg.solve(basis, (np.diag(poles) - denominator[:, None]) @ basis).real)
    return _stable(zeros[zeros.imag >= 0].astype(complex))
