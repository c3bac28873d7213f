"""The one loop, which reduces to a tolerance over a band.

Until a stage of the basis has converged:
    grow      add blocks at the open shift                     grow/
    assess    compare with the model of a step or two before   assess/
    decide    go on, open another shift, or give up            decide/

True solutions must confirm the first stage (confirmation/). If they show a miss, they join the basis and the loop goes
on. Any further stages follow. At last the model is compressed, with the part of the tolerance that is left (compress/).
"""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from parkrylov.errors import SolverError
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import tell
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.monitor import Monitor
from parkrylov.reduction.confirmation.confirm import Confirmation
from parkrylov.reduction.confirmation.points import Point
from parkrylov.reduction.grow.choice import could_round_less
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Reduction
from parkrylov.reduction.reporter import Reporter
from parkrylov.reduction.result import Result
from parkrylov.reduction.stage import BandStage, Stage
from parkrylov.systems.factors.parameters import Setting

# True solutions may show a miss so often. After the first few, a factorisation at the worst one helps too.
_MOST_MISSES = 8
_MISSES_WITHOUT_A_NEW_SHIFT = 2


class GreedyReduction:
    """After `run`, `shortfall` says why the tolerance was missed, if it was. Every method is collective."""

    def __init__(self, space: KrylovSpace, problem: Problem) -> None:
        self._space = space
        self._comm = space.system.comm
        self._problem = problem
        self.reporter = Reporter(self._comm, problem.tol)
        self.confirmation: dict[str, Any] = {}  # as the report has it
        self.shortfall = ""

    def run(self) -> Reduction:
        findings = self._start(self._problem)
        worst = findings.worst
        is_lost_in_rounding = not self.shortfall and (worst.errors + worst.noise).max() >= self._problem.tol
        if is_lost_in_rounding and could_round_less(self._space, self._problem.expansion):
            tell(self._comm, "rounding errors are too large in this basis, so Krylov sequences make another")
            self._space.start_afresh()
            findings = self._start(replace(self._problem, expansion="krylov"))
        return self._finish(findings)

    def feed_back(self, frequency: float, setting: Setting) -> Reduction:
        """Go on after a true solve has shown a miss at this point."""
        self._monitor.watch(np.array([frequency]), setting)
        with phase("grow"):
            self._form.expansion.grow_at(frequency, setting)
        return self._finish(self._converge(BandStage(self._form, self._monitor)))

    def _start(self, problem: Problem) -> Findings:
        with phase("plan"):
            self._form = problem.form.of(self._space, problem)
            self._monitor = Monitor(self._form)
            self._confirmation = Confirmation(self._form.expansion, problem)
            self._form.expansion.start(self._form.sampled_band)
        return self._converge(BandStage(self._form, self._monitor))

    def _converge(self, stage: Stage) -> Findings:
        """Grow the basis until this stage passes or gives up. The findings then cover the whole band."""
        decision = stage.first_decision()
        while True:
            started = time.monotonic()
            with phase("grow"):
                smaller_size = stage.grow(decision)
            with phase("estimate"):
                findings = stage.assess(smaller_size)
            if not findings.digits_left:
                self.reporter.report(self._space.W.size, findings)
                return findings
            steps = max(decision.steps, 1)
            with phase("plan"):
                decision = stage.decide(findings)
            seconds_left = decision.steps_left * (time.monotonic() - started) / steps
            self.reporter.report(self._space.W.size, findings, seconds_left)
            if decision.shortfall:
                self.shortfall = self.shortfall or decision.shortfall
                with phase("estimate"):
                    return stage.assess(smaller_size, is_last=True)

    def _finish(self, findings: Findings) -> Reduction:
        """Confirm the basis, compress its model, and measure that too. Go on while a true solve shows a miss."""
        confirmation = self._confirmation
        while True:
            miss = confirmation.check(findings)
            may_go_on = not self.shortfall and confirmation.misses < _MOST_MISSES
            if not (miss and may_go_on):
                model, to_w = self._compress(findings)
                errors = confirmation.errors_of(model)
                miss = confirmation.first_miss(errors)
                if not (miss and may_go_on and model.converged):
                    break
            self._mend(miss)
            findings = self._converge(BandStage(self._form, self._monitor))
        self.confirmation = confirmation.report(errors)
        measured = [row["error"] for row in self.confirmation["points"]]
        self.shortfall = self.shortfall or confirmation.doubt(errors)
        error_estimate = max([model.error_estimate or 0.0, *measured])
        return Reduction(replace(model, error_estimate=error_estimate, converged=not self.shortfall), to_w)

    @phase("compress")
    def _compress(self, findings: Findings) -> Reduction:
        for stage_after in self._problem.further_stages:
            findings = self._converge(stage_after(findings))
        self.result = Result(findings, self.shortfall)
        self.shortfall = self.result.shortfall
        return self.result.reduction

    @phase("grow")
    def _mend(self, miss: Point) -> None:
        tell(self._comm, f"a true solve at {miss.place} does not confirm the basis of {self._space.W.size}; going on")
        self._confirmation.feed_back()
        if self._confirmation.misses > _MISSES_WITHOUT_A_NEW_SHIFT and self._space.solver.traits.takes_any_shift:
            # Without that factorisation the run can still go on, and a later round says whether it must give up.
            with suppress(SolverError):
                self._form.expansion.grow_at(miss.frequency, miss.target.setting)
