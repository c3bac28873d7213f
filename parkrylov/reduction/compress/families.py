"""The ways in which the leading columns of a basis become a model."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from parkrylov.reduction.compress.condensation import Condensation
from parkrylov.reduction.compress.outputs import with_corrected_outputs, without_idle_multipliers
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel


@dataclass(frozen=True)
class Family:
    """This family is Galerkin's projection, on a basis for the primal states and perhaps the dual ones."""

    with_duals: bool

    is_bilinear: ClassVar[bool] = False
    is_nested: ClassVar[bool] = True  # the leading states of one of its models are a smaller one
    improves_with_size: ClassVar[bool] = True

    def completed(self, basis: np.ndarray) -> np.ndarray:
        """Return the basis of this family, given the directions of the states in order of importance."""
        return basis

    def projected(self, model: DenseModel, basis: np.ndarray) -> Reduction:
        """Return the model on this basis, and the matrix that takes its state to that of the larger model."""
        return Reduction(model.projected(basis), basis)


@dataclass(frozen=True)
class Bilinear(Family):
    """It projects a complex symmetric model by the transpose of a complex basis.

    With heavy losses the states are far from real, and a real basis would need two columns for each.
    """

    is_bilinear: ClassVar[bool] = True

    def projected(self, model: DenseModel, basis: np.ndarray) -> Reduction:
        small = model.projected(basis, basis.conj())
        return Reduction(replace(small, P=small.P.map(lambda matrix: (matrix + matrix.T) / 2)), basis)


@dataclass(frozen=True)
class Corrected(Family):
    """Its outputs take in what the residual tells of their error, so it needs no dual states.

    Those of a reaction would break its constraint, which makes the stiffness indefinite.
    """

    is_nested: ClassVar[bool] = False
    # The last columns are noise, which the correction magnifies.
    improves_with_size: ClassVar[bool] = False

    def projected(self, model: DenseModel, basis: np.ndarray) -> Reduction:
        basis = without_idle_multipliers(model, basis)
        return Reduction(with_corrected_outputs(model, basis), basis)


@dataclass(frozen=True)
class Condensed(Family):
    """In its basis the static fields follow the others."""

    condensation: Condensation

    def completed(self, basis: np.ndarray) -> np.ndarray:
        return self.condensation.completed(basis)


class Recipe(NamedTuple):
    """It says how a model may be compressed."""

    families: list[Family]
    fields: np.ndarray  # of the states; no column of a basis mixes two
    is_real: bool  # whether a basis must be, unless it is bilinear
    held: np.ndarray  # columns that every basis must span
    anchors: int = 0  # so many leading states stay as they are
