"""Reductions whose model is wanted even if it misses its tolerance."""

from typing import Any

import parkrylov


def best_model(system: parkrylov.System, **options: Any) -> parkrylov.ReducedModel:
    """Reduce, and return the model whether it has converged or not."""
    try:
        return parkrylov.reduce(system, **options)
    except parkrylov.ToleranceError as error:
        return error.model
