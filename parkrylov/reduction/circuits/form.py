"""The form of a circuit's small model: graded, with its states at 0 Hz first."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from parkrylov.errors import InputError
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.gauge import BELOW_A_POLE, SLOWEST_POLE
from parkrylov.reduction.assess.precision import Entrywise, Precision
from parkrylov.reduction.circuits.expansion import CircuitExpansion
from parkrylov.reduction.circuits.grading import Grading
from parkrylov.reduction.compress.families import Family, Recipe
from parkrylov.reduction.form import Form
from parkrylov.reduction.grow.strategy import choose_strategy
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Combination, Projection, Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band, lowest_positive


@dataclass(frozen=True)
class Graded(Family):
    """Each of its models is graded by itself."""

    grading: Grading

    is_nested: ClassVar[bool] = False

    def projected(self, model: DenseModel, basis: np.ndarray) -> Reduction:
        return self.grading.graded(model, basis, model.projected)


class GradedForm(Form):
    expansion: CircuitExpansion

    @classmethod
    def of(cls, space: KrylovSpace, problem: Problem) -> Form:
        if problem.expansion == "residual":
            raise InputError("a netlist's basis grows by Krylov sequences only")
        strategy = choose_strategy(space.system)
        return cls(CircuitExpansion(space, strategy, problem.basis_band, problem.targets), problem)

    @property
    def sampled_band(self) -> Band:
        return lowest_positive(self.problem.band), self.problem.band[1]

    @property
    def promised_band(self) -> Band:
        """Return the whole band, as the model is exact at 0 Hz and close to that below its slowest pole."""
        return self.problem.band

    @property
    def precision(self) -> Precision:
        return Entrywise()

    @property
    def assumed_rounding(self) -> float:
        return 1.0

    def extend_precision(self) -> bool:
        """Change nothing, as products that are formed branch by branch are precise already."""
        return False

    @property
    def _grading(self) -> Grading:
        low, high = self.problem.band
        band = low or SLOWEST_POLE * high / BELOW_A_POLE, high
        return Grading(band, self.problem.targets[0], self.expansion.anchors.shape[1], self.comm)

    @phase("project")
    def reduction(self, band: Band, smaller_size: int) -> Reduction:
        W = self.space.W
        rough, basis = super().reduction(band, smaller_size)
        anchors = self.expansion.anchors
        if anchors.size:
            basis[: len(anchors), : len(anchors)] = self.comm.bcast(np.linalg.qr(anchors, "complete")[0])

        def project(coefficients: np.ndarray) -> DenseModel:
            V = Combination(W, coefficients)
            return replace(Projection(self.space.system, V, V).model(W.size), band=band)

        return self._grading.graded(rough, basis, project, smaller_size)

    def recipe(self, model: DenseModel) -> Recipe:
        return super().recipe(model)._replace(anchors=self.expansion.anchors.shape[1])

    def _families(self, model: DenseModel, fields: np.ndarray) -> list[Family]:
        choices = (False, True) if self.expansion.strategy.has_distinct_duals else (False,)
        return [Graded(with_duals, self._grading) for with_duals in choices]

    def delivered(self, reduction: Reduction) -> Reduction:
        model, to_w = reduction
        holds_the_anchors = self.expansion.anchors.shape[1] <= model.size
        return Reduction(replace(model, at_dc=self.expansion.at_dc if holds_the_anchors else None), to_w)
