"""A model whose factors have been fitted, as a polynomial one: the poles of the fits become further states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.nonlinear.rational import Fraction, Rational
from parkrylov.parallel.rows import real_if_real
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import fitting_powers, folded_arrays, powers_of
from parkrylov.systems.small.model import Term
from parkrylov.systems.small.pencil import balancing
from parkrylov.systems.small.singular import svd
from parkrylov.systems.terms import ONE, Power, Terms

_RANK = 1e-14

Fits = dict[Factor, Rational]


def is_exact(term: Term, order: int) -> bool:
    """Whether its factor is a sum of powers that needs no fit."""
    exponents = {"P": range(order + 1), "B": range(-2, order + 1), "L": range(max(order, 2) + 1)}[term.to]
    return bool(term.factor.powers()) and set(powers_of(term.factor)) <= set(exponents)


def ranks_of_factors(model: DenseModel, order: int) -> list[tuple[Factor, int]]:
    """Return how many states each pole of a factor's fit adds to the first-order form."""
    terms = _with_ports_in_p(model, order).further_terms
    return [(term.factor, len(_split(term.matrix)[1])) for term in terms if term.to == "P"]


def realized(model: DenseModel, fits: Fits, order: int) -> DenseModel:
    """Return the model with each fit in place of its factor. Its own states stay the first."""
    model = _with_ports_in_p(model, order)
    P = model.P.powers()
    rate = model.typical_rate()
    scale = balancing(model.P, rate)
    for _, factor, matrix in (term for term in model.further_terms if term.to == "P"):
        fit = fits.get(factor)
        added = len(P[0]) - model.size
        weights = {k: weight / fit.rate**k for k, weight in fit.polynomial.items()} if fit else powers_of(factor)
        for k, weight in weights.items():
            P[k] = P[k] + real_if_real(weight) * np.pad(matrix, (0, added))
        if fit and fit.fractions:
            left, right = _split(scale[:, None] * matrix * scale)
            for section in _sections(fit, order):
                P = _joined(P, _balanced(section, fit, rate), left / scale[:, None], right / scale)
    added = len(P[0]) - model.size
    L = folded_arrays(model.L, fitting_powers("L", order), ())
    return replace(
        model,
        P=Terms.of_powers(dict(sorted(P.items()))),
        B=model.B.map(lambda matrix: np.pad(matrix, ((0, added), (0, 0)))),
        L=L.map(lambda matrix: np.pad(matrix, ((0, 0), (0, added)))),
        basis=None,
    )


def _with_ports_in_p(model: DenseModel, order: int) -> DenseModel:
    """With further unknowns for the inputs or outputs whose factors are to be fitted, so that only P has those."""
    outputs, inputs = model.D.shape
    size, P, B, L = model.size, Terms(model.P), model.B, model.L
    P |= {Power(k): P.get(Power(k), np.zeros((size, size))) for k in range(order + 1)}
    fitted = {(term.to, term.factor) for term in model.further_terms if not is_exact(term, order)}

    def bordered(count: int) -> Terms[np.ndarray]:
        wider = P.map(lambda matrix: np.pad(matrix, (0, count)))
        wider[ONE] = wider[ONE] + np.diag(np.arange(size + count) >= size)
        return wider

    if moved := [f for f in B if ("B", f) in fitted]:
        P = bordered(inputs)
        for f in moved:
            P[f] = P.get(f, 0) - np.pad(B[f], ((0, inputs), (size, 0)))
        B = Terms({f: np.pad(matrix, ((0, inputs), (0, 0))) for f, matrix in B.items() if f not in moved})
        B[ONE] = B.get(ONE, 0) + np.eye(size + inputs, inputs, -size)
        L, size = L.map(lambda A: np.pad(A, ((0, 0), (0, inputs)))), size + inputs
    if moved := [f for f in L if ("L", f) in fitted]:
        P = bordered(outputs)
        for f in moved:
            P[f] = P.get(f, 0) - np.pad(L[f], ((size, 0), (0, outputs)))
        L = Terms({f: np.pad(matrix, ((0, 0), (0, outputs))) for f, matrix in L.items() if f not in moved})
        L[ONE] = L.get(ONE, 0) + np.eye(outputs, size + outputs, size)
        B = B.map(lambda A: np.pad(A, ((0, outputs), (0, 0))))
    return replace(model, P=P, B=B, L=L)


