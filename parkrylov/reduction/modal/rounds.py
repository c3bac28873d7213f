"""A round of blocks at a shift above the band, which continues a rational Krylov sequence from whatever W holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parkrylov.reduction.modal.form import ModalForm, Weights


class Held(NamedTuple):
    """The solver holds about a multiple of K + shift^2 M, and the basis grows from these forces."""

    shift: complex
    forces: np.ndarray


def make_round(form: ModalForm, held: Held, matrices: Sequence[Weights]) -> None:
    """For each of these matrices in turn, solve the residuals that the basis leaves with it. Collective."""
    space = form.space
    is_real = space.W.is_real and not held.shift.imag
    for weights in matrices:
        if space.W.size < space.system.size:
            residuals = form.residuals(held.forces, weights)
            space.W.absorb(space.solver.solve(residuals.real if is_real else residuals))
            space.end_step()
