"""Outputs that a projected model's states give poorly, such as the reactions of supports.

With T the dual states at one real point, L V x + T^H (B - P(s) V x) has the error of a mass force, where L V x has that
of an elastic one. Structural dynamics knows this as the summation of forces. A Galerkin residual is orthogonal to V, so
T may lose a part along V, which is chosen to remove the highest power of s.
"""

from dataclasses import replace

import numpy as np

from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.singular import svd
from parkrylov.systems.terms import Power, Terms

# Below this share of the largest energy, rounding is over 1e-9 of a state's energy, and may make its poles grow.
_LEAST_ENERGY = 1e-7


def can_correct_outputs(model: DenseModel) -> bool:
    return model.is_real and not model.factors and not model.is_integro and model.initial_state is None


def without_idle_multipliers(model: DenseModel, V: np.ndarray) -> np.ndarray:
    """Return the part of a basis, orthonormal in energy, on which the projected matrices act.

    A load on a support moves nothing, so its state is a multiplier alone. Among states that keep the constraints that
    has no equation, and the corrected outputs do not need it.
    """
    assert model.band is not None
    _, energies, directions = svd(V.T @ model.P.at(np.pi * model.band[1]) @ V)
    has_equation = energies >= _LEAST_ENERGY * energies[0]
    return V if has_equation.all() else V @ directions[has_equation].T


def with_corrected_outputs(model: DenseModel, V: np.ndarray) -> DenseModel:
    """Return the model on a real basis V."""
    rate = model.typical_rate()
    projected = model.projected(V)
    solver = DenseSolver(model.P, rate)
    if not solver.factorize(rate):
        return projected
    TH = solver.solve(model.L.at(rate).T, adjoint=True).real.T
    highest = Power(model.order)
    TH = TH - np.linalg.lstsq(projected.P[highest].T, (TH @ model.P[highest] @ V).T, rcond=None)[0].T @ V.T
    L = Terms({f: projected.L.get(f, 0) - TH @ matrix @ V for f, matrix in model.P.items() if f != highest})
    return replace(projected, L=L, D=model.D + TH @ model.B.constant())
