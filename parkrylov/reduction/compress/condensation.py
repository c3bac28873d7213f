"""Fields that have neither mass nor losses, as a piezoelectric's potential, follow the others and need no states."""

from dataclasses import dataclass

import numpy as np

from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.singular import orthonormal_span, unit_columns
from parkrylov.systems.terms import ONE


@dataclass(frozen=True)
class Condensation:
    """`driven` are the states that the inputs give those fields directly, and `following` how the others move them."""

    is_static: np.ndarray
    driven: np.ndarray
    following: np.ndarray

    @classmethod
    def of(cls, model: DenseModel, fields: np.ndarray) -> "Condensation | None":
        if not model.is_real or list(model.B) != [ONE] or model.initial_state is not None:
            return None
        dynamics = sum(np.abs(matrix) for f, matrix in model.P.items() if f != ONE)
        is_static = ~np.isin(fields, fields[np.any(dynamics, axis=0) | np.any(dynamics, axis=1)])
        if is_static.all() or not is_static.any():
            return None
        rows = model.P[ONE][is_static]
        try:
            driven = np.linalg.solve(rows[:, is_static], model.B.constant()[is_static])
            following = np.linalg.solve(rows[:, is_static], -rows * ~is_static)
        except np.linalg.LinAlgError:
            return None
        driven = orthonormal_span(unit_columns(driven))
        return cls(is_static, np.eye(model.size)[:, is_static] @ driven, following)

    def completed(self, basis: np.ndarray) -> np.ndarray:
        """Let the static fields follow, in a basis whose columns each lie in one field."""
        moving = basis[:, basis[~self.is_static].any(axis=0)]
        moving[self.is_static] = self.following @ moving
        return np.hstack([self.driven, moving])
