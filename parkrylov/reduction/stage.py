"""What the loop asks of a stage of the basis, and the first stage, which every reduction has."""

from typing import Protocol

from parkrylov.errors import OutOfMemory
from parkrylov.parallel.collectives import tell
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.monitor import Monitor
from parkrylov.reduction.decide.control import Control, Decision
from parkrylov.reduction.form import Form


class Stage(Protocol):
    """Every method is collective."""

    def first_decision(self) -> Decision: ...

    def grow(self, decision: Decision) -> int:
        """Carry out the decision, and return the size of the basis to compare with."""

    def assess(self, smaller_size: int, *, is_last: bool = False) -> Findings:
        """Judge the basis. Findings that leave no digits, or that are the last, must have examinations."""

    def decide(self, findings: Findings) -> Decision:
        """Say what to do about findings that leave digits."""


class BandStage:
    """It grows the basis until the problem's targets hold in the band."""

    def __init__(self, form: Form, monitor: Monitor) -> None:
        self._expansion = form.expansion
        self._monitor = monitor
        self._control = Control(form.expansion, form.problem.max_size)

    def first_decision(self) -> Decision:
        return Decision(self._expansion.first_steps)

    def grow(self, decision: Decision) -> int:
        if decision.shift is not None:
            self._move(decision.shift, decision)
        return self._expansion.grow(decision.steps, decision.failing)

    def _move(self, shift: complex, decision: Decision) -> None:
        """Open the shift and take any samples, or stay at the last one if a complex factor does not fit."""
        try:
            self._expansion.open(shift, decision.setting)
            if decision.sampling:
                self._expansion.sample(decision.sampling, decision.failing)
        except OutOfMemory:
            if not shift.imag:
                raise
            tell(self._expansion.space.system.comm, "a complex factor does not fit, so only real shifts follow")
            self._control.do_without_complex_shifts()

    def assess(self, smaller_size: int, *, is_last: bool = False) -> Findings:
        return self._monitor.assess(smaller_size, is_last=is_last)

    def decide(self, findings: Findings) -> Decision:
        return self._control.decide(findings)
