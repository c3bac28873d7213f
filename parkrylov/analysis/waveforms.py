"""Inputs as functions of time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parkrylov.errors import InputError, warn
from parkrylov.systems.description import Transient, Waveform

Signal = Callable[[np.ndarray], np.ndarray]

_NEIGHBOURS, _STEPS_IN_A_PERIOD = 6, 50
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


def derivative(signal: Signal, t: np.ndarray, order: int, band: tuple[float, float] | None) -> np.ndarray:
    """At evenly spaced times from 0, by differences that never look outside them."""
    step = min(t[1] / _NEIGHBOURS, 1 / (_STEPS_IN_A_PERIOD * band[1]) if band else np.inf)
    first = np.clip(-(_NEIGHBOURS // 2), -t / step, (t[-1] - t) / step - _NEIGHBOURS)
    offsets = first[:, None] + np.arange(_NEIGHBOURS + 1)
    moments = offsets[:, None, :] ** np.arange(_NEIGHBOURS + 1)[:, None]
    weights = math.factorial(order) * np.linalg.inv(moments)[:, :, order] / step**order
    values = signal((t[:, None] + step * offsets).ravel()).reshape(*offsets.shape, -1)
    return np.einsum("ij,ijk->ik", weights, values - signal(t)[:, None])
