"""Growing the basis by wide blocks of preconditioned residuals. One step is:

1. Solve the small model at a grid of frequencies that moves at random, and at those that are known to need more.
   With parameters, the frequencies are dealt out to settings that are drawn from their box.
2. Find their residuals in the sketch, weighted so that their squares are about the relative errors.
3. Take the leading right singular vectors, and form only those combinations of the true residuals.
4. Solve them in one block, and orthogonalise against W.

Unless its damping is proportional, a second-order system's residuals have a higher rank than its ports, and a wide
solve costs little more than a narrow one. The factorisation only preconditions, so it may be inexact, and for waves it
is the real, indefinite part of P at a frequency inside the band.

Where factorisations are cheap, greedy sampling comes between the steps. A sample is a shift at the worst point, which
adds the true solutions there and about their first derivatives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.krylov.space import ResidualRun
from parkrylov.krylov.tall import independent_columns
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.resonances import count_upper_resonances
from parkrylov.reduction.grow.correction import Corrector
from parkrylov.reduction.grow.expansion import FIRST_STEPS, Expansion, Failing, Sampling
from parkrylov.reduction.grow.points import Draw, Points
from parkrylov.reduction.grow.samples import sample_of
from parkrylov.reduction.grow.selection import Candidates, leading_mixes, weighted, worst_points
from parkrylov.reduction.grow.shifts import beside_the_axis, carries_waves, first_shift, wave_shift, without_zero
from parkrylov.reduction.grow.sketch import Sketch
from parkrylov.reduction.grow.states import Mixing, States
from parkrylov.reduction.projection import Projection, Reduction
from parkrylov.systems.factors.folding import bound
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import Band


class _BlockRule(NamedTuple):
    """A block may be this share of the basis wide, and takes singular values down to that share of the largest."""

    share_of_the_basis: float
    least_singular_value: float


_WIDE_BLOCKS = _BlockRule(0.1, 0.01)
# With factors the small model is dearer to estimate, and residuals have many weak directions, so vectors are spared.
_NARROW_BLOCKS = _BlockRule(0.04, 0.04)
# A block is as wide as the ports, within the first two bounds, or as its share of the basis, up to the third.
# Wider ones would overshoot, and take too much memory.
_NARROWEST = 16
_WIDEST_FOR_PORTS = 32
_WIDEST = 256
# An iterative solver takes one column at a time, so width saves it nothing.
_NARROWEST_FOR_AN_ITERATION = 4
_BESIDE_A_SAMPLE = 0.05  # of its frequency, for its later steps
# The basis is gathering resonances while this share of its last quarter went into new ones.
_SHARE_OF_NEW_RESONANCES = 0.1


class ResidualExpansion(Expansion):
    fewest_steps = 1
    solves_roughly = True
    _run: ResidualRun
    _has_grown = True
    # The sizes of W before the steps that are no evidence yet, each with the new directions that have come since.
    _gains: Sequence[tuple[int, int]] = ()

    @property
    def steps(self) -> int:
        return self._run.steps

    @property
    def _has_begun(self) -> bool:
        return any(run.steps for run in self.space.runs)

    @property
    def _far_end(self) -> complex:
        """Return the end of the band that is further from the open shift."""
        return complex(max(2j * np.pi * np.array(self._band), key=lambda s: abs(s - self._run.shift)))

    @property
    def _block_rule(self) -> _BlockRule:
        return _NARROW_BLOCKS if self.space.system.factors else _WIDE_BLOCKS

    @property
    def step_width(self) -> int:
        least = _NARROWEST if self.space.solver.traits.solves_blocks else _NARROWEST_FOR_AN_ITERATION
        narrowest = np.clip(self.strategy.width, least, _WIDEST_FOR_PORTS)
        return int(np.clip(self._block_rule.share_of_the_basis * self.space.W.size, narrowest, _WIDEST))

    @property
    def sample_width(self) -> int:
        ports = self.strategy.width
        return 0 if ports > _NARROWEST else ports * (2 if self.space.W.is_real else 1) * self.space.W.field_count

    @property
    def _is_real(self) -> bool:
        """Return whether the residuals are combined into real columns."""
        return self.space.W.is_real and (self._run.real_part or not self._run.shift.imag)

    @property
    def _block_width(self) -> int:
        """Return the most columns that a step solves. A complex one's real and imaginary parts both join a real W."""
        return self.step_width // 2 if self.space.W.is_real and not self._is_real else self.step_width

    @property
    def is_complete(self) -> bool:
        return not self._has_grown or self.space.W.size == self.space.system.size

    @property
    def first_steps(self) -> int:
        """Return none for a checkpoint, which may have converged and must not grow each time that it is resumed."""
        steps = sum(run.steps for run in self.space.runs)
        return max(0 if self._run.steps else 1, FIRST_STEPS - steps)

    def start(self, band: Band) -> None:
        space = self.space
        self._band = band
        centre = space.system.description.box.centre
        if space.runs:
            self._run = space.runs[-1]
        elif space.solver.traits.takes_any_shift and carries_waves(space.system.rebound(centre), band):
            self.open(wave_shift(band), centre)
        else:
            self.open(first_shift(band, space.system, real_only=not space.solver.traits.takes_any_shift), centre)

    def _open(self, shift: complex, setting: Setting) -> None:
        real_part = not shift.real and not self.space.runs
        self._run = self.space.open_run(shift, setting, real_part=real_part, real_basis=self.strategy.is_real)
        self._has_grown = True

    def factorize(self) -> None:
        self._run.load(self.space.solver)

    def take_in(self, states: np.ndarray) -> None:
        super().take_in(states)
        self._has_grown = True

    def _new_projection(self, *, precise: bool) -> Projection:
        system = self.space.system
        W = self.space.W
        return Projection(system, W, W, precise=precise, sketch=Sketch(system, W.scale))

    def _grow(self, steps: int, failing: Failing) -> int:
        space = self.space
        for _ in range(steps):
            if self.is_complete and self._run.steps:
                break
            size = space.W.size
            primal, dual = self._residuals(self._drawn(failing)) if self._has_begun else self._sources()
            self._note_evidence(size, self._absorb(primal, dual))
            self._has_grown = space.W.size > size or not self._run.steps
            self._run.steps += 1
            space.end_step()
        return self._run.size_before

    def sample(self, sampling: Sampling, failing: Failing) -> None:
        self._sample_at_the_shift(sampling.steps)
        if sampling.samples == 1:
            return
        points = self._drawn(failing)
        lowest = without_zero(np.concatenate(list(points.values())), self._band[1]).min()
        for frequency, setting in self._worst_of(points, sampling.samples - 1):
            if self.space.W.size < self.space.system.size:
                self.open(beside_the_axis(max(frequency, lowest)), setting)
                self._sample_at_the_shift(sampling.steps)

    def _worst_of(self, points: Points, count: int) -> list[tuple[float, Setting]]:
        sketch = self.projection.sketch
        assert sketch is not None
        parts = [part for of_a_side in self._candidates(points) for part in of_a_side]
        with phase("sample"):
            return on_root(self.space.system.comm, lambda: worst_points(sketch, parts, count))

    def _sample_at_the_shift(self, steps: int) -> None:
        """These steps say nothing of the rest of the band, so they are no evidence for the estimate."""
        run = self._run
        self.factorize()
        # A factor that is a table may have no values outside the band.
        way = self._far_end - run.shift
        points = run.shift + way * np.array([0, min(1, _BESIDE_A_SAMPLE * abs(run.shift / way))])
        changes = {f: np.diff(bound(f, run.setting)(points))[0] for f in self.space.system.P}
        blocks = [
            sample_of(self.space, sources, changes, steps, adjoint=adjoint)
            for sources, adjoint in self._systems_to_solve(*self._sources())
        ]
        self.space.W.absorb(np.hstack(blocks))
        self.space.end_step()

    def _systems_to_solve(self, primal: np.ndarray, dual: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Return the blocks of right-hand sides that have columns, and whether each is for the adjoint."""
        # A symmetric system's duals are the conjugates of primal states.
        is_symmetric = "both" in self.strategy.sides
        pairs = [(np.hstack([primal, dual.conj()]), False)] if is_symmetric else [(primal, False), (dual, True)]
        return [(forces, adjoint) for forces, adjoint in pairs if forces.shape[1]]

    def _note_evidence(self, size: int, new_directions: int) -> None:
        """Let the estimate compare with the latest basis that has since gained a new direction for each port.

        Two models also agree if what lies between them is too little to matter.
        """
        self._gains = [(before, gained + new_directions) for before, gained in (*self._gains, (size, 0))]
        enough = min(self.strategy.width, self._block_width)
        self._run.size_before = max(
            [self._run.size_before, *(before for before, gained in self._gains if gained >= enough)]
        )
        self._gains = [(before, gained) for before, gained in self._gains if gained < enough]

    def _absorb(self, primal: np.ndarray, dual: np.ndarray) -> int:
        """Add the solutions to W, and return how many of their directions were clearly new."""
        self.factorize()
        run = self._run
        weights = {}
        far_weights = {}
        for f, term in self.space.system.P.items():
            far_weights[f], weight = bound(f, run.setting)(np.array([self._far_end, run.shift]))
            weights[f] = weight.real if run.real_part and term.is_real else weight
        corrector = Corrector(self.space, self.projection, weights, run.real_part, far_weights)
        return sum(corrector.add(forces, adjoint=adjoint) for forces, adjoint in self._systems_to_solve(primal, dual))

    def _sources(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals of a model without states."""
        system = self.space.system
        inputs = np.hstack([rows.block() for rows in system.B.values()])
        if not self.strategy.has_distinct_duals:
            return inputs, inputs[:, :0]
        outputs = np.hstack([rows.block() for rows in system.LH.values()])
        return inputs, outputs[:, independent_columns(system.layout, outputs)[0]]

    def _drawn(self, failing: Failing) -> Points:
        draw = Draw(self._band, self.strategy.width, self._block_width, self.space.W.size)
        return draw.points(self.space.system.description.box, failing)

    def _residuals(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the primal and the dual combinations that the basis lacks most at these points."""
        space = self.space
        sketch = self.projection.sketch
        is_real = self._is_real
        assert sketch is not None
        sides = self._candidates(points)
        if not sides:
            return self._sources()
        widths = min(self.strategy.width, self._block_width), self._block_width
        least = self._block_rule.least_singular_value
        with phase("sample"):
            chosen = on_root(space.system.comm, lambda: leading_mixes(sketch, sides, widths, least, is_real=is_real))
        blocks = [np.zeros((space.system.layout.local_size, 0))] * 2
        for k, (parts, mixes) in enumerate(zip(sides, chosen, strict=True)):
            if mixes[0].size:
                pairs = zip(parts, mixes, strict=True)
                first, *others = (part.side.residuals(space, mix, real_part=is_real) for part, mix in pairs)
                blocks[k] = sum(others, first)
        return blocks[0], blocks[1]

    @phase("sample")
    def _candidates(self, points: Points) -> list[list[Candidates]]:
        """Return each target's primal ones, and then the dual ones if W needs those. A singular model has none."""
        model = self.projection.model(self.space.W.size)
        primals = []
        duals = []
        for target in self._targets:
            pairs = []
            for setting, frequencies in points.items():
                evaluator = Evaluator(target.at(setting).of(model), self._band, self.space.system.comm)
                states = States.of(evaluator, target.at(setting), frequencies, Mixing.for_a_block(model.size))
                if len(states.frequencies):
                    pairs.append(weighted(states, target, holds_duals=self.strategy.holds_duals))
            if pairs:
                primal, dual = map(Candidates.joined, zip(*pairs, strict=True))
                primals.append(primal)
                if self.strategy.has_distinct_duals and target.has_dual_residuals:
                    duals.append(dual)
        return [parts for parts in (primals, duals) if parts]

    def is_still_gathering(self, reduction: Reduction) -> bool:
        model = reduction.model.nominal
        earlier = model.size * 3 // 4

        def gained() -> int:
            before = count_upper_resonances(model.truncated(earlier), self._band)
            return count_upper_resonances(model, self._band) - before

        expected = _SHARE_OF_NEW_RESONANCES * (model.size - earlier)
        return earlier > 0 and on_root(self.space.system.comm, gained) > expected
