"""Checks of the frequencies and bands that users give, in Hz."""

from typing import Any

import numpy as np

from parkrylov.errors import InputError

Band = tuple[float, float]

# Small models are balanced for one |s|. They lose digits faster above it than below, so it is kept within
# this factor of the highest frequency of interest.
RATE_SPAN = 30
MOST_POINTS = 10**7  # of a result, in frequency or in time
_TOP_OVER_RATE = 10
_LOWEST_OF_A_BAND_FROM_ZERO = 1e-6  # times its top, where a logarithmic scale must start
_WIDTH_OF_A_STEP = 1e-11  # of its frequency


def lowest_positive(band: Band) -> float:
    return band[0] or _LOWEST_OF_A_BAND_FROM_ZERO * band[1]


def central_rate(band: Band) -> float:
    """The |s|, in rad/s, for which to balance a model of this band."""
    return 2 * np.pi * max(np.sqrt(band[0] * band[1]), band[1] / RATE_SPAN)


def rate_up_to(top: float) -> float:
    """The same for solves at frequencies up to `top`: a decade below it."""
    return 2 * np.pi * top / _TOP_OVER_RATE or 1.0


def checked_frequencies(values: Any) -> np.ndarray:
    frequencies = np.atleast_1d(values)
    if frequencies.ndim != 1 or frequencies.dtype.kind not in "iuf" or not np.isfinite(frequencies).all():
        raise InputError("frequencies must be a list of finite real numbers, in Hz")
    return frequencies.astype(float)


def checked_band(band: Any) -> Band:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        raise InputError(f"a band is two frequencies in Hz, not {band!r}") from None
    if not 0 <= low < high < np.inf:
        raise InputError(f"a band needs 0 <= LO < HI, and this one is {low:g}:{high:g} Hz")
    return low, high


def hertz_text(frequency: float) -> str:
    power = int(np.clip(np.log10(abs(frequency) or 1) // 3, 0, 4))
    return f"{frequency / 1000**power:.4g} {('', 'k', 'M', 'G', 'T')[power]}Hz"


def steps_apart(frequencies: np.ndarray) -> np.ndarray:
    """A table gives the frequency of a step twice. The second moves on by a hair, up or down as the table runs."""
    is_second = np.diff(frequencies, prepend=np.nan) == 0
    direction = np.where(frequencies[-1:] < frequencies[:1], -1, 1)
    return np.asarray(frequencies * (1 + _WIDTH_OF_A_STEP * direction * is_second))
