"""How far a growing basis is from its tolerance, anywhere in the box.

Most checks look at a few watched settings. Once those pass, true residuals join the basis and the box is searched.
Then the whole band is examined at the worst setting, at the extremes, and where rounding does most. If that shows
sharp peaks, those of every sampled setting are checked last. Whatever fails is watched from then on.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.targets import Target
from parkrylov.parallel.collectives import on_root, shared_map, tell
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.climb import (
    FAR_FROM_FAILING,
    STARTS,
    Point,
    allowing_for_dips,
    climb,
    deepest_dip,
    depths,
    sample_points,
    sharp_peaks,
)
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.monitor import Assessment, ErrorMonitor
from parkrylov.reduction.grow.expansion import Expansion
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import Band

_WATCHED_CORNERS = 4
# The worst point of the box may use this share of the tolerance. A search that fails costs more than a step, so the
# watched settings must pass by a margin first.
_SHARE_OF_THE_BASIS, _MARGIN = 0.65, 8.0
_FAILURES_THAT_END_A_SEARCH, _BATCH = 4, 3  # and the settings for each rank between two counts of them
# An examination costs the cube of the basis's size. Up to this size so many settings get one, and then ever fewer.
_EXAMINED, _SMALL = 6, 100


class _Watch(NamedTuple):
    """Frequencies at one setting. Too few to span the band, they need the `norms` of a sample that did."""

    frequencies: np.ndarray
    norms: list[ErrorNorm] | None = None


class BoxMonitor(ErrorMonitor):
    """An assessment is of the worst setting, and holds the others.

    `searched` are the samples of the last search, and `on_peaks` those on the sharp peaks at its settings.
    """

    def __init__(self, expansion: Expansion, band: Band, tol: float, targets: list[Target]) -> None:
        super().__init__(expansion, band, tol, targets)
        self._box, self._comm = self._system.description.box, self._system.comm
        self.allowed_error = _SHARE_OF_THE_BASIS * tol
        first = enumerate((*self._box.corners(_WATCHED_CORNERS), self._box.centre))
        self._watched = {setting: _Watch(np.union1d(self._sentinels[k % 2 :: 2], self.band)) for k, setting in first}
        self.searched: list[Assessment] = []
        self.on_peaks: list[Assessment] = []

    def watch(self, frequencies: np.ndarray, setting: Setting = (), norms: list[ErrorNorm] | None = None) -> None:
        known = self._watched.get(setting, _Watch(frequencies if norms else self._sentinels))
        self._watched[setting] = _Watch(np.union1d(known.frequencies, frequencies), norms or known.norms)

    def _watch_the_worst_of(self, assessment: Assessment) -> None:
        if assessment.excess.any():
            self.watch(assessment.worst_frequencies, assessment.setting, _norms(assessment))

    def assess(self, smaller_size: int, *, whole_band: bool = False) -> Assessment:
        reduction, by_entry = self._project(smaller_size), self._targets[0].partition.is_by_entry
        self._deepest = on_root(self._comm, lambda: deepest_dip(reduction.model, by_entry=by_entry))
        watched = self._sampled(reduction, smaller_size, list(self._watched.items()), _MARGIN)
        if self._joined(watched).digits_left and not whole_band:
            return self._joined(watched)
        smaller_size = self._audit(self._joined(watched), smaller_size)
        self.searched = self._search(self._project(smaller_size), smaller_size, ends_early=not whole_band)
        failed = [own for own in self.searched if own.excess.any()]
        for own in failed[:_FAILURES_THAT_END_A_SEARCH]:
            self._watch_the_worst_of(own)
        if failed and not whole_band:
            return self._joined(watched + failed)
        thorough = self._examine_closely(smaller_size, ends_early=not whole_band)
        above = [own for own in watched if own.errors.max() > self._tol]
        return replace(thorough, others=(*thorough.others, *failed, *above))

    def _examine_closely(self, smaller_size: int, *, ends_early: bool) -> Assessment:
        """Examine the whole band at a few settings, and then the sharp peaks at all that were searched."""
        examined = self._examine_settings(smaller_size)
        for own in examined:
            self._watch_the_worst_of(own)
        worst = self._joined(examined)
        if worst.digits_left and ends_early:
            return worst
        self.on_peaks = self._sample_sharp_peaks(examined, smaller_size)
        at_dips = [self._with_noise_at_dips(own) for own in self.on_peaks]
        is_noisy = any(own.noise.max() > self.allowed_error for own in at_dips)
        if is_noisy and self._starts_extended_precision():
            return self._examine_closely(smaller_size, ends_early=ends_early)
        for own in at_dips[:_FAILURES_THAT_END_A_SEARCH]:
            self._watch_the_worst_of(own)
        doubtful = [own for own in at_dips if own.excess.any() or own.noise.max() > self.allowed_error]
        return replace(worst, others=(*worst.others, *doubtful))

    def _with_noise_at_dips(self, on_peaks: Assessment) -> Assessment:
        """Raise the noise to what it is where a zero of H passes the peak, as it does if a residue changes sign."""
        model = on_peaks.reduction.model
        by_entry = self._targets[0].partition.is_by_entry
        deepest = on_root(self._comm, lambda: deepest_dip(model, by_entry=by_entry, on_a_peak=True))
        gains = np.max([depths(estimate, deepest) for estimate in on_peaks.estimates], axis=0)
        return replace(on_peaks, noise=gains * on_peaks.noise)

    def _estimates(self, model: DenseModel, smaller_size: int, setting: Setting, watch: _Watch) -> list[ErrorEstimate]:
        """By this rank alone. They are kept and sent, so they hold no matrices."""
        frequencies, estimates = np.unique(np.maximum(watch.frequencies, self.band[0])), []
        for k, estimator in enumerate(self._estimators(model, smaller_size, setting, MPI.COMM_SELF)):
            found = estimator.at(frequencies, watch.norms[k] if watch.norms else None, keeps_values=True)
            estimates.append(replace(allowing_for_dips(found, self._deepest), evaluator=None))
        return estimates

    @phase("estimate")
    def _sampled(
        self, reduction: Reduction, smaller_size: int, watches: list[tuple[Setting, _Watch]], margin: float = 1.0
    ) -> list[Assessment]:
        """The settings are dealt out to the ranks."""
        found = shared_map(self._comm, lambda item: self._estimates(reduction.model, smaller_size, *item), watches)
        return [self._judged(reduction, estimates, margin=margin) for estimates in found]

    def _strain(self, assessment: Assessment) -> np.ndarray:
        """The errors over what they may be. Unlike the excess, it tells apart those that pass."""
        with np.errstate(invalid="ignore"):
            strain = np.nan_to_num(assessment.errors / np.maximum(self.allowed_error, assessment.noise), nan=np.inf)
        return np.where(assessment.excess > 0, 10**assessment.excess, np.minimum(strain, 1))

    def _ranked(self, assessments: list[Assessment]) -> list[Assessment]:
        return sorted(assessments, key=lambda own: (-own.excess.sum(), -self._strain(own).max()))

    def _joined(self, assessments: list[Assessment]) -> Assessment:
        worst, *others = self._ranked(assessments)
        return replace(worst, others=tuple(others))

    @phase("estimate")
    def _search(self, reduction: Reduction, smaller_size: int, *, ends_early: bool) -> list[Assessment]:
        """The worst first."""
        model, sampled = reduction.model, list[Assessment]()
        tell(self._comm, f"basis {model.size}: searching the parameters", transient=True)
        points = on_root(self._comm, lambda: sample_points(model, self.band, model.size))
        watches, batch = [(setting, _Watch(own)) for setting, own in points.items()], _BATCH * self._comm.size
        for start in range(0, len(watches), batch):
            sampled += self._sampled(reduction, smaller_size, watches[start : start + batch])
            if ends_early and sum(own.excess.any() for own in sampled) >= _FAILURES_THAT_END_A_SEARCH:
                break
        sampled = self._ranked(sampled)
        starts = [own for own in sampled[1:STARTS] if self._strain(own).max() > FAR_FROM_FAILING]
        starts = [] if ends_early and sampled[0].excess.any() else starts
        return self._ranked(
            sampled + [self._climbed(start, smaller_size, self._strain) for start in (sampled[0], *starts)]
        )

    @phase("estimate")
    def _sample_sharp_peaks(self, examined: list[Assessment], smaller_size: int) -> list[Assessment]:
        """Assess the sharp peaks at each setting of the search, if the examined ones have any."""
        if not any(own.spectrum and len(sharp_peaks(own.spectrum)) for own in examined):
            return []
        reduction = examined[0].reduction
        tell(self._comm, f"basis {reduction.model.size}: checking sharp peaks", transient=True)

        def peaks_at(setting: Setting) -> np.ndarray:
            models = [target.of(reduction.model) for target in self._targets_at(setting)]
            spectra = [features_of(model, self.band, zeros=False) for model in models]
            return sharp_peaks(Features.joined(spectra))

        norms = {sample.setting: _norms(sample) for sample in self.searched}
        peaks = zip(norms, shared_map(self._comm, peaks_at, list(norms)), strict=True)
        watches = [(setting, _Watch(frequencies, norms[setting])) for setting, frequencies in peaks if len(frequencies)]
        return self._ranked(self._sampled(reduction, smaller_size, watches))

    def _climbed(self, start: Assessment, smaller_size: int, height: Callable[[Assessment], np.ndarray]) -> Assessment:
        def measure(point: Point) -> float:
            estimates = self._estimates(
                start.reduction.model, smaller_size, point[0], _Watch(np.array([point[1]]), _norms(start))
            )
            return float(height(self._judged(start.reduction, estimates))[0])

        first = start.setting, float(start.frequencies[height(start).argmax()])
        setting, frequency = climb(measure, first, self._box, self.band, self._comm)
        watch = _Watch(np.union1d(start.frequencies, [frequency]))
        return self._sampled(start.reduction, smaller_size, [(setting, watch)])[0]

    @phase("estimate")
    def _noisiest_settings(self, smaller_size: int) -> list[Setting]:
        """Return the setting at which rounding does most, unless even its bound is far below the tolerance."""
        start = max(self.searched, key=lambda sampled: _sensitivities(sampled).max())
        if _sensitivities(start).max() < FAR_FROM_FAILING * self.allowed_error:
            return []
        return [self._climbed(start, smaller_size, _sensitivities).setting]

    def _examine_settings(self, smaller_size: int) -> list[Assessment]:
        worst, *others = (own.setting for own in self.searched)
        settings = list(dict.fromkeys([worst, *self._box.corners(2), self._box.centre, *others]))
        count = int(np.clip(_EXAMINED * _SMALL // self._space.W.size, 1, _EXAMINED))
        was_precise, examined = self._expansion.projection.precise, []
        for setting in dict.fromkeys([*settings[:count], *self._noisiest_settings(smaller_size)]):
            examined.append(self._examine(smaller_size, setting))
            if self._expansion.projection.precise != was_precise and len(examined) > 1:
                return self._examine_settings(smaller_size)
        return examined


def _norms(assessment: Assessment) -> list[ErrorNorm]:
    return [estimate.norm for estimate in assessment.estimates]


def _sensitivities(assessment: Assessment) -> np.ndarray:
    worst = np.max([estimate.sensitivity for estimate in assessment.estimates], axis=0)
    return np.where(np.isfinite(worst), worst, 0)
