"""The errors of a compressed model inside the box of parameters, as they could be at a peak or dip nearby."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.sharing import shared_map
from parkrylov.reduction.assess.climb import NEAR_A_PEAK, STARTS, Point, climb, deepest_dip, depths
from parkrylov.reduction.assess.estimate import ErrorEstimate, Estimator
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.compress.budget import AddedError, Profile
from parkrylov.reduction.compress.reference import ACCURACY, Layer
from parkrylov.systems.dense import DenseModel

# Guards the promise: a sample may use the first share of the budget, and the end of a climb the second.
_SHARE_OF_A_SAMPLE = 0.28
_SHARE_OF_A_SUMMIT = 0.7
# Guards the promise: a model with a pole within this share of a sampled frequency may have sharp peaks.
_RESONANT = 0.3
_LEAST_NOISE = 1e-14


class Probe(NamedTuple):
    """It has the uncompressed model's values of one target, at one setting and a few frequencies."""

    estimate: ErrorEstimate
    gains: np.ndarray  # by which an error could be larger at a peak or dip nearby
    noise: np.ndarray  # which is not multiplied by them
    budget: np.ndarray
    can_climb: bool

    @property
    def allowed(self) -> np.ndarray:
        """Return the errors whose bounds use the share of a sample."""
        share = _SHARE_OF_A_SAMPLE * self.budget
        return np.minimum(share, share / self.gains + self.noise)

    def bounds_of(self, candidate: DenseModel) -> np.ndarray:
        """Return the candidate's errors as they could be nearby. It works on this rank alone."""
        layer = Layer.kept_by(self.estimate)
        errors = layer.local_errors(layer.responder_of(candidate, ACCURACY * self.allowed.min()))
        return np.maximum(errors, self.gains * (errors - self.noise))

    def judged(self, bounds: np.ndarray, share: float) -> AddedError:
        passes = bool((bounds <= share * self.budget).all())
        return AddedError(self.estimate.target.setting, Profile(self.estimate.frequencies, bounds), passes)


class Probes:
    """They are the samples of the last search of the box, so there are none without parameters. It is collective."""

    def __init__(self, findings: Findings, budget: Profile, noise: Profile) -> None:
        self._findings = findings
        self._model = findings.reduction.model
        self._band = findings.examinations[0].features.band
        self._comm = findings.form.comm
        self._budget = budget
        self._noise = noise
        self._deepest = deepest_dip(self._model, findings.worst.estimates[0].target.partition, self._comm)
        samples = [*findings.searched, *findings.on_peaks]
        is_resonant = any(estimate.distances.min() < _RESONANT for sample in samples for estimate in sample.estimates)
        self._reach = NEAR_A_PEAK if is_resonant else SHARPEST  # the furthest that a peak's tail is scaled up from
        probes = [self._probe(estimate) for sample in findings.searched for estimate in sample.estimates]
        for sample in findings.on_peaks:
            # A step of a climb would leave a sharp peak behind.
            probes += [
                self._probe(estimate, Profile(sample.frequencies, sample.noise)) for estimate in sample.estimates
            ]
        self.probes = [probe for probe in probes if len(probe.budget)]

    def _probe(self, estimate: ErrorEstimate, noise_on_peaks: Profile | None = None) -> Probe:
        known = estimate.select(np.isfinite(estimate.sensitivity))
        gains = np.maximum(depths(known, self._deepest), np.minimum(known.distances, self._reach) / SHARPEST)
        noise = (noise_on_peaks or self._noise).at(known.frequencies) + _LEAST_NOISE
        return Probe(known, gains, noise, self._budget.at(known.frequencies), can_climb=not noise_on_peaks)

    def added_errors(self, candidate: DenseModel) -> Iterator[AddedError]:
        """Yield the bounds at the hardest probes, and then at the ends of climbs from there, which become probes."""
        bounds = shared_map(self._comm, lambda probe: probe.bounds_of(candidate), self.probes)
        ranked = sorted(zip(self.probes, bounds, strict=True), key=lambda pair: -(pair[1] / pair[0].budget).max())
        for probe, found in ranked[:STARTS]:
            yield probe.judged(found, _SHARE_OF_A_SAMPLE)
        for probe, found in [pair for pair in ranked if pair[0].can_climb][:STARTS]:
            summit = self._climbed(probe, int((found / probe.budget).argmax()), candidate)
            if len(summit.budget):
                self.probes.append(summit)
                yield summit.judged(on_root(self._comm, partial(summit.bounds_of, candidate)), _SHARE_OF_A_SUMMIT)

    def _climbed(self, start: Probe, place: int, candidate: DenseModel) -> Probe:
        def measure(point: Point) -> float:
            probe = self._probe_at(point, start, MPI.COMM_SELF)
            return float((probe.bounds_of(candidate) / probe.budget).max()) if len(probe.budget) else 0.0

        first = start.estimate.target.setting, float(start.estimate.frequencies[place])
        summit = climb(measure, first, self._model.description.box, self._band, self._comm)
        return self._probe_at(summit, start, self._comm)

    def _probe_at(self, point: Point, like: Probe, comm: MPI.Comm) -> Probe:
        """Return a probe with the target and the norm of another. It is empty at a pole."""
        setting, frequency = point
        target = like.estimate.target.at(setting)
        evaluator = Evaluator(target.of(self._model), self._band, comm)
        estimator = Estimator(target, evaluator, self._findings.form.precision, self._model.size)
        return self._probe(estimator.at(np.array([frequency]), like.estimate.norm, keeps_values=True))
