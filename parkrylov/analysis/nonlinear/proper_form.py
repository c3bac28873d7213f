"""A first-order model for one whose inputs and outputs have powers of s, as moving supports and accelerations do.

A power of s on a mode is that power of its pole, plus a polynomial. So H is a sum over the modes, plus a few powers
of s. Those are fitted in the band, and take in the poles that lie far outside it.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.analysis.accuracy import promised_norm
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.errors import InputError
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.laurent import as_terms, by_exponent
from parkrylov.systems.terms import Terms

_REACHES = (1e3, 1e5, 1e7)  # poles up to so many times the band's top are kept
_RIGID = 3e-3  # of the band's bottom: inputs are integrated, which a pole at the origin cannot undo
_MOST_DERIVATIVES = 2


class ProperForm(NamedTuple):
    """H is that of `model`, plus s^k times derivatives[k - 1]. The first model's state is `states` times (z, u)."""

    model: DenseModel
    derivatives: tuple[np.ndarray, ...]
    states: np.ndarray
    error: float


def proper_form(model: DenseModel, allowed: float) -> ProperForm:
    """P must be a polynomial. Of the forms within the `allowed` error, one with the fewest derivatives."""
    if model.band is None:
        raise InputError("the factors of inputs and outputs are realised in a model's band, and this one has none")
    grid = Evaluator(model, model.band).features(by_entry=True).critical_grid()
    grid, outputs = grid[grid > 0], len(model.D)
    L = {k: np.pad(matrix, ((0, model.size), (0, 0))) for k, matrix in by_exponent(model.L).items()}
    L[0] = L.get(0, 0) + np.eye(outputs + model.size, model.size, -outputs)
    both = replace(model, L=as_terms(L, range(model.order)), D=np.pad(model.D, ((0, model.size), (0, 0))))
    H = both.response(grid)
    scales = np.concatenate([_scales(model, grid, H[:, :outputs]), _state_scales(H[:, outputs:])], axis=1)
    forms = []
    # Powers of the fast poles magnify rounding, which is least at the band's top. Slow poles may need a lower rate.
    rates = 2 * np.pi * model.band[1], model.typical_rate()
    for reach, rate in itertools.product(_REACHES, rates):
        modes = _modal_part(model, L, reach, rate)
        forms.append(_completed(modes, grid, H - modes.response(grid), scales, outputs, allowed))
        if forms[-1].error <= allowed and not forms[-1].derivatives:
            break
    return min(forms, key=lambda form: (max(form.error, allowed), len(form.derivatives)))


def _scales(model: DenseModel, grid: np.ndarray, H: np.ndarray) -> np.ndarray:
    """What each entry's error is measured against."""
    norm = promised_norm(model, grid, H)
    partition = norm.partition
    parts = np.maximum(norm.norms(H), np.maximum(norm.floors, 1e-300)).reshape(len(grid), *partition.shape)
    rows, columns = (
        np.searchsorted(starts, np.arange(count), side="right") - 1
        for starts, count in zip((partition.rows, partition.columns), model.D.shape, strict=True)
    )
    return parts[:, rows][:, :, columns]


def _state_scales(states: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.maximum(np.linalg.norm(states, axis=1, keepdims=True), 1e-300), states.shape)


def _modal_part(model: DenseModel, L: dict[int, np.ndarray], reach: float, rate: float) -> DenseModel:
    """The poles within reach, with their residues in these outputs, from the pencil that is balanced at `rate`."""
    assert model.band is not None
    pencil, B = model.without_ports.pencil(rate), by_exponent(model.B)
    low, high = 2 * np.pi * np.array(model.band) / pencil.rate * (_RIGID * (min(B) < 0), reach)
    t0, factors = pencil.inverted()

    def is_kept(real: complex, imaginary: float = 0.0) -> bool:
        value = complex(real) + 1j * imaginary
        return low * abs(value) <= abs(t0 * value - 1) <= high * abs(value)

    T, Q, size = la.schur(la.lu_solve(factors, pencil.E), sort=is_kept)
    coupling = la.solve_sylvester(T[:size, :size], -T[size:, size:], T[:size, size:]) if 0 < size < len(T) else 0
    left = Q[:, :size].conj().T + (coupling @ Q[:, size:].conj().T if 0 < size < len(T) else 0)
    inverse = np.linalg.inv(T[:size, :size])
    A, from_force = (
        pencil.rate * (t0 * np.eye(size) - inverse),
        inverse @ left @ la.lu_solve(factors, pencil.from_force),
    )
    inputs = sum(np.linalg.matrix_power(A, k) @ (pencil.rate * from_force @ matrix) for k, matrix in B.items())
    outputs = sum(matrix @ pencil.to_state @ Q[:, :size] @ np.linalg.matrix_power(A, k) for k, matrix in L.items())
    D = np.zeros((len(L[0]), model.D.shape[1]))
    return _first_order(model, A, np.asarray(inputs), np.asarray(outputs), D)


