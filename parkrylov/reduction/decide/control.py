"""Whether to go on at the open shift, open another, or give up."""

from dataclasses import dataclass, field, replace

import numpy as np

from parkrylov.parallel.collectives import on_root
from parkrylov.phrases import counted
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.resonances import count_resonances
from parkrylov.reduction.decide.trend import Move, Trend
from parkrylov.reduction.decide.work import Pace, Work
from parkrylov.reduction.grow.expansion import FIRST_STEPS, Expansion, Failing, Sampling
from parkrylov.reduction.grow.shifts import at_the_worst, next_shift, without_zero
from parkrylov.systems.factors.parameters import Setting

# Steps between two estimates may be this many, or add a third to the work done, so that little of it is overshoot.
_STEPS_ALWAYS_ALLOWED = 4
_STEPS_MADE_FOR_EACH_MORE = 3
# An estimate costs the cube of the size, so the basis grows by at least this share between two. From this size on
# estimates take most of the time, and the share is doubled.
_LEAST_GROWTH = 0.04
_LARGE_BASIS = 1000
# A shift is fruitless unless it finds resonances, or takes the digits that are left below this share of what they
# were after the last fruitful one.
_FRUITFUL = 0.9
# The estimate swings by digits while a basis is far from converged. So a run is given up only after so many fruitless
# shifts in a row, in which the basis has doubled or could not grow.
_FRUITLESS_SHIFTS = 3
_MOST_STEPS_OF_A_SAMPLE = 4  # further derivatives gain less than a new sample does
_SAMPLING_OVER_EVIDENCE = 3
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
    sampling: Sampling | None = None  # from the shift on, before the steps
    steps_left: float = np.inf  # a guess, which is infinite while the errors do not fall
    shortfall: str = ""

    @property
    def kind(self) -> Move:
        if self.sampling:
            return Move.SAMPLES
        return Move.COMPLEX_SHIFT if self.shift and self.shift.imag else Move.REAL_SHIFT

    @property
    def new_shifts(self) -> int:
        return self.sampling.samples if self.sampling else int(self.shift is not None)


