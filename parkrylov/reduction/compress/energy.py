"""Coordinates of a small model in which a state's length is its energy, field by field."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from parkrylov.reduction.compress.families import Recipe
from parkrylov.systems.small.singular import ROUNDING_OF_A_PART, orthonormal_span, svd, unit_columns

# Directions with less than this share of the energy are rounding errors.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Field:
    """These are some of a model's states. `held` and `free` are orthonormal columns in the new coordinates.

    The first span what every basis must keep, and the others span the rest.
    """

    states: np.ndarray
    to_energy: np.ndarray
    from_energy: np.ndarray
    held: np.ndarray
    free: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray, P: np.ndarray, recipe: Recipe) -> "Field":
        """Take the energy from the modulus of the field's diagonal block of P."""
        to_energy, from_energy = _energy(P[np.ix_(states, states)], recipe.is_real)
        anchors = np.linalg.qr(to_energy[:, : recipe.anchors])[0]
        held = _extended(anchors, to_energy @ recipe.held[states], recipe.is_real)
        free = np.linalg.qr(held, "complete")[0][:, held.shape[1] :] if held.size else np.eye(len(states))
        return cls(states, to_energy, from_energy, held, free)

    def in_model(self, columns: np.ndarray, size: int) -> np.ndarray:
        """Return these columns as states of the whole model."""
        rows = self.from_energy @ columns
        whole = np.zeros((size, rows.shape[1]), rows.dtype)
        whole[self.states] = rows
        return whole


def _energy(P: np.ndarray, is_real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the change to such coordinates, and the change back."""
    if np.array_equal(P, P.conj().T) and not (is_real and np.iscomplexobj(P)):
        values, vectors = la.eigh(P, driver="evd")
        values = 2 * np.abs(values)
    else:
        left, values, right = svd(P)
        modulus = (left * values) @ left.conj().T + (right.conj().T * values) @ right
        values, vectors = la.eigh(modulus.real if is_real else modulus)
    roots = np.sqrt(np.maximum(values, _NEGLIGIBLE * values.max()) if values.any() else np.ones(len(values)))
    return roots[:, None] * vectors.conj().T, vectors / roots


def _extended(orthonormal: np.ndarray, states: np.ndarray, is_real: bool) -> np.ndarray:
    """Add orthonormal columns for what the states have beyond the given ones."""
    states = unit_columns(np.hstack([states.real, states.imag]) if is_real else states)
    for _ in range(2):
        states = states - orthonormal @ (orthonormal.conj().T @ states)
    return np.hstack([orthonormal, orthonormal_span(states, ROUNDING_OF_A_PART, of=1.0)])
