"""The responses that a compressed model has to keep. Each rank holds them at its share of the points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.responder import Responder
from parkrylov.analysis.targets import Target
from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import total
from parkrylov.parallel.sharing import own_long_task, own_map
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.truth import Truth
from parkrylov.systems.dense import DenseModel

# Guards the promise: responses are accurate to this share of the least error that is allowed.
ACCURACY = 0.01


@dataclass(frozen=True)
class Layer:
    """It has one target at sorted frequencies, which all ranks know. This rank holds the values at some places."""

    target: Target
    norm: ErrorNorm
    frequencies: np.ndarray
    places: np.ndarray
    values: np.ndarray
    norms: np.ndarray

    @classmethod
    def sampled(cls, truth: Truth, frequencies: np.ndarray, places: np.ndarray, comm: MPI.Comm) -> "Layer":
        """Find the values at this rank's places. Collective."""
        norm = truth.estimate.norm
        values = np.empty((len(places), *truth.shape), complex)
        norms = np.empty((len(places), len(norm.partition)))

        def fill(batch: np.ndarray) -> None:
            values[batch] = truth(frequencies[places[batch]])
            norms[batch] = norm.norms(values[batch])

        own_map(comm, fill, own_long_task(comm, lambda: truth.batches(frequencies[places])))
        return cls(truth.estimate.target, norm, frequencies, places, values, norms)

    @classmethod
    def kept_by(cls, estimate: ErrorEstimate, *, is_held_here: bool = True) -> "Layer":
        """Take the values that an estimate has kept. One rank holds them all."""
        assert estimate.values is not None
        places = np.arange(len(estimate.frequencies) if is_held_here else 0)
        values = estimate.values[places]
        return cls(estimate.target, estimate.norm, estimate.frequencies, places, values, estimate.norms[places])

    def responder_of(self, candidate: DenseModel, accuracy: float) -> Responder:
        return Responder(self.target.of(candidate), self.frequencies, self.norm, accuracy)

    def local_errors(self, respond: Responder, is_chosen: np.ndarray | None = None) -> np.ndarray:
        """Return a candidate's errors at this rank's chosen places, and 0 at the others. A pole makes them infinite."""
        rows = np.arange(len(self.places)) if is_chosen is None else np.flatnonzero(is_chosen[self.places])
        errors = np.zeros(len(self.frequencies))
        try:
            for batch in respond.batches(self.frequencies[self.places[rows]]):
                places = self.places[rows[batch]]
                differences = self.values[rows[batch]] - respond(self.frequencies[places])
                errors[places] = self.norm.relative(self.norm.norms(differences), self.norms[rows[batch]])
        except SolverError:
            errors[self.places[rows]] = np.inf
        return errors


class Reference:
    """It lines up the points of all layers, each with the error that compression may add there."""

    def __init__(self, layers: Sequence[Layer], allowed: Sequence[np.ndarray], comm: MPI.Comm) -> None:
        self._layers = layers
        self._allowed = allowed
        self._comm = comm
        self.frequencies = np.concatenate([layer.frequencies for layer in layers])
        self.settings = len({layer.target.setting for layer in layers})

    def by_layer(self, values: np.ndarray) -> list[np.ndarray]:
        """Split what has a value for each point."""
        return np.split(values, np.cumsum([len(layer.frequencies) for layer in self._layers])[:-1])

    def excess(self, candidate: DenseModel, is_chosen: np.ndarray) -> np.ndarray:
        """Return the candidate's errors over the allowed ones at the chosen points, and 0 elsewhere. Collective."""

        def of_layer(layer: Layer, allowed: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            if not chosen[layer.places].any():
                return np.zeros(len(allowed))
            respond = layer.responder_of(candidate, ACCURACY * allowed.min())
            return np.asarray(layer.local_errors(respond, chosen) / allowed)

        def of_all_layers() -> np.ndarray:
            return np.concatenate(list(map(of_layer, self._layers, self._allowed, self.by_layer(is_chosen))))

        return total(self._comm, own_long_task(self._comm, of_all_layers))
