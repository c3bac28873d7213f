"""One reduction from start to end: the system to reduce, its solver and checkpoint, and the report."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.partition import Partition
from parkrylov.errors import InputError, SolverError, warn
from parkrylov.krylov.space import KrylovSpace
from parkrylov.krylov.system_recurrences import checked_shift
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.ledger import Ledger, phase, recording
from parkrylov.parallel.memory import peak_bytes
from parkrylov.parallel.runtime import collect_garbage, one_blas_thread, versions
from parkrylov.parallel.stopping import listening
from parkrylov.reduction.at_shifts.methods import reduce_at_shifts
from parkrylov.reduction.delivery import deliver, kept_if_interrupted
from parkrylov.reduction.in_band import reduce_in_band
from parkrylov.reduction.initial_forces import with_initial_forces, without_initial_forces
from parkrylov.reduction.instability import warn_of_instability
from parkrylov.reduction.projection import Reduction
from parkrylov.reduction.request import Request, Supervision
from parkrylov.reduction.route import route_in_band
from parkrylov.solvers.options import SolverOptions
from parkrylov.storage.checkpoint import Checkpoint
from parkrylov.systems.circuits.solver import CircuitSolver
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.dense import DenseModel, FullBasis
from parkrylov.systems.description import ENDLESS_MOTION, Description
from parkrylov.systems.factors.survey import require_band
from parkrylov.systems.frequencies import Band, hertz_text
from parkrylov.systems.full import FullSystem
from parkrylov.systems.linearization import Linearization
from parkrylov.systems.models import Model, as_system, require_polynomial
from parkrylov.systems.network import DEFAULT_Z0
from parkrylov.systems.shifted_solver import ShiftedSolver
from parkrylov.systems.terms import ONE

_LOWEST_OF_A_SHAKER = 1e-3  # of the band's top; lower down, rounding in K would hide the inertia


class _Plan(NamedTuple):
    system: FullSystem  # whose Krylov space is built
    task: str  # a checkpoint resumes only the same one
    fields: np.ndarray | None
    # It grows the basis, and returns the model and further keys of its report.
    build: Callable[[KrylovSpace, Checkpoint | None], tuple[Reduction, dict[str, Any]]]


def reduce_model(model: Model, request: Request, supervision: Supervision, comm: MPI.Comm) -> DenseModel:
    """Return the result even if it misses the tolerance. A small model is distributed over `comm`. Collective."""
    if isinstance(model, DenseModel) and request.initial_state is None and model.initial_state is not None:
        request = replace(request, initial_state=list(model.initial_state))
    with one_blas_thread(), kept_if_interrupted(), recording() as ledger, as_system(model, comm) as system:
        request = _fitted_to(system, request)
        derivatives = _initial_derivatives(system, request)
        system = _described(system, request, _inherited_limits(model, request), has_initial_state=bool(derivatives))
        with _plan(system, request, derivatives) as plan:
            reduced = _reduce(plan, request, supervision, derivatives, ledger)
    return reduced.with_witnessed_functions()


@phase("plan")
def _fitted_to(system: FullSystem, request: Request) -> Request:
    """Refuse what this system cannot give, and add what it needs."""
    system.require_ports()
    if request.band is None:
        require_polynomial(system, "a reduction at given shifts", "; give a band instead")
        return request
    band = _above_rest(system.description, request.band)
    on_root(system.comm, lambda: require_band(system.factors, band, system.description.box))
    return replace(request, band=band, each_entry=request.each_entry or system.description.mixes_kinds)


def _initial_derivatives(system: FullSystem, request: Request) -> list[np.ndarray]:
    """Return this rank's rows of x(0), x'(0) and so on."""
    if request.initial_state is None:
        return []
    require_polynomial(system, "an initial state")
    return Linearization(system).initial_state(request.initial_state)[: system.order]


def _described(system: FullSystem, request: Request, notes: list[str], *, has_initial_state: bool) -> FullSystem:
    """Return the system with the description that its reduced model is to have."""
    z0 = None if request.band is None else _reference(system, request.z0, has_initial_state=has_initial_state)
    if z0 is None or request.each_entry:
        system.description.require_response()
    description = replace(system.description, z0=z0, modal_damping=(), rigid_below=0.0)
    return replace(system, description=description.noting(*notes))


def _shifts(system: FullSystem, request: Request) -> list[complex]:
    assert request.shifts is not None
    shifts = [checked_shift(system, shift) for shift in np.atleast_1d(request.shifts)]
    if len(set(shifts)) < len(shifts) or not 0 < len(shifts) <= (request.size or 0):
        raise InputError("the shifts must differ, and number from 1 to the size")
    return shifts


@contextmanager
def _plan(system: FullSystem, request: Request, derivatives: list[np.ndarray]) -> Iterator[_Plan]:
    if request.band is None:
        task = f"{request.method}, size {request.size}, shifts {_shifts(system, request)}"
        yield _Plan(system, task, None, lambda space, _: (_at_shifts(space, system, request), {}))
        return
    partition = _partition(system, request.each_entry, initial_forces=system.order if derivatives else 0)
    with route_in_band(system, request, partition) as route:
        build = partial(reduce_in_band, route.problem, route.system, request.verify)
        yield _Plan(route.system, route.task, route.fields, build)


def _at_shifts(space: KrylovSpace, system: FullSystem, request: Request) -> Reduction:
    assert request.size is not None
    model, to_w = reduce_at_shifts(space, _shifts(system, request), request.size, request.method)
    model = without_initial_forces(model, system)
    deliver(model)
    return Reduction(model, to_w)


def _reduce(
    plan: _Plan, request: Request, supervision: Supervision, derivatives: list[np.ndarray], ledger: Ledger
) -> DenseModel:
    system = plan.system
    with ExitStack() as stack:
        solver = stack.enter_context(_solver(system, request))
        space = KrylovSpace(with_initial_forces(system, derivatives), solver, derivatives, plan.fields)
        store = None
        if supervision.checkpoint is not None:
            store = Checkpoint(supervision.checkpoint, space, plan.task, supervision.checkpoint_interval)
            stack.enter_context(store)
        space.between_steps = supervision.between_steps(system.comm, store, ledger)
        stack.enter_context(listening(system.comm, space.between_steps))
        try:
            (model, to_w), details = plan.build(space, store)
        except SolverError:
            if store:
                store.save_if_possible()
            raise
        if store:
            store.save_if_possible()
        details["solver"] = solver.description if solver.shift is not None else None
        solver.close()
        if request.keep_basis:
            model = replace(model, basis=FullBasis(system.layout, space.W @ to_w, system.labels))
        model = replace(model, report=_report(model, space, ledger, request.as_reported) | details)
        space.release()
        warn_of_instability(system, model, request.options_prefix if solver.traits.is_exact else None)
        collect_garbage(system.comm)
    return model


def _solver(system: FullSystem, request: Request) -> ShiftedSolver:
    is_iterative = request.solver == "iterative"
    solver = system.solver(request.options_prefix, iterative=is_iterative, tolerance=_inner_tolerance(request.tol))
    if isinstance(solver, CircuitSolver):
        # The Krylov space is the same with the ports terminated, and exists even if they float.
        solver.terminate(system.description.z0)
    return solver


def _reference(system: FullSystem, z0: float | None, *, has_initial_state: bool) -> float | None:
    """Return the z0 at which S is to keep the tolerance, if there is one."""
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


def _inherited_limits(model: Model, request: Request) -> list[str]:
    """Warn of what a model cannot give that is itself a reduced one. Its descendants keep the words as notes."""
    if not (isinstance(model, DenseModel) and model.band and request.band and request.tol):
        return []
    low, high = model.band
    limits = []
    if request.band[0] < low or request.band[1] > high:
        limits.append(f"holds only from {hertz_text(low)} to {hertz_text(high)}")
    if (model.error_estimate or 0) > request.tol:
        limits.append(f"has an error of about {model.error_estimate:.1e} itself")
    notes = [f"this model stands for a reduced one, which {limit}" for limit in limits]
    for note in notes:
        warn(note)
    return notes


def _partition(system: FullSystem, each_entry: bool, initial_forces: int) -> Partition:
    """Return the parts of H. The forces of an initial state have other units, so each is measured by itself."""
    outputs, inputs = system.D.shape
    if system.input_levels is not None:
        return Partition.by_output(system.description, system.input_levels)
    if each_entry:
        return Partition.by_entry(outputs, inputs + initial_forces)
    return Partition(columns=(0, *range(inputs, inputs + initial_forces)))


def _above_rest(description: Description, band: Band) -> Band:
    if band[0] or not description.integrates_inputs:
        return band
    low = _LOWEST_OF_A_SHAKER * band[1]
    warn(f"{ENDLESS_MOTION}, so the band starts at {hertz_text(low)}")
    return low, band[1]


def _inner_tolerance(tol: float | None) -> float:
    """Return an iterative solver's: three digits beyond the model's, within what CG can reach and the basis needs."""
    return SolverOptions.tolerance if tol is None else float(np.clip(1e-3 * tol, 1e-12, 1e-7))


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
