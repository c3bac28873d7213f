"""The response that a compressed model has to keep. Each rank holds it at its own frequencies only."""

from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.evaluation.dips import dips_between
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.responder import Responder
from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import own_long_task, own_map
from parkrylov.reduction.assess.estimate import ErrorEstimate

_USUAL_SHARE_OF_THE_BOUND = 0.01  # that the rounding of a solve has


class Truth:
    """It gives the response of an estimate's model on this rank alone, to a relative `accuracy`."""

    def __init__(
        self, estimate: ErrorEstimate, evaluator: Evaluator, typical: np.ndarray, accuracy: float, *, is_extended: bool
    ) -> None:
        self.estimate = estimate
        self.model = evaluator.model
        self._responder = evaluator.responder(typical, estimate.norm, accuracy)
        self._accuracy = accuracy
        self._is_extended = is_extended

    def batches(self, frequencies: np.ndarray) -> list[np.ndarray]:
        return self._responder.batches(frequencies)

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        H = self._known_or_found(frequencies)
        # The noise of a model in extended precision leaves out that of its solves, so those are refined.
        if self._is_extended:
            bounds = np.interp(frequencies, self.estimate.frequencies, self.estimate.sensitivity)
            for k in np.flatnonzero(_USUAL_SHARE_OF_THE_BOUND * bounds > self._accuracy):
                H[k] = self._responder.precisely(frequencies[k])
        return H

    def _known_or_found(self, frequencies: np.ndarray) -> np.ndarray:
        estimate = self.estimate
        if estimate.values is None:
            return self._responder(frequencies)
        places = np.minimum(np.searchsorted(estimate.frequencies, frequencies), len(estimate.frequencies) - 1)
        H = estimate.values[places].astype(complex)
        is_new = estimate.frequencies[places] != frequencies
        H[is_new] = self._responder(frequencies[is_new])
        return H


class _Layer(NamedTuple):
    """One target at this rank's frequencies."""

    estimate: ErrorEstimate
    values: np.ndarray
    norms: np.ndarray


class Reference:
    """A layer for each target, at sorted frequencies that are the same on all ranks. Every method is collective."""

    def __init__(
        self, estimates: list[ErrorEstimate], responders: list[Truth], frequencies: np.ndarray, comm: MPI.Comm
    ) -> None:
        self.frequencies, self._comm = frequencies, comm
        self._mine = np.array_split(frequencies, comm.size)[comm.rank]
        self._layers = [self._layer(*pair) for pair in zip(estimates, responders, strict=True)]

    def _batches(self, respond: Responder | Truth) -> list[np.ndarray]:
        return own_long_task(self._comm, lambda: respond.batches(self._mine))

    def _layer(self, estimate: ErrorEstimate, respond: Truth) -> _Layer:
        values = np.empty((len(self._mine), *respond.model.D.shape), complex)
        norms = np.empty((len(self._mine), len(estimate.norm.partition)))

        def fill(batch: np.ndarray) -> None:
            values[batch] = respond(self._mine[batch])
            norms[batch] = estimate.norm.norms(values[batch])

        own_map(self._comm, fill, self._batches(respond))
        return _Layer(estimate, values, norms)

    def errors(self, responders: list[Responder]) -> np.ndarray:
        """Those of another model, shaped (target, frequency). They are infinite if a frequency is its pole."""
        try:
            mine = [self._own_errors(*pair) for pair in zip(self._layers, responders, strict=True)]
        except SolverError:
            return np.full((len(self._layers), len(self.frequencies)), np.inf)
        return np.hstack(self._comm.allgather(np.array(mine)))

    def _own_errors(self, layer: _Layer, respond: Responder) -> np.ndarray:
        norm = layer.estimate.norm

        def measure(batch: np.ndarray) -> np.ndarray:
            return norm.relative(norm.norms(layer.values[batch] - respond(self._mine[batch])), layer.norms[batch])

        return np.concatenate([np.zeros(0), *own_map(self._comm, measure, self._batches(respond))])

    def dips(self) -> np.ndarray:
        """The frequencies at which the first target seems to dip between two of these."""
        mine, values = self._mine, self._layers[0].values
        between = partial(dips_between, by_entry=self._layers[0].estimate.norm.partition.is_by_entry)
        found = [between(mine[k : k + 65], values[k : k + 65]) for k in range(0, len(mine) - 1, 64)]
        # The gap after this rank's last frequency is its own too.
        rank, size = self._comm.rank, self._comm.size
        later, first = self._comm.sendrecv((mine[:1], values[:1]), (rank - 1) % size, source=(rank + 1) % size)
        if len(mine) and len(later) and rank + 1 < size:
            found.append(between(np.r_[mine[-1], later], np.concatenate([values[-1:], first])))
        return np.concatenate(self._comm.allgather(np.concatenate([np.zeros(0), *found])))
