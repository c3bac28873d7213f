"""The small entries of H: how far they are off, and whether their smallness is why rounding spoils them."""

from dataclasses import replace
from typing import Any

import numpy as np

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.dips import zeros_of_entries
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.partition import Partition
from parkrylov.analysis.targets import Target
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.sharing import shared_map
from parkrylov.reduction.assess.estimate import ErrorEstimate, Estimator
from parkrylov.reduction.assess.precision import Precision
from parkrylov.reduction.assess.truth import Truth
from parkrylov.systems.dense import DenseModel

_POINTS_FOR_MEDIANS = 17
_MOST_VALUES = 2**17  # of entries at all the other points, which for many ports are then few
_DIPS = 20  # are sought if each value of the large model costs a factorisation
_SMALL = 100  # a transfer this many times below the responses at its two ends


@phase("estimate")
def worst_entry(
    estimate: ErrorEstimate, evaluator: Evaluator, compressed: DenseModel, inputs: int, precision: Precision
) -> dict[str, Any]:
    """Report the entry of the leading `inputs` in which the compressed model differs most from the evaluator's.

    Compression spends most of the tolerance, so this is about the entry's whole error. Collective.
    """
    model = evaluator.model
    target = Target(Partition.by_entry(*model.D.shape))
    most = 3 + _MOST_VALUES // model.D.size
    few = _spread(estimate.frequencies, min(_POINTS_FOR_MEDIANS, most))
    norm = Estimator(target, evaluator, precision, model.size).at(few).norm
    doubtful = [frequency for frequency, _ in compressed.doubtful[:3]]
    frequencies = np.union1d(_spread(estimate.frequencies, most), doubtful)
    # The search for dips evaluates each point about four times.
    has_room_for_dips = 4 * len(frequencies) < most
    accuracy = float(compressed.tolerance or 0)
    truth = Truth(replace(estimate, norm=norm), evaluator, frequencies, accuracy, is_extended=False)
    candidate = Evaluator(compressed, evaluator.band).responder(frequencies, norm, accuracy)

    def worst_of(share: np.ndarray) -> tuple[float, float, int, int]:
        if has_room_for_dips and model.factors:
            share = np.union1d(share, zeros_of_entries(share, candidate, _DIPS, norm.exempt).real)
        elif has_room_for_dips:
            share = np.union1d(share, zeros_of_entries(share, truth, len(share), norm.exempt).real)
        H = truth(share)
        errors = norm.relative_parts(norm.norms(H - candidate(share)), norm.norms(H)).reshape(H.shape)[:, :, :inputs]
        point, row, column = np.unravel_index(errors.argmax(), errors.shape)
        return float(errors.max()), float(share[point]), int(row), int(column)

    shares = np.array_split(frequencies, min(evaluator.comm.size, len(frequencies)))
    worst = max(shared_map(evaluator.comm, worst_of, shares))
    return dict(zip(("error", "frequency", "output", "input"), worst, strict=True))


def cause_of_rounding(evaluator: Evaluator, norm: ErrorNorm, frequency: float, excess: float) -> str:
    """Say why rounding errors are `excess` times the tolerance at this frequency. Collective."""
    model = evaluator.model
    partition = norm.partition
    outputs, inputs = model.D.shape
    ill_conditioned = "rounding errors are that large there, as the matrices are ill-conditioned"
    [y], [z] = evaluator.states(np.array([frequency]), np.eye(inputs)[None], np.eye(outputs)[None])
    if not np.isfinite(y).all():
        return ill_conditioned
    B = model.B.at(2j * np.pi * frequency)
    L = model.L.at(2j * np.pi * frequency)
    norms = partition.norms((model.D + L @ y)[None])
    part = int(norm.relative_parts(partition.products(z, y)[None], norms).argmax())
    # Rounding goes with the responses at the input and at the output, each if it were driven itself.
    at_inputs = np.sqrt(np.abs(np.sum(B.conj() * y, axis=0, keepdims=True)))
    at_outputs = np.sqrt(np.abs(np.sum(L.T * z, axis=0, keepdims=True)))
    smallness = norm.relative_parts(partition.products(at_outputs, at_inputs)[None], norms)[0, part]
    name = model.entry_name(*divmod(part, inputs)) if partition.is_by_entry else "the response"
    cause = (
        f"there {name} is about {smallness:.0e} times smaller than the responses at its own input and output, "
        "whose rounding errors it shares"
    )
    if smallness < max(_SMALL, excess):
        cause = f"{ill_conditioned}; it is {name} that misses" if partition.is_by_entry else ill_conditioned
    return str(evaluator.comm.bcast(cause))


def _spread(frequencies: np.ndarray, most: int) -> np.ndarray:
    return frequencies[np.unique(np.linspace(0, len(frequencies) - 1, most).round().astype(int))]
