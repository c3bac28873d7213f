"""Sweeps whose values only rank 0 keeps. With hundreds of ports they take gigabytes."""

import warnings
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parkrylov.errors import ModelWarning, warn
from parkrylov.parallel.collectives import agreed
from parkrylov.parallel.messages import arrivals_at_root, gathered_everywhere
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.full import Singular
from parkrylov.systems.models import Model
from parkrylov.systems.network import Network


def swept_to_root(
    model: Model, frequencies: np.ndarray, comm: MPI.Comm, singular: Singular, network: Network | None = None
) -> np.ndarray:
    """Return H, or a network's S. On other ranks than 0 it has no frequencies. Collective.

    A frequency at which a full model has no solution goes into `singular`, and has the value zero.
    """
    if not isinstance(model, DenseModel):
        return model.sweep(frequencies, network=network, singular=singular, only_on_root=True)
    if network:
        return shared_sweep(lambda share: model.scattering(share, *network), frequencies, model.D.shape, comm)
    return shared_sweep(model.sweep, frequencies, model.D.shape, comm)


def shared_sweep(
    values_at: Callable[[np.ndarray], np.ndarray], frequencies: np.ndarray, shape: tuple[int, ...], comm: MPI.Comm
) -> np.ndarray:
    """Let each rank find values of this shape at its share of the frequencies, and give all to rank 0. Collective."""
    if comm.size == 1:
        return values_at(frequencies)
    share = frequencies[comm.rank :: comm.size]
    with agreed(comm), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        found = values_at(share) if len(share) else np.zeros((0, *shape))
        values = np.empty((0 if comm.rank else len(frequencies), *shape), complex)
    # A warning may concern one frequency, and only rank 0 shows any.
    messages = gathered_everywhere(comm, [str(warning.message) for warning in caught])
    for message in dict.fromkeys(message for of_a_rank in messages for message in of_a_rank):
        warn(message)

    def place(rank: int, part: np.ndarray) -> None:
        values[rank :: comm.size] = part

    arrivals_at_root(comm, found, place)
    return values
