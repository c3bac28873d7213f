"""Where in the band and the box an error is largest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, even_grid
from parkrylov.analysis.evaluation.evaluator import independent_entries
from parkrylov.analysis.evaluation.features import Features
from parkrylov.parallel.collectives import shared_map
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Box, Setting
from parkrylov.systems.factors.survey import bends
from parkrylov.systems.frequencies import Band, lowest_positive

STARTS = 3  # of climbs, from the worst samples
FAR_FROM_FAILING = 0.01  # a share of what is allowed, below which one climb is enough
_MOST_CORNERS = 16
_FEWEST_SETTINGS, _SETTINGS_FOR_EACH_PARAMETER = 8, 6
_EVEN_POINTS, _POINTS_PER_DECADE, _BENDS = 4, 0.7, 2
_FIRST_STEP, _LAST_STEP, _MOST_MOVES = 0.2, 0.04, 8
_WORTH_A_MOVE = 1.1  # times the error
# A dip may lie this far below a sample, if there are enough parameters to cancel every entry, and else that far.
_DEEPEST_DIP, _SHALLOW_DIP = 1e3, 10.0
# A peak is judged by its tail from no further than this share of its frequency, as other samples lie closer.
NEAR_A_PEAK = 0.05
# A tail is scaled up in proportion to that distance, but the error of a pole that has moved grows with its square.
# Below this damping ratio the square is the larger, so the peak itself is sampled.
_LEAST_DAMPING_FOR_A_TAIL = np.sqrt(NEAR_A_PEAK * SHARPEST)

Point = tuple[Setting, float]  # with a frequency


def sample_points(model: DenseModel, band: Band, seed: int) -> dict[Setting, np.ndarray]:
    """Corners and settings inside the box, each with frequencies of its own across the band."""
    box, generator, points = model.description.box, np.random.default_rng(seed), {}
    count = _FEWEST_SETTINGS + _SETTINGS_FOR_EACH_PARAMETER * len(box.free)
    low, high = lowest_positive(band), band[1]
    edges = even_grid((low, high), _EVEN_POINTS, _POINTS_PER_DECADE)
    for setting in (*box.corners(_MOST_CORNERS, seed), *box.sample(count, seed)):
        inside = edges[:-1] * (edges[1:] / edges[:-1]) ** generator.random(len(edges) - 1)
        bent = generator.permutation(bends([factor.at(setting) for factor in model.factors], band))[:_BENDS]
        points[setting] = np.unique([*band, *inside, *bent])
    return points


def sharp_peaks(spectrum: Features) -> np.ndarray:
    """Return the frequencies of the peaks whose errors their tails do not show."""
    poles = spectrum.poles
    is_sharp = np.abs(poles.real) < _LEAST_DAMPING_FOR_A_TAIL * poles.imag
    return replace(spectrum, poles=poles[is_sharp]).peaks()


def climb(measure: Callable[[Point], float], start: Point, box: Box, band: Band, comm: MPI.Comm) -> Point:
    """A compass search for a local maximum. The ranks measure a point each, by themselves. Collective."""
    point, step, moves, known = start, _FIRST_STEP, 0, dict[Point, float]()
    while step > _LAST_STEP and moves < _MOST_MOVES:
        setting, frequency = point
        strides = step * np.vstack([np.eye(len(box.free)), -np.eye(len(box.free))])
        neighbours = [(box.moved(setting, stride), frequency) for stride in strides]
        neighbours += [(setting, float(np.clip(frequency * ratio, *band))) for ratio in (1 - step / 2, 1 + step / 2)]
        new = [own for own in dict.fromkeys([point, *neighbours]) if own not in known]
        known |= zip(new, shared_map(comm, measure, new), strict=True)
        best = max(known, key=known.__getitem__)
        step, moves = (step, moves + 1) if known[best] > _WORTH_A_MOVE * known[point] else (step / 2, moves)
        point = best
    return point


def deepest_dip(model: DenseModel, *, by_entry: bool, on_a_peak: bool = False) -> float:
    """Without losses, each parameter can cancel one entry of H. So can the frequency, unless it stays on a peak."""
    freedoms = len(model.description.box.free) + (0 if on_a_peak else 2)
    return _DEEPEST_DIP if by_entry or independent_entries(model) <= freedoms else _SHALLOW_DIP


@np.errstate(all="ignore")
def depths(estimate: ErrorEstimate, deepest: float) -> np.ndarray:
    """How far H may fall near each of the estimate's points, before the floor of the tolerance holds."""
    return np.clip(np.nan_to_num(estimate.norms / estimate.norm.floors, nan=1.0).max(axis=1), 1, deepest)


def allowing_for_dips(estimate: ErrorEstimate, deepest: float) -> ErrorEstimate:
    return replace(estimate, sharpening=np.maximum(estimate.sharpening, depths(estimate, deepest)))
