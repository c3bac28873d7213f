"""The coordinates in which the model on a basis is written, and what follows from them."""

from dataclasses import replace

import numpy as np

from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import tell
from parkrylov.reduction.assess.precision import Normwise, Precision
from parkrylov.reduction.grow.choice import choose_expansion
from parkrylov.reduction.grow.expansion import Expansion
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Reduction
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

    def delivered(self, reduction: Reduction) -> Reduction:
        """Return a compressed model as its user gets it."""
        return reduction
