"""Blocks at shifts beside the bends of a damping table, and the choice of those shifts."""

from contextlib import suppress

import numpy as np

from parkrylov.errors import OutOfMemory
from parkrylov.parallel.collectives import tell
from parkrylov.reduction.modal.bends import Bends
from parkrylov.reduction.modal.form import ModalForm
from parkrylov.reduction.modal.patches import Patch
from parkrylov.reduction.modal.rounds import Held, make_round
from parkrylov.systems.shifted_solver import Part, shift_text

_STEPS_IN_A_ROUND = 4
# A shift lies so many times nearer to the axis than the patch that needs it, as narrower ones soon will.
_NEARER = 8
_SERVED = 0.8  # a patch is within a shift's reach if each block lowers the residual there to this share
# There may be so many shifts. Each has so many rounds, or until its patches keep their share of the allowed error.
_MOST_SHIFTS = 16
_MOST_ROUNDS = 30
_SHARE_OF_A_SHIFT = 1 / _MOST_SHIFTS


class BendShift:
    """It tells apart the modes of one `patch` and of those like it. Every method is collective.

    The matrix is the undamped one, just off the axis. An imaginary shift would spend its blocks on the nearest of
    thousands of modes. Where a complex shift is not to be had, a real one does the same far more slowly.
    """

    def __init__(self, form: ModalForm, patch: Patch, forces: np.ndarray) -> None:
        self._form = form
        self.patch = patch
        self.rounds = 0
        self._frequency = patch.frequency
        solver = form.space.solver
        shift = patch._replace(width=patch.width / _NEARER).point
        if solver.traits.takes_any_shift:
            with suppress(OutOfMemory):
                solver.move_to(shift, Part.UNDAMPED)
        if solver.shift != shift:
            shift = abs(shift)
            solver.move_to(shift, Part.UNDAMPED)
        self.held = Held(shift, forces)
        tell(form.comm, f"a shift at {shift_text(shift)} rad/s takes in the modes at a bend of the damping table")

    def serves(self, patch: Patch) -> bool:
        shift = self.held.shift
        if not shift.imag:
            return patch.covers(self._frequency)
        return abs(patch.point - shift) <= _SERVED * abs(patch.point + shift.conjugate())

    def make_round(self) -> None:
        self.rounds += 1
        make_round(self._form, self.held, [self.patch.weights] * _STEPS_IN_A_ROUND)


class BendShifts:
    """It remembers the shifts that the `bends` have had. Every method is collective."""

    def __init__(self, form: ModalForm, bends: Bends) -> None:
        self._form = form
        self._bends = bends
        self._shifts: list[BendShift] = []

    def next_patch(self) -> Patch | None:
        """Return the patch that most needs a new shift, if the bends fail and a shift can help."""
        if len(self._shifts) == _MOST_SHIFTS or not self._bends.failing_patch():
            return None
        return self._bends.failing_patch(self._is_unserved, _SHARE_OF_A_SHIFT)

    def _is_unserved(self, patch: Patch) -> bool:
        return not any(shift.serves(patch) for shift in self._shifts)

    def open(self, patch: Patch, forces: np.ndarray) -> BendShift:
        self._shifts.append(BendShift(self._form, patch, forces))
        return self._shifts[-1]

    def aim_another_round(self, *, lacks_only_a_quiet_one: bool) -> bool:
        """Turn the last shift to its worst patch, and return whether it is worth another round."""
        shift = self._shifts[-1]
        if shift.rounds == _MOST_ROUNDS:
            return False
        if not self._bends.failing_patch():
            return lacks_only_a_quiet_one
        patch = self._bends.failing_patch(shift.serves, _SHARE_OF_A_SHIFT)
        shift.patch = patch or shift.patch
        return patch is not None
