"""How an error is followed through the box of parameters, where peaks and dips move.

No sample can stand on all of them. Instead each sampled error is raised to what it could be at the sharpest peak or the
deepest dip nearby. That bound varies smoothly, so it can be sampled and then climbed.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.evaluation.evaluator import independent_entries
from parkrylov.analysis.partition import Partition
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.sharing import shared_map
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Box, Setting
from parkrylov.systems.frequencies import Band

# Guards the promise: so many climbs start from the worst samples.
STARTS = 3
# Guards the promise: a peak is judged by its tail from no further than this share of its frequency, as other samples
# lie closer.
NEAR_A_PEAK = 0.05
# Guards the promise: a dip may lie this far below a sample if there are enough parameters to cancel every entry, and
# else that far.
_DEEPEST_DIP = 1e3
_SHALLOW_DIP = 10.0
_STEPS = (0.2, 0.1, 0.05)  # as shares of the ranges
_MOST_MOVES = 8
_WORTH_A_MOVE = 1.1  # times the error

Point = tuple[Setting, float]  # with a frequency


def climb(measure: Callable[[Point], float], start: Point, box: Box, band: Band, comm: MPI.Comm) -> Point:
    """Find a local maximum by a compass search. The ranks measure a point each, by themselves. Collective."""
    point = start
    steps = list(_STEPS)
    moves = 0
    known: dict[Point, float] = {}
    while steps and moves < _MOST_MOVES:
        around = dict.fromkeys([point, *_neighbours(point, steps[0], box, band)])
        new = [neighbour for neighbour in around if neighbour not in known]
        known |= zip(new, shared_map(comm, measure, new), strict=True)
        best = max(known, key=known.__getitem__)
        if known[best] > _WORTH_A_MOVE * known[point]:
            moves += 1
        else:
            steps.pop(0)
        point = best
    return point


def _neighbours(point: Point, step: float, box: Box, band: Band) -> list[Point]:
    setting, frequency = point
    strides = step * np.vstack([np.eye(len(box.free)), -np.eye(len(box.free))])
    frequencies = np.clip(frequency * np.array([1 - step / 2, 1 + step / 2]), *band).tolist()
    return [(box.moved(setting, stride), frequency) for stride in strides] + [(setting, moved) for moved in frequencies]


def deepest_dip(model: DenseModel, partition: Partition, comm: MPI.Comm, *, on_a_peak: bool = False) -> float:
    """Return how far H may fall below a sample as the parameters move. Collective.

    Without losses, each parameter can cancel one entry of H. So can the frequency, unless it stays on a peak.
    """
    parameters = len(model.description.box.free)
    if not parameters:
        return 1.0
    freedoms = parameters + (0 if on_a_peak else 2)
    may_vanish = partition.is_by_entry or on_root(comm, lambda: independent_entries(model)) <= freedoms
    return _DEEPEST_DIP if may_vanish else _SHALLOW_DIP


@np.errstate(all="ignore")
def depths(estimate: ErrorEstimate, deepest: float) -> np.ndarray:
    """Return how far H may fall near each of the estimate's points, before the floor of the tolerance holds."""
    return np.clip(np.nan_to_num(estimate.norms / estimate.norm.floors, nan=1.0).max(axis=1), 1, deepest)
