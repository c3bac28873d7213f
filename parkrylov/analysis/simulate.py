"""The response in time."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from parkrylov.analysis.eigen.stability import warn_if_unstable
from parkrylov.analysis.nonlinear.time_form import time_form
from parkrylov.analysis.transient.causality import REMEDY, require_causal
from parkrylov.analysis.transient.out_of_band import warn_of_content_outside
from parkrylov.analysis.transient.refinement import Refinement, most_times, output_sizes
from parkrylov.analysis.transient.stepping import DenseStepper, DistributedStepper, Stepper
from parkrylov.analysis.transient.waveforms import Corners, Signal, departures, derivative, sampled, warn_if_out_of_step
from parkrylov.errors import InputError, warn
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Transient
from parkrylov.systems.frequencies import MOST_POINTS
from parkrylov.systems.linearization import Linearization
from parkrylov.systems.models import Model, fixed_at, require_polynomial

_FEWEST_POINTS = 1001
_COMPLEX = 1e-6  # of an output; a smaller imaginary part is rounding


@dataclass(frozen=True)
class TimeResponse:
    """Outputs y, shaped (time, output), at the times t. A reduced model also gives its states x.

    If factors were fitted by rational ones, `fit_error` is what that adds to the error of H in the band.
    `peak` is each output's value where it is farthest from rest, which it is at `peak_time`. That may lie between the
    times t.
    """

    t: np.ndarray
    y: np.ndarray
    x: np.ndarray | None
    error_estimate: float
    fit_error: float | None = None
    peak: np.ndarray | None = None
    peak_time: np.ndarray | None = None


def time_response(
    model: Model,
    u: str | Callable[[np.ndarray], Any] | tuple[Any, Any] | None,
    *,
    duration: float | None,
    points: int | None,
    amplitudes: Any,
    initial_state: Sequence[Any] | None,
    tol: float,
    options_prefix: str,
) -> TimeResponse:
    """Step the model through time. The arguments are those of `parkrylov.simulate`. Collective for a full model."""
    model.description.require_response()
    transient = model.description.transient if u is None else None
    duration = duration if duration is not None or not transient else transient.duration
    if duration is None or not 0 < duration < np.inf or not 0 < tol < 1 or (points is not None and points < 2):
        raise InputError("a simulation needs a positive duration, at least 2 points, and tol between 0 and 1")
    if transient and not points:
        points = max(round(duration / transient.step), 1) + 1
    if points and points > MOST_POINTS:
        raise InputError(
            f"these are {points:,} times to report, and the limit is {MOST_POINTS:,}; ask for fewer points"
        )
    weights = _checked_amplitudes(amplitudes, model.D.shape[1])
    is_impulse = isinstance(u, str) and u == "impulse"
    impulse = weights if is_impulse else np.zeros_like(weights)
    with one_blas_thread(), ExitStack() as stack:
        fixed = stack.enter_context(fixed_at(model))
        form = None
        require_causal(fixed)
        if initial_state is not None:
            require_polynomial(fixed, "an initial state")
        if isinstance(fixed, DenseModel):
            form = time_form(fixed)
            warn_if_unstable(fixed := form.model, duration)
        remedy = "; reduce it first. Moving supports, accelerations and reactions have such factors too"
        require_polynomial(fixed, "simulating a full model", remedy)

        derivatives = form.derivatives if form else ()
        signal = _signal(model, departures(transient) if transient else u, weights, is_smooth=bool(derivatives))
        corners = _corners(transient or u, duration, tol)
        t = np.linspace(0, duration, points or _default_points(fixed, corners, duration))
        stepper = _stepper(fixed, initial_state, impulse, stack, options_prefix)
        refinement = Refinement(fixed, stepper, signal, _direct(fixed, derivatives, signal, t), is_impulse, tol)
        run, step, error = refinement.converged(t, corners, may_add_times=not points)
        if form and form.model.band:
            sizes = output_sizes(fixed.description, run, tol)
            warn_of_content_outside(form.whole, form.model.band, signal, impulse, duration, step, sizes)

    if not model.is_real and np.abs(run.y.imag).max() > _COMPLEX * np.abs(run.y).max():
        warn(f"this model is complex, and so is its response. If a constant loss made it so, that is wrong. {REMEDY}")
    offsets = np.array(transient.offsets) if transient else 0
    x = None
    if form:
        x = run.x[:, : model.size] if form.states is None else np.hstack([run.x, signal(run.t)]) @ form.states.T
    return TimeResponse(run.t, run.y + offsets, x, error, form and form.error, run.peak + offsets, run.peak_time)


def _corners(u: Any, duration: float, tol: float) -> Corners:
    if isinstance(u, Transient):
        return Corners.of_sources(u, duration, tol)
    if not isinstance(u, tuple):
        return Corners()
    warn_if_out_of_step(u[0], u[1], duration)
    times = np.asarray(u[0], float)
    return Corners.of_samples(times, np.reshape(u[1], (len(times), -1)), duration, tol)


def _default_points(model: Model, corners: Corners, duration: float) -> int:
    """A long record is reported at its own rate."""
    if len(corners.times) < _FEWEST_POINTS:
        return _FEWEST_POINTS
    spacing = np.ptp(corners.times) / (len(corners.times) - 1)
    return max(min(round(duration / spacing) + 1, 4 * len(corners.times), most_times(model)), _FEWEST_POINTS)


def _direct(model: Model, derivatives: tuple[np.ndarray, ...], signal: Signal, t: np.ndarray) -> Signal:
    """Return the part of the outputs that passes no state. It may cancel most of the rest."""
    parts = [(signal, model.D)] if model.D.any() else []
    for order, matrix in enumerate(derivatives, 1):
        parts.append((derivative(signal, order, t, getattr(model, "band", None)), matrix))
    return lambda times: sum((own(times) @ matrix.T for own, matrix in parts), np.zeros((len(times), len(model.D))))


def _checked_amplitudes(amplitudes: Any, inputs: int) -> np.ndarray:
    weights = np.ones(inputs) if amplitudes is None else np.atleast_1d(amplitudes) * 1.0
    if weights.shape != (inputs,) or not np.isfinite(weights).all():
        raise InputError(f"amplitudes must be {inputs} finite numbers, one for each input")
    return weights


def _signal(model: Model, u: Any, weights: np.ndarray, *, is_smooth: bool) -> Signal:
    if isinstance(u, tuple) and len(u) == 2:
        u = sampled(*u, is_smooth=is_smooth)
    elif u is None or (isinstance(u, str) and u in ("step", "impulse")):
        level = float(u == "step")
        return lambda t: np.full((len(t), 1), level) * weights
    elif not callable(u):
        raise InputError("u must be 'step', 'impulse', a pair (times, samples) or a function of time")

    def evaluate(t: np.ndarray) -> np.ndarray:
        values = np.asarray(u(t))
        if values.shape not in ((len(t),), (len(t), 1), (len(t), len(weights))) or not np.isfinite(values).all():
            raise InputError(f"the input must give, for each time, one finite value or {len(weights)} of them")
        return values.reshape(len(t), -1) * weights

    return evaluate if isinstance(model, DenseModel) else lambda t: on_root(model.comm, lambda: evaluate(t))


def _stepper(
    model: Model, initial: Sequence[Any] | None, impulse: np.ndarray, stack: ExitStack, prefix: str
) -> Stepper:
    if not isinstance(model, DenseModel):
        model.require_ports()
        form = Linearization(model)
        solver = stack.enter_context(model.solver(prefix))
        return DistributedStepper(form, solver, form.initial_state([] if initial is None else initial), impulse)
    given = model.initial_state if initial is None else initial
    derivatives = [] if given is None else [np.zeros(model.size) if x is None else np.asarray(x) for x in given]
    if len(derivatives) > model.order or any(x.shape != (model.size,) for x in derivatives):
        raise InputError(
            f"this model's initial state is a list of up to {model.order} vectors of length {model.size}; "
            "a state of the full model must be given when it is reduced"
        )
    pencil = model.pencil()
    start = sum((pencil.from_derivative[j] @ x for j, x in enumerate(derivatives)), np.zeros(len(pencil.A)))
    return DenseStepper(pencil, start, impulse)
