"""The public functions that reduce a model, and that check the result."""

from collections.abc import Callable, Sequence
from typing import Any

from parkrylov.errors import InputError, Interrupted, ToleranceError
from parkrylov.interface.models import ReducedModel, System, unwrap, unwrap_model, wrap
from parkrylov.parallel.files import PathLike
from parkrylov.reduction.reduce import reduce_model
from parkrylov.reduction.request import Request, Supervision
from parkrylov.reduction.verify import Verification, verify_against
from parkrylov.systems.building.given import communicator
from parkrylov.systems.frequencies import Band


def reduce(
    system: System | ReducedModel,
    *,
    band: Band | None = None,
    tol: float | None = None,
    max_size: int | None = None,
    verify: int = 0,
    shifts: complex | Sequence[complex] | None = None,
    size: int | None = None,
    method: str = "galerkin",
    initial_state: Sequence[Any] | None = None,
    keep_basis: bool = False,
    solver: str = "direct",
    options_prefix: str = "",
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 300.0,
    time_limit: float | None = None,
    should_stop: Callable[[], bool] | None = None,
    comm: Any = None,
    z0: float | None = None,
    expansion: str = "auto",
    each_entry: bool = False,
) -> ReducedModel:
    """A small model of the same structure. Collective.

    Give a band, and shifts and size are chosen so that at every frequency in it

        |H - Hr| <= tol * max(|H|, 1e-3 * median of |H|).

    That holds for all values of the parameters in their ranges. Or, for a polynomial system, give shifts and a size.

    Args:
        system: The model to reduce, which may be a reduced one.
        band: The lowest and highest frequency, in Hz.
        tol: 1e-6 by default.
        max_size: The most states that the model may have.
        verify: How many of the most doubtful frequencies to check by true solves. If those fail, a warning says so.
        shifts: Points of the s-plane in rad/s, at which moments are to match.
        size: The number of states, which the shifts share.
        method: With shifts, "galerkin", "two-sided", "pade-type" or "pade".
        initial_state: x(0), x'(0) and so on, to be built into the basis.
        keep_basis: Whether to keep what `reconstruct` needs.
        solver: "direct" or "iterative".
        options_prefix: PETSc options that start with it override either.
        checkpoint: A folder in which to save progress, and from which to resume if it is there.
        checkpoint_interval: In seconds. If infinite, the folder is written only on an interruption.
        time_limit: Seconds after which to stop.
        should_stop: Called between steps and within long ones; the run stops once it is true on any rank.
        comm: For reducing a reduced model further. A system has its own communicator.
        z0: For a network and a band: also |S - Sr| <= tol at this reference, in ohms. 50 by default for a netlist's.
        expansion: With a band, how the basis grows: by "krylov" sequences, by "residual" blocks, or "auto".
        each_entry: With a band, every entry of H keeps the tolerance by itself, unless it is zero but for rounding.

    Returns:
        The reduced model, the same on every rank.

    Raises:
        InputError: The arguments do not fit together, or the checkpoint is damaged or another model's.
        ToleranceError: The tolerance cannot be had within `max_size` states, or at all. It holds the best model.
        SolverError: A factorisation, solve or projection failed.
        Interrupted: The time limit passed, or `should_stop` said so. Its `model` is the finished one, or None.
    """
    request = Request(
        band=band,
        tol=tol,
        max_size=max_size,
        verify=verify,
        shifts=shifts,
        size=size,
        method=method,
        initial_state=initial_state,
        keep_basis=keep_basis,
        solver=solver,
        options_prefix=options_prefix,
        z0=z0,
        expansion=expansion,
        each_entry=each_entry,
    ).checked()
    supervision = Supervision(checkpoint, checkpoint_interval, time_limit, should_stop)
    group = communicator(comm)
    try:
        model = reduce_model(unwrap_model(system, group), request, supervision, group)
    except Interrupted as stopped:
        stopped.model = stopped.model and wrap(stopped.model)
        raise
    if model.converged is False:
        raise ToleranceError(model.report["shortfall"], wrap(model))
    return wrap(model)


def verify(
    system: System | ReducedModel,
    model: ReducedModel,
    *,
    count: int = 5,
    band: Band | None = None,
    options_prefix: str = "",
) -> Verification:
    """Compare a reduced model with the full one, for one factorisation at each frequency. Collective.

    No sparse model has modal damping, so a lighter Rayleigh damping takes its place in both.

    Args:
        system: The full model.
        model: The reduced one.
        count: How many frequencies: those of the largest estimated error, with their values of the parameters.
        band: In Hz. If given, the frequencies are peaks spread across it instead.
        options_prefix: PETSc options that start with it steer the solver.

    Returns:
        The frequencies, with the true and the estimated error at each.

    Raises:
        InputError: The two models' ports or parameters differ, or neither the model nor the call has a band.
        SolverError: A factorisation failed.
    """
    if not isinstance(model, ReducedModel) or count < 1:
        raise InputError("verification needs a reduced model, and a count of at least 1")
    return verify_against(unwrap_model(system), unwrap(model), count, band, options_prefix)
