"""A small model's undamped resonances, which cost a thirtieth of its poles."""

import numpy as np
import scipy.linalg as la

from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band, lowest_positive


def count_resonances(model: DenseModel, band: Band) -> int:
    """Count those in the band, by Sylvester's law of inertia."""
    low, high = (la.eigvalsh(_lossless(model, frequency)) for frequency in (lowest_positive(band), band[1]))
    return int((high < 0).sum() - (low < 0).sum())


def count_upper_resonances(model: DenseModel, band: Band) -> int:
    """Count those in the band's upper decade. Lower down, the states of a null space would count too."""
    return count_resonances(model, (max(band[0], band[1] / 10), band[1]))


def unsettled_resonances(model: DenseModel, smaller_size: int, band: Band) -> np.ndarray:
    """Return those in the band, by how much of their shape lies beyond the leading states, the most first.

    There are none unless the model has a definite stiffness and mass.
    """
    if model.is_integro or model.order != 2 or not model.P.is_polynomial:
        return np.zeros(0)
    stiffness = _lossless(model, 0.0)
    inertia = stiffness - _lossless(model, band[1])
    try:
        shares, shapes = la.eigh(inertia, stiffness + inertia)
    except la.LinAlgError:
        return np.zeros(0)
    with np.errstate(all="ignore"):
        frequencies = band[1] * np.sqrt(1 / shares - 1)
    order = np.argsort(-np.linalg.norm(shapes[smaller_size:], axis=0) / np.linalg.norm(shapes, axis=0))
    return frequencies[order][(frequencies[order] > band[0]) & (frequencies[order] < band[1])]


def _lossless(model: DenseModel, frequency: float) -> np.ndarray:
    P = model.P.at(2j * np.pi * frequency).real
    return (P + P.T) / 2
