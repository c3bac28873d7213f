"""One basis for the states at all sampled settings, and the fewest of its columns that keep the budget in the box."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST
from parkrylov.analysis.eigen.stability import is_stable
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import on_root, shared_map, tell
from parkrylov.parallel.ledger import count, phase
from parkrylov.reduction.assess.climb import NEAR_A_PEAK, STARTS, Point, climb, deepest_dip, depths
from parkrylov.reduction.assess.estimate import ErrorEstimate, Estimator
from parkrylov.reduction.assess.findings import Assessment, Examination
from parkrylov.reduction.assess.precision import Normwise
from parkrylov.reduction.compress.examination import Compression, Examiner
from parkrylov.reduction.compress.snapshots import Choice, Snapshots
from parkrylov.reduction.grow.expansion import Strategy
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting

_SHARE_OF_THE_BUDGET = 0.7  # that the end of a climb may use
_ROOM_FOR_A_CLIMB = 0.4  # the part of that which a sample may use
_HARDEST = 4  # probes
_RESONANT = 0.3  # a model with a pole within this share of a sampled frequency may have sharp peaks
_LEAST_NOISE = 1e-14
_ACCURACY = 0.01  # of an examination's responses, as a share of the least budget
_RESOLUTION = 0.02  # of a size

Curve = Callable[[np.ndarray], np.ndarray]  # of frequency


class Probe(NamedTuple):
    """The uncompressed model's targets at one setting and a few frequencies, with their values."""

    estimates: list[ErrorEstimate]
    noise: np.ndarray
    is_on_peaks: bool = False

    @property
    def setting(self) -> Setting:
        return self.estimates[0].target.setting

    @property
    def frequencies(self) -> np.ndarray:
        return self.estimates[0].frequencies


