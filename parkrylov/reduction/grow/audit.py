"""A check of a Galerkin model against the full matrices, for the price of about one block step.

The Krylov recurrence cannot see its faults: inexact solves, a deflation too many, or rounding.
True residuals can.
"""

import numpy as np

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.grow.states import Mixing, States

_STRETCHES = 6  # guards the promise


@phase("audit")
def add_residual_directions(
    space: KrylovSpace,
    to_w: np.ndarray,
    evaluator: Evaluator,
    estimate: ErrorEstimate,
    *,
    primal_only: bool,
    rough: bool,
) -> None:
    """Extend W by the solver's inverse of random sums of residuals, one for each stretch of the band. Collective."""
    frequencies = estimate.frequencies[np.isfinite(estimate.sensitivity)]
    solved = States.of(evaluator, estimate.target, frequencies, Mixing.for_a_check(space.W.size)).in_basis(to_w)
    stretches = np.arange(len(solved.frequencies)) * _STRETCHES // max(len(solved.frequencies), 1)
    generator = np.random.default_rng(space.W.size)
    blocks = []
    for side in (
        (solved.primal,) if primal_only or not estimate.target.has_dual_residuals else (solved.primal, solved.dual)
    ):
        lengths = np.linalg.norm(side.states, axis=1, keepdims=True).transpose(0, 2, 1)
        phases = np.exp(2j * np.pi * generator.random(lengths.shape))
        mix = phases / np.where(lengths > 0, lengths, np.inf) * (stretches[:, None, None] == np.arange(_STRETCHES))
        residuals = side.residuals(space, mix, real_part=space.system.is_real)
        blocks.append(space.solver.solve(residuals, adjoint=side.is_dual, rough=rough))
    space.W.absorb(np.hstack(blocks))
