"""What the loop asks of a stage of the basis, and the first stage, which every reduction has."""

from typing import Protocol

from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.monitor import Monitor
from parkrylov.reduction.form import Form
from parkrylov.reduction.grow.control import Control, Decision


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
            self._expansion.open(decision.shift, decision.setting)
        return self._expansion.grow(decision.steps, decision.failing)

    def assess(self, smaller_size: int, *, is_last: bool = False) -> Findings:
        return self._monitor.assess(smaller_size, is_last=is_last)

    def decide(self, findings: Findings) -> Decision:
        return self._control.decide(findings)
