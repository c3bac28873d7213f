"""How much of a response in time rests on frequencies outside a reduced model's band.

The inputs are parted into octaves on both sides of the band. The peak of each, times the model's gain there, is what
that octave adds to an output. Above the band all of that is in doubt. Below it only the change from the band's edge is,
since a response that has become static stays so.
"""

from typing import NamedTuple

import numpy as np
import scipy

from parkrylov.analysis.transient.waveforms import Signal
from parkrylov.errors import warn
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band, hertz_text

_LARGEST_SHARE = 0.03  # of an output's peak
# The model lacks the resonances above its band, so an input that lies there is in doubt whatever the gain.
_LARGEST_ENERGY = 0.05
_POINTS_IN_A_PERIOD = 32  # of the band's top
_MOST_POINTS, _MOST_VALUES = 2**19, 2**23  # of one input, and of all
_MOST_OCTAVES = 12
_POINTS_IN_AN_OCTAVE = 8
_BLUR = 0.05  # a damping ratio that is added, so that so few points see every resonance


class _Octaves(NamedTuple):
    """The edges lead away from the band. The other arrays have a row for each octave, and a column for each input."""

    edges: np.ndarray
    peaks: np.ndarray
    energies: np.ndarray  # as shares of each input's whole


def warn_of_content_outside(
    model: DenseModel, band: Band, signal: Signal, impulse: np.ndarray, duration: float, step: float, sizes: np.ndarray
) -> None:
    """`model` is polynomial, `step` resolves the input, and `sizes` are what each output is measured against."""
    low, high = band
    most = min(_MOST_POINTS, _MOST_VALUES // len(impulse))
    points = int(min(max(duration / step, _POINTS_IN_A_PERIOD * high * duration, 64), most))
    highest = points / duration / 2
    if highest <= high:
        warn(f"the run is too long to check whether its input has content above the band's top of {hertz_text(high)}")
    lowest = 1 / (3 * duration)
    above, below = _in_octaves(
        signal(np.linspace(0, duration, points + 1)),
        impulse,
        duration,
        high * 2.0 ** np.arange(np.clip(np.ceil(np.log2(highest / high)), 0, _MOST_OCTAVES) + 1),
        low * 0.5 ** np.arange(np.ceil(np.log2(max(low / lowest, 1))) + 1),
    )

    shares_above = _shares_beyond(model, above, sizes, None)
    shares_below = _shares_beyond(model, below, sizes, low)
    energies = np.cumsum(above.energies[::-1], axis=0)[::-1].max(axis=1)
    octaves_above = int(((shares_above > _LARGEST_SHARE) | (energies > _LARGEST_ENERGY)).sum())
    octaves_below = int((shares_below > _LARGEST_SHARE).sum())
    findings = []
    if len(energies) and energies[0] > _LARGEST_ENERGY:
        findings.append(f"{energies[0]:.0%} of an input's energy lies above it")
    for side, shares in (("above", shares_above), ("below", shares_below)):
        if len(shares) and shares[0] > _LARGEST_SHARE:
            findings.append(f"what lies {side} it makes up to {min(shares[0], 1):.0%} of an output's peak")
    if not findings:
        return

    wanted = f"{hertz_text(below.edges[octaves_below])} to {hertz_text(above.edges[octaves_above])}"
    remedy = f"A band of {wanted} would do"
    if octaves_above and octaves_above >= len(energies) - 1:
        remedy = f"It takes a band of {wanted} or more, or a smoother input"
    warn(
        f"the input leaves the model's band of {hertz_text(low)} to {hertz_text(high)}, outside which its error is "
        f"unknown: {', and '.join(findings)}. {remedy}"
    )


def _in_octaves(values: np.ndarray, impulse: np.ndarray, duration: float, *all_edges: np.ndarray) -> list[_Octaves]:
    """The inputs are zero before the run. After it they go on without a corner, and fade."""
    count = len(values)
    fading = np.cos(np.linspace(0, np.pi / 2, count)[1:]) ** 2
    length = scipy.fft.next_fast_len(3 * count, real=True)
    frequencies = scipy.fft.rfftfreq(length, duration / (count - 1))
    found = [_Octaves(edges, *np.zeros((2, len(edges) - 1, len(impulse)))) for edges in all_edges]
    for column, part in ((k, part) for k, own in enumerate(values.T) for part in (own.real, own.imag)):
        if not part.any():
            continue
        spectrum = scipy.fft.rfft(np.r_[part, (2 * part[-1] - part[-2::-1]) * fading], length)
        for octaves in found:
            for row, ends in enumerate(np.sort([octaves.edges[:-1], octaves.edges[1:]], axis=0).T):
                is_inside = (ends[0] < frequencies) & (frequencies <= ends[1])
                passed = scipy.fft.irfft(spectrum * is_inside, length)[:count]
                octaves.peaks[row, column] += np.abs(passed).max()
                octaves.energies[row, column] += passed @ passed / np.vdot(values[:, column], values[:, column]).real
    for octaves in found:
        octaves.peaks[:] += 2 * np.abs(np.outer(np.diff(octaves.edges), impulse))
    return found


def _shares_beyond(model: DenseModel, octaves: _Octaves, sizes: np.ndarray, static_from: float | None) -> np.ndarray:
    """Return, for each octave, the largest share of an output that it and those beyond it add."""
    if not len(octaves.peaks):
        return np.zeros(0)
    frequencies = np.geomspace(octaves.edges[:-1], octaves.edges[1:], _POINTS_IN_AN_OCTAVE, axis=1)
    added = []
    for own, peaks in zip(frequencies, octaves.peaks, strict=True):
        gains = np.abs(H := _blurred(model, own))
        if static_from is not None:
            gains = np.minimum(gains, np.abs(H - _blurred(model, np.array([static_from]))))
        added.append(np.sqrt(np.mean(gains**2, axis=0)) @ peaks)
    return np.asarray((np.cumsum(added[::-1], axis=0)[::-1] / sizes).max(axis=1))


def _blurred(model: DenseModel, frequencies: np.ndarray) -> np.ndarray:
    return np.asarray(model.D + model.responder(frequencies)(2 * np.pi * frequencies * (_BLUR + 1j)))
