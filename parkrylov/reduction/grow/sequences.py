"""Growing the basis by the paper's Krylov sequences, whose blocks are as wide as the ports."""

import numpy as np

from parkrylov.krylov.space import KrylovSequence
from parkrylov.reduction.circuits.anchors import find_anchors
from parkrylov.reduction.grow.expansion import Expansion, Failing
from parkrylov.reduction.grow.shifts import first_shift
from parkrylov.systems.circuits.solver import CircuitSolver
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import Band
from parkrylov.systems.terms import ONE


class SequenceExpansion(Expansion):
    # One step of a second-order system's sequence may add next to nothing, so the estimate looks back two.
    fewest_steps = 2
    solves_roughly = False
    _sequences: list[KrylovSequence]

    @property
    def steps(self) -> int:
        return self._sequences[0].state.steps

    @property
    def step_width(self) -> int:
        W = self.space.W
        return self.strategy.width * W.field_count * (2 if self._sequences[0].shift.imag and W.is_real else 1) or 1

    @property
    def is_complete(self) -> bool:
        is_exhausted = all(sequence.state.is_exhausted for sequence in self._sequences)
        return is_exhausted or self.space.W.size == self.space.system.size

    @property
    def _has_constraints(self) -> bool:
        system = self.space.system
        return isinstance(system, CircuitSystem) and not all(term.is_symmetric for term in system.P.values())

    def start(self, band: Band) -> None:
        """A circuit is solved at 0 Hz before, as the solver holds one factorisation."""
        system, solver, anchors = self.space.system, self.space.solver, None
        if isinstance(system, CircuitSystem) and isinstance(solver, CircuitSolver):
            anchors = find_anchors(system, solver, with_duals=self.strategy.has_own_duals)
        self.open(
            self.space.shifts[-1]
            if self.space.shifts
            else first_shift(band, system, real_only=not solver.traits.takes_any_shift)
        )
        if anchors is not None:
            coefficients = self.space.W.absorb(anchors.states).coefficients
            self.anchors, self.at_dc = system.comm.bcast(np.linalg.qr(coefficients)[0]), anchors.response
            if self._has_constraints:
                self._add_constraints_on(anchors.states)

    def _add_constraints_on(self, states: np.ndarray) -> None:
        """The current of an ideal source or transformer has its equation in other rows: those of its constraint.

        If W can form such a current by itself, but no state breaks the constraint, the small matrix is singular.
        """
        W = self.space.W
        W.absorb(W.scale**2 * (self.space.system.P[ONE] @ states))

    def _open(self, shift: complex, setting: Setting) -> None:
        self._sequences = self.space.open(shift, self.strategy.sides, real_basis=self.strategy.is_real)

    def factorize(self) -> None:
        self.space.solver.move_to(self._sequences[0].shift)

    def _grow(self, steps: int, failing: Failing) -> int:
        sizes = []
        for _ in range(steps):
            sizes.append(self.space.W.size)
            for sequence in self._sequences:
                has_nothing_to_add = sequence.state.is_exhausted or (sequence.state.steps and self.is_complete)
                if not has_nothing_to_add:
                    self.space.step(sequence)
        if self.is_complete and self._has_constraints:
            self._add_constraints_on(self.space.W.columns(0, self.space.W.size))
        return sizes[-2]
