"""The second stage of a basis for modal damping, which takes in the modes above the band.

The first stage has resolved the modes up to the band's top, with the stand-in. Modal damping is a square root of
M^-1 K, so the modes far above the band count too. Blocks at ever higher real shifts take those in, until the models
before and after the first round at a fresh shift agree, each with its modes damped, and the modes beyond its reach
do not matter. That cannot see the error at a bend of the damping table, which is bounded apart (bends.py) and gets a
shift of its own if it matters.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.targets import Target
from parkrylov.errors import SolverError
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.findings import Examination, Findings
from parkrylov.reduction.assess.rounding import start_above_noise
from parkrylov.reduction.compress.budget import HUGE, Profile, Spent
from parkrylov.reduction.decide.control import Decision
from parkrylov.reduction.modal.bend_shifts import BendShift, BendShifts
from parkrylov.reduction.modal.bends import Bends
from parkrylov.reduction.modal.dashpots import dashpot_forces
from parkrylov.reduction.modal.form import ModalForm
from parkrylov.reduction.modal.rounds import Held
from parkrylov.reduction.modal.tail import TailShift, driving_forces
from parkrylov.reduction.modal.weights import effect_far_above
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import hertz_text
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import StandIn, modal_dashpots, natural_frequencies, with_modal_damping, with_stand_in
from parkrylov.systems.terms import ONE, Power

# Guards the promise: each of these multiples of the band's top reaches modes that the one before could not.
_SHIFTS = (8, 120, 2000, 30_000, 5e5, 1e7, 2e8)
_REACH = 15  # guards the promise: a round tells apart the modes up to this multiple of its shift
_FALL_IN_A_ROUND = 0.5  # a shift is left once its changes fall more slowly
_SHARE_OF_THE_BAND = 0.25  # of the allowed error, down to which the bends in the band are measured at first


class TailStage:
    """It follows the `first` stage's findings. Every method is collective."""

    _real: TailShift  # the last real shift
    _open: TailShift | BendShift

    def __init__(self, bare: FullSystem, first: Findings) -> None:
        problem = first.form.problem
        top = problem.band[1]
        self._form = ModalForm(first.form, bare)
        self._band = max(problem.band[0], first.promised_band[0]), top
        damp = partial(with_modal_damping, ratios=bare.modal_damping)
        self._stand_in = StandIn.of(bare.modal_damping, top)
        stand_in = partial(with_stand_in, stand_in=self._stand_in)
        self._damped = [replace(target, prepare=damp) for target in problem.targets]
        self._standing_in = [replace(target, prepare=stand_in) for target in problem.targets]
        self._first_norms = first.worst.norms
        self._first_size = self._form.space.W.size
        self._spent = Spent.worst_of(first.assessments, problem.tol)
        self._rates = [2 * np.pi * top * multiple for multiple in _SHIFTS]
        # These describe the rounds at the open shift: the largest change of each, and that over what counts as quiet.
        self._changes: list[float] = []
        self._ratios: list[float] = []
        self._has_settled = False  # whether the first round at a real shift was quiet
        self._bends = Bends(self._form)
        self._bend_shifts = BendShifts(self._form, self._bends)
        # A resumed run could not tell a fresh shift from one whose blocks it has already, so it gets none of them.
        self._form.space.seal()
        self._of_dashpots: list[np.ndarray] = []
        has_dashpots = Power(1) in bare.P
        if has_dashpots or self._bends.lie_below(top):
            [whole] = self._form.on_leading([self._first_size], self._band)
            if has_dashpots:
                frequencies = first.examinations[0].frequencies
                self._of_dashpots = dashpot_forces(self._form, whole, self._damped[0], frequencies)
            if self._bends.lie_below(top):
                self._measure_the_bends_in_the_band(whole)

    def _measure_the_bends_in_the_band(self, whole: Reduction) -> None:
        """Use the first stage's factorisation, as one far above the band bounds them far more loosely."""
        form = self._form
        top = self._band[1]
        form.expansion.factorize()
        held = Held(complex(form.space.solver.shift or 0), driving_forces(form, 2 * np.pi * top, self._of_dashpots))
        self._bends.take(whole, self._examined(self._damped, whole.model, None), held)
        self._bends.failing_patch(lambda patch: patch.frequency < top, _SHARE_OF_THE_BAND)

    def first_decision(self) -> Decision:
        return self._open_a_real_shift()

    @phase("grow")
    def _open_a_real_shift(self) -> Decision:
        self._real = TailShift(self._form, self._stand_in, self._rates.pop(0), self._of_dashpots)
        self._open = self._real
        self._changes.clear()
        self._ratios.clear()
        return Decision(steps=1)

    def grow(self, decision: Decision) -> int:
        smaller_size = self._form.space.W.size
        self._open.make_round()
        return smaller_size

    def decide(self, findings: Findings) -> Decision:
        if self._is_worth_a_round():
            return Decision(steps=1)
        if patch := self._bend_shifts.next_patch():
            with phase("grow"):
                self._open = self._bend_shifts.open(patch, self._real.held.forces)
            return Decision(steps=1)
        hopeless = self._bends.failing_patch()
        if self._rates and not (hopeless and self._has_settled):
            return self._open_a_real_shift()
        if hopeless:
            return Decision(
                shortfall=f"the modes near {hertz_text(hopeless.frequency)}, where the damping table bends, could not "
                "be told apart; give the table fewer bends, or raise the tolerance"
            )
        return Decision(shortfall="the damping of the modes above the band did not settle")

    def _is_worth_a_round(self) -> bool:
        if self._open is not self._real:
            return self._bend_shifts.aim_another_round(lacks_only_a_quiet_one=self._has_settled)
        *_, before, latest = np.inf, *self._ratios
        return bool(1 <= latest < _FALL_IN_A_ROUND * before)

    def assess(self, smaller_size: int, *, is_last: bool = False) -> Findings:
        whole, smaller = self._form.on_leading([self._form.space.W.size, smaller_size], self._band)
        damped = self._with_its_own_noise(self._examined(self._damped, whole.model, smaller.model), whole)
        start = start_above_noise(self._form.problem, damped.frequencies, damped.noise)
        if start is not None:
            self._band = start, self._band[1]
            return self.assess(smaller_size, is_last=is_last)
        self._bends.take(whole, damped, self._open.held)
        unseen = self._beyond_reach(whole.model, damped)
        damped = self._unsettled(damped) if is_last else self._judged(damped, unseen)
        damped = replace(damped, errors=damped.errors + unseen + self._bends.errors)
        if damped.fails:
            return Findings(self._form, whole, self._band, samples=[damped])
        standing_in = self._examined(self._standing_in, whole.model, None)
        return Findings(self._form, whole, self._band, examinations=[damped, standing_in])

    def _with_its_own_noise(self, damped: Examination, whole: Reduction) -> Examination:
        """Raise the noise by as much as any mode responds more strongly than it did with the stand-in.

        The stand-in drags a rigid body, and damps the slowest modes more than their ratios do. Add the damping that is
        lost with any mass that rounding hides.
        """
        model = whole.model
        s = 2j * np.pi * damped.frequencies[:, None]

        def dynamic_stiffnesses(modal: DenseModel) -> np.ndarray:
            return np.abs(modal.P.map(lambda matrix: matrix.diagonal()[: model.size]).at(s))

        standing_in = dynamic_stiffnesses(self._standing_in[0].of(model))
        with np.errstate(all="ignore"):
            gains = np.nanmax(standing_in / dynamic_stiffnesses(damped.evaluators[0].model), axis=1)
        ratios = self._form.bare.modal_damping
        dashpots = 2 * ratios[-1][1] * np.sqrt(np.abs(model.P[ONE].diagonal()) * self._form.hidden_masses(whole))
        lost = effect_far_above(dashpots, model, ratios, damped, self._form.comm)
        return replace(damped, noise=damped.noise * self._form.comm.bcast(np.maximum(gains, 1)) + lost)

    def _beyond_reach(self, model: DenseModel, damped: Examination) -> np.ndarray:
        """Return the whole effect of damping the modes that lie too far above the last real shift to feel it."""
        if self._form.space.W.size == self._form.bare.size:
            return np.zeros(len(damped.frequencies))
        reach = _REACH * self._real.held.shift.real / (2 * np.pi)
        ratios = self._form.bare.modal_damping
        dashpots = modal_dashpots(model, ratios) * (natural_frequencies(model) > reach)
        return effect_far_above(dashpots, model, ratios, damped, self._form.comm)

    def _judged(self, damped: Examination, unseen: np.ndarray) -> Examination:
        """Only a first round can settle. Later ones fall quiet once the shift has found the modes that it reaches."""
        changes = np.max([estimate.difference for estimate in damped.estimates], axis=0)
        limits = damped.limits(self._form.problem.allowed_error)
        ratios = changes / limits
        is_quiet = ratios.max() < 1
        if self._open is self._real:
            self._changes.append(float(changes.max()))
            self._ratios.append(float(ratios.max()))
            sees_all = bool((unseen < limits).all())
            is_fresh = len(self._ratios) == 1 and not self._real.was_used_for(self._first_size)
            self._has_settled = is_quiet and sees_all and is_fresh
        passes = is_quiet and self._has_settled and not self._bends.failing_patch()
        return damped if passes else replace(damped, excess=np.log10(np.clip(ratios, 2, HUGE)))

    def _unsettled(self, damped: Examination) -> Examination:
        """Add the change in the first round at the last real shift, which is the best evidence that there is."""
        return replace(damped, errors=damped.errors + self._changes[0])

    def _examined(self, targets: list[Target], model: DenseModel, smaller: DenseModel | None) -> Examination:
        """Add the targets' change from the `smaller` model, if there is one, to the errors of the first stage."""
        evaluators = [Evaluator(target.of(model), self._band, self._form.comm) for target in targets]
        triples = list(zip(targets, evaluators, self._first_norms, strict=True))
        features = Features.joined([target.features(evaluator, norm.exempt) for target, evaluator, norm in triples])
        grid = features.critical_grid()
        estimates = [self._estimate(*triple, features, smaller) for triple in triples]
        changes = np.max([estimate.difference for estimate in estimates], axis=0)
        errors = changes + self._spent.basis.highest_around(grid)
        noise = self._spent.noise.highest_around(grid)
        return Examination(estimates, errors, noise, np.zeros(len(grid)), features, evaluators)

    def _estimate(
        self,
        target: Target,
        evaluator: Evaluator,
        first_norm: ErrorNorm,
        features: Features,
        smaller: DenseModel | None,
    ) -> ErrorEstimate:
        """Subtract the responses on a fine grid, as the two models are not nested once they are damped."""
        comm = self._form.comm
        fine = features.fine_grid()
        H = evaluator.response(fine)
        norm = target.norm(fine, H).exempting(first_norm.exempt)
        if smaller is None:
            # True solves will measure this target as they did in the first stage.
            norm = replace(norm, floors=np.minimum(norm.floors, first_norm.floors))
        norm = comm.bcast(norm)
        changes = np.zeros(len(fine)) if smaller is None else self._differences(target.of(smaller), fine, H, norm)
        grid = features.critical_grid()
        difference = comm.bcast(Profile(fine, changes).highest_around(grid))
        return ErrorEstimate.of_difference(target, norm, grid, H[np.searchsorted(fine, grid)], difference)

    def _differences(self, smaller: DenseModel, grid: np.ndarray, H: np.ndarray, norm: ErrorNorm) -> np.ndarray:
        try:
            return norm.errors(H, Evaluator(smaller, self._band, self._form.comm).response(grid))
        except SolverError:
            return np.full(len(grid), np.inf)
