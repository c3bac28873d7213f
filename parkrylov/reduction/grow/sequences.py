"""Growing the basis by the paper's Krylov sequences, whose blocks are as wide as the ports."""

from parkrylov.krylov.space import KrylovSequence
from parkrylov.reduction.grow.expansion import Expansion, Failing
from parkrylov.reduction.grow.shifts import first_shift
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import Band


class SequenceExpansion(Expansion):
    # Guards the promise: a step of a second-order sequence may add next to nothing, so the estimate looks back two.
    fewest_steps = 2
    solves_roughly = False
    _sequences: list[KrylovSequence]

    @property
    def steps(self) -> int:
        return self._sequences[0].state.steps

    @property
    def step_width(self) -> int:
        W = self.space.W
        parts = 2 if self._sequences[0].shift.imag and W.is_real else 1
        return self.strategy.width * W.field_count * parts or 1

    @property
    def is_complete(self) -> bool:
        is_exhausted = all(sequence.state.is_exhausted for sequence in self._sequences)
        return is_exhausted or self.space.W.size == self.space.system.size

    def start(self, band: Band) -> None:
        space = self.space
        if space.shifts:
            self.open(space.shifts[-1])
        else:
            self.open(first_shift(band, space.system, real_only=not space.solver.traits.takes_any_shift))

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
        return sizes[-self.fewest_steps]
