"""A reduction in a band, and its verification by a factorisation at each of a few frequencies."""

from dataclasses import replace
from typing import Any

from parkrylov.errors import SolverError, warn
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import tell
from parkrylov.reduction.confirmation.points import place_text
from parkrylov.reduction.delivery import deliver
from parkrylov.reduction.greedy import GreedyReduction
from parkrylov.reduction.initial_forces import without_initial_forces
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Reduction
from parkrylov.reduction.verify import report_rows, verify_with
from parkrylov.storage.checkpoint import Checkpoint
from parkrylov.systems.full import FullSystem

_MOST_FEEDBACK_ROUNDS = 4


def reduce_in_band(
    problem: Problem, full: FullSystem, verify: int, space: KrylovSpace, store: Checkpoint | None
) -> tuple[Reduction, dict[str, Any]]:
    """Reduce, verify `verify` frequencies, and go on where one shows a miss. Return further keys of the report too."""
    greedy = GreedyReduction(space, problem)
    details: dict[str, Any] = {}
    model, to_w = greedy.run()
    model = without_initial_forces(model, full)
    for rounds_left in range(_MOST_FEEDBACK_ROUNDS, -1, -1):
        deliver(model)
        if not verify:
            break
        if store:
            store.save_if_possible()
        try:
            checked = verify_with(space.solver, full, model, verify)
        except SolverError as error:
            details = {"verification_failure": str(error)}
            warn(f"the model is finished, but was not verified: {error}")
            break
        details = {"verification": report_rows(checked)}
        worst = checked.errors.argmax()
        true_error = float(checked.errors[worst])
        model = replace(model, error_estimate=max(true_error, model.error_estimate or 0))
        if true_error <= problem.tol or not model.converged:
            break
        frequency = float(checked.frequencies[worst])
        setting = tuple((name, float(values[worst])) for name, values in checked.parameters.items())
        miss = f"a true solve shows an error of {true_error:.1e} at {place_text(frequency, setting)}"
        model = replace(model, converged=False)
        if not rounds_left:
            greedy.shortfall = f"{miss}, and more shifts did not remove it"
            break
        deliver(model)
        tell(full.comm, f"{miss}; going on")
        try:
            model, to_w = greedy.feed_back(frequency, setting)
        except SolverError as error:
            greedy.shortfall = f"{miss}, and going on failed: {error}"
            break
        model = without_initial_forces(model, full)
    details |= {
        "convergence": greedy.reporter.history,
        "shortfall": greedy.shortfall or None,
        "confirmation": greedy.confirmation,
        "exempt_entries": model.exempt_entries,
        "worst_entry": greedy.result.worst_entry(full.D.shape[1]),
    }
    return Reduction(model, to_w), details
