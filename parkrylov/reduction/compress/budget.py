"""How the tolerance is shared between the basis, rounding and compression."""

from typing import NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import local_maxima
from parkrylov.reduction.assess.findings import Assessment
from parkrylov.reduction.compress.examination import Compression

# The basis and compression together may use this share of the tolerance. The rest allows for the error between
# the frequencies that are examined.
_SHARE_IN_ALL = 0.8
# Where the tolerance is lost anyway, compression may add this share of the error.
_SHARE_OF_A_MISS = 0.25
# Measuring what compression adds shows the rounding errors again, up to this share of what is allowed for them.
_SHARED_NOISE = 0.5
HUGE = 1e300  # stands for an infinite error, which JSON cannot hold


class BasisErrors(NamedTuple):
    """Those of the basis and of rounding, at sorted frequencies."""

    frequencies: np.ndarray
    basis: np.ndarray
    noise: np.ndarray

    @classmethod
    def worst_of(cls, assessments: list[Assessment], tol: float) -> "BasisErrors":
        frequencies, bases, noises = np.unique(np.concatenate([own.frequencies for own in assessments])), [], []
        for own in assessments:
            # Where the basis has not converged, the tolerance is not claimed, however small the estimate.
            errors = np.where(own.excess > 0, np.maximum(own.errors, tol), own.errors)
            bases.append(np.interp(frequencies, own.frequencies, np.minimum(errors, HUGE)))
            noises.append(np.interp(frequencies, own.frequencies, np.minimum(own.noise, HUGE)))
        return cls(frequencies, np.max(bases, axis=0), np.max(noises, axis=0))

    def budget(self, tol: float) -> np.ndarray:
        """What brings the total to its share of the tolerance, and at least halfway from where it is to all of it."""
        spent = self.basis + self.noise
        leftover = np.maximum(_SHARE_IN_ALL * tol, (tol + spent) / 2) - spent + _SHARED_NOISE * self.noise
        lost = _SHARE_OF_A_MISS * np.minimum(spent, 1) + _SHARED_NOISE * np.minimum(self.noise, 1)
        return np.where(spent < tol, leftover, lost)

    def peaks_with(self, compression: Compression) -> list[tuple[float, float]]:
        """The frequencies and heights of the local maxima of the whole error."""
        frequencies = np.union1d(compression.frequencies, self.frequencies)
        added = np.interp(frequencies, compression.frequencies, np.minimum(compression.errors, HUGE))
        basis, rounding = (np.interp(frequencies, self.frequencies, own) for own in (self.basis, self.noise))
        total = basis + rounding + np.maximum(added - _SHARED_NOISE * rounding, 0)
        worst = local_maxima(total + 1 / HUGE)
        return list(zip(frequencies[worst].tolist(), total[worst].tolist(), strict=True))
