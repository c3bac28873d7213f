"""The full field that a reduced state stands for."""

from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.interface.models import ReducedModel, unwrap
from parkrylov.parallel.collectives import on_root
from parkrylov.systems.frequencies import checked_frequencies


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
    inner.with_unchanged_functions(inner.basis.layout.comm)
    if (frequency is None) == (state is None):
        raise InputError("give either a frequency or a reduced state")
    if frequency is not None:
        frequencies = checked_frequencies([frequency])
        inner.warn_outside_band(frequencies)
        state = on_root(inner.basis.layout.comm, lambda: inner.state_at(frequencies[0]))
    if np.shape(state)[:1] != (model.size,):
        raise InputError(f"a state of this model has {model.size} entries")
    return inner.basis.block @ state
