"""The response in time."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from parkrylov.analysis.nonlinear.time_form import time_form
from parkrylov.analysis.stability import is_stable, warn_if_unstable
from parkrylov.analysis.stepping import STAGE_TIMES, DenseStepper, DistributedStepper, Stepper
from parkrylov.analysis.waveforms import Signal, departures, derivative, sampled, warn_if_out_of_step
from parkrylov.errors import InputError, SolverError, warn
from parkrylov.interface.models import ReducedModel, System, unwrap_model
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel, Model, fixed_at, require_polynomial
from parkrylov.systems.description import Description
from parkrylov.systems.linearization import Linearization

_FEWEST_STEPS = 250
_MOST_STEPS = 2**21
_MOST_FULL_STEPS = 2**17


@dataclass(frozen=True)
class TimeResponse:
    """Outputs y, shaped (time, output), at the times t. A reduced model also gives its states x.

    If factors were fitted by rational ones, `fit_error` is what that adds to the error of H in the band.
    """

    t: np.ndarray
    y: np.ndarray
    x: np.ndarray | None
    error_estimate: float
    fit_error: float | None = None


def simulate(
    model: System | ReducedModel,
    u: str | Callable[[np.ndarray], Any] | tuple[Any, Any] | None = None,
    *,
    duration: float | None = None,
    points: int | None = None,
    amplitudes: Any = None,
    initial_state: Sequence[Any] | None = None,
    tol: float = 1e-6,
    options_prefix: str = "",
) -> TimeResponse:
    """The response in time. Collective for a full model.

    Parameters are at their nominal values. A reduced model's other factors are fitted by rational ones.

    Args:
        model: A full or reduced model.
        u: "step", "impulse", a pair (times, samples), or a function from an array of times to the inputs at them.
            Without it, a netlist's own sources run from its operating point, and any other model moves freely from its
            initial state.
        duration: In seconds; by default that of a netlist's own run.
        points: The number of evenly spaced times to report; by default a netlist's own, or 1001.
        amplitudes: A factor for each input, where one signal drives them all.
        initial_state: x(0), x'(0) and so on; a reduced model's is by default the one it was made with.
        tol: The step is halved until that changes no output by more than this part of the largest.
        options_prefix: PETSc options that start with it steer the solver.

    Returns:
        The times, the outputs at them, and the estimated error of the steps.

    Raises:
        InputError: An argument does not fit the model, or the model has no form in time.
        SolverError: The response overflows, or a factorisation failed.
    """
    inner = unwrap_model(model)
    inner.description.require_response()
    transient = inner.description.transient if u is None else None
    duration = duration if duration is not None or not transient else transient.duration
    if duration is None or not 0 < duration < np.inf or not 0 < tol < 1 or (points is not None and points < 2):
        raise InputError("a simulation needs a positive duration, at least 2 points, and tol between 0 and 1")
    t = np.linspace(0, duration, points or (max(round(duration / transient.step), 1) + 1 if transient else 1001))
    weights = _checked_amplitudes(amplitudes, model.D.shape[1])
    is_impulse = isinstance(u, str) and u == "impulse"
    with one_blas_thread(), ExitStack() as stack:
        fixed, form = stack.enter_context(fixed_at(inner)), None
        if initial_state is not None:
            require_polynomial(fixed, "an initial state")
        if isinstance(fixed, DenseModel):
            form = time_form(fixed)
            warn_if_unstable(fixed := form.model, duration)
        remedy = "; reduce it first. Moving supports, accelerations and reactions have such factors too"
        require_polynomial(fixed, "simulating a full model", remedy)
        derivatives = form.derivatives if form else ()
        signal = _signal(inner, departures(transient) if transient else u, weights, is_smooth=bool(derivatives))
        if isinstance(u, tuple):
            warn_if_out_of_step(u[0], u[1], duration)
        stepper = _stepper(
            fixed, initial_state, weights if is_impulse else np.zeros_like(weights), stack, options_prefix
        )
        direct = signal(t) @ fixed.D.T
        for order, matrix in enumerate(derivatives, 1):
            direct = direct + derivative(signal, t, order, getattr(fixed, "band", None)) @ matrix.T
        y, x, error = _converge(fixed, stepper, signal, t, tol, is_impulse, direct)
    y = y + (transient.offsets if transient else 0)
    if form is None or x is None:
        return TimeResponse(t, y, None, error)
    x = x[:, : model.size] if form.states is None else np.hstack([x, signal(t)]) @ form.states.T
    return TimeResponse(t, y, x, error, form.error)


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


def _converge(
    model: Model, stepper: Stepper, signal: Signal, t: np.ndarray, tol: float, is_impulse: bool, direct: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """`direct` is the part of the outputs that passes no state. It may cancel most of the rest."""
    is_dense = isinstance(model, DenseModel)
    # Steps far longer than a period damp it away, and two such runs would agree on a wrong answer.
    highest = model.band[1] if isinstance(model, DenseModel) and model.band else 0.0
    limit = _MOST_STEPS if is_dense else _MOST_FULL_STEPS
    substeps = int(np.clip(np.ceil(max(t[1] * highest, _FEWEST_STEPS / len(t))), 1, max(limit // (4 * len(t)), 1)))
    coarse, error = None, np.inf
    while True:
        if not isinstance(model, DenseModel):
            tell(model.comm, f"making {substeps * (len(t) - 1):,} steps", transient=True)
        with np.errstate(over="ignore", invalid="ignore"):
            y, x = _run(stepper, signal, t, substeps, is_impulse, keep_states=is_dense)
        if not np.isfinite(y).all():
            raise SolverError(_cause_of_overflow(model, t[1] / substeps, is_first_run=coarse is None))
        peaks, y = np.abs(y).max(axis=0), y + direct
        if coarse is not None:
            error = _change(
                model.description, np.abs(y - coarse)[1:].max(axis=0), np.minimum(peaks, np.abs(y).max(axis=0))
            )
        if error <= tol:
            return y, x, error
        if coarse is not None and 2 * substeps * len(t) > limit:
            warn(f"with {substeps * len(t):,} steps the response still changes by {error:.1e} of its peak")
            return y, x, error
        coarse, substeps = y, 2 * substeps


def _change(description: Description, changes: np.ndarray, peaks: np.ndarray) -> float:
    """Relative to the largest peak among the outputs of the same kind."""
    kinds = np.array(description.output_kinds or [""] * len(peaks))
    return max(float(changes[kinds == kind].max() / (peaks[kinds == kind].max() or 1.0)) for kind in set(kinds))


def _cause_of_overflow(model: Model, step: float, *, is_first_run: bool) -> str:
    if is_first_run or not isinstance(model, DenseModel) or not is_stable(model):
        return "the response overflows: the model is unstable"
    return (
        f"the response overflows at a step of {step:.1e} s, which resolves a constraint's infinite poles. Outputs that "
        "follow the input's derivatives, as reactions to a given motion do, need a smoother input or a looser tolerance"
    )


def _run(
    stepper: Stepper, signal: Signal, t: np.ndarray, substeps: int, is_impulse: bool, keep_states: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    step = t[1] / substeps

    def observe() -> np.ndarray:
        return np.concatenate([stepper.outputs(), stepper.state() if keep_states else []])

    stepper.start(step)
    outputs, rows = len(stepper.outputs()), [observe()]
    offsets = step * (np.arange(substeps)[:, None] + STAGE_TIMES)
    if is_impulse:
        # Only E z is known just after the impulse, so t = 0 is extrapolated from the first five steps.
        rows[0] = 0 * rows[0]
        for weight in (5, -10, 10, -5, 1):
            stepper.advance(signal(offsets[0])[None])
            rows[0] = rows[0] + weight * observe()
        stepper.start(step)
    for starts in np.array_split(t[:-1], min(len(t) - 1, len(t) * substeps // 4096 + 1)):
        for inputs in signal((starts[:, None, None] + offsets).ravel()).reshape(len(starts), *offsets.shape, -1):
            stepper.advance(inputs)
            rows.append(observe())
    table = np.array(rows)
    return table[:, :outputs], table[:, outputs:] if keep_states else None
