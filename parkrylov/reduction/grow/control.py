"""Whether to go on at the open shift, open another, or give up. Work is counted, never timed, so runs repeat."""

from dataclasses import dataclass, field

import numpy as np

from parkrylov.parallel.collectives import on_root
from parkrylov.phrases import counted
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.resonances import count_resonances
from parkrylov.reduction.grow.expansion import FIRST_STEPS, Expansion, Failing
from parkrylov.reduction.grow.shifts import next_shift
from parkrylov.systems.factors.parameters import Setting

# Steps between two estimates may be this many, or add a third to the work done, so that little of it is overshoot.
_STEPS_ALWAYS_ALLOWED = 4
_STEPS_MADE_FOR_EACH_MORE = 3
# An estimate costs the cube of the size, so the basis grows by at least this share between two. From this size on
# estimates take most of the time, and the share is doubled.
_LEAST_GROWTH = 0.04
_LARGE_BASIS = 1000
# A shift is fruitless unless it finds resonances, or takes the digits that are left below this share of the fewest.
_FRUITFUL = 0.9
# The estimate swings by digits while a basis is far from converged. So a run is given up only after so many fruitless
# shifts in a row, in which the basis has doubled or could not grow.
_FRUITLESS_SHIFTS = 3
# A new shift is expected to finish within the cost of this many factorisations, and the steps spent at the last.
_COST_OF_A_NEW_SHIFT = 3
# The small dense problems of a larger basis take minutes each.
_LARGEST_BASIS = 4000
# A basis converges within this many times the size of the compressed model, and this many steps.
_BASIS_OVER_MODEL = 4
_STEPS_BEYOND_THAT = 20


@dataclass(frozen=True)
class Decision:
    """It says to make `steps` steps, after opening `shift` if there is one. With a `shortfall`, it says to stop."""

    steps: int = FIRST_STEPS
    shift: complex | None = None
    setting: Setting = ()  # of the parameters, at the shift
    failing: Failing = field(default_factory=dict)
    steps_left: float = np.inf  # a guess, which is infinite while the errors do not fall
    shortfall: str = ""


@dataclass
class _Progress:
    """It records how the fewest digits left have fallen with the steps at one shift."""

    steps: list[int] = field(default_factory=list)
    digits_left: list[float] = field(default_factory=list)

    def record(self, steps: int, digits_left: float) -> None:
        self.steps.append(steps)
        self.digits_left.append(min([digits_left, *self.digits_left]))

    def steps_left(self) -> float:
        """Extrapolate at the rate of the later half of the steps so far."""
        if len(self.steps) < 2:
            return np.inf
        halfway = np.argmin(np.abs(np.array(self.steps[:-1]) - self.steps[-1] / 2))
        gained = self.digits_left[halfway] - self.digits_left[-1]
        return self.digits_left[-1] * (self.steps[-1] - self.steps[halfway]) / gained if gained > 0 else np.inf

    def has_stalled(self, factorization_cost: float) -> bool:
        """Return whether a new shift promises to be cheaper than going on. The cost is in block steps."""
        spent = self.steps[-1] - self.steps[0]
        return spent >= factorization_cost and self.steps_left() > _COST_OF_A_NEW_SHIFT * factorization_cost + spent


class Control:
    """It follows one run from its open shift to convergence."""

    def __init__(self, expansion: Expansion, max_size: int | None) -> None:
        self._expansion = expansion
        self._space = expansion.space
        self._max_size = max_size
        self._progress = _Progress()
        self._examinations = 0  # each costs about a step
        self._fruitless_shifts = 0
        self._fewest_digits_left = np.inf
        self._most_resonances = 0
        self._fruitful_size = 0  # that of the basis after the last fruitful shift

    def decide(self, findings: Findings) -> Decision:
        """Say what to do about findings that leave digits. Collective."""
        expansion = self._expansion
        progress = self._progress
        if findings.examinations:
            self._examinations += 1
        progress.record(expansion.steps + self._examinations, findings.digits_left)
        if shortfall := self._why_too_large():
            return Decision(shortfall=shortfall)
        is_spent = expansion.is_complete and len(progress.steps) > 1
        has_stalled = progress.has_stalled(self._space.solver.solves_per_factorization())
        if is_spent or (has_stalled and not expansion.is_still_gathering(findings.reduction)):
            return self._leave_shift(findings, is_spent=is_spent)
        return Decision(self._next_steps(), failing=findings.failing, steps_left=progress.steps_left())

    def _why_too_large(self) -> str:
        size = self._space.W.size
        if self._max_size is None:
            advice = "which is the largest basis; split the band, or raise --max-size"
            return f"{size} basis vectors did not converge, {advice}" if size >= _LARGEST_BASIS else ""
        largest = _BASIS_OVER_MODEL * self._max_size + _STEPS_BEYOND_THAT * self._expansion.strategy.width
        return f"it needs far more than the {counted(self._max_size, 'state')} allowed" if size >= largest else ""

    def _next_steps(self) -> int:
        expansion = self._expansion
        size = self._space.W.size
        # Blocks of residuals widen as the basis grows, and a run that was resumed knows no rate yet.
        made = min(expansion.steps, size / expansion.step_width) if len(self._progress.steps) > 1 else 0
        most = max(_STEPS_ALWAYS_ALLOWED, made / _STEPS_MADE_FOR_EACH_MORE)
        steps = int(np.clip(self._progress.steps_left() / 2, expansion.fewest_steps, most))
        growth = _LEAST_GROWTH if size < _LARGE_BASIS else 2 * _LEAST_GROWTH
        return max(steps, int(growth * size / expansion.step_width))

    def _note_fruit(self, findings: Findings) -> None:
        model = findings.reduction.model.nominal
        band = model.band
        assert band is not None
        resonances = on_root(self._space.system.comm, lambda: count_resonances(model, band))
        if findings.digits_left < _FRUITFUL * self._fewest_digits_left or resonances > self._most_resonances:
            self._fruitless_shifts = 0
            self._fruitful_size = self._space.W.size
        else:
            self._fruitless_shifts += 1
        self._fewest_digits_left = min(self._fewest_digits_left, findings.digits_left)
        self._most_resonances = max(self._most_resonances, resonances)

    def _leave_shift(self, findings: Findings, *, is_spent: bool) -> Decision:
        space = self._space
        worst = findings.worst
        self._note_fruit(findings)
        self._progress = _Progress()
        used = space.shifts_at(worst.setting)
        shift = next_shift(worst.frequencies, worst.excess, used, real_only=not space.solver.traits.takes_any_shift)
        has_had_its_chance = is_spent or space.W.size >= 2 * self._fruitful_size
        is_fruitless = self._fruitless_shifts >= _FRUITLESS_SHIFTS and has_had_its_chance
        # Without another shift to try, as an iterative solver soon is, the run goes on at this one while it can.
        if is_fruitless or (shift is None and is_spent):
            return Decision(shortfall=f"the estimate stagnated, and {len(space.shifts)} shifts did not lower it")
        return Decision(shift=shift, setting=worst.setting, failing=findings.failing)
