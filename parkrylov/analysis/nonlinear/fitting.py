"""Real rational functions with stable poles, fitted to a factor along a band.

SciPy's AAA algorithm proposes the poles. Those on the right are mirrored, and the residues come from least squares.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads `interpolate` on first use; at once, that would be a quarter of every command's start

from parkrylov.errors import InputError
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.survey import bends
from parkrylov.systems.frequencies import Band, lowest_positive

_POINTS, _MOST_BENDS, _MOST_POLES = 100, 300, 30
_LEAST_WEIGHT = 1e-3  # errors count against the factor's own size, down to this share of its largest
_ON_THE_REAL_AXIS = 1e-6  # of a pole's size
_LEAST_DAMPING = 1e-6
_FARTHEST = 1e4  # times the band's top
_GUARDED = 100  # the ratio of frequencies on each side of the band
_RELOCATIONS = 4
_EXACT = 1e-13


@dataclass(frozen=True, eq=False)
class Rational:
    """constant + sum of residues / (s - poles). Conjugate poles stand side by side, before the real ones."""

    constant: float
    poles: np.ndarray
    residues: np.ndarray
    error: float  # the largest on the band, against the factor

    def __call__(self, s: Any) -> Any:
        return self.constant + (self.residues / (np.asarray(s)[..., None] - self.poles)).sum(axis=-1)

    def slope(self, s: Any) -> Any:
        return -s * (self.residues / (np.asarray(s)[..., None] - self.poles) ** 2).sum(axis=-1)

    def size(self, rate: Any) -> Any:
        return np.abs(self(1j * rate))


def rational_fits(factor: Factor, band: Band, *, guarded: bool) -> list[Rational]:
    """With ever more poles, each clearly better than the last.

    `guarded` ones also follow the factor roughly outside the band, where a free fit may generate energy.
    """
    if not hasattr(scipy.interpolate, "AAA"):
        raise InputError(f"fitting the factor {factor} needs SciPy 1.15 or later")
    (low, high), bent = (lowest_positive(band), band[1]), bends([factor], band)
    grids = np.geomspace(low, high, _POINTS), np.linspace(low, high, _POINTS), bent[:: 1 + len(bent) // _MOST_BENDS]
    outside = np.r_[np.geomspace(low / _GUARDED, low, _POINTS // 2), np.geomspace(high, high * _GUARDED, _POINTS // 2)]
    outside = outside[np.isfinite(factor(2j * np.pi * outside)) & guarded]
    frequencies = np.unique(np.concatenate([*grids, outside]))
    points, is_inside, rate = 1j * frequencies / high, (frequencies >= low) & (frequencies <= high), 2 * np.pi * high
    values, fits = factor(rate * points), list[Rational]()
    sizes = np.maximum(np.abs(values), _LEAST_WEIGHT * np.abs(values[is_inside]).max()) + np.finfo(float).tiny
    for degree in range(_MOST_POLES + 1):
        weights = np.where(is_inside, 1, min(fits[-1].error, 1) if fits else 0) / sizes
        trials = [_fitted(_proposed(points[is_inside], values[is_inside], degree), points, values, weights)]
        for _ in range(_RELOCATIONS if degree else 0):
            trials.append(_fitted(_relocated(trials[-1].poles, points, values, weights), points, values, weights))
        fit = min(trials, key=lambda trial: trial.error)
        if not fits or fit.error < 0.8 * fits[-1].error:
            fits.append(Rational(fit.constant, rate * fit.poles, rate * fit.residues, fit.error))
        if fit.error < _EXACT:
            break
    return fits


def _proposed(points: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
    if not degree:
        return np.zeros(0, complex)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged with so few terms
        found = scipy.interpolate.AAA(np.r_[points, -points], np.r_[values, values.conj()], max_terms=degree + 1)
    # They are conjugate only roughly, so those nearest the real axis are put on it until the others pair up.
    poles = found.poles()[np.isfinite(found.poles())]
    poles = poles[np.argsort(-np.abs(poles.imag) / (np.abs(poles) + _EXACT))]
    pairs = min((poles.imag > 0.05 * np.abs(poles)).sum(), (poles.imag < -0.05 * np.abs(poles)).sum())
    upper, lower = (np.flatnonzero(sign * poles.imag > 0)[:pairs] for sign in (1, -1))
    return _stable(np.r_[poles[upper], -np.abs(np.delete(poles, np.r_[upper, lower]))])


def _stable(poles: np.ndarray) -> np.ndarray:
    """From those on the real axis and above it."""
    poles = poles * np.minimum(1, _FARTHEST / (np.abs(poles) + _EXACT))
    poles = -np.maximum(np.abs(poles.real), _LEAST_DAMPING * np.abs(poles) + _EXACT) + 1j * poles.imag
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


def _fitted(poles: np.ndarray, points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Rational:
    basis = _residue_basis(poles)
    columns = np.column_stack([np.ones(len(points)), 1 / (points[:, None] - poles) @ basis])
    solution = _least_squares(columns, values, weights)
    error = float((weights * np.abs(columns @ solution - values)).max())
    return Rational(float(solution[0]), poles, basis @ solution[1:], error)


def _relocated(poles: np.ndarray, points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One step of vector fitting (Gustavsen and Semlyen, 1999), which mends what pairing and mirroring did."""
    basis = _residue_basis(poles)
    fractions = 1 / (points[:, None] - poles) @ basis
    columns = np.column_stack([np.ones(len(points)), fractions, -values[:, None] * fractions])
    denominator = basis @ _least_squares(columns, values, weights)[1 + len(poles) :]
    zeros = np.linalg.eigvals(np.linalg.solve(basis, (np.diag(poles) - denominator[:, None]) @ basis).real)
    return _stable(zeros[zeros.imag >= 0].astype(complex))
