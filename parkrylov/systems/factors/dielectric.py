"""The causal permittivity of a dielectric whose loss tangent is nearly constant.

It is the wideband Debye law, which is also named after Djordjevic and Sarkar: relaxations that are spread evenly over
the logarithm of frequency, here from 1 kHz to 1 THz.
"""

from typing import Any

import numpy as np

SLOWEST = 1e3  # Hz
FASTEST = 1e12


def relaxation_ratio(s: Any) -> Any:
    """Return the quantity whose logarithm is the sum of the relaxations."""
    return (2 * np.pi * FASTEST + s) / (2 * np.pi * SLOWEST + s)


def law_through(permittivity: float, loss_tangent: float, hertz: float) -> tuple[float, float]:
    """Return a and b for which a + b log(relaxation_ratio(s)) has these values at this frequency."""
    logarithm = np.log(relaxation_ratio(2j * np.pi * hertz))
    strength = -permittivity * loss_tangent / logarithm.imag
    return permittivity - strength * logarithm.real, strength


def fault_of(permittivity: complex, loss_tangent: complex, hertz: complex) -> str | None:
    """Say why no passive material of this law has these values, if none has."""
    if np.imag([permittivity, loss_tangent, hertz]).any() or not (permittivity.real > 0 and loss_tangent.real >= 0):
        return "needs a real permittivity above 0, and a loss tangent of 0 or more"
    if not SLOWEST < hertz.real < FASTEST:
        return "needs a frequency between 1 kHz and 1 THz, given in Hz"
    if law_through(permittivity.real, loss_tangent.real, hertz.real)[0] <= 0:
        return f"cannot keep a loss tangent of {loss_tangent.real:g} to 1 THz: the permittivity would fall below 0"
    return None
