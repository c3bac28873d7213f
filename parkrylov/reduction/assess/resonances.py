"""Whether a system can resonate, and a small model's undamped resonances, which cost a thirtieth of its poles."""

import numpy as np
import scipy.linalg as la

from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band, lowest_positive
from parkrylov.systems.full import FullSystem

_ROUNDING_OF_A_SUM = 1e-12


def has_only_real_poles(system: FullSystem) -> bool:
    """Return whether its matrices prove that, as those of an RC network or of heat conduction on a grid do. Collective.

    A Hermitian pencil has real eigenvalues if one of its matrices is semidefinite, as a dominant diagonal shows.
    """
    if not system.P.is_polynomial or sorted(system.P.by_power()) != [0, 1]:
        return False
    terms = list(system.P.values())
    return all(term.is_hermitian for term in terms) and any(map(_has_a_dominant_diagonal, terms))


def _has_a_dominant_diagonal(term: object) -> bool:
    if not isinstance(term, SparseMatrix):
        return False
    sums = np.asarray(abs(term.rows().local).sum(axis=1)).ravel()
    return not anywhere(term.layout.comm, (2 * term.diagonal().real < (1 - _ROUNDING_OF_A_SUM) * sums).any())


def count_resonances(model: DenseModel, band: Band) -> int:
    """Count those in the band, by Sylvester's law of inertia."""
    low, high = (_lossless(model, frequency) for frequency in (lowest_positive(band), band[1]))
    return 0 if np.array_equal(low, high) else _negative_eigenvalues(high) - _negative_eigenvalues(low)


def _negative_eigenvalues(symmetric: np.ndarray) -> int:
    """Count them on the pivots of Bunch and Kaufman's factorisation. One of two rows has an eigenvalue of each sign."""
    workspace, _ = la.lapack.dsytrf_lwork(len(symmetric))
    factors, pivots, _ = la.lapack.dsytrf(symmetric, lwork=int(workspace))
    is_single = pivots > 0
    return int(np.count_nonzero(factors.diagonal()[is_single] < 0) + np.count_nonzero(~is_single) // 2)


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
