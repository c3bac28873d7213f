"""How much groups of a small model's modes add to its response."""

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.collectives import shared_map
from parkrylov.reduction.assess.findings import Examination
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Ratios
from parkrylov.systems.modal import modal_ports, natural_frequencies
from parkrylov.systems.terms import ONE


def port_weights(damped: Examination, modes: np.ndarray, factors: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Bound the sum over these modes of input times output, relative to the response. Collective.

    The `factors` of the modes have a row for each sum, and the result has a row for each frequency.
    """

    def at(place: int) -> np.ndarray:
        s = 2j * np.pi * damped.frequencies[place]
        weights = []
        for estimate, evaluator in zip(damped.estimates, damped.evaluators, strict=True):
            inputs, outputs = (np.sqrt(factors @ np.abs(side[modes]) ** 2) for side in modal_ports(evaluator.model, s))
            sizes = estimate.norm.partition.products(outputs[:, None], inputs[:, None])
            weights.append(estimate.norm.relative(sizes, estimate.norms[[place]]))
        return np.asarray(np.max(weights, axis=0))

    return np.array(shared_map(comm, at, range(len(damped.frequencies))))


def damping_above(
    frequency: float, model: DenseModel, ratios: Ratios, damped: Examination, comm: MPI.Comm
) -> np.ndarray:
    """Bound the relative change that damping the modes above a frequency far beyond the band makes. Collective."""
    frequencies = natural_frequencies(model)
    modes = np.flatnonzero(frequencies > frequency)
    lags = 2 * np.interp(frequencies[modes], *np.transpose(ratios)) / frequencies[modes]
    factors = lags / model.P[ONE].diagonal()[modes]
    return np.asarray(damped.frequencies * port_weights(damped, modes, factors[None], comm)[:, 0])
