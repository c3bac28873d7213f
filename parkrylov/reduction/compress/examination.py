"""The closer look at a compressed model, on other frequencies than those that its basis was fitted to."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, local_maxima
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.evaluation.responder import Responder
from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import on_root
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.compress.reference import Reference, Truth
from parkrylov.systems.dense import DenseModel

# A candidate's pole is its own if it lies further than this part of its width from all of the model's.
_SAME_POLE = 0.1
_MOST_STEPS_TO_A_DIP = 12  # most take two, but beside a pole each gains little
_REFINEMENTS = 3
_MAXIMA_REFINED = 20


@dataclass(frozen=True)
class Compression:
    """A model, its basis in the coordinates of the one it came from, and the error that this step added."""

    model: DenseModel
    basis: np.ndarray
    frequencies: np.ndarray
    errors: np.ndarray


class Examiner:
    """Compares candidates with the estimates' model, to a relative `accuracy`. Every method is collective.

    A `precise` model's noise leaves out that of its own solves, so those are refined.
    """

    def __init__(
        self, estimates: list[ErrorEstimate], spectrum: Features, accuracy: float, comm: MPI.Comm, *, precise: bool
    ) -> None:
        self._estimates, self._spectrum, self._accuracy, self._comm = estimates, spectrum, accuracy, comm
        fine = spectrum.fine_grid()
        self.frequencies = fine[fine >= estimates[0].frequencies[0]]
        self._truths = [Truth(own, own.evaluator, self.frequencies, accuracy, is_extended=precise) for own in estimates]
        self._fine = [self.reference(self.frequencies)]
        self._add_dips()

    def reference(self, frequencies: np.ndarray) -> Reference:
        return Reference(self._estimates, self._truths, frequencies, self._comm)

    def responders(self, model: DenseModel) -> list[Responder]:
        """A candidate's, for each target."""
        return [Responder(own.target.of(model), self.frequencies, own.norm, self._accuracy) for own in self._estimates]

    def _add_dips(self) -> None:
        """Close in on them, each time between the last guesses and their neighbours."""
        known, latest = self.frequencies, self._fine[0]
        for _ in range(_MOST_STEPS_TO_A_DIP):
            dips = np.setdiff1d(self._spectrum.allowed(latest.dips()), known)
            if not len(dips):
                return
            known = np.union1d(known, dips)
            beside = np.clip(np.searchsorted(known, dips)[:, None] + (-1, 0, 1), 0, len(known) - 1)
            self._fine.append(latest := self.reference(known[np.unique(beside)]))

    def examined(self, model: DenseModel, basis: np.ndarray) -> Compression:
        """On the fine grid, at any poles that are the candidate's own, and closing in on the largest errors."""
        responders = self.responders(model)
        frequencies, errors = np.zeros(0), np.zeros((len(responders), 0))
        for reference in self._fine:
            frequencies, errors = _merged(frequencies, errors, reference.frequencies, reference.errors(responders))
        more = np.concatenate([self._own_peaks(own) for own in responders])
        for _ in range(_REFINEMENTS):
            worst = local_maxima(errors.max(axis=0))[:_MAXIMA_REFINED]
            neighbours = frequencies[np.clip([worst - 1, worst + 1], 0, len(frequencies) - 1)]
            more = self._spectrum.allowed(np.r_[more, ((neighbours + frequencies[worst]) / 2).ravel()])
            frequencies, errors = _merged(frequencies, errors, more, self._errors_at(more, responders))
            more = more[:0]
        return Compression(model, basis, frequencies, errors.max(axis=0))

    def _errors_at(self, frequencies: np.ndarray, responders: list[Responder]) -> np.ndarray:
        try:
            return self.reference(frequencies).errors(responders)
        except SolverError:
            return np.full((len(responders), len(frequencies)), np.inf)

    def _own_peaks(self, candidate: Responder) -> np.ndarray:
        """The larger model has no pole there, so even a sharp one is judged at its very top."""
        own = on_root(self._comm, lambda: candidate.known_poles)
        try:
            if own is None:
                own = features_of(candidate.model, self._spectrum.band, self._comm, zeros=False).poles
        except SolverError:
            return np.zeros(0)
        widths = np.maximum(np.abs(own.real), SHARPEST * np.abs(own))
        distances = np.array([np.abs(pole - self._spectrum.poles).min(initial=np.inf) for pole in own])
        return own[distances > _SAME_POLE * widths].imag


def _merged(
    frequencies: np.ndarray, values: np.ndarray, more: np.ndarray, more_values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    merged, places = np.unique(np.r_[frequencies, more], return_index=True)
    return merged, np.concatenate([values, more_values], axis=1)[:, places]
