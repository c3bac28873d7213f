"""How fast a run has gained digits, and whether new shifts promise to finish it for less work than the open one."""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from parkrylov.reduction.decide.work import Pace, Work

# A move of a new kind is hoped to finish with so many factorisations, and as many steps as the open shift has had.
_FACTORIZATIONS_TO_FINISH = 3
_FADING_OF_HOPE = 3  # that work grows by this factor with each move of the kind
_RECORDS_FOR_A_TREND = 3
# The last digits come more slowly than the first, by about this factor. Those of samples do not.
_SLOWING = 2
# While resonances are being found the pace quickens, and the rest may then take this share of the steps instead.
_MOST_QUICKENING = 0.5
_LEAST_PATIENCE = 0.25  # of a factorisation's work


class Move(Enum):
    """These are the ways to leave a shift."""

    REAL_SHIFT = auto()
    COMPLEX_SHIFT = auto()
    SAMPLES = auto()


class _Record(NamedTuple):
    steps: int  # at its shift
    size: int  # of the basis
    digits_left: float  # the fewest so far at its shift

    def pace_since(self, before: "_Record") -> Pace:
        return Pace(self.steps - before.steps, self.size - before.size, before.digits_left - self.digits_left)


@dataclass
class _Experience:
    """This is the sum over the moves of one kind, each up to its first assessment."""

    fading: float = 1.0  # the factor by which more work is needed than was hoped
    shifts: int = 0
    pace: Pace = field(default_factory=Pace)


class Trend:
    """It has a record of each assessment at the open shift."""

    def __init__(self) -> None:
        self.records: list[_Record] = []
        self._going_on = Pace()  # the latest that is known, which may be of an earlier shift
        self._slowing: float = _SLOWING  # of that pace from here on
        self._experience: defaultdict[Move, _Experience] = defaultdict(_Experience)
        self._opening: tuple[Move, _Record] | None = None  # how and when the shift was opened

    def record(self, steps: int, size: int, digits_left: float) -> None:
        latest = _Record(steps, size, min([digits_left, *(record.digits_left for record in self.records)]))
        if self.records:
            halfway = min(self.records, key=lambda record: abs(record.steps - steps / 2))
            self._going_on = latest.pace_since(halfway)
            self._slowing = _slowing_between(halfway.pace_since(self.records[0]), self._going_on)
        elif self._opening:
            move, before = self._opening
            self._experience[move].pace = self._experience[move].pace.plus(latest.pace_since(before))
        self.records.append(latest)

    def start_anew(self, move: Move, shifts: int) -> None:
        """Forget the records, as this move opens so many shifts before the next."""
        self._opening = (move, self.records[-1]._replace(steps=0)) if shifts else None
        self._experience[move].fading *= _FADING_OF_HOPE if shifts else 1
        self._experience[move].shifts += shifts
        self.records = []

    def steps_left(self) -> float:
        """Extrapolate at the pace of the later half of the steps at this shift, or else of its first ones."""
        latest = self.records[-1]
        pace = self._going_on if len(self.records) > 1 else latest.pace_since(self._start)
        return pace.repeats_for(latest.digits_left) * max(pace.steps, 1)

    @property
    def _start(self) -> _Record:
        return self._opening[1] if self._opening else self.records[0]

    def favours(self, move: Move, factorization: float, work: Work) -> bool:
        """Return whether such moves, with this work for each factorisation, promise to be cheaper than going on.

        A pace is least certain at first, so a shift gets the work of a factorisation. It may get less only before
        samples, which are sure to gain something, and if its pace is far too slow.
        """
        latest = self.records[-1]
        so_far = latest.pace_since(self._start)
        going_on = work.of_repeating(self._going_on, self._slowing * self._going_on.repeats_for(latest.digits_left))
        moving = self._work_by_experience(move, factorization, work)
        if len(self.records) >= _RECORDS_FOR_A_TREND:
            hoped = _FACTORIZATIONS_TO_FINISH * factorization + work.of_repeating(so_far, 1)
            moving = min(moving, hoped * self._experience[move].fading)
        if going_on <= moving:
            return False
        patience = max(moving / going_on, _LEAST_PATIENCE) if move is Move.SAMPLES and going_on < np.inf else 1.0
        return work.spent_on(so_far) >= patience * factorization

    def _work_by_experience(self, move: Move, factorization: float, work: Work) -> float:
        experience = self._experience[move]
        slowing = 1 if move is Move.SAMPLES else _SLOWING
        repeats = slowing * experience.pace.repeats_for(self.records[-1].digits_left)
        if repeats == np.inf:
            return np.inf
        return float(np.ceil(repeats * experience.shifts)) * factorization + work.of_repeating(experience.pace, repeats)


def _slowing_between(earlier: Pace, later: Pace) -> float:
    """Return the factor by which the rest will take more steps than the later pace says."""
    if not earlier.steps or later.digits <= 0:
        return _SLOWING
    ratio = (earlier.digits / earlier.steps) / (later.digits / max(later.steps, 1))
    return float(np.clip(_SLOWING * ratio**2, _MOST_QUICKENING, _SLOWING))
