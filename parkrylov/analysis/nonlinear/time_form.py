"""A polynomial model that stands for one with other factors, for time steps and for other programs.

Each factor is replaced by a rational fit, whose poles become further states. The model's own states stay the first,
unless inputs or outputs have powers of s.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.analysis.accuracy import PolesAndZeros, promised_norm
from parkrylov.analysis.nonlinear.fitting import Rational, rational_fits
from parkrylov.analysis.nonlinear.proper_form import proper_form, with_derivatives
from parkrylov.analysis.stability import unstable_poles
from parkrylov.errors import InputError, SolverError, warn
from parkrylov.parallel.rows import real_if_real
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel, Term
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import factors_in, powers_of
from parkrylov.systems.pencil import balancing
from parkrylov.systems.terms import ONE, Power, Terms

_LEAST_SHARE = 0.1  # of the tolerance, that a fit may add even if the model has used it up
_LARGEST_ERROR = 0.1
_MOST_STATES = 3000  # of the first-order form
_STABILITY_TRIALS = 6
_RANK = 1e-14

Fits = dict[Factor, Rational]


class TimeForm(NamedTuple):
    """`error` is what the fits add to that of H in the band, and is None if there are none.

    `derivatives` and `states` are those of a ProperForm, if the model is one.
    """

    model: DenseModel
    error: float | None = None
    derivatives: tuple[np.ndarray, ...] = ()
    states: np.ndarray | None = None

    @property
    def whole(self) -> DenseModel:
        return with_derivatives(self.model, self.derivatives)


def time_form(model: DenseModel) -> TimeForm:
    """At the nominal parameters."""
    model = model.nominal
    if not model.factors:
        return TimeForm(model)
    order = max([model.order, *(k for factor in factors_in(model.P) for k in powers_of(factor))])
    order = 1 if model.is_integro else order
    inexact = list(dict.fromkeys(term.factor for term in model.further_terms if not _is_exact(term, order)))
    with one_blas_thread():
        form = _best_fit(model, inexact, order) if inexact else TimeForm(_realized(model, {}, order))
        if not form.model.factors:
            return form
        tolerance = model.tolerance or 1e-6
        proper = proper_form(form.model, _LEAST_SHARE * tolerance)
    if proper.error > _LARGEST_ERROR:
        raise InputError(
            "there is no form in time: H has more than two derivatives of an input, or is lost in rounding"
        )
    if proper.error > tolerance:
        warn(f"the form in time adds an error of {proper.error:.1e} to H, above its tolerance of {tolerance:g}")
    return TimeForm(proper.model, (form.error or 0) + proper.error, proper.derivatives, proper.states[: model.size])


def _is_exact(term: Term, order: int) -> bool:
    """Whether its factor is a sum of powers that needs no fit."""
    exponents = {"P": range(order + 1), "B": range(-2, order + 1), "L": range(max(order, 2) + 1)}[term.to]
    return bool(term.factor.powers()) and set(powers_of(term.factor)) <= set(exponents)


def _best_fit(model: DenseModel, factors: list[Factor], order: int) -> TimeForm:
    if model.band is None:
        raise InputError("factors are fitted in a model's band, and this one has none")
    tolerance, estimate = model.tolerance or 1e-6, model.error_estimate or 0.0
    grid, (low, high) = PolesAndZeros.of(model, model.band).fine_grid(), 2 * np.pi * np.array(model.band)
    allowed, least, best = max(tolerance - estimate, _LEAST_SHARE * tolerance), np.inf, None
    for guarded in (False, True):
        tried = sorted(_measured_fits(model, factors, grid, allowed, order, guarded=guarded), key=lambda pair: pair[0])
        least, bound = min([least, *(error for error, _ in tried)]), best[0] if best else _LARGEST_ERROR
        for error, fits in [pair for pair in tried if pair[0] < bound][:_STABILITY_TRIALS]:
            realized = replace(_realized(model, fits, order), error_estimate=estimate + error)
            # A pole that grows within the band is the model's own, as the fits hold there.
            if all(low < pole.imag < high for pole in unstable_poles(realized)):
                best = error, realized
                break
        if best and best[0] <= max(allowed, least):
            break
    names = f"the factor {factors[0]}" if len(factors) == 1 else f"its {len(factors)} factors"
    if best is None:
        raise InputError(_refusal(names, least))
    if best[0] > allowed:
        warn(f"fitting {names} adds an error of {best[0]:.1e} to H, above its tolerance of {tolerance:g}")
    return TimeForm(best[1], best[0])


def _refusal(names: str, least_error: float) -> str:
    start = f"there is no form in time: no real rational function with stable poles follows {names} in the band"
    if least_error < _LARGEST_ERROR:
        return f"{start} and keeps the model stable. It may be unstable outside its band, or a factor not be passive"
    best = f", as the best is {least_error:.0%} off in H" if least_error < 10 else ""
    return (
        f"{start}{best}. A factor may not be causal, as a constant loss factor is not, or need more than "
        f"{_MOST_STATES} states; a narrower band asks less"
    )


def _measured_fits(
    model: DenseModel, factors: list[Factor], grid: np.ndarray, allowed: float, order: int, *, guarded: bool
) -> list[tuple[float, Fits]]:
    """Ever closer ones with their errors in H, up to the first that is good enough."""
    assert model.band is not None
    H = model.response(grid)
    choices = {factor: rational_fits(factor, model.band, guarded=guarded) for factor in factors}
    norm, measured = promised_norm(model, grid, H), []
    ranks = [
        (term.factor, len(_split(term.matrix)[1]))
        for term in _with_ports_in_p(model, order).further_terms
        if term.to == "P"
    ]
    for accuracy in sorted({fit.error for fits in choices.values() for fit in fits}, reverse=True):
        fits = {f: next((fit for fit in own if fit.error <= accuracy), own[-1]) for f, own in choices.items()}
        if order * model.size + sum(rank * len(fits[f].poles) for f, rank in ranks if f in fits) > _MOST_STATES:
            break
        P, B, L = (_with_fits(own, fits) for own in (model.P, model.B, model.L))
        try:
            measured.append((float(norm.errors(H, replace(model, P=P, B=B, L=L).response(grid)).max()), fits))
        except SolverError:
            continue
        if measured[-1][0] <= allowed:
            break
    return measured


def _with_fits(terms: Terms[np.ndarray], fits: Fits) -> Terms[np.ndarray]:
    return Terms({fits.get(f, f) if isinstance(f, Factor) else f: matrix for f, matrix in terms.items()})


def _with_ports_in_p(model: DenseModel, order: int) -> DenseModel:
    """With further unknowns for the inputs or outputs whose factors are to be fitted, so that only P has those."""
    outputs, inputs = model.D.shape
    size, P, B, L = model.size, Terms(model.P), model.B, model.L
    P |= {Power(k): P.get(Power(k), np.zeros((size, size))) for k in range(order + 1)}
    fitted = {(term.to, term.factor) for term in model.further_terms if not _is_exact(term, order)}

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


def _realized(model: DenseModel, fits: Fits, order: int) -> DenseModel:
    model = _with_ports_in_p(model, order)
    P, size = model.P.powers(), model.size
    rate = model.typical_rate()
    scale = balancing(model.P, rate)
    for _, factor, matrix in (term for term in model.further_terms if term.to == "P"):
        fit, added = fits.get(factor), len(P[0]) - size
        for k, weight in ({0: fit.constant} if fit else powers_of(factor)).items():
            P[k] = P[k] + real_if_real(weight) * np.pad(matrix, (0, added))
        if fit and len(fit.poles):
            left, right = _split(scale[:, None] * matrix * scale)
            left, right = (
                np.pad(left / scale[:, None], ((0, added), (0, 0))),
                np.pad(right / scale, ((0, 0), (0, added))),
            )
            P = _joined(P, _balanced(_sections(fit, order), rate), left, right)
    added = len(P[0]) - size
    return replace(
        model,
        P=Terms.of_powers(dict(sorted(P.items()))),
        B=model.B.map(lambda matrix: np.pad(matrix, ((0, added), (0, 0)))),
        L=model.L.map(lambda matrix: np.pad(matrix, ((0, 0), (0, added)))),
        basis=None,
    )


def _split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two thin matrices whose product it is."""
    left, values, right = la.svd(matrix)
    roots = np.sqrt(values[values > _RANK * values[0]])
    return left[:, : len(roots)] * roots, roots[:, None] * right[: len(roots)]


