"""Where in the s-plane to expand."""

from collections.abc import Sequence

import numpy as np

from parkrylov.parallel.collectives import total
from parkrylov.systems.factors.folding import powers_of
from parkrylov.systems.frequencies import Band
from parkrylov.systems.full import FullSystem

# A real shift of this part of the band's top converged soonest on plates and cavities.
_REAL_SHIFT = 0.15
# So did the real part of P at this part of the top, for blocks of residuals.
_WAVE_SHIFT = 0.7
# A band that starts above this part of its top is narrow, and a real shift is too far from it.
_NARROW = 0.6
# A complex shift lies right of the axis, so that it is no pole: by a part of its stretch, or of its frequency.
_STRETCH_OVER_OFFSET = 10
_LEAST_OFFSET = 1e-4
# A real shift serves frequencies within this factor of it.
_REACH_OF_A_REAL_SHIFT = 8
# A stretch whose ends differ by this factor is too wide for one complex shift.
_WIDE = 4
# A real shift lies no further than this factor below the top of its stretch.
_DEEPEST_REAL_SHIFT = 100
_BESIDE_THE_WORST = 1.02


def first_shift(band: Band, system: FullSystem, *, real_only: bool) -> complex:
    """Return a real shift where that serves. The arithmetic then stays real, and a structure's matrix is definite."""
    low, high = 2 * np.pi * np.array(band)
    if real_only or (all(term.is_real for term in system.P.values()) and low < _NARROW * high):
        return complex(_REAL_SHIFT * high)
    return _amid(low, high)


def wave_shift(band: Band) -> complex:
    """Return the point at which the real part of P preconditions a wave problem best."""
    return 2j * np.pi * max(_WAVE_SHIFT * band[1], (band[0] + band[1]) / 2)


def carries_waves(system: FullSystem, band: Band) -> bool:
    """Return whether it is of order 2, and in a uniform motion its inertia outweighs its losses. Collective."""
    powers = {f: powers_of(f) for f in system.P}
    if system.order != 2 or all(parts and 0 not in parts for parts in powers.values()):
        return False
    uniform = np.ones((system.layout.local_size, 1))

    def force_of(power: int) -> float:
        forces = system.combine({f: parts.get(power, 0) * uniform for f, parts in powers.items()})
        return float(abs(wave_shift(band) ** power * total(system.comm, forces.sum())))

    return force_of(1) < force_of(2)


def away_from_pole(shift: complex) -> complex:
    """Move a shift ten times further from the axis, and by a hundredth of its size at least."""
    return shift + (10 * shift.real + 0.01 * abs(shift))


def _amid(low: float, high: float) -> complex:
    return complex(max((high - low) / _STRETCH_OVER_OFFSET, _LEAST_OFFSET * high), (low + high) / 2)


def next_shift(
    frequencies: np.ndarray, excess: np.ndarray, used: Sequence[complex], *, real_only: bool
) -> complex | None:
    """Return a new shift for the stretch of the band with most left to do, where `excess` is above 0.

    The frequencies must be positive.
    """
    stretches = np.flatnonzero(np.diff(np.r_[0, excess > 0, 0])).reshape(-1, 2)
    if not len(stretches):
        return None
    start, stop = max(stretches, key=lambda stretch: excess[stretch[0] : stretch[1]].sum())
    omega = 2 * np.pi * frequencies[start:stop]
    low = omega[0]
    high = omega[-1]
    worst = omega[np.argmax(excess[start:stop])]

    reach = _REACH_OF_A_REAL_SHIFT
    middle = max(np.sqrt(low * high), high / _DEEPEST_REAL_SHIFT)
    is_served = any(1 / reach < middle / shift.real < reach for shift in used if not shift.imag)
    is_far_below = high < min(map(abs, used), default=0.0) / reach
    if not is_served and (real_only or low < high / _WIDE or is_far_below):
        return complex(middle)
    if real_only:
        return None
    for candidate in (_amid(low, high), _amid(worst, worst * _BESIDE_THE_WORST), _amid(worst, worst)):
        if all(abs(candidate - shift) > 2 * candidate.real for shift in used):
            return candidate
    return None


def at_the_worst(frequencies: np.ndarray, excess: np.ndarray, used: Sequence[complex]) -> complex | None:
    """Return a shift just off the axis, at the frequency with most `excess` that has none beside it yet."""
    for place in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)]:
        shift = beside_the_axis(frequencies[place])
        if all(abs(shift - other) > (_BESIDE_THE_WORST - 1) * abs(shift) for other in used):
            return shift
    return None


def beside_the_axis(frequency: float) -> complex:
    rate = 2 * np.pi * frequency
    return _amid(rate, rate)


def without_zero(frequencies: np.ndarray, top: float) -> np.ndarray:
    """Replace 0 Hz, where a matrix may be singular, by a tenth of the next frequency or else of the band's top."""
    return np.maximum(frequencies, frequencies[frequencies > 0].min(initial=top) / 10)
