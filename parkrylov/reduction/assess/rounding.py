"""The error that rounding leaves in a small model's response, as measured against the full matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import SHARPEST
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.partition import WHOLE
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.grow.states import Mixing, States
from parkrylov.reduction.problem import Problem
from parkrylov.systems.small.singular import svd

# Guards the promise: rounding is measured at so many frequencies, and may be this many times larger at others.
_SAMPLES = 4
_MARGIN = 3.0
_LEAST_MULTIPLE = 1e-12


class Rounding(NamedTuple):
    """The relative error of a response is this multiple of its sensitivity, up to a limit."""

    multiple: float
    limit: float = np.inf

    @classmethod
    def worst_of(cls, measured: Sequence["Rounding"]) -> "Rounding":
        return cls(max(rounding.multiple for rounding in measured), max(rounding.limit for rounding in measured))

    def noise_of(self, estimate: ErrorEstimate) -> np.ndarray:
        """Return the error at the estimate's frequencies. It is infinite where the model is singular."""
        least = _LEAST_MULTIPLE * estimate.sensitivity
        return np.fmax(np.minimum(max(self.multiple, _LEAST_MULTIPLE) * estimate.sensitivity, self.limit), least)


@phase("audit")
def measure_rounding(
    space: KrylovSpace, to_w: np.ndarray, evaluator: Evaluator, estimate: ErrorEstimate, *, precise: bool
) -> Rounding:
    """Use that W^H times a true residual is zero but for rounding, which the dual state turns into an error of H.

    It is sampled where the sensitivity is highest, with the inputs that have it. With `precise` products and solves,
    only the rounding of the small matrices is left. That does not vary by chance, so twice the samples also limit it.
    Collective.
    """
    comm = space.system.comm
    partition = estimate.norm.partition
    known = estimate.select(np.isfinite(estimate.sensitivity) & (estimate.sensitivity > 0))
    worst = known.select(np.argsort(-known.sensitivity)[: 2 * _SAMPLES if precise else _SAMPLES])
    mixing = Mixing.for_a_check(space.W.size) if partition == WHOLE else None
    solved = States.of(evaluator, estimate.target, worst.frequencies, mixing, precise=precise).in_basis(to_w)
    worst = worst.select(np.isin(worst.frequencies, solved.frequencies))
    if not len(worst.frequencies):
        return Rounding(0.0)
    directions = _most_sensitive_inputs(solved, worst)
    mix = directions[:, :, None] * np.eye(len(directions))[:, None, :]
    defects = space.W.adjoint_times(solved.primal.residuals(space, mix, precise=precise), len(to_w))
    errors = np.einsum("fio,if,fj->foj", solved.dual.states.conj(), defects, directions.conj())
    sizes = _MARGIN * worst.norm.relative(partition.norms(errors), worst.norms)
    return comm.bcast(Rounding((sizes / worst.sensitivity).max(), sizes.max() if precise else np.inf))


def _most_sensitive_inputs(solved: States, estimate: ErrorEstimate) -> np.ndarray:
    """Return for each frequency the mixture with the longest state, within the group that rounding affects most."""
    partition = estimate.norm.partition
    states = solved.primal.states
    parts = estimate.norm.relative_parts(partition.products(solved.dual.states, states), estimate.norms).argmax(axis=1)
    groups = np.searchsorted(partition.columns, np.arange(states.shape[2]), side="right") - 1
    is_chosen = groups == (parts % len(partition.columns))[:, None]
    directions = svd(states * is_chosen[:, None], full_matrices=False)[2][:, 0].conj()
    return np.asarray(directions * is_chosen)


def start_above_noise(problem: Problem, frequencies: np.ndarray, noise: np.ndarray) -> float | None:
    """Return where a band from 0 Hz must start instead, if the lowest of the frequencies that span it are too noisy."""
    low, high = problem.basis_band
    highest = SHARPEST * high
    is_lost = (frequencies < highest) & (noise > problem.allowed_error)
    if low or not is_lost.any():
        return None
    return float(min(frequencies[np.flatnonzero(is_lost)[-1] + 1], highest))
