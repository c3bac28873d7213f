"""Where a model is to be confirmed."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.accuracy import local_maxima
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.targets import Target
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.findings import Examination, Findings
from parkrylov.systems.factors.parameters import Setting, setting_text
from parkrylov.systems.frequencies import hertz_text

# Guards the promise: one point is drawn between each two of these shares of the examined frequencies, as the top
# converges last. So many more lie at the largest estimated errors.
_STRETCHES = (0.0, 0.3, 0.6, 0.9, 1.0)
_DOUBTFUL_POINTS = 2


@dataclass(frozen=True)
class Point:
    """This is one target at one frequency, driven by one mixture of the inputs."""

    estimate: ErrorEstimate  # at this frequency alone
    evaluator: Evaluator  # of the target's model on the whole basis
    noise: float  # the relative error from rounding
    mixture: np.ndarray

    @property
    def frequency(self) -> float:
        return float(self.estimate.frequencies[0])

    @property
    def target(self) -> Target:
        return self.estimate.target

    @property
    def place(self) -> str:
        return place_text(self.frequency, self.target.setting)

    def relative_error(self, difference: np.ndarray) -> float:
        """Return the least error of H, by its worst part, that would make this difference in the outputs."""
        partition = self.estimate.norm.partition
        allowed = _scales(self.estimate) @ partition.input_lengths(self.mixture[None])
        found = partition.output_lengths(difference[None])
        with np.errstate(all="ignore"):
            errors = np.where(found == 0, 0, found / allowed)
        return float(np.nan_to_num(errors, nan=np.inf).max())


def place_text(frequency: float, setting: Setting) -> str:
    return hertz_text(frequency) + (f" with {setting_text(setting)}" if setting else "")


def _scales(estimate: ErrorEstimate) -> np.ndarray:
    """Return what each part's error is measured against, with a row for each group of outputs."""
    return estimate.norm.scales(estimate.norms[0]).reshape(estimate.norm.partition.shape)


def _mixture(estimate: ErrorEstimate, inputs: int, generator: np.random.Generator) -> np.ndarray:
    """Return random inputs, with each group weighted so that its units do not hide the others."""
    partition = estimate.norm.partition
    mixture = generator.standard_normal(inputs)
    sizes = _scales(estimate).max(axis=0) * partition.input_lengths(mixture[None])
    widths = np.diff([*partition.columns, len(mixture)])
    return mixture / np.repeat(np.where(sizes > 0, sizes, 1), widths)


def choose_points(findings: Findings, known: Collection[float], seed: int) -> list[Point]:
    """Return points that are spread over the examined band, and those of the largest estimated errors.

    They lie in the band that was asked for, where the estimate claims the tolerance. The `known` frequencies are
    avoided while there are others, because a basis that has taken in their solutions is exact there.
    """
    problem = findings.form.problem
    generator = np.random.default_rng(seed)
    points: list[Point] = []

    def is_open(examination: Examination) -> np.ndarray:
        frequencies = examination.frequencies
        passes = (examination.excess == 0) & (examination.errors + examination.noise < problem.tol)
        is_claimed = passes & (frequencies >= problem.band[0])
        is_fresh = is_claimed & ~np.isin(frequencies, list(known))
        is_taken = np.isin(frequencies, [point.frequency for point in points])
        return np.asarray((is_fresh if is_fresh.any() else is_claimed) & ~is_taken)

    def add(examination: Examination, target: int, place: int) -> None:
        there = examination.estimates[target].select(np.array([place]))
        evaluator = examination.evaluators[target]
        mixture = _mixture(there, evaluator.model.D.shape[1], generator)
        points.append(Point(there, evaluator, float(examination.noise[place]), mixture))

    worst = findings.examinations[0]
    for place in local_maxima(np.where(is_open(worst), worst.errors, 0))[:_DOUBTFUL_POINTS]:
        errors = [estimate.errors(worst.noise)[place] for estimate in worst.estimates]
        add(worst, int(np.argmax(errors)), place)
    turns = itertools.cycle(itertools.product(findings.examinations, range(len(worst.estimates))))
    for (start, stop), (examination, target) in zip(itertools.pairwise(_STRETCHES), turns, strict=False):
        candidates = np.flatnonzero(is_open(examination))
        candidates = candidates[int(start * len(candidates)) : int(stop * len(candidates))]
        if len(candidates):
            # A missing resonance shows best where no other one is near.
            distances = examination.estimates[target].sharpening[candidates]
            distances = np.where(np.isfinite(distances), distances, 1.0)
            add(examination, target, generator.choice(candidates, p=distances / distances.sum()))
    return sorted(points, key=lambda point: point.frequency)