class _Sections(NamedTuple):
    """A scalar function (sum of s^j outputs[j]) (sum of s^k P[k])^-1 inputs."""

    P: list[np.ndarray]
    inputs: np.ndarray
    outputs: list[np.ndarray]


def _sections(fit: Rational, order: int) -> _Sections:
    """The fit without its constant. From order 2 on, two poles share a state."""
    poles, residues = fit.poles, fit.residues
    if order == 1:
        P0, inputs, outputs = np.diag(-poles.real), np.ones(len(poles)), residues.real.copy()
        for k in np.flatnonzero(poles.imag > 0):
            P0[k, k + 1], P0[k + 1, k] = poles[k].imag, -poles[k].imag
            inputs[k + 1], outputs[k : k + 2] = 0, (2 * residues[k].real, -2 * residues[k].imag)
        return _Sections([P0, np.eye(len(poles))], inputs, [outputs])
    rows = []
    for k in range(0, len(poles), 2):
        (p, *other), (r, *rest) = poles[k : k + 2], residues[k : k + 2]
        if other:
            rows.append(np.array([p * other[0], -p - other[0], 1, -r * other[0] - rest[0] * p, r + rest[0]]).real)
        else:
            rows.append(np.array([-p, 1, 0, r, 0]).real)
    *P, L0, L1 = np.transpose(rows)
    return _Sections([np.diag(diagonal) for diagonal in P], np.ones(len(rows)), [L0, L1])


def _balanced(sections: _Sections, rate: float) -> _Sections:
    """With inputs and outputs of one size, as no symmetric scaling could make them."""
    sizes = np.max([rate**j * np.abs(outputs) for j, outputs in enumerate(sections.outputs)], axis=0)
    for k in np.flatnonzero(sections.inputs == 0):
        sizes[k - 1 : k + 1] = sizes[k - 1 : k + 1].max()
    roots = np.sqrt(np.where(sizes > 0, sizes, 1))
    return _Sections(sections.P, sections.inputs * roots, [outputs / roots for outputs in sections.outputs])


def _joined(
    P: dict[int, np.ndarray], sections: _Sections, left: np.ndarray, right: np.ndarray
) -> dict[int, np.ndarray]:
    """With states whose elimination adds the sections' function times left @ right."""
    identity, joined = np.eye(len(right)), {}
    for k, matrix in P.items():
        own = sections.P[k] if 0 <= k < len(sections.P) else 0 * sections.P[0]
        outputs = sections.outputs[k] if 0 <= k < len(sections.outputs) else 0 * sections.inputs
        coupling = -np.kron(sections.inputs[:, None], right) * (k == 0)
        joined[k] = np.block([[matrix, np.kron(outputs, left)], [coupling, np.kron(own, identity)]])
    return joined
