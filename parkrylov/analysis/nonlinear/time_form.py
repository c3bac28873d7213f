"""A polynomial model that stands for one with other factors, for time steps and for other programs.

Each factor is replaced by a rational fit, whose poles become further states. The model's own states stay the first,
unless inputs or outputs have powers of s.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import promised_norm
from parkrylov.analysis.eigen.stability import unstable_poles
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.analysis.nonlinear.fitting import rational_fits
from parkrylov.analysis.nonlinear.further_states import Fits, is_exact, ranks_of_factors, realized
from parkrylov.analysis.nonlinear.passive_fitting import flow_powers, passive_fits, sign_of_terms
from parkrylov.analysis.nonlinear.proper_form import proper_form, with_derivatives
from parkrylov.analysis.nonlinear.rational import Rational
from parkrylov.errors import InputError, SolverError, warn
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import factors_in, powers_of
from parkrylov.systems.terms import Terms

_LEAST_SHARE = 0.1  # of the tolerance, that a fit may add even if the model has used it up
_LARGEST_ERROR = 0.1
_MOST_STATES = 3000  # of the first-order form
_STABILITY_TRIALS = 6
_WORTH_PASSIVITY = 0.25  # a free fit must bring the error of a passive one down to this share, or to what is allowed


class TimeForm(NamedTuple):
    """`error` is what the fits add to that of H in the band, and is None if there are none.

    `derivatives` and `states` are those of a ProperForm, if the model is one.
    """

    model: DenseModel
    error: float | None = None
    derivatives: tuple[np.ndarray, ...] = ()
    states: np.ndarray | None = None
    has_free_fits: bool = False  # which are not passive by their form

    @property
    def whole(self) -> DenseModel:
        return with_derivatives(self.model, self.derivatives)


class _Way(NamedTuple):
    """To fit the factors: ever closer fits of each, and the order of the model that they make."""

    fits: dict[Factor, Iterator[Rational]]
    order: int
    is_passive: bool = False  # for each factor that allows it
    has_free_fits: bool = True


def time_form(model: DenseModel) -> TimeForm:
    """At the nominal parameters."""
    model = model.nominal
    if not model.factors:
        return TimeForm(model)
    order = max([model.order, *(k for factor in factors_in(model.P) for k in powers_of(factor))])
    order = 1 if model.is_integro else order
    inexact = list(dict.fromkeys(term.factor for term in model.further_terms if not is_exact(term, order)))
    with one_blas_thread():
        form = _best_fit(model, inexact, order) if inexact else TimeForm(realized(model, {}, order))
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
    error = (form.error or 0) + proper.error
    return TimeForm(proper.model, error, proper.derivatives, proper.states[: model.size], form.has_free_fits)


def _best_fit(model: DenseModel, factors: list[Factor], order: int) -> TimeForm:
    if model.band is None:
        raise InputError("factors are fitted in a model's band, and this one has none")
    tolerance = model.tolerance or 1e-6
    estimate = model.error_estimate or 0.0
    allowed = max(tolerance - estimate, _LEAST_SHARE * tolerance)
    grid = features_of(model, model.band).fine_grid()
    low, high = 2 * np.pi * np.array(model.band)
    least = np.inf
    bound = _LARGEST_ERROR
    best = None
    for way in _ways(model, factors, order):
        tried = sorted(_measured_fits(model, way, grid, allowed), key=lambda pair: pair[0])
        least = min([least, *(error for error, _ in tried)])
        for error, fits in [pair for pair in tried if pair[0] < bound][:_STABILITY_TRIALS]:
            form = replace(realized(model, fits, way.order), error_estimate=estimate + error)
            # A pole that grows within the band is the model's own, as the fits hold there.
            if all(low < pole.imag < high for pole in unstable_poles(form)):
                best = TimeForm(form, error, has_free_fits=way.has_free_fits)
                bound = max(allowed, _WORTH_PASSIVITY * error) if way.is_passive else error
                break
        if best and best.error is not None and best.error <= (allowed if way.is_passive else max(allowed, least)):
            break
    names = f"the factor {factors[0]}" if len(factors) == 1 else f"its {len(factors)} factors"
    if best is None or best.error is None:
        raise InputError(_refusal(names, least))
    if best.error > allowed:
        warn(
            f"fitting {names} adds an error of {best.error:.1e} to H. With the model's own {estimate:.1e} that is "
            f"above its tolerance of {tolerance:g}"
        )
    return best


def _ways(model: DenseModel, factors: list[Factor], order: int) -> Iterator[_Way]:
    """Yield first those that keep a passive model so, and last those that keep least."""
    assert model.band is not None
    signs = {factor: sign_of_terms(model, factor) for factor in factors}
    for power in flow_powers(model, order) if any(signs.values()) else ():
        own_order = max(order, power + 1)
        powers = range(-1 if model.is_integro else 0, own_order + 1)
        fits = {
            factor: passive_fits(factor, model.band, sign, power, powers)
            if sign
            else rational_fits(factor, model.band, guarded=False)
            for factor, sign in signs.items()
        }
        yield _Way(fits, own_order, is_passive=True, has_free_fits=not all(signs.values()))
    for guarded in (False, True):
        yield _Way({factor: rational_fits(factor, model.band, guarded=guarded) for factor in factors}, order)


def _refusal(names: str, least_error: float) -> str:
    start = f"there is no form in time: no real rational function with stable poles follows {names} in the band"
    if least_error < _LARGEST_ERROR:
        return f"{start} and keeps the model stable. It may be unstable outside its band, or a factor not be passive"
    best = f", as the best is {least_error:.0%} off in H" if least_error < 10 else ""
    return (
        f"{start}{best}. A factor may not be causal, as a constant loss factor is not, or need more than "
        f"{_MOST_STATES} states; a narrower band asks less"
    )


def _measured_fits(model: DenseModel, way: _Way, grid: np.ndarray, allowed: float) -> Iterator[tuple[float, Fits]]:
    """Yield ever closer ones with their errors in H, up to the first that is good enough."""
    H = model.response(grid)
    norm = promised_norm(model, grid, H)
    ranks = ranks_of_factors(model, way.order)
    for fits in _ever_closer(way.fits):
        if way.order * model.size + sum(rank * fits[f].degree for f, rank in ranks if f in fits) > _MOST_STATES:
            return
        P, B, L = (_with_fits(own, fits) for own in (model.P, model.B, model.L))
        try:
            error = float(norm.errors(H, replace(model, P=P, B=B, L=L).response(grid)).max())
        except SolverError:
            continue
        yield error, fits
        if error <= allowed:
            return


def _ever_closer(sources: dict[Factor, Iterator[Rational]]) -> Iterator[Fits]:
    """Each time, improve the worst fit that can be improved."""
    fits = {factor: next(source) for factor, source in sources.items()}
    unfinished = list(sources)
    yield fits
    while unfinished:
        worst = max(unfinished, key=lambda factor: fits[factor].error)
        if better := next(sources[worst], None):
            fits = fits | {worst: better}
            yield fits
        else:
            unfinished.remove(worst)


def _with_fits(terms: Terms[np.ndarray], fits: Fits) -> Terms[np.ndarray]:
    return Terms({fits.get(f, f) if isinstance(f, Factor) else f: matrix for f, matrix in terms.items()})
