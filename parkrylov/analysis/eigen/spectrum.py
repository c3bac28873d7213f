"""Poles and zeros of a small dense model, from the eigenvalues of M = (t0 E - A)^-1 E."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.pencil import EPSILON, Pencil, balancing, finite_poles
from parkrylov.systems.small.singular import svd
from parkrylov.systems.terms import Terms

# Rounding moves a double pole at infinity, as an ideal source or transformer has, to an eigenvalue of M below this.
NEAR_INFINITY = 1e-7
_EVENING_ROUNDS = 3
# Of a pole. In a state of little energy, rounding leaves P exactly singular over a wide stretch.
_NUDGES = (0, 1e-13, 1e-10, 1e-7, 1e-4, 1e-2)
_NEWTON_STEPS, _SETTLED = 4, 0.01  # a step of this share of the real part is the last


class Polished(NamedTuple):
    """A pole, and two measures of its error, all in rad/s."""

    pole: complex
    last_step: float
    rounding: float  # how far one rounding in the norm of the balanced matrices moves it


def finite_subspace(M: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the invariant subspace of M's nonzero eigenvalues.

    Rounding scatters an infinite pole of index k by eps^(1/k), so these are removed by rank instead.
    """
    threshold, basis = 100 * EPSILON * la.norm(M, 1), np.eye(len(M))
    while len(M):
        left, values, _ = svd(M)
        image = left[:, values > threshold]
        if image.shape[1] == len(M):
            break
        M, basis = image.conj().T @ M @ image, basis @ image
    return basis


def finite_spectrum(model: DenseModel) -> tuple[np.ndarray, np.ndarray]:
    """The poles in rad/s, and their eigenvectors x as columns."""
    P, scale = _with_even_couplings(model.P, model.typical_rate())
    pencil = replace(model, P=P).pencil(model.typical_rate())
    t0, factors = pencil.inverted()
    M = la.lu_solve(factors, pencil.E)
    finite = finite_subspace(M)
    values, vectors = np.linalg.eig(finite.conj().T @ M @ finite)
    return pencil.rate * (t0 - 1 / values.astype(complex)), scale[:, None] * pencil.to_state @ finite @ vectors


def _with_even_couplings(P: Terms[np.ndarray], rate: float) -> tuple[Terms[np.ndarray], np.ndarray]:
    """diag(t)^-1 P diag(t), and t. A field's units can make couplings uneven, which no symmetric scaling mends."""
    evened, scale = P, np.ones(len(P.bound(rate)))
    for _ in range(_EVENING_ROUNDS):
        d = balancing(evened, rate)
        _, (change, _) = la.matrix_balance(d[:, None] * evened.bound(rate) * d, permute=False, separate=True)
        scale *= change
        evened = Terms({f: matrix * scale / scale[:, None] for f, matrix in P.items()})
    return evened, scale


def suspects_of_growth(model: DenseModel) -> list[complex]:
    """The poles whose real part exceeds the least that rounding does to it, the slowest first."""
    pencil = model.pencil()
    poles = rough_poles(pencil)
    distances = 1 + np.abs(poles) / pencil.rate
    grows = (poles.real > 1e3 * EPSILON * pencil.rate * distances**2) & (distances < 1 / NEAR_INFINITY)
    return sorted(poles[grows].tolist(), key=abs)


@np.errstate(all="ignore")
def polished(model: DenseModel, pole: complex) -> Polished:
    """By two-sided Rayleigh quotient iteration on P(s), for a factorisation or a few.

    If P is too singular there for a step, the pole stands as it is.
    """
    solver, scale = DenseSolver(model.P, abs(pole)), balancing(model.P, model.typical_rate())[:, None]
    x = y = scale * np.random.default_rng(0).standard_normal(scale.shape)
    for number in range(_NEWTON_STEPS):
        if not any(solver.factorize(pole * (1 + nudge)) for nudge in _NUDGES):
            return Polished(pole, 0.0, 0.0)
        slope = np.sum([f.slope(pole) / pole * matrix for f, matrix in model.P.items()], axis=0)
        if not number:
            # The slope would hide a state of little mass in a random start, so P itself brings it out first.
            x, y = solver.solve(x / scale**2), solver.solve(y / scale**2, adjoint=True)
        for _ in range(2):
            x, y = solver.solve(slope @ x), solver.solve(slope.conj().T @ y, adjoint=True)
            x, y = x / np.linalg.norm(x / scale), y / np.linalg.norm(y / scale)
        gradient = np.vdot(y, slope @ x)
        step = np.vdot(y, model.P.at(pole) @ x) / gradient
        if not np.isfinite(step):
            return Polished(pole, 0.0, 0.0)
        pole = complex(pole - step)
        if not abs(step) > _SETTLED * abs(pole.real):
            break
    size = (scale * model.P.bound(abs(pole)) * scale.T).max()
    return Polished(pole, abs(step), EPSILON * size / abs(gradient))


def rough_poles(pencil: Pencil) -> np.ndarray:
    """Accurate near the pencil's rate; infinite ones come out huge."""
    t0, factors = pencil.inverted()
    return _from_inverted(pencil, t0, la.lu_solve(factors, pencil.E))


def mixture(ports: int) -> np.ndarray:
    """Weights that are unlikely to cancel."""
    return 2 + np.cos(np.arange(1, ports + 1))


def rough_zeros(pencil: Pencil, D: np.ndarray) -> np.ndarray:
    """The zeros of one mixture of H's entries, which include every point where all of H vanishes."""
    t0, factors = pencil.inverted()
    mix_outputs, mix_inputs = map(mixture, D.shape)
    M, r, row = (
        la.lu_solve(factors, pencil.E),
        la.lu_solve(factors, pencil.B @ mix_inputs),
        mix_outputs @ pencil.L,
    )
    value = mix_outputs @ D @ mix_inputs + row @ r
    return _from_inverted(pencil, t0, M - np.outer(r, row @ M) / value) if value else np.zeros(0, complex)


def _from_inverted(pencil: Pencil, t0: float, M: np.ndarray) -> np.ndarray:
    return finite_poles(np.linalg.eigvals(M), t0, pencil.rate)
