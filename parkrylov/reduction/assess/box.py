"""The search of the box of parameters for the settings at which a basis does worst."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from parkrylov.analysis.accuracy import SHARPEST, even_grid
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.analysis.evaluation.features import Features
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.sharing import shared_map
from parkrylov.reduction.assess.climb import NEAR_A_PEAK, STARTS, Point, climb
from parkrylov.reduction.assess.findings import NEWLY_WATCHED, Assessment, Examination
from parkrylov.reduction.assess.gauge import Gauge, Sample
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.factors.survey import bends
from parkrylov.systems.frequencies import lowest_positive

# Guards the promise: so many corners are sampled, and so many settings inside the box, with more for each parameter.
_MOST_CORNERS = 16
_FEWEST_SETTINGS = 8
_SETTINGS_FOR_EACH_PARAMETER = 6
# Guards the promise: each has a random frequency in every gap of such a grid, and a few at which a factor bends.
_EVEN_POINTS = 4
_POINTS_PER_DECADE = 0.7
_BENDS = 2
_FAR_FROM_FAILING = 0.01  # a share of what is allowed, below which one climb is enough
# A tail is scaled up in proportion to its distance, but the error of a pole that has moved grows with the square.
# Below this damping ratio the square is the larger, so the peak itself is sampled.
_LEAST_DAMPING_FOR_A_TAIL = np.sqrt(NEAR_A_PEAK * SHARPEST)
# An examination costs the cube of the basis's size. So many settings get one, with so many states in all.
_MOST_EXAMINED = 6
_EXAMINED_STATES = 600


class BoxSearch:
    """Without free parameters it finds nothing, and names the one setting that there is. Every method is collective."""

    def __init__(self, gauge: Gauge) -> None:
        self._gauge = gauge
        self._comm = gauge.form.comm
        self._box = gauge.form.space.system.description.box

    @phase("estimate")
    def search(self, *, ends_early: bool) -> list[Assessment]:
        """Sample the box, climb from the worst samples, and return all with the worst first."""
        if not self._box.free:
            return []
        gauge = self._gauge
        tell(self._comm, f"basis {gauge.reduction.model.size}: searching the parameters", transient=True)
        samples = list(on_root(self._comm, self._samples).items())
        batch = NEWLY_WATCHED * self._comm.size
        found: list[Assessment] = []
        for start in range(0, len(samples), batch):
            found += gauge.sampled(dict(samples[start : start + batch]), keeps_values=True)
            if ends_early and sum(assessment.fails for assessment in found) >= NEWLY_WATCHED:
                break
        worst, *others = gauge.ranked(found)
        starts = [worst]
        if not (ends_early and worst.fails):
            starts += [other for other in others[: STARTS - 1] if gauge.strain(other).max() > _FAR_FROM_FAILING]
        return gauge.ranked([worst, *others, *(self._climbed(start, gauge.strain) for start in starts)])

    def _samples(self) -> dict[Setting, Sample]:
        """Draw corners and settings inside the box, each with other frequencies across the band."""
        model = self._gauge.reduction.model
        band = self._gauge.band
        seed = model.size
        generator = np.random.default_rng(seed)
        count = _FEWEST_SETTINGS + _SETTINGS_FOR_EACH_PARAMETER * len(self._box.free)
        edges = even_grid((lowest_positive(band), band[1]), _EVEN_POINTS, _POINTS_PER_DECADE)
        samples = {}
        for setting in (*self._box.corners(_MOST_CORNERS, seed), *self._box.sample(count, seed)):
            inside = edges[:-1] * (edges[1:] / edges[:-1]) ** generator.random(len(edges) - 1)
            bent = generator.permutation(bends([factor.at(setting) for factor in model.factors], band))[:_BENDS]
            samples[setting] = Sample(np.unique([*band, *inside, *bent]))
        return samples

    def _climbed(self, start: Assessment, height_of: Callable[[Assessment], np.ndarray]) -> Assessment:
        gauge = self._gauge

        def measure(point: Point) -> float:
            setting, frequency = point
            return float(height_of(gauge.sampled_alone(setting, Sample(np.array([frequency]), start.norms)))[0])

        first = start.setting, float(start.frequencies[height_of(start).argmax()])
        setting, frequency = climb(measure, first, self._box, gauge.band, self._comm)
        [end] = gauge.sampled({setting: Sample(np.union1d(start.frequencies, [frequency]))}, keeps_values=True)
        return end

    @phase("estimate")
    def settings_to_examine(self, searched: Sequence[Assessment]) -> list[Setting]:
        """Return the worst setting, the extremes, and the one at which rounding does most unless it is negligible."""
        ranked = [assessment.setting for assessment in searched]
        settings = list(dict.fromkeys([*ranked[:1], *self._box.corners(2), self._box.centre, *ranked[1:]]))
        count = int(np.clip(_EXAMINED_STATES // self._gauge.reduction.model.size, 1, _MOST_EXAMINED))
        negligible = _FAR_FROM_FAILING * self._gauge.allowed_error
        by_rounding = sorted(searched, key=lambda assessment: -_sensitivities(assessment).max())
        starts = [start for start in by_rounding[:1] if _sensitivities(start).max() >= negligible]
        noisiest = [self._climbed(start, _sensitivities).setting for start in starts]
        return list(dict.fromkeys([*settings[:count], *noisiest]))

    @phase("estimate")
    def on_sharp_peaks(self, searched: Sequence[Assessment], examinations: Sequence[Examination]) -> list[Assessment]:
        """Assess the sharp peaks at each setting that was searched, if the examined ones have any."""
        if not (searched and any(len(_sharp_peaks(examination.features)) for examination in examinations)):
            return []
        gauge = self._gauge
        model = gauge.reduction.model
        tell(self._comm, f"basis {model.size}: checking sharp peaks", transient=True)

        def peaks_of(assessment: Assessment) -> np.ndarray:
            models = [estimate.target.of(model) for estimate in assessment.estimates]
            return _sharp_peaks(Features.joined([features_of(one, gauge.band, zeros=False) for one in models]))

        pairs = zip(searched, shared_map(self._comm, peaks_of, searched), strict=True)
        samples = {assessment.setting: Sample(peaks, assessment.norms) for assessment, peaks in pairs if len(peaks)}
        return gauge.ranked(gauge.sampled(samples, keeps_values=True))


def _sharp_peaks(features: Features) -> np.ndarray:
    """Return the frequencies of the peaks whose errors their tails do not show."""
    poles = features.poles
    is_sharp = np.abs(poles.real) < _LEAST_DAMPING_FOR_A_TAIL * poles.imag
    return replace(features, poles=poles[is_sharp]).peaks()


def _sensitivities(assessment: Assessment) -> np.ndarray:
    worst = np.max([estimate.sensitivity for estimate in assessment.estimates], axis=0)
    return np.where(np.isfinite(worst), worst, 0)
