"""The forces that drive the modes of the full model: those of the ports, and those of its dashpots."""

from functools import partial

import numpy as np

from parkrylov.analysis.targets import Target
from parkrylov.krylov.tall import independent_columns
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.rows import Rows
from parkrylov.reduction.grow.states import States
from parkrylov.reduction.modal.form import ModalForm
from parkrylov.systems.frequencies import Band
from parkrylov.systems.modal import natural_frequencies
from parkrylov.systems.small.singular import svd
from parkrylov.systems.terms import ONE, Power

_DAMPING = Power(1)


class Forces:
    """Those of dashpots are sampled at these frequencies, in the model of the `damped` target. It is collective."""

    def __init__(self, form: ModalForm, damped: Target, band: Band, frequencies: np.ndarray) -> None:
        self._form = form
        self._of_dashpots: list[np.ndarray] = []
        if _DAMPING in form.bare.P:
            self._sample_the_dashpots(damped, band, frequencies)

    def of_ports(self, s: float) -> np.ndarray:
        """Return the independent ones of the inputs at a real point, and of the outputs if W holds their states."""
        system = self._form.space.system
        sides = (system.B, system.LH) if self._form.expansion.strategy.holds_duals else (system.B,)
        return self._independent([terms.map(Rows.block).at(s) for terms in sides])

    def at(self, s: float) -> np.ndarray:
        """Return those, and the forces of the dashpots."""
        return self._independent([self.of_ports(s), *self._of_dashpots])

    def _independent(self, blocks: list[np.ndarray]) -> np.ndarray:
        forces = np.hstack(blocks)
        return forces[:, independent_columns(self._form.bare.layout, forces)[0]]

    def _sample_the_dashpots(self, damped: Target, band: Band, frequencies: np.ndarray) -> None:
        """Keep the combinations of their forces that the modes above the band feel."""
        form = self._form
        allowed = form.problem.allowed_error
        [(model, to_w)] = form.on_leading([form.space.W.size], band)
        dashpots = model.P[_DAMPING]
        # Rayleigh damping couples no modes, so it only scales the force that a port puts on each.
        if 2 * np.pi * band[1] * np.abs(dashpots - np.diag(dashpots.diagonal())).max() <= allowed:
            return
        hertz = natural_frequencies(model)
        is_above = hertz > band[1]
        compliances = 1 / np.sqrt(model.P[ONE].diagonal()[is_above, None])
        solved = States.of(model, damped, frequencies, form.comm, seed=model.size)
        for side in (solved.primal, solved.dual) if form.expansion.strategy.holds_duals else (solved.primal,):
            states = np.hstack(list(side.states[:, : model.size]))
            states = np.hstack([states.real, states.imag])
            felt = compliances * (dashpots.conj().T if side.is_dual else dashpots)[is_above]
            leading = on_root(form.comm, partial(_leading_combinations, states, felt, allowed))
            forces = form.bare.combine({_DAMPING: form.space.W @ (to_w @ leading)}, adjoint=side.is_dual)
            self._of_dashpots.append(forces)


def _leading_combinations(states: np.ndarray, felt: np.ndarray, accuracy: float) -> np.ndarray:
    """Return few combinations of the states, which give `felt` times each of them to this relative accuracy."""
    images = felt @ states
    lengths = np.linalg.norm(images, axis=0)
    is_kept = lengths > 0
    _, values, right = svd(images[:, is_kept] / lengths[is_kept], full_matrices=False)
    return np.asarray(states[:, is_kept] / lengths[is_kept] @ right[values > accuracy].conj().T)
