"""The coordinates in which the model on a basis is written, and what follows from them."""

from dataclasses import replace

import numpy as np

from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.reduction.assess.precision import Normwise, Precision
from parkrylov.reduction.compress.condensation import Condensation
from parkrylov.reduction.compress.families import Bilinear, Condensed, Corrected, Family, Recipe
from parkrylov.reduction.compress.outputs import can_correct_outputs
from parkrylov.reduction.grow.choice import choose_expansion
from parkrylov.reduction.grow.expansion import Expansion
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band, lowest_positive

# Until it is measured, rounding is taken to average out over the unknowns, from this share of its bound.
_ASSUMED_ROUNDING = 0.1


class Form:
    """This plain form has the coordinates of W itself. Every method is collective."""

    def __init__(self, expansion: Expansion, problem: Problem) -> None:
        self.expansion = expansion
        self.space = expansion.space
        self.comm = expansion.space.system.comm
        self.problem = problem

    @classmethod
    def of(cls, space: KrylovSpace, problem: Problem) -> "Form":
        """Choose how the basis is to grow."""
        return cls(choose_expansion(space, problem.expansion, problem.basis_band, problem.targets), problem)

    @property
    def sampled_band(self) -> Band:
        """Return the part of the band in which the small model has a matrix."""
        band = self.problem.basis_band
        return (lowest_positive(band), band[1]) if self.space.system.is_integro else band

    @property
    def promised_band(self) -> Band:
        """Return the part in which it can keep a tolerance, unless rounding is too large."""
        return self.sampled_band

    @property
    def precision(self) -> Precision:
        return Normwise(abs(self.space.shifts[0]), self.expansion.projection.precise)

    @property
    def assumed_rounding(self) -> float:
        """Return the share of its bound that rounding is taken to have until it is measured."""
        return float(_ASSUMED_ROUNDING / np.sqrt(self.space.system.size))

    def extend_precision(self) -> bool:
        """Project in extended precision from now on, and return whether that is new."""
        if self.precision.is_extended:
            return False
        tell(self.comm, "rounding errors are near the tolerance, so the projection is redone in extended precision")
        self.expansion.project_precisely()
        return True

    def reduction(self, band: Band, smaller_size: int) -> Reduction:
        """Return Galerkin's model on the whole basis. Its leading states span the leading `smaller_size` columns."""
        size = self.space.W.size
        return Reduction(replace(self.expansion.projection.model(size), band=band), np.eye(size))

    def recipe(self, model: DenseModel) -> Recipe:
        """Say how the model on the whole basis may be compressed."""
        fields = self.space.W.column_fields[: model.size]
        held = np.zeros((model.size, 0)) if model.initial_state is None else model.initial_state.T
        return Recipe(self._families(model, fields), fields, self.expansion.strategy.is_real, held)

    def _families(self, model: DenseModel, fields: np.ndarray) -> list[Family]:
        strategy = self.expansion.strategy
        with_duals = strategy.has_distinct_duals
        families = [Family(False), Family(True)] if with_duals else [Family(False)]
        if strategy.reads_multipliers and can_correct_outputs(model):
            families.append(Corrected(False))
        if strategy.is_real and any(map(np.iscomplexobj, model.P.values())):
            families.append(Bilinear(with_duals))
        condensation = on_root(self.comm, lambda: Condensation.of(model, fields))
        if condensation:
            families.append(Condensed(with_duals, condensation))
        return families

    def delivered(self, reduction: Reduction) -> Reduction:
        """Return a compressed model as its user gets it."""
        return reduction
