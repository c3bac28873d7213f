"""The public functions that analyse a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parkrylov.analysis.eigen.poles import Poles, poles_and_vectors
from parkrylov.analysis.moments import taylor_coefficients
from parkrylov.analysis.properties import Properties, properties_of
from parkrylov.analysis.random_vibration import RandomResponse, response_to_spectrum
from parkrylov.analysis.reconstruction import full_state
from parkrylov.analysis.simulate import TimeResponse, time_response
from parkrylov.errors import InputError
from parkrylov.interface.models import ReducedModel, System, unwrap, unwrap_model, unwrap_reduced
from parkrylov.systems.frequencies import Band
from parkrylov.systems.models import require_polynomial


def poles(
    model: System | ReducedModel, *, near: float = 0.0, count: int | None = None, options_prefix: str = ""
) -> Poles:
    """The finite poles closest to a frequency. Collective for a full model.

    Parameters are at their nominal values. If P is no polynomial, the poles are those at positive frequencies, within
    a reduced model's band.

    Args:
        model: A full or reduced model; it needs no ports.
        near: The frequency, in Hz.
        count: How many besides rigid-body modes; by default all of a reduced model's, and 10 of a full one's.
        options_prefix: PETSc and SLEPc options that start with it steer the solvers.

    Returns:
        The poles, with their frequencies, damping and backward errors.

    Raises:
        InputError: near is not finite, or count is below 1.
        SolverError: The factorisation or SLEPc failed.
    """
    return poles_and_vectors(unwrap_model(model), near, count, options_prefix)[0]


def moments(model: System | ReducedModel, s0: complex, k: int, *, options_prefix: str = "") -> np.ndarray:
    """The Taylor coefficients m_j in H(s) = sum of m_j (s - s0)^j. Collective for a full model.

    Args:
        model: A full or reduced model.
        s0: A point of the s-plane, in rad/s.
        k: How many.
        options_prefix: PETSc options that start with it steer the solver.

    Returns:
        m_0 ... m_(k-1), shaped (k, output, input).

    Raises:
        InputError: The model is no polynomial in s, k is below 1, or s0 is not finite, or is 0 for an integro-DAE.
        SolverError: s0 is a pole.
    """
    return taylor_coefficients(unwrap_model(model), s0, k, options_prefix)


def properties(model: ReducedModel) -> Properties:
    """Judge a reduced model by its matrices where they tell, and else by its poles and response.

    Args:
        model: A reduced model, which is judged at its nominal parameters.

    Returns:
        Whether it is stable, passive and reciprocal.

    Raises:
        InputError: It is a full model, or no polynomial in s.
    """
    inner = unwrap_reduced(model, "stability and passivity are checked on a reduced model").nominal
    require_polynomial(inner, "judging stability and passivity")
    return properties_of(inner)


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

    Parameters are at their nominal values. A reduced model's other factors are fitted by rational ones. A
    ModelWarning says if the input leaves a reduced model's band, or if the times miss a peak.

    Args:
        model: A full or reduced model.
        u: "step", "impulse", a pair (times, samples), or a function from an array of times to the inputs at them.
            Without it, a netlist's own sources run from its operating point, and any other model moves freely from its
            initial state.
        duration: In seconds; by default that of a netlist's own run.
        points: The number of evenly spaced times to report; by default a netlist's own, or as many as show every
            sample and every peak, from 1001 up.
        amplitudes: A factor for each input, where one signal drives them all.
        initial_state: x(0), x'(0) and so on; a reduced model's is by default the one it was made with.
        tol: The step is halved until that changes no output by more than this part of the largest.
        options_prefix: PETSc options that start with it steer the solver.

    Returns:
        The times, the outputs at them, their peaks, and the estimated error of the steps.

    Raises:
        InputError: An argument does not fit the model, or the model has no form in time.
        SolverError: The response overflows, or a factorisation failed.
    """
    return time_response(
        unwrap_model(model),
        u,
        duration=duration,
        points=points,
        amplitudes=amplitudes,
        initial_state=initial_state,
        tol=tol,
        options_prefix=options_prefix,
    )


def random_response(model: ReducedModel, frequencies: Any, psd: Any, *, band: Band | None = None) -> RandomResponse:
    """The spectra and RMS values of the outputs, for inputs that are random and not correlated.

    Args:
        model: A reduced model, at its nominal parameters. Its band must hold the frequencies, but for a sliver at
            0 Hz.
        frequencies: In Hz. The densities are joined by straight lines on logarithmic axes, and are zero beyond them.
            A step has its frequency twice.
        psd: The one-sided density per hertz at each: one for all inputs, or a row with one for each.
        band: In Hz, if only this part of the spectrum is to count.

    Returns:
        The densities at enough frequencies to draw every peak, and RMS values from an integration of their own.

    Raises:
        InputError: The spectrum is faulty or leaves the model's band, or the model is unstable or undamped in it.
    """
    inner = unwrap_reduced(model, "a random response needs a reduced model; reduce this one over the spectrum")
    return response_to_spectrum(inner.nominal, frequencies, psd, band)


def reconstruct(model: ReducedModel, *, frequency: float | None = None, state: Any = None) -> np.ndarray:
    """The full state x that a reduced one stands for. Collective.

    The tolerance bounds the error of the outputs only; that of the field is about its square root.

    Args:
        model: One that was reduced with `keep_basis`, or loaded with its basis.
        frequency: In Hz; the result then has a column for each input.
        state: Instead, a reduced state, such as a row of a time response's x.

    Returns:
        This rank's rows of x, distributed like the system's.

    Raises:
        InputError: The model has no basis, or not just one of frequency and state is given.
    """
    inner = unwrap(model) if isinstance(model, ReducedModel) else None
    if inner is None or inner.basis is None:
        raise InputError("the model has no basis; reduce with keep_basis=True, or load it with its basis file")
    return full_state(inner.with_unchanged_functions(inner.basis.layout.comm), frequency, state)
