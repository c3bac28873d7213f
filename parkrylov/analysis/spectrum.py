"""Poles and zeros of a small dense model, from the eigenvalues of M = (t0 E - A)^-1 E."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.systems.dense import DenseModel
from parkrylov.systems.pencil import EPSILON, Pencil, finite_poles

# Rounding moves a double pole at infinity, as an ideal source or transformer has, to an eigenvalue of M below this.
NEAR_INFINITY = 1e-7
# A pole below the first part of the band's top may be a rigid body's, and so may one below the second and the band.
_SURELY_RIGID, _RIGID = 1e-4, 1e-3


class Spectrum(NamedTuple):
    """Finite poles in rad/s, their eigenvectors x as columns, and how far rounding may have moved each."""

    poles: np.ndarray
    vectors: np.ndarray
    uncertainty: np.ndarray

    def unstable(self) -> np.ndarray:
        return self.poles[self.poles.real > self.uncertainty]


def finite_subspace(M: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the invariant subspace of M's nonzero eigenvalues.

    Rounding scatters an infinite pole of index k by eps^(1/k), so these are removed by rank instead.
    """
    threshold, basis = 100 * EPSILON * la.norm(M, 1), np.eye(len(M))
    while len(M):
        left, values, _ = la.svd(M)
        image = left[:, values > threshold]
        if image.shape[1] == len(M):
            break
        M, basis = image.conj().T @ M @ image, basis @ image
    return basis


def finite_spectrum(model: DenseModel) -> Spectrum:
    pencil = model.pencil()
    t0, factors = pencil.inverted()
    M = la.lu_solve(factors, pencil.E)
    size, finite = la.norm(M, 1), finite_subspace(M)
    values, vectors = np.linalg.eig(finite.conj().T @ M @ finite)
    poles = pencil.rate * (t0 - 1 / values.astype(complex))
    spread = 1e3 * EPSILON * max(size, la.norm(pencil.A, 1))
    drift = pencil.rate * spread / np.abs(values) ** 2 + 1e-9 * np.abs(poles)
    near_origin = np.abs(poles) < max(1e-4 * pencil.rate, _fastest_rigid_motion(model))
    is_lost = near_origin | (np.abs(values) < NEAR_INFINITY)
    return Spectrum(poles, pencil.to_state @ finite @ vectors, np.where(is_lost, np.inf, drift))


def _fastest_rigid_motion(model: DenseModel) -> float:
    """A rigid body's double pole moves by the square root of the rounding in the stiffness, which may be a file's."""
    if model.order < 2 or not model.band:
        return 0.0
    low, high = model.band
    return 2 * np.pi * float(np.clip(low / 2, _SURELY_RIGID * high, _RIGID * high))


def rough_poles(pencil: Pencil) -> np.ndarray:
    """Accurate near the pencil's rate; infinite ones come out huge."""
    t0, factors = pencil.inverted()
    return _from_inverted(pencil, t0, la.lu_solve(factors, pencil.E))


def rough_zeros(pencil: Pencil, D: np.ndarray) -> np.ndarray:
    """The zeros of one mixture of H's entries, which include every point where all of H vanishes."""
    t0, factors = pencil.inverted()
    mix_outputs, mix_inputs = (2 + np.cos(np.arange(1, count + 1)) for count in D.shape)
    M, r, row = (
        la.lu_solve(factors, pencil.E),
        la.lu_solve(factors, pencil.B @ mix_inputs),
        mix_outputs @ pencil.L,
    )
    value = mix_outputs @ D @ mix_inputs + row @ r
    return _from_inverted(pencil, t0, M - np.outer(r, row @ M) / value) if value else np.zeros(0, complex)


def _from_inverted(pencil: Pencil, t0: float, M: np.ndarray) -> np.ndarray:
    return finite_poles(np.linalg.eigvals(M), t0, pencil.rate)
