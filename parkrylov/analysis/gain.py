"""The largest gain of a small network at any frequency. A stable network is passive if that of its S is at most 1.

A rational function is smooth over a stretch that is short against the distance to its nearest pole. So the axis is cut
into such stretches, and each peak among their ends is climbed. Unlike the eigenvalues of a Hamiltonian matrix, that
works for a network without losses too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import local_maxima

_STRETCH = 0.25  # of the distance to the nearest pole
_NARROWEST = 1e-13  # of a stretch's frequency
_BEYOND = 1e5  # times the fastest pole; from there on the gain is that at infinity
_ZOOMS = 6
_ZOOM_POINTS = 7
_CHUNK = 256

Response = Callable[[np.ndarray], np.ndarray]  # S at rates in rad/s, shaped (rate, output, input)


class Peaks(NamedTuple):
    """Local maxima of the gain, the highest first, and the rates in rad/s at which they lie."""

    gains: np.ndarray
    rates: np.ndarray


def resolving_rates(poles: np.ndarray) -> np.ndarray:
    """Return rates from 0 to far above all poles, between which a function with these poles has no hidden peak."""
    upper = poles[poles.imag >= 0]
    top = _BEYOND * np.abs(poles).max(initial=0) or 1.0
    rates = np.unique(np.r_[0, upper.imag, top])
    starts, ends = rates[:-1], rates[1:]
    least = _NARROWEST * np.abs(poles[poles != 0]).min(initial=top)
    while len(starts):
        middles = (starts + ends) / 2
        distances = in_chunks(lambda own: np.abs(1j * own[:, None] - upper).min(axis=1, initial=top), middles)
        is_long = ends - starts > np.maximum(_STRETCH * distances, np.maximum(_NARROWEST * ends, least))
        rates = np.r_[rates, middles[is_long]]
        starts, ends = np.r_[starts[is_long], middles[is_long]], np.r_[middles[is_long], ends[is_long]]
    return np.sort(rates)


def gain_peaks(response: Response, rates: np.ndarray, most: float) -> Peaks:
    """Return those that could exceed `most`, and the highest in any case."""

    def gains_at(own: np.ndarray) -> np.ndarray:
        return in_chunks(lambda part: np.linalg.norm(response(part), 2, axis=(1, 2)), own)

    gains = gains_at(rates)
    places = local_maxima(gains + np.finfo(float).tiny)
    below, above = np.maximum(places - 1, 0), np.minimum(places + 1, len(rates) - 1)
    # A smooth peak rises above its highest sample by less than that does above the lower of its neighbours.
    is_wanted = 2 * gains[places] - np.minimum(gains[below], gains[above]) > most
    is_wanted[0] = True
    best = Peaks(gains[places[is_wanted]], rates[places[is_wanted]])
    starts, ends = rates[below[is_wanted]], rates[above[is_wanted]]
    rows = np.arange(len(starts))
    for _ in range(_ZOOMS):
        trials = np.linspace(starts, ends, _ZOOM_POINTS, axis=1)
        values = gains_at(trials.ravel()).reshape(trials.shape)
        top = values.argmax(axis=1)
        is_higher = values[rows, top] > best.gains
        best = Peaks(np.maximum(values[rows, top], best.gains), np.where(is_higher, trials[rows, top], best.rates))
        starts, ends = trials[rows, np.maximum(top - 1, 0)], trials[rows, np.minimum(top + 1, _ZOOM_POINTS - 1)]
    order = np.argsort(-best.gains)
    return Peaks(best.gains[order], best.rates[order])


def in_chunks(function: Callable[[np.ndarray], np.ndarray], rates: np.ndarray) -> np.ndarray:
    """Apply a function to a few rates at a time, as it needs much memory for each."""
    return np.concatenate([function(rates[start : start + _CHUNK]) for start in range(0, len(rates), _CHUNK)])
