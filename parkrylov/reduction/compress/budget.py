"""How the tolerance is shared between the basis, rounding and compression."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parkrylov.reduction.assess.findings import Assessment
from parkrylov.systems.factors.parameters import Setting

# Guards the promise: the basis and compression together may use this share of the tolerance. The rest allows for the
# error between the frequencies that are examined.
_SHARE_IN_ALL = 0.8
# Where the tolerance is lost anyway, compression may add this share of the error.
_SHARE_OF_A_MISS = 0.25
# Guards the promise: measuring what compression adds shows the rounding errors again, up to this share of their bound.
_SHARED_NOISE = 0.5
HUGE = 1e300  # stands for an infinite error, which JSON cannot hold


class Profile(NamedTuple):
    """These are errors at sorted frequencies, which are joined by straight lines."""

    frequencies: np.ndarray
    errors: np.ndarray

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        return np.interp(frequencies, self.frequencies, np.minimum(self.errors, HUGE))

    def highest_around(self, grid: np.ndarray) -> np.ndarray:
        """Return for each point of a sorted grid the largest error within the grid's span that lies nearest to it."""
        frequencies = np.union1d(grid, np.clip(self.frequencies, grid[0], grid[-1]))
        starts = np.searchsorted(frequencies, np.r_[grid[0], (grid[:-1] + grid[1:]) / 2])
        return np.maximum.reduceat(self.at(frequencies), starts)

    @classmethod
    def highest(cls, profiles: Sequence["Profile"]) -> "Profile":
        frequencies = np.unique(np.concatenate([profile.frequencies for profile in profiles]))
        return cls(frequencies, np.max([profile.at(frequencies) for profile in profiles], axis=0))


class AddedError(NamedTuple):
    """This is what compression adds to the error at one setting."""

    setting: Setting
    profile: Profile
    passes: bool = True

    @classmethod
    def nothing_at(cls, assessment: Assessment) -> "AddedError":
        return cls(assessment.setting, Profile(assessment.frequencies, np.zeros(len(assessment.frequencies))))


class Spent(NamedTuple):
    """These are the errors before compression, at the same frequencies."""

    basis: Profile
    noise: Profile

    @classmethod
    def worst_of(cls, assessments: Sequence[Assessment], tol: float) -> "Spent":
        bases = []
        for assessment in assessments:
            # Where the basis has not converged, the tolerance is not claimed, however small the estimate is.
            errors = np.where(assessment.excess > 0, np.maximum(assessment.errors, tol), assessment.errors)
            bases.append(Profile(assessment.frequencies, errors))
        noises = [Profile(assessment.frequencies, assessment.noise) for assessment in assessments]
        return cls(Profile.highest(bases), Profile.highest(noises))

    @property
    def errors(self) -> np.ndarray:
        return np.asarray(self.basis.errors + self.noise.errors)

    def budget(self, tol: float) -> Profile:
        """Return what brings the total to its share of the tolerance, and at least halfway to all of it."""
        spent = self.errors
        noise = self.noise.errors
        leftover = np.maximum(_SHARE_IN_ALL * tol, (tol + spent) / 2) - spent + _SHARED_NOISE * noise
        lost = _SHARE_OF_A_MISS * np.minimum(spent, 1) + _SHARED_NOISE * np.minimum(noise, 1)
        return Profile(self.basis.frequencies, np.where(spent < tol, leftover, lost))

    def with_added(self, added: Profile) -> Profile:
        """Return the whole error of a compressed model."""
        frequencies = np.union1d(added.frequencies, self.basis.frequencies)
        noise = self.noise.at(frequencies)
        beyond_the_noise = np.maximum(added.at(frequencies) - _SHARED_NOISE * noise, 0)
        return Profile(frequencies, self.basis.at(frequencies) + noise + beyond_the_noise)
