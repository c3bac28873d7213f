"""Reduction to a tolerance over a band.

Until the basis has converged:
    expand     add Krylov or residual blocks at the open shift  expansion/
    estimate   compare with the model of a step or two before   monitor.py
    decide     go on, open another shift, or give up            control.py

Then true solutions must confirm it (confirmation/). If they show a miss, they join the basis and the loop goes on.
At last the model is compressed, with the part of the tolerance that the basis has left over.
"""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parkrylov.errors import SolverError, warn
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.monitor import Monitor
from parkrylov.reduction.compress.budget import HUGE
from parkrylov.reduction.confirmation.confirm import Confirmation
from parkrylov.reduction.confirmation.points import Point
from parkrylov.reduction.grow.control import Control, Decision
from parkrylov.reduction.grow.expansion import Failing
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Reduction
from parkrylov.reduction.result import Result
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import hertz_text

DOUBTFUL_FREQUENCIES = 50  # kept with the model, for verification
# True solutions may show a miss so often. After the first few, a factorisation at the worst one helps too.
_MOST_MISSES = 8
_MISSES_WITHOUT_A_NEW_SHIFT = 2


class AdaptiveReduction:
    """Every method is collective. After `run`, `shortfall` says why the tolerance was missed, if it was."""

    def __init__(self, space: KrylovSpace, problem: Problem) -> None:
        self._space, self._comm, self._problem = space, space.system.comm, problem
        self._band, self._tol, self._max_size = problem.band, problem.tol, problem.max_size
        self._partition, self._choice = problem.targets[0].partition, problem.expansion
        self.history: list[tuple[int, float]] = []  # the basis's size, and its largest estimated error
        self.confirmation: dict[str, Any] = {}  # as the report has it
        self.shortfall = ""
        self._most_digits_left = 0.0

    def run(self) -> Reduction:
        findings = self._start(self._choice)
        is_lost_in_rounding = not self.shortfall and (findings.worst.errors + findings.worst.noise).max() >= self._tol
        if is_lost_in_rounding and self._space.runs and self._choice == "auto" and not self._space.system.factors:
            # A sequence starts with the smoothest vectors, which keeps low frequencies apart from the stiff ones.
            tell(self._comm, "rounding errors are too large in this basis, so Krylov sequences make another")
            self._space.start_afresh()
            findings = self._start("krylov")
        return self._finish(findings)

    def _start(self, choice: str) -> Findings:
        self._form = self._problem.form.of(self._space, replace(self._problem, expansion=choice))
        self._expansion = self._form.expansion
        self._monitor = Monitor(self._form)
        self._confirmation = Confirmation(self._expansion, self._problem)
        self._expansion.start(self._form.sampled_band)
        return self._converge()

    def feed_back(self, frequency: float, setting: Setting) -> Reduction:
        """Go on after a true solve has shown a miss at this point."""
        self._monitor.watch(np.array([frequency]), setting)
        self._expand_at(frequency, setting)
        return self._finish(self._converge())

    def _expand_at(self, frequency: float, setting: Setting) -> None:
        self._expansion.open(2j * np.pi * frequency, setting)
        self._expansion.grow(self._expansion.fewest_steps, {setting: np.array([frequency])})

    def _finish(self, findings: Findings) -> Reduction:
        """Confirm the basis, compress its model, and measure that too. Go on while a true solve shows a miss."""
        confirmation = self._confirmation
        while True:
            miss = confirmation.check(findings)
            may_go_on = not self.shortfall and confirmation.misses < _MOST_MISSES
            if not (miss and may_go_on):
                model, to_w = self._compress(findings)
                errors = on_root(self._comm, partial(self._true_errors, model))
                above = [k for k, error in enumerate(errors) if error > self._tol]
                if not (above and may_go_on and model.converged):
                    break
                miss = confirmation.samples[above[0]].point
            self._mend(miss)
            findings = self._converge()
        self.confirmation = confirmation.report(errors)
        measured = [row["error"] for row in self.confirmation["points"]]
        model = replace(model, error_estimate=max([model.error_estimate or 0.0, *measured]))
        if model.converged and (doubt := confirmation.doubt(errors)):
            self.shortfall = doubt
            model = replace(model, converged=False)
        return Reduction(model, to_w)

    def _mend(self, miss: Point) -> None:
        tell(self._comm, f"a true solve at {miss.place} does not confirm the basis of {self._space.W.size}; going on")
        self._confirmation.feed_back()
        if self._confirmation.misses > _MISSES_WITHOUT_A_NEW_SHIFT and self._space.solver.traits.takes_any_shift:
            # Without that factor the run can still go on, and a later round says whether it must give up.
            with suppress(SolverError):
                self._expand_at(miss.frequency, miss.target.setting)

    def _true_errors(self, model: DenseModel) -> list[float]:
        """Return the finished model's error at each true solution."""
        return [sample.error_of(model) for sample in self._confirmation.samples]

    def worst_entry(self, model: DenseModel, inputs: int) -> dict[str, Any] | None:
        """That of the last model, unless the tolerance was on each, or there is only one."""
        return self._result.worst_entry(inputs)

    def _converge(self) -> Findings:
        """The last findings, which is of the whole band."""
        control, decision = Control(self._expansion, self._max_size), Decision(self._expansion.first_steps)
        failing: Failing = {}
        started = time.monotonic()
        while not decision.shortfall:
            if decision.shift is not None:
                self._expansion.open(decision.shift, decision.setting)
            steps = decision.steps
            smaller_size = self._expansion.grow(steps, failing)
            findings = self._monitor.assess(smaller_size)
            if not findings.digits_left:
                self._report(findings, 0.0)
                return findings
            decision, failing = control.decide(findings), findings.failing
            seconds_per_step, started = (time.monotonic() - started) / max(steps, 1), time.monotonic()
            self._report(findings, control.steps_left() * seconds_per_step)
        self.shortfall = decision.shortfall
        return self._monitor.assess(smaller_size, is_last=True)

    def _report(self, findings: Findings, seconds_left: float) -> None:
        error, size, left = float(findings.worst.errors.max()), self._space.W.size, findings.digits_left
        self.history.append((size, min(error, HUGE)))
        self._most_digits_left = most = max(self._most_digits_left, left)
        message = f"basis {size}: {most - left:.1f} of {most:.1f} digits"
        if 0 < seconds_left < np.inf:
            message += f", {seconds_left:.0f} s left"
        tell(self._comm, f"{message}, estimate {error:.0e}", transient=True, done=1 - left / most if most else 1.0)

    def _compress(self, findings: Findings) -> Reduction:
        self._result = Result(findings, self.shortfall)
        self.shortfall = self._result.shortfall
        return self._result.reduction

    def _warn_if_cut(self, findings: Findings) -> None:
        if findings.promised_band[0] > self._band[0]:
            is_integro = self._space.system.is_integro and getattr(self._expansion, "at_dc", None) is None
            rounding = "the model has a pole at or near 0 Hz, or a response that vanishes there"
            cause = "an integro-DAE has no matrix at 0 Hz" if is_integro else rounding
            warn(f"{cause}, so the tolerance holds from {hertz_text(findings.promised_band[0])}")
