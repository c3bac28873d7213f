"""What a true solution says of a basis, and of a model that was made from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parkrylov.reduction.compress.budget import HUGE
from parkrylov.reduction.confirmation.points import Point
from parkrylov.systems.dense import DenseModel


@dataclass(frozen=True)
class TrueSample:
    """It has a target's true outputs at a point, and the relative residual of the solution that gave them."""

    point: Point
    outputs: np.ndarray
    residual: float
    is_solved: bool
    basis_error: float  # as it could be at a sharp peak nearby, like the estimate's
    shows_a_miss: bool  # that error is more than the basis may have

    @property
    def agrees(self) -> bool:
        return self.is_solved and not self.shows_a_miss

    def error_of(self, model: DenseModel) -> float:
        """Return the model's error for this mixture of the inputs, in the sense of the tolerance."""
        point = self.point
        [H] = point.target.of(model).response(point.estimate.frequencies)
        return point.relative_error(self.outputs - H @ point.mixture)

    def report_row(self, error: float) -> dict[str, Any]:
        target = self.point.target
        row: dict[str, Any] = {
            "frequency": self.point.frequency,
            "quantity": target.name,
            "error": min(error, HUGE),
            "residual": float(np.fmin(self.residual, HUGE)),
        }
        return row | {"parameters": dict(target.setting)} if target.setting else row