def _split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two thin matrices whose product it is."""
    left, values, right = svd(matrix)
    roots = np.sqrt(values[values > _RANK * values[0]])
    return left[:, : len(roots)] * roots, roots[:, None] * right[: len(roots)]


class _Section(NamedTuple):
    """The scalar function outputs(t) P(t)^-1 inputs(t) of one or two states. Each is a matrix by its power of t."""

    outputs: dict[int, np.ndarray]
    P: dict[int, np.ndarray]
    inputs: dict[int, np.ndarray]


def _sections(fit: Rational, order: int) -> list[_Section]:
    """Return sections whose sum is the fit without its polynomial. From order 2 on, two poles share a state."""
    singles = sorted((own for own in fit.fractions if own.degree == 1), key=lambda own: own.denominator[0])
    fractions = [own for own in fit.fractions if own.degree == 2]
    while order > 1 and len(singles) > 1:
        fractions.append(_sum(singles.pop(), singles.pop()))
    return [_section(fraction, fit.power, order) for fraction in (*fractions, *singles)]


def _sum(first: Fraction, second: Fraction) -> Fraction:
    numerator = np.convolve(first.numerator, second.denominator) + np.convolve(second.numerator, first.denominator)
    return Fraction(numerator, np.convolve(first.denominator, second.denominator))


def _section(fraction: Fraction, power: int, order: int) -> _Section:
    if fraction.degree <= order:
        outputs, P = ({k: np.array([[weight]]) for k, weight in enumerate(own)} for own in fraction)
        return _Section(outputs, P, {power: np.ones((1, 1))})
    # The states are w y and t y, where y is the input over the denominator and w the size of its poles.
    constant, linear, square = fraction.numerator
    size = np.sqrt(fraction.denominator[0])
    outputs = {0: np.array([[constant / size, linear]]), 1: np.array([[0, square]])}
    P = {0: np.array([[0, -size], [size, fraction.denominator[1]]]), 1: np.eye(2)}
    return _Section(outputs, P, {power: np.array([[0.0], [1.0]])})


def _balanced(section: _Section, fit: Rational, rate: float) -> _Section:
    """Return it by powers of s, with inputs and outputs of one size at this rate, as no symmetric scaling could."""
    outputs, P, inputs = ({k: matrix / fit.rate**k for k, matrix in own.items()} for own in section)
    out_size, in_size = (max(rate**k * np.abs(matrix).max() for k, matrix in own.items()) for own in (outputs, inputs))
    root = np.sqrt(out_size / in_size) or 1.0
    return _Section({k: row / root for k, row in outputs.items()}, P, {k: root * own for k, own in inputs.items()})


def _joined(P: dict[int, np.ndarray], section: _Section, left: np.ndarray, right: np.ndarray) -> dict[int, np.ndarray]:
    """Return P with states whose elimination adds the section's function times left @ right."""
    padding = len(P[0]) - len(left)
    left = np.pad(left, ((0, padding), (0, 0)))
    right = np.pad(right, ((0, 0), (0, padding)))
    nothing = np.zeros_like(section.P[0])
    joined = {}
    for k, matrix in P.items():
        outputs = np.kron(section.outputs.get(k, nothing[:1]), left)
        inputs = np.kron(section.inputs.get(k, nothing[:, :1]), right)
        joined[k] = np.block([[matrix, outputs], [-inputs, np.kron(section.P.get(k, nothing), np.eye(len(right)))]])
    return joined
