"""A reduction in a band, checked by true solves."""

from dataclasses import replace
from typing import Any

from parkrylov.errors import SolverError, warn
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import tell
from parkrylov.reduction.adaptive import AdaptiveReduction
from parkrylov.reduction.confirmation.points import place_text
from parkrylov.reduction.delivery import deliver
from parkrylov.reduction.initial_forces import without_initial_forces
from parkrylov.reduction.modal.adaptive import ModalReduction
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Reduction
from parkrylov.reduction.verify import report_rows, verify_with
from parkrylov.storage.checkpoint import Checkpoint
from parkrylov.systems.full import FullSystem

_MOST_FEEDBACK_ROUNDS = 4


def reduce_in_band(
    problem: Problem, full: FullSystem, verify: int, bare: FullSystem, space: KrylovSpace, store: Checkpoint | None
) -> tuple[Reduction, dict[str, Any]]:
    """Adapt, verify `verify` frequencies, and go on where one shows a miss. Return further keys of the report too."""
    adaptive = ModalReduction(bare, space, problem) if bare.modal_damping else AdaptiveReduction(space, problem)
    tol = problem.tol
    details: dict[str, Any] = {}
    model, to_w = adaptive.run()
    for rounds_left in range(_MOST_FEEDBACK_ROUNDS, -1, -1):
        deliver(without_initial_forces(model, full))
        if not verify:
            break
        if store:
            store.save_if_possible()
        try:
            checked = verify_with(space.solver, full, without_initial_forces(model, full), verify)
        except SolverError as error:
            details["verification_failure"] = str(error)
            details.pop("verification", None)
            warn(f"the model is finished, but was not verified: {error}")
            break
        details["verification"] = report_rows(checked)
        worst = checked.errors.argmax()
        true_error, frequency = float(checked.errors[worst]), float(checked.frequencies[worst])
        setting = tuple((name, float(values[worst])) for name, values in checked.parameters.items())
        model = replace(model, error_estimate=max(true_error, model.error_estimate or 0))
        if true_error <= tol or not model.converged:
            break
        miss = f"a true solve shows an error of {true_error:.1e} at {place_text(frequency, setting)}"
        model = replace(model, converged=False)
        if not rounds_left:
            adaptive.shortfall = f"{miss}, and more shifts did not remove it"
            break
        deliver(without_initial_forces(model, full))
        tell(full.comm, f"{miss}; going on")
        try:
            model, to_w = adaptive.feed_back(frequency, setting)
        except SolverError as error:
            adaptive.shortfall = f"{miss}, and going on failed: {error}"
            break
    details |= {"convergence": adaptive.history, "shortfall": adaptive.shortfall or None}
    details["confirmation"] = adaptive.confirmation
    reduced = without_initial_forces(model, full)
    details["exempt_entries"] = reduced.exempt_entries
    details["worst_entry"] = adaptive.worst_entry(model, full.D.shape[1])
    return Reduction(reduced, to_w), details
