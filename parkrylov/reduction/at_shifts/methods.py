"""Reduction at given shifts to a given size, by any of the four methods."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from parkrylov.errors import InputError, SolverError, warn
from parkrylov.krylov.arnoldi import padded
from parkrylov.krylov.space import KrylovSequence, KrylovSpace
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.at_shifts.pade import first_order_model
from parkrylov.reduction.projection import Projection, Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.shifted_solver import shift_text

# For each method, its sequences and the basis that each feeds.
METHODS = {
    "galerkin": {"inputs": 0},
    "two-sided": {"inputs": 0, "outputs": 1},
    "pade-type": {"inputs": 0},
    "pade": {"inputs": 0, "outputs": 0},
}
_SINGULAR = 2e-15  # a few roundings
# A state that the basis holds to the first of these must come back from the model to the second.
_HELD = 1e-10
_INTERPOLATES = 1e-5
# A breakdown is stepped back from by at most this many blocks.
_BLOCKS_TO_STEP_BACK = 4


@phase("grow")
def reduce_at_shifts(space: KrylovSpace, shifts: Sequence[complex], size: int, method: str) -> Reduction:
    """Grow a basis at the shifts, which share the size equally, and project on it. Collective."""
    system = space.system
    comm = space.system.comm
    is_first_order = method.startswith("pade")
    shares = np.diff(np.ceil(np.linspace(0, size, len(shifts) + 1)).astype(int))
    for shift, share, reached in zip(shifts, shares, np.cumsum(shares), strict=True):
        for sequence in space.open(shift, METHODS[method], real_basis=system.is_real):
            while not sequence.state.is_exhausted and (
                sequence.state.U.shape[2] < share if is_first_order else space.bases[sequence.basis].size < reached
            ):
                space.step(sequence)
                tell(comm, f"shift {shift_text(shift)}: {space.W.size} columns", transient=True)
    W = space.W
    Z = space.bases[-1]
    if not Z.size:
        raise InputError("every output is zero, so there is nothing to reduce")
    if min(W.size, Z.size) < min(size, max(W.size, Z.size)):
        # The smaller space is invariant, so Galerkin's model on it is exact.
        W = Z = W if W.size < Z.size or space.initial_coefficients(W.size) is not None else Z
        space.bases[0] = W
    columns = W.size if is_first_order else min(size, W.size)
    model = replace(Projection(system, W, Z).model(columns), initial_state=space.initial_coefficients(columns))
    model = replace(model, method=method, shifts=tuple(shifts))
    sequences = [sequence for sequence in space.sequences if sequence.side == "inputs" and sequence.state.steps]
    to_w = np.eye(columns)
    if is_first_order:
        model, to_w = on_root(comm, lambda: first_order_model(model, sequences, shares.tolist(), method == "pade"))
    is_oblique = method == "pade" or Z is not W
    sound = on_root(
        comm, lambda: _sound_size(model, lambda n: _is_sound(model.truncated(n), to_w, sequences, is_oblique))
    )
    if sound < model.size:
        warn(f"the {method} projection breaks down at size {model.size}, so the model has size {sound}")
    return Reduction(model.truncated(sound), to_w[:, :sound])


def _sound_size(model: DenseModel, is_sound: Callable[[int], bool]) -> int:
    """Return the largest size near the model's that does not break down. A breakdown passes as the size changes."""
    reach = _BLOCKS_TO_STEP_BACK * (max(model.D.shape) + 1)
    for size in range(model.size, max(model.size - reach, 0), -1):
        if is_sound(size):
            return size
    raise SolverError(
        f"the {model.method} projection breaks down: its matrix is singular at the shift. "
        "Try a larger size, another shift" + (", or the galerkin method" if model.method != "galerkin" else "")
    )


def _is_sound(model: DenseModel, to_w: np.ndarray, sequences: list[KrylovSequence], is_oblique: bool) -> bool:
    """Return whether the model is regular at each shift, and its state there is the one that was solved for."""
    for sequence in sequences:
        matrix = model.P.at(sequence.shift)
        # The bases are orthonormal and the full matrix is scaled to entries of about 1.
        values = la.svdvals(matrix)
        if not values[-1] > _SINGULAR * max(values[0], is_oblique):
            return False
        known = sequence.state.start
        states = to_w[:, : model.size]
        if is_oblique and len(known) <= len(states):
            known = padded(known, len(states))
            fits = states @ la.lstsq(states, known)[0]
            lengths = np.linalg.norm(known, axis=0)
            is_held = np.linalg.norm(fits - known, axis=0) <= _HELD * lengths
            misses = np.linalg.norm(states @ np.linalg.solve(matrix, model.B.constant()) - known, axis=0)
            if model.size >= known.shape[1] and (is_held & (misses > _INTERPOLATES * lengths)).any():
                return False
    return True