class Control:
    """It follows one run from its open shift to convergence."""

    def __init__(self, expansion: Expansion, max_size: int | None) -> None:
        self._expansion = expansion
        self._space = expansion.space
        self._max_size = max_size
        self._trend = Trend()
        self._is_real_only = not self._space.solver.traits.takes_any_shift
        self._examinations = 0  # each costs about a step
        self._fruitless_shifts = 0
        self._fewest_digits_left = np.inf
        self._most_resonances = 0
        self._fruitful_size = 0  # that of the basis after the last fruitful shift

    def decide(self, findings: Findings) -> Decision:
        """Say what to do about findings that leave digits. Collective."""
        expansion = self._expansion
        trend = self._trend
        if findings.examinations:
            self._examinations += 1
        trend.record(expansion.steps + self._examinations, self._space.W.size, findings.digits_left)
        if shortfall := self._why_too_large():
            return Decision(shortfall=shortfall)
        work = Work(self._space, sum(len(assessment.estimates) for assessment in findings.assessments))
        moves = self._moves(findings, work)
        if expansion.is_complete and len(trend.records) > 1:
            return self._leave_shift(findings, moves[0], is_spent=True)
        cheaper = [move for move in moves if trend.favours(move.kind, work.of_a_factorization(move.shift or 0), work)]
        if cheaper and (self._is_no_risk(cheaper[0], work) or not expansion.is_still_gathering(findings.reduction)):
            return self._leave_shift(findings, cheaper[0], is_spent=False)
        return Decision(self._next_steps(), failing=findings.failing, steps_left=trend.steps_left())

    def _is_no_risk(self, move: Decision, work: Work) -> bool:
        """Return whether these are samples whose factors cost less than their vectors, which gather resonances too."""
        if not (move.sampling and move.shift):
            return False
        return work.of_a_factorization(move.shift) <= work.of_repeating(Pace(1, self._expansion.sample_width), 1)

    def do_without_complex_shifts(self) -> None:
        self._is_real_only = True
        self._trend = Trend()

    def _moves(self, findings: Findings, work: Work) -> list[Decision]:
        """Return the ways to leave the open shift, the most helpful first. One has no shift if there is no other."""
        worst = findings.worst
        used = self._space.shifts_at(worst.setting)
        frequencies = without_zero(worst.frequencies, findings.promised_band[1])
        shift = next_shift(frequencies, worst.excess, used, real_only=self._is_real_only)
        # A new shift is to gain no less than the open one would.
        steps = int(np.ceil(np.clip(self._trend.steps_left(), self._expansion.fewest_steps, FIRST_STEPS)))
        move = Decision(max(steps, self._steps_worth_an_estimate), shift, worst.setting, findings.failing)
        may_sample = self._expansion.sample_width and not self._is_real_only
        point = at_the_worst(frequencies, worst.excess, used) if may_sample else None
        if point is None:
            return [move]
        sampling = self._sampling(work, work.of_a_factorization(point))
        sample = replace(move, steps=self._expansion.fewest_steps, shift=point, sampling=sampling)
        # A real factor gains less, but may be worth its price where a complex one is not.
        return [sample] if shift is None or shift.imag else [sample, move]

    def _sampling(self, work: Work, factorization: float) -> Sampling:
        """A sample's steps may cost as much as its factorisation, and all samples a few times the step after them."""
        step = work.of_repeating(Pace(1, self._expansion.sample_width), 1)
        steps = int(np.clip(factorization / step, 1, _MOST_STEPS_OF_A_SAMPLE))
        evidence = work.of_repeating(Pace(1, self._expansion.step_width), 1)
        affordable = _SAMPLING_OVER_EVIDENCE * evidence / (factorization + steps * step)
        return Sampling(max(1, int(affordable)), steps)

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
        made = min(expansion.steps, size / expansion.step_width) if len(self._trend.records) > 1 else 0
        most = max(_STEPS_ALWAYS_ALLOWED, made / _STEPS_MADE_FOR_EACH_MORE)
        steps = int(np.clip(self._trend.steps_left() / 2, expansion.fewest_steps, most))
        return max(steps, self._steps_worth_an_estimate)

    @property
    def _steps_worth_an_estimate(self) -> int:
        size = self._space.W.size
        growth = _LEAST_GROWTH if size < _LARGE_BASIS else 2 * _LEAST_GROWTH
        return int(growth * size / self._expansion.step_width)

    def _note_fruit(self, findings: Findings) -> None:
        model = findings.reduction.model.nominal
        band = model.band
        assert band is not None
        resonances = on_root(self._space.system.comm, lambda: count_resonances(model, band))
        if findings.digits_left < _FRUITFUL * self._fewest_digits_left or resonances > self._most_resonances:
            self._fruitless_shifts = 0
            self._fruitful_size = self._space.W.size
            self._fewest_digits_left = min(self._fewest_digits_left, findings.digits_left)
        else:
            self._fruitless_shifts += 1
        self._most_resonances = max(self._most_resonances, resonances)

    def _leave_shift(self, findings: Findings, move: Decision, *, is_spent: bool) -> Decision:
        space = self._space
        self._note_fruit(findings)
        self._examinations = 0
        self._trend.start_anew(move.kind, move.new_shifts)
        has_had_its_chance = is_spent or space.W.size >= 2 * self._fruitful_size
        is_fruitless = self._fruitless_shifts >= _FRUITLESS_SHIFTS and has_had_its_chance
        # Without another shift to try, as an iterative solver soon is, the run goes on at this one while it can.
        if is_fruitless or (move.shift is None and is_spent):
            return Decision(shortfall=f"the estimate stagnated, and {len(space.shifts)} shifts did not lower it")
        return move