def _first_order(like: DenseModel, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> DenseModel:
    if not len(A):
        A, B, C = -like.typical_rate() * np.eye(1), np.zeros((1, B.shape[1])), np.zeros((len(C), 1))
    P = Terms.of_powers({0: -A, 1: np.eye(len(A))})
    return replace(like, P=P, B=Terms.of_constant(B), L=Terms.of_constant(C), D=D, basis=None)


def _completed(
    modes: DenseModel, grid: np.ndarray, rest: np.ndarray, scales: np.ndarray, outputs: int, allowed: float
) -> ProperForm:
    """With the powers of s that make up the rest. Negative ones become chains of integrators."""
    rate, (height, inputs) = modes.typical_rate(), modes.D.shape
    t, error = 2j * np.pi * grid / rate, 0.0
    powers: dict[int, np.ndarray] = {0: np.zeros(modes.D.shape, float if modes.is_real else complex)}
    for row, column in np.ndindex(height, inputs):
        highest = _MOST_DERIVATIVES if row < outputs else 0
        found, own = _fewest_powers(t, rest[:, row, column], scales[:, row, column], highest, allowed, modes.is_real)
        error = max(error, own) if row < outputs else error
        for k, value in found.items():
            powers.setdefault(k, np.zeros_like(powers[0]))[row, column] = value
    A, B, C = -modes.P.by_power()[0], modes.B.constant(), modes.L.constant()
    for column in range(inputs):
        if length := -min(k for k, values in powers.items() if not k or values[:, column].any()):
            A = la.block_diag(A, rate * np.eye(length, k=-1))
            B = np.vstack([B, rate * np.outer(np.eye(length)[0], np.eye(inputs)[column])])
            C = np.hstack([C, np.column_stack([powers[-k][:, column] for k in range(1, length + 1)])])
    derivatives = tuple(powers[k][:outputs] / rate**k for k in range(1, max(powers) + 1))
    states = np.hstack([C[outputs:], powers[0][outputs:]])
    return ProperForm(_first_order(modes, A, B, C[:outputs], powers[0][:outputs]), derivatives, states, error)


def _fewest_powers(
    t: np.ndarray, values: np.ndarray, scales: np.ndarray, highest: int, allowed: float, is_real: bool
) -> tuple[dict[int, complex], float]:
    """Their coefficients, and the error that they leave."""
    best: tuple[dict[int, complex], float] = {}, np.inf
    for top, bottom in itertools.product(range(highest + 1), (0, -1, -2, -4)):
        exponents = np.arange(bottom, top + 1)
        columns, right = t[:, None] ** exponents / scales[:, None], values / scales
        lengths = np.linalg.norm(columns, axis=0)
        system = np.column_stack([columns / lengths, right])
        system = np.vstack([system.real, system.imag]) if is_real else system
        weights = np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=None)[0] / lengths
        # A further power must earn its place, as it grows without bound outside the band.
        if (error := float(np.abs(columns @ weights - right).max())) < best[1] / 10:
            best = dict(zip(exponents.tolist(), weights, strict=True)), error
        if best[1] <= allowed:
            break
    return best


def with_derivatives(model: DenseModel, derivatives: tuple[np.ndarray, ...]) -> DenseModel:
    """One model for all of H, whose further states are the inputs and their derivatives."""
    if not derivatives:
        return model
    rate, inputs = model.typical_rate(), model.D.shape[1]
    count, P = (len(derivatives) + 1) * inputs, model.P.by_power()
    chain = {0: la.block_diag(P[0], rate * np.eye(count)), 1: la.block_diag(P[1], -np.eye(count, k=-inputs))}
    B = np.vstack([model.B.constant(), rate * np.eye(count, inputs)])
    L = np.hstack([model.L.constant(), 0 * model.D, *(rate**k * own for k, own in enumerate(derivatives, 1))])
    return replace(model, P=Terms.of_powers(chain), B=Terms.of_constant(B), L=Terms.of_constant(L))
