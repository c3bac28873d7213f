"""First-order forms of a reduced model for other programs. Each is checked against the model's response."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.eigen.spectrum import finite_subspace
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import lowest_positive

_AGREEMENT = 1e-7


@dataclass(frozen=True)
class Realization:
    """H(s) = D + C (s E - A)^-1 B, where E is None for the identity."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray | None = None


def descriptor(model: DenseModel) -> Realization:
    pencil = model.pencil()
    return Realization(pencil.A, pencil.B, pencil.L, model.D, pencil.E / pencil.rate)


def explicit(model: DenseModel) -> Realization | None:
    """Without E. None if H grows with frequency, or if rounding spoils the form."""
    pencil = model.pencil()
    t0, factors = pencil.inverted()
    M, R = la.lu_solve(factors, pencil.E), la.lu_solve(factors, pencil.B)
    right, left = finite_subspace(M), finite_subspace(M.conj().T).conj().T
    candidates = []
    try:
        if right.shape[1] == len(M):
            A, B = np.hsplit(np.linalg.solve(pencil.E, np.hstack([pencil.A, pencil.B])), [len(M)])
            candidates.append(Realization(pencil.rate * A, pencil.rate * B, pencil.L, model.D))
        # The infinite poles' part of H is a constant if the model is proper, so its value at t0 serves.
        finite = np.linalg.solve(left @ right, left @ R)
        inverse = np.linalg.inv(right.conj().T @ M @ right)
        A = t0 * np.eye(len(inverse)) - inverse
        D = model.D + pencil.L @ (R - right @ finite) if right.shape[1] < len(M) else model.D
        candidates.append(Realization(pencil.rate * A, pencil.rate * inverse @ finite, pencil.L @ right, D))
    except (np.linalg.LinAlgError, ValueError):
        pass
    return next((found for found in candidates if len(found.A) and _agrees(found, model)), None)


def _agrees(found: Realization, model: DenseModel) -> bool:
    rate = model.typical_rate() / (2 * np.pi)
    band = model.band or (rate / 100, rate * 10)
    grid = features_of(model, (lowest_positive(band), band[1])).critical_grid()
    copy = DenseModel.polynomial({0: -found.A, 1: np.eye(len(found.A))}, found.B, {0: found.C}, found.D)
    H = model.response(grid)
    allowed = min(_AGREEMENT, (model.tolerance or 1) / 10)
    return bool(ErrorNorm.of(grid, H).errors(H, copy.response(grid)).max() < allowed)
