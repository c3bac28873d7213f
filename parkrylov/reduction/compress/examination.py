"""The closer look at a compressed model, at other frequencies than those that its basis was fitted to."""

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, local_maxima
from parkrylov.analysis.evaluation.dips import dips_between
from parkrylov.analysis.evaluation.evaluator import Evaluator, features_of
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.evaluation.responder import Responder
from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import on_root, total
from parkrylov.parallel.sharing import own_long_task
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.truth import Truth
from parkrylov.reduction.compress.budget import Profile
from parkrylov.reduction.compress.reference import Layer
from parkrylov.systems.dense import DenseModel

# Guards the promise: a candidate's pole is new if it lies further than this part of its width from all of the model's.
_SAME_POLE = 0.1
_MOST_STEPS_TO_A_DIP = 12  # most take two, but beside a pole each gains little
# Guards the promise: so many of the largest errors are closed in on, by so many bisections.
_MAXIMA_REFINED = 20
_REFINEMENTS = 3


class Examiner:
    """It compares candidates with one examined target, to a relative `accuracy`. Every method is collective."""

    def __init__(
        self, estimate: ErrorEstimate, evaluator: Evaluator, features: Features, accuracy: float, *, is_extended: bool
    ) -> None:
        fine = features.fine_grid()
        fine = fine[fine >= estimate.frequencies[0]]
        self.estimate = estimate
        self.evaluator = evaluator
        self._features = features
        self._accuracy = accuracy
        self._comm = evaluator.comm
        self._truth = Truth(estimate, evaluator, fine, accuracy, is_extended=is_extended)
        self._fine = [self._layer_in_stretches(fine)]
        if estimate.target.is_relative:
            self._add_dips()

    def layer_at(self, frequencies: np.ndarray) -> Layer:
        """Deal the frequencies out in turn, so that those of any stretch are shared too."""
        places = np.arange(self._comm.rank, len(frequencies), self._comm.size)
        return Layer.sampled(self._truth, frequencies, places, self._comm)

    def _layer_in_stretches(self, frequencies: np.ndarray) -> Layer:
        """Give each rank one stretch of the frequencies, in which it can look for dips."""
        places = np.array_split(np.arange(len(frequencies)), self._comm.size)[self._comm.rank]
        return Layer.sampled(self._truth, frequencies, places, self._comm)

    def _add_dips(self) -> None:
        """Close in on the dips, each time between the last guesses and their neighbours."""
        known = self._fine[0].frequencies
        for _ in range(_MOST_STEPS_TO_A_DIP):
            last = self._fine[-1].frequencies
            dips = np.setdiff1d(self._features.allowed(_dips_of(self._fine[-1], self._comm)), known)
            # A line from one dip's neighbours to the next one's passes over known points, and says nothing.
            is_one_gap = np.diff(np.searchsorted(known, last)) == 1
            dips = dips[is_one_gap[np.searchsorted(last[1:-1], dips)]]
            if not len(dips):
                return
            known = np.union1d(known, dips)
            beside = np.clip(np.searchsorted(known, dips)[:, None] + (-1, 0, 1), 0, len(known) - 1)
            self._fine.append(self._layer_in_stretches(known[np.unique(beside)]))

    def errors_of(self, candidate: DenseModel) -> Profile:
        """Measure on the fine grid and at the candidate's new poles, and close in on the largest errors."""
        respond = self._fine[0].responder_of(candidate, self._accuracy)
        found = _merged([self._errors_on(layer, respond) for layer in self._fine])
        more = self._new_peaks(respond)
        for _ in range(_REFINEMENTS):
            worst = local_maxima(found.errors)[:_MAXIMA_REFINED]
            neighbours = found.frequencies[np.clip([worst - 1, worst + 1], 0, len(found.frequencies) - 1)]
            halfway = (neighbours + found.frequencies[worst]) / 2
            frequencies = self._features.allowed(np.r_[more, halfway.ravel()])
            found = _merged([found, self._errors_at(frequencies, respond)])
            more = np.zeros(0)
        return found

    def _errors_on(self, layer: Layer, respond: Responder) -> Profile:
        local = own_long_task(self._comm, lambda: layer.local_errors(respond))
        return Profile(layer.frequencies, total(self._comm, local))

    def _errors_at(self, frequencies: np.ndarray, respond: Responder) -> Profile:
        try:
            return self._errors_on(self.layer_at(frequencies), respond)
        except SolverError:
            return Profile(frequencies, np.full(len(frequencies), np.inf))

    def _new_peaks(self, candidate: Responder) -> np.ndarray:
        """Return the tops of the candidate's new poles. The larger model has none there, so even sharp ones count."""
        poles = on_root(self._comm, lambda: candidate.known_poles)
        try:
            if poles is None:
                poles = features_of(candidate.model, self._features.band, self._comm, zeros=False).poles
        except SolverError:
            return np.zeros(0)
        widths = np.maximum(np.abs(poles.real), SHARPEST * np.abs(poles))
        distances = np.array([np.abs(pole - self._features.poles).min(initial=np.inf) for pole in poles])
        return poles[distances > _SAME_POLE * widths].imag


def _dips_of(layer: Layer, comm: MPI.Comm) -> np.ndarray:
    """Return the frequencies at which a layer in stretches seems to dip between two of its points."""
    frequencies = layer.frequencies[layer.places]
    values = layer.values
    # Short pieces bound the memory, for hundreds of ports.
    pieces = [(frequencies[k : k + 65], values[k : k + 65]) for k in range(0, len(frequencies) - 1, 64)]
    # This rank also takes the gap after its last frequency.
    before = (comm.rank - 1) % comm.size
    after = (comm.rank + 1) % comm.size
    next_frequency, next_value = comm.sendrecv((frequencies[:1], values[:1]), before, source=after)
    if len(frequencies) and len(next_frequency) and after:
        pieces.append((np.r_[frequencies[-1], next_frequency], np.concatenate([values[-1:], next_value])))
    by_entry = layer.norm.partition.is_by_entry
    floors = layer.norm.floors if by_entry else layer.norm.floors.min()
    found = [dips_between(*piece, floors, by_entry=by_entry) for piece in pieces]
    return np.concatenate(comm.allgather(np.concatenate([np.zeros(0), *found])))


def _merged(parts: list[Profile]) -> Profile:
    frequencies, places = np.unique(np.concatenate([part.frequencies for part in parts]), return_index=True)
    return Profile(frequencies, np.concatenate([part.errors for part in parts])[places])
