"""Coordinates of a small model in which a state's length is its energy, field by field."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

# Directions with less than this share of the energy, or of the initial state, are rounding errors.
_LEAST_ENERGY, _LEAST_STATE = 1e-13, 1e-12


@dataclass(frozen=True)
class Field:
    """Some of a model's states. `held` and `free` are orthonormal columns in the new coordinates.

    The first span the anchors and the initial state, which every basis must keep, and the others span the rest.
    """

    states: np.ndarray
    to_energy: np.ndarray
    from_energy: np.ndarray
    held: np.ndarray
    free: np.ndarray

    @classmethod
    def of(
        cls, states: np.ndarray, P: np.ndarray, initial_state: np.ndarray | None, anchors: int, is_real: bool
    ) -> "Field":
        """The energy is that of the modulus of the field's own block of P."""
        to_energy, from_energy = _energy(P[np.ix_(states, states)], is_real)
        held = np.linalg.qr(to_energy[:, :anchors])[0]
        if initial_state is not None:
            held = _extended(held, to_energy @ initial_state.T[states], is_real)
        free = np.linalg.qr(held, "complete")[0][:, held.shape[1] :] if held.size else np.eye(len(states))
        return cls(states, to_energy, from_energy, held, free)

    def in_model(self, columns: np.ndarray, size: int) -> np.ndarray:
        """These columns as states of the whole model."""
        own = self.from_energy @ columns
        whole = np.zeros((size, own.shape[1]), own.dtype)
        whole[self.states] = own
        return whole


def _energy(P: np.ndarray, is_real: bool) -> tuple[np.ndarray, np.ndarray]:
    """The change to such coordinates, and back."""
    if np.array_equal(P, P.conj().T) and not (is_real and np.iscomplexobj(P)):
        values, vectors = la.eigh(P, driver="evd")
        values = 2 * np.abs(values)
    else:
        left, values, right = la.svd(P)
        modulus = (left * values) @ left.conj().T + (right.conj().T * values) @ right
        values, vectors = la.eigh(modulus.real if is_real else modulus)
    roots = np.sqrt(np.maximum(values, _LEAST_ENERGY * values.max()) if values.any() else np.ones(len(values)))
    return roots[:, None] * vectors.conj().T, vectors / roots


def _extended(held: np.ndarray, states: np.ndarray, is_real: bool) -> np.ndarray:
    states = np.hstack([states.real, states.imag]) if is_real else states
    lengths = np.linalg.norm(states, axis=0)
    states = states[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2):
        states = states - held @ (held.conj().T @ states)
    left, values, _ = np.linalg.svd(states, full_matrices=False)
    return np.hstack([held, left[:, values > _LEAST_STATE]])
