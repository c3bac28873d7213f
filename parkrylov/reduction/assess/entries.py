"""The small entries of H: how far they are off, and whether their smallness is why rounding spoils them."""

from typing import Any

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.evaluation.dips import zeros_of_entries
from parkrylov.analysis.partition import Partition
from parkrylov.analysis.targets import Target
from parkrylov.parallel.collectives import shared_map
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.estimate import ErrorEstimate, estimate_error
from parkrylov.reduction.compression.reference import EstimateResponder, Responder
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.lu import DenseSolver

_POINTS_FOR_MEDIANS = 17
_MOST_VALUES = 2**17  # of entries at all the other points, which for many ports are then few
_POINTS_WITH_DIPS = 4  # for each point of the estimate
_DIPS = 20
_SMALL = 100  # a transfer this many times below the responses at its two ends


@phase("estimate")
def worst_entry(
    estimate: ErrorEstimate, compressed: DenseModel, inputs: int, scale_rate: float | None, comm: MPI.Comm
) -> dict[str, Any]:
    """The entry of the leading `inputs` in which the compressed model differs most from the estimate's. Collective.

    Compression spends most of the tolerance, so this is about the entry's whole error.
    """
    model, partition = estimate.model, Partition.by_entry(*estimate.model.D.shape)
    few = _spread(estimate.frequencies, min(_POINTS_FOR_MEDIANS, 3 + _MOST_VALUES // len(partition)))
    norm = estimate_error(
        model, model.size, few, Target(partition), comm, scale_rate=scale_rate, modes=estimate.modes
    ).norm
    doubtful = [frequency for frequency, _ in compressed.doubtful[:3]]
    most = 3 + _MOST_VALUES // len(partition)
    frequencies = np.union1d(_spread(estimate.frequencies, most), doubtful)
    has_room_for_dips = _POINTS_WITH_DIPS * len(frequencies) < most
    accuracy = float(compressed.tolerance or 0)
    truth = EstimateResponder(estimate, frequencies, accuracy, norm)
    candidate = Responder(compressed, frequencies, norm, accuracy)

    def worst_of(own: np.ndarray) -> tuple[float, float, int, int]:
        if has_room_for_dips:
            # With factors each value of the large model costs a factorisation, so only the sharpest dips are tried.
            dips = zeros_of_entries(own, candidate, _DIPS) if model.factors else zeros_of_entries(own, truth, len(own))
            own = np.union1d(own, dips.real)
        H = truth(own)
        errors = norm.relative_parts(norm.norms(H - candidate(own)), norm.norms(H)).reshape(H.shape)[:, :, :inputs]
        point, row, column = np.unravel_index(errors.argmax(), errors.shape)
        return float(errors.max()), float(own[point]), int(row), int(column)

    shares = np.array_split(frequencies, min(comm.size, len(frequencies)))
    return dict(zip(("error", "frequency", "output", "input"), max(shared_map(comm, worst_of, shares)), strict=True))


def cause_of_rounding(estimate: ErrorEstimate, frequency: float, excess: float) -> str:
    """Why rounding errors are `excess` times the tolerance at this frequency."""
    model, norm, s = estimate.model, estimate.norm, 2j * np.pi * frequency
    ill_conditioned = "rounding errors are that large there, as the matrices are ill-conditioned"
    solver = DenseSolver(model.P, abs(s) or model.typical_rate())
    if not solver.factorize(s):
        return ill_conditioned
    B, L, partition = model.B.at(s), model.L.at(s), norm.partition
    y, z = solver.solve(B), solver.solve(L.conj().T, adjoint=True)
    norms = partition.norms((model.D + L @ y)[None])
    part = int(norm.relative_parts(partition.products(z, y)[None], norms).argmax())
    # Rounding goes with the responses at the input and at the output, each if it were driven itself.
    at_inputs, at_outputs = (np.sqrt(np.abs(np.sum(a.conj() * b, axis=0)))[None] for a, b in ((B, y), (L.conj().T, z)))
    smallness = norm.relative_parts(partition.products(at_outputs, at_inputs)[None], norms)[0, part]
    name = model.entry_name(*divmod(part, model.D.shape[1])) if partition.is_by_entry else "the response"
    if smallness < max(_SMALL, excess):
        return f"{ill_conditioned}; it is {name} that misses" if partition.is_by_entry else ill_conditioned
    return (
        f"there {name} is about {smallness:.0e} times smaller than the responses at its own input and output, "
        "whose rounding errors it shares"
    )


def _spread(frequencies: np.ndarray, most: int) -> np.ndarray:
    return frequencies[np.unique(np.linspace(0, len(frequencies) - 1, most).round().astype(int))]
