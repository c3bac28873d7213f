"""A small model's response at many frequencies, as cheaply as a stated accuracy allows."""

import numpy as np

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.modes import Modes


class Responder:
    """It works on this rank alone. The `accuracy` is relative, in the sense of the `norm`."""

    def __init__(
        self, model: DenseModel, typical: np.ndarray, norm: ErrorNorm, accuracy: float, modes: Modes | None = None
    ) -> None:
        self.model = model
        self._response = model.responder(typical, lambda H: accuracy * norm.least_scale(model.D + H), modes)

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return self.model.D + self._response(self.model.points(frequencies))

    def batches(self, frequencies: np.ndarray) -> list[np.ndarray]:
        """Get ready for these frequencies, and return their places in batches that suit the cache."""
        self._response.expect(self.model.points(frequencies))
        return self._response.batches(np.arange(len(frequencies)))

    def precisely(self, frequency: float) -> np.ndarray:
        """Return the response at one frequency, refined in extended precision."""
        [s] = self.model.points(np.array([frequency]))
        return self.model.D + self._response.factored(s, precise=True)

    @property
    def known_poles(self) -> np.ndarray | None:
        """Return the poles in Hz, if the responses so far have found them."""
        modes = self._response.modes
        return modes.poles / (2 * np.pi) if modes else None
