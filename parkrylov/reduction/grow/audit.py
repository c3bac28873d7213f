"""Two checks of a Galerkin model against the full matrices, each for the price of about one block step.

The Krylov recurrence cannot see its own faults: inexact solves, a deflation too many, or rounding.
True residuals can.
"""

from typing import NamedTuple

import numpy as np

from parkrylov.analysis.partition import WHOLE
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.grow.states import States
from parkrylov.reduction.projection import Reduction

_STRETCHES = 6
_ROUNDING_SAMPLES, _PRECISE_ROUNDING_SAMPLES = 4, 8


class Rounding(NamedTuple):
    """The relative error of a response from rounding: a multiple of its sensitivity, up to a limit."""

    multiple: float
    limit: float = np.inf


@phase("audit")
def add_residual_directions(
    space: KrylovSpace, reduction: Reduction, estimate: ErrorEstimate, *, primal_only: bool, rough: bool
) -> None:
    """Extend W by the solver's inverse of random sums of residuals, one for each stretch of the band. Collective."""
    frequencies = estimate.frequencies[np.isfinite(estimate.sensitivity)]
    at = States.of(reduction.model, estimate.target, frequencies, space.system.comm, space.W.size)
    at = at.in_basis(reduction.to_w)
    stretches = np.arange(len(at.frequencies)) * _STRETCHES // max(len(at.frequencies), 1)
    generator = np.random.default_rng(space.W.size)
    blocks = []
    for side in (at.primal,) if primal_only or not estimate.target.has_dual_residuals else (at.primal, at.dual):
        lengths = np.linalg.norm(side.states, axis=1, keepdims=True).transpose(0, 2, 1)
        phases = np.exp(2j * np.pi * generator.random(lengths.shape))
        mix = phases / np.where(lengths > 0, lengths, np.inf) * (stretches[:, None, None] == np.arange(_STRETCHES))
        residuals = side.residuals(space, mix, real_part=space.system.is_real)
        blocks.append(space.solver.solve(residuals, adjoint=side.is_dual, rough=rough))
    space.W.absorb(np.hstack(blocks))


@phase("audit")
def measure_rounding(space: KrylovSpace, reduction: Reduction, estimate: ErrorEstimate, *, precise: bool) -> Rounding:
    """W^H times the true residual is zero but for rounding, and the dual state turns it into an error of H. Collective.

    It is sampled where the sensitivity is highest, with the inputs that have it. With `precise` products and solves,
    only the rounding of the small matrices is left. That does not vary by chance, so the samples also limit it.
    """
    known = estimate.select(np.isfinite(estimate.sensitivity) & (estimate.sensitivity > 0))
    worst = known.select(np.argsort(-known.sensitivity)[: _PRECISE_ROUNDING_SAMPLES if precise else _ROUNDING_SAMPLES])
    partition = estimate.norm.partition
    seed = space.W.size if partition == WHOLE else None
    at = States.of(reduction.model, estimate.target, worst.frequencies, space.system.comm, seed, precise=precise)
    at = at.in_basis(reduction.to_w)
    worst = worst.select(np.isin(worst.frequencies, at.frequencies))
    if not len(worst.frequencies):
        return Rounding(0.0)
    parts = worst.norm.relative_parts(partition.products(at.dual.states, at.primal.states), worst.norms).argmax(axis=1)
    groups = np.searchsorted(partition.columns, np.arange(at.primal.states.shape[2]), side="right") - 1
    is_chosen = groups == (parts % len(partition.columns))[:, None]
    directions = np.linalg.svd(at.primal.states * is_chosen[:, None], full_matrices=False)[2][:, 0].conj() * is_chosen
    mix = directions[:, :, None] * np.eye(len(directions))[:, None, :]
    defects = space.W.adjoint_times(at.primal.residuals(space, mix, precise=precise), at.primal.states.shape[1])
    errors = np.einsum("fio,if,fj->foj", at.dual.states.conj(), defects, directions.conj())
    sizes = worst.norm.relative(partition.norms(errors), worst.norms)
    return space.system.comm.bcast(Rounding((sizes / worst.sensitivity).max(), sizes.max() if precise else np.inf))
