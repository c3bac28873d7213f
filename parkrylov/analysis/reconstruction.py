"""The full field that a reduced state stands for."""

from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import on_root
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import checked_frequencies


def full_state(model: DenseModel, frequency: float | None, state: Any) -> np.ndarray:
    """Return this rank's rows of the full state at a frequency, or of a reduced state. Collective."""
    assert model.basis is not None
    if (frequency is None) == (state is None):
        raise InputError("give either a frequency or a reduced state")
    if frequency is not None:
        frequencies = checked_frequencies([frequency])
        model.warn_outside_band(frequencies)
        state = on_root(model.basis.layout.comm, lambda: model.state_at(frequencies[0]))
    if np.shape(state)[:1] != (model.size,):
        raise InputError(f"a state of this model has {model.size} entries")
    return model.basis.block @ state
