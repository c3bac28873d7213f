"""The limit at 0 Hz of a network whose ports have a factor of s, as those of Maxwell's equations do.

Its H at 0 Hz is zero over a singular matrix. A reduced model's matrix is singular only roughly, so its own value there
is that of a short circuit. The true limit is the value at which S settles first on the way down from the band.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parkrylov.errors import warn
from parkrylov.systems.frequencies import hertz_text
from parkrylov.systems.network import distance_from_infinite, immittance_of, scattering_of

_OCTAVES = 24
_LEAST_SLACK = 1e-9


class Limit(NamedTuple):
    """S at the reference z0, and H unless it is infinite. S still changed by `doubt` at the `frequency`."""

    H: np.ndarray | None
    S: np.ndarray
    z0: float
    doubt: float
    frequency: float

    def warn_if_doubtful(self, tolerance: float) -> None:
        if self.doubt > max(tolerance, _LEAST_SLACK):
            place = hertz_text(self.frequency)
            warn(f"the value at 0 Hz is the limit from {place}, where S still changes by {self.doubt:.0e}")


def limit_from(
    response: Callable[[np.ndarray], np.ndarray], start: float, immittance: str, z0: float, tolerance: float
) -> Limit:
    """Find it from the response at the frequency `start` and below."""
    frequencies = 2 * start * 0.5 ** np.arange(_OCTAVES)
    samples = scattering_of(response(frequencies), immittance, z0)
    # The real part is even in frequency, and so nears the limit far sooner than the imaginary part vanishes.
    changes = np.linalg.norm(np.diff(samples.real, axis=0), 2, axis=(1, 2))
    doubts = np.maximum(changes, np.linalg.norm(samples.imag[1:], 2, axis=(1, 2)) ** 2)
    slack = max(tolerance, _LEAST_SLACK)
    # Past the first least doubt, the model's false poles near the origin take over.
    is_last = (doubts <= slack) | ((doubts < np.sqrt(slack)) & (np.diff(doubts, append=np.inf) > 0))
    place = int(is_last.argmax() if is_last.any() else doubts.argmin())
    S = samples[place + 1].real
    is_finite = distance_from_infinite(S, immittance) > 2 * max(slack, doubts[place])
    H = immittance_of(S, immittance, z0) if is_finite else None
    return Limit(H, S, z0, float(doubts[place]), float(frequencies[place + 1]))
