"""The response of the model on the whole basis, against which a compressed one is measured."""

import numpy as np

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.reduction.assess.estimate import ErrorEstimate

_USUAL_SHARE_OF_THE_BOUND = 0.01  # that the rounding of a solve has


class Truth:
    """It gives the response of an estimate's model on this rank alone, to a relative `accuracy`."""

    def __init__(
        self, estimate: ErrorEstimate, evaluator: Evaluator, typical: np.ndarray, accuracy: float, *, is_extended: bool
    ) -> None:
        self.estimate = estimate
        self.shape = evaluator.model.D.shape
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
