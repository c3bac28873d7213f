"""Where a model is to be confirmed."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.accuracy import ErrorNorm, local_maxima
from parkrylov.analysis.targets import Target
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.monitor import Assessment
from parkrylov.systems.factors.parameters import Setting, setting_text
from parkrylov.systems.frequencies import hertz_text

# One point is drawn between each two of these shares of the examined frequencies. The top converges last.
_STRETCHES = (0.0, 0.3, 0.6, 0.9, 1.0)
_DOUBTFUL_POINTS = 2


@dataclass(frozen=True)
class Point:
    """One target at one frequency, driven by one mixture of the inputs."""

    estimate: ErrorEstimate  # at this frequency alone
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

    def relative_error(self, difference: np.ndarray, norm: ErrorNorm | None = None) -> float:
        """Return the least error of H, by its worst part, that would make this difference in the outputs."""
        norm = norm or self.estimate.norm
        allowed = _scales(self.estimate, norm) @ norm.partition.input_lengths(self.mixture[None])
        found = norm.partition.output_lengths(difference[None])
        with np.errstate(all="ignore"):
            errors = np.where(found == 0, 0, found / allowed)
        return float(np.nan_to_num(errors, nan=np.inf).max())


def place_text(frequency: float, setting: Setting) -> str:
    return hertz_text(frequency) + (f" with {setting_text(setting)}" if setting else "")


def _scales(estimate: ErrorEstimate, norm: ErrorNorm) -> np.ndarray:
    """Return what each part's error is measured against, with a row for each group of outputs."""
    return norm.scales(estimate.norms[0]).reshape(norm.partition.shape)


def _mixture(estimate: ErrorEstimate, generator: np.random.Generator) -> np.ndarray:
    """Return random inputs, with each group weighted so that its units do not hide the others."""
    partition = estimate.norm.partition
    mixture = generator.standard_normal(estimate.evaluator.model.D.shape[1])
    sizes = _scales(estimate, estimate.norm).max(axis=0) * partition.input_lengths(mixture[None])
    widths = np.diff([*partition.columns, len(mixture)])
    return mixture / np.repeat(np.where(sizes > 0, sizes, 1), widths)


def choose_points(
    assessment: Assessment, tol: float, lowest: float, known: Collection[float], seed: int
) -> list[Point]:
    """Return points that are spread over the examined band, and those of the largest estimated errors.

    They lie at or above the `lowest` frequency, where the estimate claims the tolerance. The `known` frequencies are
    avoided while there are others, because a basis that has taken in their solutions is exact there.
    """
    generator = np.random.default_rng(seed)
    examined = [found for found in (assessment, *assessment.others) if found.spectrum]
    layers = itertools.cycle([(found, estimate) for found in examined for estimate in found.estimates])
    points: list[Point] = []

    def is_open(found: Assessment) -> np.ndarray:
        is_claimed = (found.excess == 0) & (found.errors + found.noise < tol) & (found.frequencies >= lowest)
        is_fresh = is_claimed & ~np.isin(found.frequencies, list(known))
        is_taken = np.isin(found.frequencies, [point.frequency for point in points])
        return np.asarray((is_fresh if is_fresh.any() else is_claimed) & ~is_taken)

    def add(found: Assessment, estimate: ErrorEstimate, place: int) -> None:
        there = estimate.select(np.array([place]))
        points.append(Point(there, float(found.noise[place]), _mixture(there, generator)))

    for place in local_maxima(np.where(is_open(assessment), assessment.errors, 0))[:_DOUBTFUL_POINTS]:
        worst = max(assessment.estimates, key=lambda estimate: estimate.errors(assessment.noise)[place])
        add(assessment, worst, place)
    for (start, stop), (found, estimate) in zip(itertools.pairwise(_STRETCHES), layers, strict=False):
        candidates = np.flatnonzero(is_open(found))
        candidates = candidates[int(start * len(candidates)) : int(stop * len(candidates))]
        if len(candidates):
            # A missing resonance shows best where no other one is near.
            distances = estimate.sharpening[candidates]
            distances = np.where(np.isfinite(distances), distances, 1.0)
            add(found, estimate, generator.choice(candidates, p=distances / distances.sum()))
    return sorted(points, key=lambda point: point.frequency)
