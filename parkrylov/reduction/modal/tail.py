"""Blocks at real shifts far above the band, which take in the modes that lie there."""

import numpy as np

from parkrylov.krylov.tall import independent_columns
from parkrylov.parallel.collectives import column_norms, on_root, tell
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.reduction.grow.expansion import Expansion
from parkrylov.reduction.modal.bends import Held
from parkrylov.systems.modal import StandIn
from parkrylov.systems.terms import Power

# A round has a step for each of these multiples of the shift.
_POINTS_OF_A_ROUND = (0.5, 2.0, 0.25, 4.0)
# Guards the promise: only a solve at this very shift leaves such a relative residual.
_EXACT = 1e-9


def port_forces(expansion: Expansion, rate: float) -> np.ndarray:
    """Return the independent ones of the inputs at a real point, and of the outputs if W holds their states."""
    system = expansion.space.system
    sides = (system.B, system.LH) if expansion.strategy.holds_duals else (system.B,)
    forces = np.hstack([sum(f(rate) * rows.block() for f, rows in terms.items()) for terms in sides])
    return forces[:, independent_columns(system.layout, forces)[0]]


class TailShift:
    """Each block solves the true residuals of the basis at a real point beside the shift. Every method is collective.

    That continues the rational Krylov sequence from whatever the basis holds.
    """

    def __init__(self, expansion: Expansion, stand_in: StandIn, shift: float) -> None:
        self._expansion = expansion
        self._space = expansion.space
        self._stand_in = stand_in
        self._shift = shift
        system = self._space.system
        forces = port_forces(expansion, stand_in.point_for(shift))
        M = system.P[Power(2)]
        assert isinstance(M, SparseMatrix)
        # A moving support has no mass, and must be a mode by itself to stay undamped.
        is_massless = (M.diagonal() == 0)[:, None]
        self._space.W.absorb(forces * is_massless * self._space.W.scale**2)
        self._forces = forces
        self.held = Held(shift, self._forces)
        tell(system.comm, f"a shift at {shift:.6g} rad/s takes in the modes above the band")

    def was_used_for(self, size: int) -> bool:
        """Return whether the leading columns of W are exact here, as those of a released checkpoint may be."""
        comm = self._space.system.comm
        forces = port_forces(self._expansion, self._shift)
        residuals = column_norms(comm, self._residuals(forces, self._shift, size))
        return size < self._space.system.size and bool((residuals < _EXACT * column_norms(comm, forces)).all())

    def make_round(self) -> None:
        space = self._space
        for multiple in _POINTS_OF_A_ROUND:
            if space.W.size < space.system.size:
                space.solver.move_to(self._stand_in.point_for(self._shift))
                point = self._stand_in.point_for(multiple * self._shift)
                space.W.absorb(space.solver.solve(self._residuals(self._forces, point, space.W.size)))
                space.end_step()

    def _residuals(self, forces: np.ndarray, s: float, size: int) -> np.ndarray:
        system = self._space.system
        W = self._space.W
        small = self._expansion.projection.model(size).P.at(s)
        projected = W.adjoint_times(forces, size)
        states = W @ on_root(system.comm, lambda: np.linalg.solve(small, projected))
        return forces - system.combine({f: f(s) * states for f in system.P})
