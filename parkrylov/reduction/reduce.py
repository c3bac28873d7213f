"""The library's main function."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from parkrylov.analysis.partition import Partition
from parkrylov.errors import InputError, Interrupted, SolverError, ToleranceError, warn
from parkrylov.interface.models import ReducedModel, System, unwrap_model, wrap
from parkrylov.krylov.space import KrylovSpace
from parkrylov.krylov.system_recurrences import checked_shift
from parkrylov.parallel.collectives import agreed, anywhere, on_root
from parkrylov.parallel.files import PathLike
from parkrylov.parallel.ledger import Ledger, recording
from parkrylov.parallel.memory import peak_bytes
from parkrylov.parallel.runtime import collect_garbage, one_blas_thread, versions
from parkrylov.parallel.stopping import listening
from parkrylov.reduction.delivery import deliver, kept_if_interrupted
from parkrylov.reduction.expansion.choice import EXPANSIONS
from parkrylov.reduction.fixed import METHODS, reduce_at_shifts
from parkrylov.reduction.in_band import reduce_in_band
from parkrylov.reduction.initial_forces import with_initial_forces, without_initial_forces
from parkrylov.reduction.instability import warn_of_instability
from parkrylov.reduction.route import Route, route_in_band
from parkrylov.solvers.options import SolverOptions
from parkrylov.storage.checkpoint import Checkpoint
from parkrylov.systems.building.given import communicator
from parkrylov.systems.circuits.solver import CircuitSolver
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.dense import DenseModel, FieldBasis, as_system, require_polynomial
from parkrylov.systems.description import ENDLESS_MOTION, Description
from parkrylov.systems.factors.survey import require_band
from parkrylov.systems.frequencies import Band, checked_band, hertz_text
from parkrylov.systems.full import FullSystem
from parkrylov.systems.linearization import Linearization
from parkrylov.systems.network import DEFAULT_Z0
from parkrylov.systems.terms import ONE

DEFAULT_TOLERANCE = 1e-6
_LOWEST_OF_A_SHAKER = 1e-3  # of the band's top; lower down, rounding in K would hide the inertia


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
    options = {
        "band": band,
        "tol": tol,
        "max_size": max_size,
        "verify": verify,
        "size": size,
        "method": method,
        "z0": z0,
        "expansion": expansion,
        "each_entry": each_entry,
    }
    check_options(shifts=shifts, solver=solver, **options)  # type: ignore[arg-type]
    if band is not None:
        options["band"], options["tol"] = band, tol = checked_band(band), float(tol or DEFAULT_TOLERANCE)
    if isinstance(system, ReducedModel) and initial_state is None and system.initial_state is not None:
        initial_state = list(system.initial_state)
    with (
        one_blas_thread(),
        kept_if_interrupted(),
        recording() as ledger,
        as_system(unwrap_model(system, communicator(comm)), communicator(comm)) as full,
        ExitStack() as stack,
    ):
        full.require_ports()
        if band is None:
            require_polynomial(full, "a reduction at given shifts", "; give a band instead")
        else:
            band, each_entry = _above_rest(full.description, band), each_entry or full.description.mixes_kinds
            options |= {"band": band, "each_entry": each_entry}
            on_root(full.comm, lambda: require_band(full.factors, band, full.description.box))
        if initial_state is not None:
            require_polynomial(full, "an initial state")
        points = [] if shifts is None else [checked_shift(full, shift) for shift in np.atleast_1d(shifts)]
        if len(set(points)) < len(points) or (shifts is not None and not 0 < len(points) <= (size or 0)):
            raise InputError("the shifts must differ, and number from 1 to the size")
        derivatives = [] if initial_state is None else Linearization(full).initial_state(initial_state)[: full.order]
        z0 = None if band is None else _reference(full, z0, has_initial_state=bool(derivatives))
        if z0 is None or each_entry:
            full.description.require_response()
        full = replace(full, description=replace(full.description, z0=z0).noting(*_inherited_limits(system, band, tol)))
        full = replace(full, description=replace(full.description, modal_damping=(), rigid_below=0.0))
        if band is None:
            route = Route(full, f"{method}, size {size}, shifts {points}")
        else:
            route = stack.enter_context(route_in_band(full, band))
        full = route.system
        driven = with_initial_forces(full, derivatives)
        shifted = stack.enter_context(
            full.solver(options_prefix, iterative=solver == "iterative", tolerance=_inner_tolerance(tol))
        )
        if isinstance(shifted, CircuitSolver):
            # The Krylov space is the same with the ports terminated, and exists even if they float.
            shifted.terminate(z0)
        space, store = KrylovSpace(driven, shifted, derivatives, route.fields), None
        if checkpoint is not None:
            store = stack.enter_context(Checkpoint(checkpoint, space, route.task, checkpoint_interval))
        space.between_steps = _watch(full, store, ledger, time_limit, should_stop)
        stack.enter_context(listening(full.comm, space.between_steps))
        details: dict[str, Any] = {}
        try:
            if band is None:
                assert size is not None
                model, to_w = reduce_at_shifts(space, points, size, method)
                deliver(model := without_initial_forces(model, full))
            else:
                assert tol is not None
                partition = _partition(full, driven, each_entry)
                adaptive = route.reduction(space, band, tol, max_size, partition, expansion)
                model, to_w = reduce_in_band(adaptive, space, full, store, tol, verify, details)
        except SolverError:
            if store:
                store.save_if_possible()
            raise
        if store:
            store.save_if_possible()
        details["solver"] = shifted.description if shifted.shift is not None else None
        shifted.close()
        if keep_basis:
            model = replace(model, basis=FieldBasis(full.layout, space.W @ to_w, full.labels))
        model = replace(model, report=_report(model, space, ledger, options | {"solver": solver}) | details)
        space.release()
        warn_of_instability(full, model, options_prefix if shifted.factors else None)
        collect_garbage(full.comm)
    model = model.with_witnessed_functions()
    if model.converged is False:
        raise ToleranceError(details["shortfall"], wrap(model))
    return wrap(model)


def check_options(
    *,
    band: Any,
    tol: Any,
    max_size: Any,
    verify: Any,
    shifts: Any,
    size: Any,
    method: str,
    solver: str,
    z0: Any,
    expansion: str,
    each_entry: bool,
) -> None:
    if (band is None) == (shifts is None) or (shifts is None) != (size is None):
        raise InputError("give either a band, or shifts and a size")
    if band is None and (tol is not None or max_size is not None or verify or each_entry):
        raise InputError(
            "a tolerance, a largest size, verification and each entry's accuracy go with a band, not with shifts"
        )
    if z0 is not None and not (band is not None and isinstance(z0, int | float | np.number) and 0 < z0 < np.inf):
        raise InputError(f"z0 goes with a band, and is one positive number of ohms, unlike {z0!r}")
    if method not in METHODS or (band is not None and method != "galerkin"):
        raise InputError(f"the method is one of {', '.join(METHODS)}; with a band it is galerkin")
    if expansion not in EXPANSIONS or (band is None and expansion == "residual"):
        raise InputError(f"the expansion is one of {', '.join(EXPANSIONS)}; at given shifts it is krylov")
    if not isinstance(each_entry, int | np.bool_):
        raise InputError(f"each_entry is True or False, not {each_entry!r}")
    if solver not in ("direct", "iterative"):
        raise InputError(f"the solver is 'direct' or 'iterative', not {solver!r}")
    if tol is not None and not (isinstance(tol, float | np.floating) and 0 < tol < 1):
        raise InputError(f"the tolerance must lie between 0 and 1, and is {tol!r}")
    for name, value, least in (("size", size, 1), ("max_size", max_size, 1), ("verify", verify, 0)):
        if value is not None and not (isinstance(value, int | np.integer) and value >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, and is {value!r}")


def _reference(system: FullSystem, z0: float | None, *, has_initial_state: bool) -> float | None:
    """The z0 at which S is to keep the tolerance, if there is one."""
    description = system.description
    is_network = description.immittance in ("impedance", "admittance") and system.D.shape[0] == system.D.shape[1]
    if z0 is not None and not is_network:
        raise InputError(
            "z0 needs a network: a netlist whose outputs are its inputs' own terminals, or matrices whose manifest "
            'says immittance = "impedance" or "admittance"'
        )
    if z0 is not None and has_initial_state:
        raise InputError("z0 and an initial state cannot be given together")
    if z0 is not None and list(system.B) != [ONE]:
        raise InputError("z0 needs inputs without factors")
    if z0 is not None:
        return float(z0)
    if not is_network or has_initial_state:
        return None
    return description.z0 or (DEFAULT_Z0 if isinstance(system, CircuitSystem) else None)


def _inherited_limits(system: System | ReducedModel, band: Band | None, tol: float | None) -> list[str]:
    """Warn of what a model cannot give that is itself a reduced one. Its descendants keep the words as notes."""
    if not (isinstance(system, ReducedModel) and system.band and band and tol):
        return []
    (low, high), limits = system.band, []
    if band[0] < low or band[1] > high:
        limits.append(f"holds only from {hertz_text(low)} to {hertz_text(high)}")
    if (system.error_estimate or 0) > tol:
        limits.append(f"has an error of about {system.error_estimate:.1e} itself")
    notes = [f"this model stands for a reduced one, which {limit}" for limit in limits]
    for note in notes:
        warn(note)
    return notes


def _partition(full: FullSystem, driven: FullSystem, each_entry: bool) -> Partition:
    """The forces of an initial state have units of their own, so each is measured apart from the inputs."""
    if full.input_levels is not None:
        return Partition.by_output(full.description, full.input_levels)
    if each_entry:
        return Partition.by_entry(*driven.D.shape)
    return Partition(columns=(0, *range(full.D.shape[1], driven.D.shape[1])))


def _above_rest(description: Description, band: Band) -> Band:
    if band[0] or not description.integrates_inputs:
        return band
    low = _LOWEST_OF_A_SHAKER * band[1]
    warn(f"{ENDLESS_MOTION}, so the band starts at {hertz_text(low)}")
    return low, band[1]


def _inner_tolerance(tol: float | None) -> float:
    """That of an iterative solver: three digits beyond the model's, within what CG can reach and the basis needs."""
    return SolverOptions.tolerance if tol is None else float(np.clip(1e-3 * tol, 1e-12, 1e-7))


