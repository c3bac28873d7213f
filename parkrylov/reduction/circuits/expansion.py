"""The growth of a circuit's basis: its states at 0 Hz, and then Krylov sequences."""

import numpy as np

from parkrylov.reduction.circuits.anchors import find_anchors
from parkrylov.reduction.grow.expansion import Failing
from parkrylov.reduction.grow.sequences import SequenceExpansion
from parkrylov.systems.circuits.solver import CircuitSolver
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.frequencies import Band
from parkrylov.systems.network import NetworkResponse
from parkrylov.systems.terms import ONE


class CircuitExpansion(SequenceExpansion):
    anchors = np.zeros((0, 0))  # orthonormal coefficients in W of the states at 0 Hz
    at_dc: NetworkResponse | None = None  # if the circuit has a solution there

    def start(self, band: Band) -> None:
        """Solve at 0 Hz first, because the solver holds one factorisation at a time."""
        system = self.space.system
        solver = self.space.solver
        assert isinstance(system, CircuitSystem)
        assert isinstance(solver, CircuitSolver)
        anchors = find_anchors(system, solver, with_duals=self.strategy.has_distinct_duals)
        super().start(band)
        if anchors is None:
            return
        coefficients = self.space.W.absorb(anchors.states).coefficients
        self.anchors = system.comm.bcast(np.linalg.qr(coefficients)[0])
        self.at_dc = anchors.response
        if self._has_constraints:
            self._add_constraints_on(anchors.states)

    def _grow(self, steps: int, failing: Failing) -> int:
        smaller_size = super()._grow(steps, failing)
        if self.is_complete and self._has_constraints:
            self._add_constraints_on(self.space.W.columns(0, self.space.W.size))
        return smaller_size

    @property
    def _has_constraints(self) -> bool:
        return not all(term.is_symmetric for term in self.space.system.P.values())

    def _add_constraints_on(self, states: np.ndarray) -> None:
        """Add states that break the constraints of ideal sources and transformers.

        The current of such an element has its equation in the rows of its constraint. If W can form that current by
        itself, but no state breaks the constraint, the small matrix is singular.
        """
        W = self.space.W
        W.absorb(W.scale**2 * (self.space.system.P[ONE] @ states))
