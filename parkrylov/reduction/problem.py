"""What one reduction in a band must achieve, as data. The engine never asks what kind of system it has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parkrylov.analysis.targets import Target
from parkrylov.systems.frequencies import Band

if TYPE_CHECKING:
    from parkrylov.reduction.assess.findings import Findings
    from parkrylov.reduction.form import Form
    from parkrylov.reduction.stage import Stage


class Caution(NamedTuple):
    """It says how far within the tolerance a basis must be."""

    share: float  # of the tolerance that the basis may use; compression gets the rest
    margin: float  # by which the watched points must pass before a closer look, which costs more than a step
    large_margin: float  # the same for a large model


@dataclass(frozen=True)
class Problem:
    targets: list[Target]
    band: Band  # as it was asked for
    tol: float
    max_size: int | None
    expansion: str  # as it was asked for
    form: "type[Form]"
    caution: Caution
    basis_band: Band  # in which the basis must converge; it holds the asked one
    also_examined: np.ndarray = field(default_factory=lambda: np.zeros(0))  # beside the model's peaks and dips
    # Each is made from the findings of the stage before it.
    further_stages: "Sequence[Callable[[Findings], Stage]]" = ()

    @property
    def allowed_error(self) -> float:
        """Return the error that the basis may have."""
        return self.caution.share * self.tol
