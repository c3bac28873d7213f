"""Damping as engineers state it: by ratios of critical damping."""

from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.tables.columns import Sheet
from parkrylov.formats.tables.samples import ratios_by_frequency
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.parallel.collectives import on_root
from parkrylov.systems.description import Ratios


def rayleigh_coefficients(said: Any) -> tuple[float, ...] | None:
    """From alpha and beta, or from two pairs of a frequency in hertz and the ratio there."""
    if said is None or not all(isinstance(item, list | tuple | np.ndarray) for item in said):
        return said
    pairs = _pairs(said, "Rayleigh damping")
    if len(pairs) != 2 or not pairs[0, 0]:
        raise InputError("Rayleigh damping from ratios needs two positive frequencies")
    (low, high), (first, second) = 2 * np.pi * pairs[:, 0], pairs[:, 1]
    alpha, beta = 2 * low * high * (first * high - second * low), 2 * (second * high - first * low)
    if min(alpha / (low * high), beta) < -1e-12 * high:
        raise InputError("these ratios differ more than their frequencies do, so some modes would get negative damping")
    return float(max(alpha, 0) / (high**2 - low**2)), float(max(beta, 0) / (high**2 - low**2))


def modal_ratios(finder: MatrixFinder, said: Any) -> Ratios:
    """From one ratio, from pairs of a frequency and a ratio, or from a file of those. Collective."""
    if said is None:
        return ()
    if isinstance(said, str):
        source = finder.source(said.removeprefix("@"))

        def read() -> tuple[np.ndarray, list[str]]:
            return np.column_stack(ratios_by_frequency(sheet := Sheet(source))), sheet.notes

        said, notes = on_root(finder.comm, read)
        finder.notes += notes
    pairs = _pairs([(0, said)] if np.isscalar(said) else said, "modal damping")
    return tuple((float(hertz), float(ratio)) for hertz, ratio in pairs) if pairs[:, 1].any() else ()


def _pairs(said: Any, what: str) -> np.ndarray:
    try:
        pairs = np.array(said, float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape[1:] != (2,) or not len(pairs) or not np.isfinite(pairs).all():
        raise InputError(f"{what} needs pairs of a frequency in hertz and a ratio")
    pairs = pairs[np.argsort(pairs[:, 0])]
    if pairs[0, 0] < 0 or not np.diff(pairs[:, 0]).all():
        raise InputError(f"{what}: its frequencies must differ, and none be negative")
    if not ((pairs[:, 1] >= 0) & (pairs[:, 1] < 1)).all():
        raise InputError(f"{what}: a ratio of critical damping is from 0 to below 1, so 2% is 0.02")
    return pairs
