"""One run through time, and the extremes that its outputs reach between the times that are reported."""

from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.transient.grid import StepGrid
from parkrylov.analysis.transient.stepping import STAGE_TIMES, Stepper
from parkrylov.analysis.transient.waveforms import Signal

_STEPS_AT_ONCE = 2048
_OVERLAP = 6  # rows that a batch keeps of the one before, for interpolation and for crests
_BACK_TO_THE_START = np.array([5, -10, 10, -5, 1])  # extrapolates five steps to the one before them


@dataclass
class Run:
    """`y` and `x` have a row for each of the times `t`, and `above` and `below` one for each gap between those."""

    t: np.ndarray
    y: np.ndarray
    x: np.ndarray
    indirect_sizes: np.ndarray  # the largest of each output without the part that passes no state
    above: np.ndarray  # the highest level of each output
    below: np.ndarray
    peak: np.ndarray  # the level of the largest size
    peak_time: np.ndarray

    @property
    def hidden(self) -> np.ndarray:
        """For each output, by how much it passes both ends of some gap."""
        levels = _levels(self.y)
        over = self.above - np.maximum(levels[:-1], levels[1:])
        under = np.minimum(levels[:-1], levels[1:]) - self.below
        return np.maximum(over, under).max(axis=0, initial=0)

    @property
    def missed(self) -> np.ndarray:
        """For each output, by how much its highest or lowest level passes all that are reported."""
        levels = _levels(self.y)
        over = self.above.max(axis=0) - levels.max(axis=0)
        under = levels.min(axis=0) - self.below.min(axis=0)
        return np.maximum(np.maximum(over, under), 0)

    def note_extremes(self, times: np.ndarray, levels: np.ndarray) -> None:
        """The times rise."""
        gaps = np.minimum(times // self.t[1], len(self.t) - 2).astype(int)
        gaps, firsts = np.unique(gaps, return_index=True)
        self.above[gaps] = np.maximum(self.above[gaps], np.maximum.reduceat(levels, firsts))
        self.below[gaps] = np.minimum(self.below[gaps], np.minimum.reduceat(levels, firsts))
        rows = np.abs(levels).argmax(axis=0)
        largest = levels[rows, np.arange(levels.shape[1])]
        is_larger = np.abs(largest) > np.abs(self.peak)
        self.peak[is_larger] = largest[is_larger]
        self.peak_time[is_larger] = times[rows[is_larger]]


def run_through(
    stepper: Stepper, signal: Signal, direct: Signal, grid: StepGrid, t: np.ndarray, *, is_impulse: bool
) -> Run:
    """`direct` gives the part of the outputs that passes no state. Collective if the stepper is."""
    rows = _first_row(stepper, signal, grid.step, is_impulse=is_impulse)
    feedthrough = direct(t)
    outputs = feedthrough.shape[1]
    first_nodes, weights = grid.stencils(t)
    width = weights.shape[1]
    reported = []
    no_level = np.full((len(t) - 1, outputs), np.inf)
    run = Run(t, feedthrough, rows[:0], np.zeros(outputs), -no_level, no_level, np.zeros(outputs), np.zeros(outputs))

    done = 0
    for start in range(0, grid.steps, _STEPS_AT_ONCE):
        stop = min(start + _STEPS_AT_ONCE, grid.steps)
        rows = np.vstack([rows[-_OVERLAP:], stepper.advance(_stage_inputs(signal, grid.step, start, stop))])
        nodes = np.arange(stop + 1 - len(rows), stop + 1)

        ready = slice(done, int(np.searchsorted(first_nodes, stop - width + 1, side="right")))
        places = first_nodes[ready] - nodes[0]
        reported.append(sum(weights[ready, k, None] * rows[places + k] for k in range(width)))
        done = ready.stop

        times = grid.step * nodes[grid.step * nodes <= t[-1]]
        if len(times):
            run.note_extremes(times, _with_crests(_levels(rows[: len(times), :outputs] + direct(times))))

    table = np.concatenate(reported)
    run.y = table[:, :outputs] + feedthrough
    run.x = table[:, outputs:]
    run.indirect_sizes = np.abs(table[:, :outputs]).max(axis=0)
    run.note_extremes(t, _levels(run.y))
    return run


def _stage_inputs(signal: Signal, step: float, start: int, stop: int) -> np.ndarray:
    times = step * (np.arange(start, stop)[:, None] + STAGE_TIMES)
    return signal(times.ravel()).reshape(*times.shape, -1)


def _first_row(stepper: Stepper, signal: Signal, step: float, *, is_impulse: bool) -> np.ndarray:
    """Leave the stepper at t = 0, and return its outputs and states there."""
    row = stepper.start(step)
    if is_impulse:
        # Only E z is known just after the impulse.
        row = _BACK_TO_THE_START @ stepper.advance(_stage_inputs(signal, step, 0, len(_BACK_TO_THE_START)))
        stepper.start(step)
    return row[None]


def _levels(y: np.ndarray) -> np.ndarray:
    return np.abs(y) if np.iscomplexobj(y) else y


def _with_crests(levels: np.ndarray) -> np.ndarray:
    """Lift each step that is nearest to a smooth extreme to the top of the parabola through it and its neighbours."""
    bends = np.diff(levels, 2, axis=0)
    middle = bends[1:-1]
    slopes = (levels[3:-1] - levels[1:-3]) / 2
    # At a corner or a jump the bend is unlike those beside it, and a parabola would overshoot.
    is_smooth = (np.abs(bends[:-2] - middle) < np.abs(middle) / 2) & (np.abs(bends[2:] - middle) < np.abs(middle) / 2)
    is_crest = is_smooth & (np.abs(slopes) <= np.abs(middle) / 2)
    lifted = levels.copy()
    lifted[2:-2][is_crest] -= slopes[is_crest] * (slopes[is_crest] / middle[is_crest]) / 2
    return lifted