class FamilyCompressor:
    """Every method is collective. `budget` is the error that may be added, and `noise` that of rounding."""

    @phase("compress")
    def __init__(
        self,
        model: DenseModel,
        examined: list[Examination],
        searched: list[Assessment],
        on_peaks: list[Assessment],
        budget: Curve,
        noise: Curve,
        strategy: Strategy,
        fields: np.ndarray,
        comm: MPI.Comm,
        *,
        precise: bool,
    ) -> None:
        assert model.band is not None
        self._model, self._band, self._examined, self._comm = model, model.band, examined, comm
        self._budget, self._noise, self._precise = budget, noise, precise
        self._deepest = deepest_dip(model, examined[0].estimates[0].target.partition, comm)
        self._probes = [Probe(sample.estimates, noise(sample.frequencies)) for sample in searched]
        self._probes += [Probe(sample.estimates, sample.noise, is_on_peaks=True) for sample in on_peaks]
        nearest = min(own.distances.min() for probe in self._probes for own in probe.estimates)
        self._sharpest = NEAR_A_PEAK / SHARPEST if nearest < _RESONANT else 1.0
        # Half of the samples are left out, to show how the basis does where it was not fitted.
        layers = [own for found in examined for own in found.estimates]
        layers += [
            replace(own, evaluator=Evaluator(own.target.of(model), self._band, comm))
            for probe in self._probes[::2]
            for own in probe.estimates
        ]
        layers = [own.select(np.isfinite(own.sensitivity)) for own in layers if np.isfinite(own.sensitivity).any()]
        snapshots = Snapshots(model, layers, self._band[1], strategy.is_real, 0, fields, comm)
        weights = np.ones((len(layers), max(len(layer.frequencies) for layer in layers)))
        self._basis = snapshots.basis(weights, Choice(strategy.has_own_duals))
        self._ordered = model.projected(self._basis)

    @phase("compress")
    def smallest(self, max_size: int) -> list[tuple[Setting, Compression]]:
        """The smallest model within the budget, or else that of `max_size` states, with its errors at some settings."""
        size = self._least_on_the_probes(0)
        while size < min(self._model.size, max_size):
            tell(self._comm, f"compressing {self._model.size} states: searching with {size}", transient=True)
            candidate = self._ordered.truncated(size)
            if self._survives_climbs(candidate) and self._stays_stable(candidate):
                found = self._closer_look(candidate)
                if all((own.errors <= self._budget(own.frequencies)).all() for _, own in found):
                    return self._bounds_of(candidate) + found
            size = self._least_on_the_probes(size)
        if max_size >= self._model.size:
            basis = np.eye(self._model.size)
            if self._precise:
                return [(setting, own.examined(self._model, basis)) for setting, own in self._examiners.items()]
            return [
                (own.setting, Compression(self._model, basis, own.frequencies, 0 * own.frequencies))
                for own in self._examined
            ]
        candidate = self._ordered.truncated(max_size)
        self._hardest_strain(max_size)
        self._survives_climbs(candidate)
        return self._bounds_of(candidate) + self._closer_look(candidate)

    def _probe(self, setting: Setting, frequencies: np.ndarray, like: Probe, comm: MPI.Comm) -> Probe:
        """With the norms of another."""
        precision, estimates = Normwise(2 * np.pi * self._band[1]), []
        for known in like.estimates:
            target = known.target.at(setting)
            evaluator = Evaluator(target.of(self._model), self._band, comm)
            estimator = Estimator(target, evaluator, precision, self._model.size)
            estimates.append(estimator.at(frequencies, known.norm, keeps_values=True))
        return Probe(estimates, self._noise(frequencies))

    @np.errstate(all="ignore")
    def _bounds(self, probe: Probe, candidate: DenseModel) -> np.ndarray:
        """The candidate's errors as they could be at a peak or dip nearby. Not collective."""
        frequencies, bounds = probe.frequencies, []
        for estimate in probe.estimates:
            found = _response(estimate.target.of(candidate), frequencies)
            errors = estimate.norm.relative(estimate.norm.norms(estimate.values - found), estimate.norms)
            raised = np.fmax(errors, self._gains(estimate) * (errors - probe.noise - _LEAST_NOISE))
            bounds.append(np.where(np.isfinite(estimate.norms).all(axis=1), raised, 0))
        return np.max(bounds, axis=0)

    def _gains(self, estimate: ErrorEstimate) -> np.ndarray:
        """Return by how much an error at the estimate's points could be larger at a dip or peak nearby."""
        at_dips = depths(estimate, self._deepest)
        at_peaks = np.minimum(estimate.distances / SHARPEST, self._sharpest)
        return np.maximum(at_dips, at_peaks)

    def _strain(self, probe: Probe, candidate: DenseModel) -> np.ndarray:
        return self._bounds(probe, candidate) / (_SHARE_OF_THE_BUDGET * self._budget(probe.frequencies))

    def _hardest_strain(self, size: int, number: int | None = None) -> float:
        """Over the leading probes, which end up sorted by how hard they are."""
        count("sizes tried")
        tried, candidate = self._probes[:number], self._ordered.truncated(size)
        strains = np.array(shared_map(self._comm, lambda probe: self._strain(probe, candidate).max(), tried))
        self._probes[:number] = [tried[k] for k in np.argsort(-strains, kind="stable")]
        return float(strains.max())

    def _least_on_the_probes(self, failing: int) -> int:
        """With room for a climb. Sizes are told apart by the hardest probes, and the answer is tried on all."""
        while True:
            passing = self._model.size
            while passing - failing > _step(failing):
                size = (failing + passing) // 2
                passes = self._hardest_strain(size, _HARDEST) <= _ROOM_FOR_A_CLIMB
                failing, passing = (failing, size) if passes else (size, passing)
            if passing == self._model.size or self._hardest_strain(passing) <= _ROOM_FOR_A_CLIMB:
                return passing
            failing = passing

    def _survives_climbs(self, candidate: DenseModel) -> bool:
        """From the hardest probes. Where each ends becomes a probe."""

        def strain(probe: Probe) -> np.ndarray:
            return on_root(self._comm, lambda: self._strain(probe, candidate))

        def climbed(start: Probe) -> Probe:
            def measure(point: Point) -> float:
                return float(
                    self._strain(self._probe(point[0], np.array([point[1]]), start, MPI.COMM_SELF), candidate)[0]
                )

            first = start.setting, float(start.frequencies[strain(start).argmax()])
            setting, frequency = climb(measure, first, self._model.description.box, self._band, self._comm)
            return self._probe(setting, np.array([frequency]), start, self._comm)

        # A step of a climb would leave a sharp peak behind.
        starts = [probe for probe in self._probes if not probe.is_on_peaks]
        ends = [climbed(start) for start in starts[:STARTS]]
        self._probes[:0] = ends
        return all(strain(end).max() <= 1 for end in ends)

    def _stays_stable(self, candidate: DenseModel) -> bool:
        def loses_it(setting: Setting) -> bool:
            return not is_stable(candidate.at(setting)) and is_stable(self._model.at(setting))

        return not any(shared_map(self._comm, loses_it, [own.setting for own in self._examined]))

    @cached_property
    def _examiners(self) -> dict[Setting, Examiner]:
        return {
            own.setting: Examiner(
                own.estimates,
                own.features,
                _ACCURACY * self._budget(own.frequencies).min(),
                self._comm,
                precise=self._precise,
            )
            for own in self._examined
        }

    def _closer_look(self, candidate: DenseModel) -> list[tuple[Setting, Compression]]:
        basis = self._basis[:, : candidate.size]
        return [(setting, examiner.examined(candidate, basis)) for setting, examiner in self._examiners.items()]

    def _bounds_of(self, candidate: DenseModel) -> list[tuple[Setting, Compression]]:
        """At the hardest probes."""
        basis, hardest = self._basis[:, : candidate.size], self._probes[: 2 * STARTS]
        bounds = shared_map(self._comm, lambda probe: self._bounds(probe, candidate), hardest)
        pairs = zip(hardest, bounds, strict=True)
        return [(probe.setting, Compression(candidate, basis, probe.frequencies, own)) for probe, own in pairs]


def _response(model: DenseModel, frequencies: np.ndarray) -> np.ndarray:
    """Infinite throughout if one of the frequencies is a pole."""
    try:
        return model.response(frequencies)
    except SolverError:
        return np.full((len(frequencies), *model.D.shape), np.inf)


def _step(size: int) -> int:
    return max(1, int(_RESOLUTION * size))
