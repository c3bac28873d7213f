"""Inputs as functions of time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parkrylov.errors import InputError, warn
from parkrylov.systems.description import Transient, Waveform

Signal = Callable[[np.ndarray], np.ndarray]

_NEIGHBOURS, _STEPS_IN_A_PERIOD = 6, 50
_MOST_CORNERS = 2**20  # of a source that repeats
_MOST_IDLE = 0.9  # of a run, before its first sample


def values_at(waveform: Waveform, t: np.ndarray) -> np.ndarray:
    """A SPICE source's value. The parameters are complete: the netlist reader has filled in the defaults."""
    p = waveform.parameters
    if waveform.kind == "pulse":
        low, high, delay, rise, fall, width, period, *cycles = p
        age = t - delay
        phase = np.where(age > period, age % period, age)
        pulses = np.interp(phase, np.cumsum([0, rise, width, fall]), [low, high, high, low])
        return np.where(age > cycles[0] * period, low, pulses) if any(cycles) else pulses
    if waveform.kind == "exp":
        low, high, rise_at, rise, fall_at, fall = p
        return low + (high - low) * (
            np.expm1(-np.maximum(t - fall_at, 0) / fall) - np.expm1(-np.maximum(t - rise_at, 0) / rise)
        )
    if waveform.kind == "repeated pwl":
        start, end = p[0], p[-2]
        return np.interp(np.where(t > end, start + (t - start) % (end - start), t), p[1::2], p[2::2])
    if waveform.kind == "pwl":
        return np.interp(t, p[0::2], p[1::2])
    if waveform.kind == "sin":
        offset, amplitude, frequency, delay, decay, degrees = p
        age = np.maximum(t - delay, 0)
        return offset + amplitude * np.exp(-decay * age) * np.sin(2 * np.pi * frequency * age + np.radians(degrees))
    return np.full(len(t), p[0])


def departures(transient: Transient) -> Signal:
    """The netlist's sources, less their values at the operating point."""
    start = np.zeros(1)
    return lambda t: np.column_stack([values_at(w, t) - values_at(w, start) for w in transient.waveforms])


class Corners(NamedTuple):
    """The times within a run at which an input changes its slope, and the length of its briefest pulse."""

    times: np.ndarray = np.zeros(0)
    briefest: float = np.inf

    @classmethod
    def of_samples(cls, times: np.ndarray, values: np.ndarray, duration: float, tol: float) -> "Corners":
        """A pulse counts if it has more than `tol` of its input's area. The values have a column for each input."""
        gaps = np.diff(times)[:, None]
        bends = np.abs(np.diff(np.diff(values, axis=0) / gaps, axis=0))
        areas = bends * gaps[:-1] * gaps[1:] / 2
        whole = (gaps * (np.abs(values[:-1]) + np.abs(values[1:])) / 2).sum(axis=0)
        is_inside = (times > 0) & (times < duration)
        is_pulse = (areas > tol * whole).any(axis=1) & is_inside[1:-1]
        return cls(times[is_inside], float((gaps[:-1] + gaps[1:])[is_pulse].min(initial=np.inf)))

    @classmethod
    def of_sources(cls, transient: Transient, duration: float, tol: float) -> "Corners":
        found = [cls()]
        for waveform in set(transient.waveforms):
            times = np.unique(np.r_[0, _corner_times(waveform, duration), duration])
            found.append(cls.of_samples(times, values_at(waveform, times)[:, None], duration, tol))
        return cls(np.unique(np.concatenate([own.times for own in found])), min(own.briefest for own in found))


def _corner_times(waveform: Waveform, duration: float) -> np.ndarray:
    p = np.array(waveform.parameters)
    if waveform.kind == "pulse":
        delay, rise, fall, width, period = p[2:7]
        return _repeated(delay + np.cumsum([0, rise, width, fall]), period, duration)
    if waveform.kind == "repeated pwl":
        times = p[1::2]
        return np.r_[times, _repeated(times[times >= p[0]], p[-2] - p[0], duration)]
    return p[{"pwl": slice(0, None, 2), "exp": slice(2, None, 2), "sin": slice(3, 4)}.get(waveform.kind, slice(0))]


def _repeated(times: np.ndarray, period: float, duration: float) -> np.ndarray:
    count = int(np.clip(np.ceil((duration - times[0]) / period), 1, _MOST_CORNERS // len(times) + 1))
    return np.asarray((times + np.r_[0, period * np.arange(1, count)][:, None]).ravel())


def sampled(times: Any, samples: Any, *, is_smooth: bool = False) -> Signal:
    """Straight lines between the samples, or a cubic spline; the first and last hold beyond them."""
    times, samples = np.asarray(times), np.asarray(samples)
    if times.ndim != 1 or samples.shape[:1] != times.shape or not len(times) or not (np.diff(times) > 0).all():
        raise InputError("sampled inputs need rising times, and a row of values for each")
    if is_smooth and len(times) > 1:
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(times, samples.reshape(len(times), -1))
        return lambda t: spline(np.clip(t, times[0], times[-1]))
    return lambda t: np.column_stack([np.interp(t, times, column) for column in samples.reshape(len(times), -1).T])


def warn_if_out_of_step(times: Any, samples: Any, duration: float) -> None:
    """A run starts at 0, but a recording may start before its trigger, or long after its clock."""
    times = np.asarray(times)
    remedy = "shift the times, as the command's --from-first-sample does"
    if times[0] < 0 and np.any(np.asarray(samples)[: np.searchsorted(times, 0) + (0 not in times)]):
        warn(f"the run starts at 0 s, so the samples from {times[0]:g} s until then are not used; {remedy}")
    elif times[0] > _MOST_IDLE * duration:
        warn(f"the run starts at 0 s, so nearly all of it passes before the first sample at {times[0]:g} s; {remedy}")


def derivative(signal: Signal, order: int, t: np.ndarray, band: tuple[float, float] | None) -> Signal:
    """By differences that are finer than the even times t, and never look outside them."""
    step = min(t[1] / _NEIGHBOURS, 1 / (_STEPS_IN_A_PERIOD * band[1]) if band else np.inf)
    powers = np.arange(_NEIGHBOURS + 1)

    def evaluate(times: np.ndarray) -> np.ndarray:
        first = np.clip(-(_NEIGHBOURS // 2), -times / step, (t[-1] - times) / step - _NEIGHBOURS)
        distinct, places = np.unique(first, return_inverse=True)
        offsets = distinct[:, None] + powers
        weights = math.factorial(order) * np.linalg.inv(offsets[:, None, :] ** powers[:, None])[:, :, order]
        values = signal((times[:, None] + step * offsets[places]).ravel()).reshape(len(times), len(powers), -1)
        return np.einsum("ij,ijk->ik", weights[places], values - signal(times)[:, None]) / step**order

    return evaluate
