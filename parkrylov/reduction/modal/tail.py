"""Blocks at real shifts far above the band, which take in the modes that lie there."""

from collections.abc import Sequence

import numpy as np

from parkrylov.krylov.tall import independent_columns
from parkrylov.parallel.collectives import column_norms, tell
from parkrylov.parallel.rows import Rows
from parkrylov.reduction.modal.form import ModalForm
from parkrylov.reduction.modal.rounds import Held, make_round
from parkrylov.systems.modal import StandIn

# A round has a step for each of these multiples of the shift.
_POINTS_OF_A_ROUND = (0.5, 2.0, 0.25, 4.0)
# Guards the promise: only a solve at this very shift leaves such a relative residual.
_EXACT = 1e-9


def driving_forces(form: ModalForm, s: float, of_dashpots: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Return independent ones: the inputs at a real point, the outputs if W holds their states, and the others."""
    system = form.space.system
    sides = (system.B, system.LH) if form.expansion.strategy.holds_duals else (system.B,)
    forces = np.hstack([*(terms.map(Rows.block).at(s) for terms in sides), *of_dashpots])
    return forces[:, independent_columns(system.layout, forces)[0]]


class TailShift:
    """Its blocks solve the true residuals of the basis at real points beside a `rate`. Every method is collective."""

    def __init__(self, form: ModalForm, stand_in: StandIn, rate: float, of_dashpots: Sequence[np.ndarray]) -> None:
        self._form = form
        self._stand_in = stand_in
        self._rate = rate
        self.held = Held(rate, driving_forces(form, stand_in.point_for(rate), of_dashpots))
        tell(form.comm, f"a shift at {rate:.6g} rad/s takes in the modes above the band")
        form.separate_the_massless(self.held.forces)
        if form.space.W.size < form.bare.size:
            form.space.solver.move_to(stand_in.point_for(rate))

    def was_used_for(self, size: int) -> bool:
        """Return whether the leading columns of W are exact at s = rate, as those of a released checkpoint may be."""
        form = self._form
        forces = driving_forces(form, self._rate)
        residuals = column_norms(form.comm, form.residuals(forces, self._stand_in.weights_at(self._rate), size))
        return size < form.bare.size and bool((residuals < _EXACT * column_norms(form.comm, forces)).all())

    def make_round(self) -> None:
        points = [self._stand_in.point_for(multiple * self._rate) for multiple in _POINTS_OF_A_ROUND]
        make_round(self._form, self.held, [self._stand_in.weights_at(point) for point in points])
