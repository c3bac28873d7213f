"""Coordinates in which a circuit's small model keeps its weak admittances.

In an orthonormal basis every entry of the small matrices holds a share of the strongest branches, and their
rounding hides an attofarad beside a milliohm. A graded basis makes P diagonal at both ends of the band, so each
state is strong or weak by itself. Projecting anew, branch by branch, then gives every entry to full precision.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from parkrylov.analysis.targets import Target
from parkrylov.parallel.collectives import on_root
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band
from parkrylov.systems.small.pencil import balancing
from parkrylov.systems.small.singular import svd
from parkrylov.systems.terms import INTEGRAL, Terms

# Thresholds on the least singular value of P, scaled. Above the first, rounding has lost nothing that matters.
# Above the second, the weak directions are known well enough to be separated at once; below the third, not at all.
_HARMLESS = 1e-4  # guards the promise
_RESOLVED = 1e-11
_ROUNDING = 1e-15
_MOST_PASSES = 3


@dataclass(frozen=True)
class Grading:
    """It grades models whose leading `anchors` states span the full ones at 0 Hz."""

    band: Band  # which starts above 0
    target: Target  # whose model has the matrix to be made diagonal
    anchors: int
    comm: MPI.Comm

    def graded(
        self,
        rough: DenseModel,
        basis: np.ndarray,
        project: Callable[[np.ndarray], DenseModel],
        nested_size: int | None = None,
    ) -> Reduction:
        """Return the model on the span of `basis`, and the graded basis that it has. Collective.

        `rough` is the model in whose coordinates the bases are, and `project` projects accurately. The spans of
        the anchors, and of the leading `nested_size` columns, stay as they are.
        """
        size = basis.shape[1]
        cuts = sorted({0, min(self.anchors, size), nested_size or size, size})
        model = self._with_exact_zeros(rough.projected(basis))
        for _ in range(_MOST_PASSES):
            step, least = on_root(self.comm, partial(self._step, model, cuts))
            basis = basis @ step
            model = self._with_exact_zeros(model.projected(step) if least > _HARMLESS else project(basis))
            if least > _RESOLVED:
                break
        return Reduction(model, basis)

    def _with_exact_zeros(self, model: DenseModel) -> DenseModel:
        if not model.is_integro:
            return model
        integral = model.P[INTEGRAL].copy()
        integral[: self.anchors] = 0
        integral[:, : self.anchors] = 0
        return replace(model, P=Terms(model.P | {INTEGRAL: integral}))

    def _step(self, model: DenseModel, cuts: Sequence[int]) -> tuple[np.ndarray, float]:
        """Return the change of basis, triangular in blocks, and the least singular value that it had to go by."""
        P = self.target.of(model).P
        low, least_low = _root_of_modulus(P, 2 * np.pi * self.band[0])
        high, least_high = _root_of_modulus(P, 2 * np.pi * self.band[1])
        lengths = np.linalg.norm(high, axis=0)
        step = la.solve_triangular(np.linalg.qr(high / lengths, mode="r"), np.eye(model.size)) / lengths[:, None]
        for start, stop in pairwise(cuts):
            step[:, start:stop] = step[:, start:stop] @ svd(low @ step[:, start:stop], full_matrices=False)[2].T
        return step, min(least_low, least_high)


def _root_of_modulus(P: Terms[np.ndarray], rate: float) -> tuple[np.ndarray, float]:
    """Return R for which R^T R is the modulus of P(rate), and the least singular value of that matrix once scaled."""
    scale = balancing(P, rate)
    left, values, right = svd(scale[:, None] * P.at(rate) * scale)
    roots = np.sqrt(np.maximum(values, _ROUNDING) / 2)[:, None]
    return np.vstack([roots * left.T, roots * right]) / scale, float(values[-1])