def _watch(
    system: FullSystem,
    store: Checkpoint | None,
    ledger: Ledger,
    time_limit: float | None,
    should_stop: Callable[[], bool] | None,
) -> Callable[[], None]:
    deadline = np.inf if time_limit is None else time.monotonic() + time_limit

    def between_steps() -> None:
        with agreed(system.comm):
            is_asked = should_stop is not None and should_stop()
        stops = anywhere(system.comm, is_asked or time.monotonic() >= deadline)
        if store and not stops and store.is_due():
            store.save_if_possible()
        if stops:
            is_saved = store is not None and store.save_to_stop()
            cause = "on request" if anywhere(system.comm, is_asked) else "at the time limit"
            sequel = "there is no checkpoint to resume from"
            if store and is_saved:
                sequel = f"run it again to resume from {store.folder}"
            if is_saved and not ledger.counts["block steps"]:
                sequel += ". This run finished no step of the basis, so give the next one more time"
            raise Interrupted(f"stopped {cause}; {sequel}")

    return between_steps


def _report(model: DenseModel, space: KrylovSpace, ledger: Ledger, options: dict[str, Any]) -> dict[str, Any]:
    comm = space.system.comm
    return {
        "size": model.size,
        "converged": model.converged,
        "error_estimate": model.error_estimate,
        "band": model.band,
        "unknowns": space.system.size,
        "basis_size": space.W.size,
        "basis_bytes": comm.allreduce(sum(basis.local_bytes for basis in space.bases)),
        "factorizations": int(ledger.counts["factorizations"]),
        "counts": comm.bcast(dict(ledger.counts)),
        "shifts": [[shift.real, shift.imag] for shift in space.shifts],
        "expansion": "residual" if space.runs else "krylov",
        "fields": space.W.field_count,
        "deflations": space.deflations(),
        "ranks": comm.size,
        "seconds": comm.bcast(ledger.timings()),
        "peak_memory_bytes": comm.allgather(peak_bytes()),
        "options": options,
        "versions": versions(),
    }
