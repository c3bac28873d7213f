"""Blocks at real shifts far above the band, which take in the modes that lie there."""

from parkrylov.parallel.collectives import column_norms, tell
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.reduction.modal.forces import Forces
from parkrylov.reduction.modal.form import ModalForm
from parkrylov.reduction.modal.rounds import Held, make_round
from parkrylov.systems.modal import StandIn
from parkrylov.systems.terms import Power

# A round has a step for each of these multiples of the shift.
_POINTS_OF_A_ROUND = (0.5, 2.0, 0.25, 4.0)
# Guards the promise: only a solve at this very shift leaves such a relative residual.
_EXACT = 1e-9


class TailShift:
    """Its blocks solve the true residuals of the basis at real points beside a `rate`. Every method is collective."""

    def __init__(self, form: ModalForm, forces: Forces, stand_in: StandIn, rate: float) -> None:
        self._form = form
        self._forces = forces
        self._stand_in = stand_in
        self._rate = rate
        W = form.space.W
        M = form.bare.P[Power(2)]
        assert isinstance(M, SparseMatrix)
        self.held = Held(rate, forces.at(stand_in.point_for(rate)))
        tell(form.comm, f"a shift at {rate:.6g} rad/s takes in the modes above the band")
        # A moving support has no mass, and must be a mode by itself to stay undamped.
        W.absorb(self.held.forces * (M.diagonal() == 0)[:, None] * W.scale**2)
        if W.size < form.bare.size:
            form.space.solver.move_to(stand_in.point_for(rate))

    def was_used_for(self, size: int) -> bool:
        """Return whether the leading columns of W are exact at s = rate, as those of a released checkpoint may be."""
        form = self._form
        forces = self._forces.of_ports(self._rate)
        residuals = column_norms(form.comm, form.residuals(forces, self._stand_in.weights_at(self._rate), size))
        return size < form.bare.size and bool((residuals < _EXACT * column_norms(form.comm, forces)).all())

    def make_round(self) -> None:
        points = [self._stand_in.point_for(multiple * self._rate) for multiple in _POINTS_OF_A_ROUND]
        make_round(self._form, self.held, [self._stand_in.weights_at(point) for point in points])
