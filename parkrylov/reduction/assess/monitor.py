"""How far a growing basis is from its tolerance.

Most checks look at a few sentinel frequencies. Once those pass, true residuals join the basis, and the whole band
is examined at every peak and dip. Frequencies that fail there become sentinels.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, even_grid, local_maxima
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.targets import Target
from parkrylov.parallel.collectives import shared_long_tasks, tell
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.estimate import ErrorEstimate, Estimator
from parkrylov.reduction.assess.precision import Entrywise, Normwise, Precision
from parkrylov.reduction.assess.resonances import unsettled_resonances
from parkrylov.reduction.circuits.grading import Grading
from parkrylov.reduction.grow.audit import Rounding, measure_rounding
from parkrylov.reduction.grow.expansion import Expansion, Failing
from parkrylov.reduction.projection import Combination, Projection, Reduction
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import Band, lowest_positive

# The basis may use this share of the tolerance, so that most of it is left for compression.
_SHARE_OF_THE_BASIS = 0.25
_EVEN_SENTINELS, _SENTINELS_PER_DECADE = 9, 1.5
_NEW_SENTINELS = 4  # from one examination of the band
# Rounding is measured at a few frequencies only, and may be this much larger at others.
_ROUNDING_MARGIN = 3.0
# Until it is measured, rounding is taken to average out over the unknowns, from this share of its bound.
_ASSUMED_ROUNDING = 0.1
_LEAST_ROUNDING = 1e-12
# An error above this never counts as converged, even if it is all rounding.
_LARGEST_EXCUSABLE_NOISE = 0.1
# The states need not settle further than this: the outputs' error is of second order in theirs.
_STEADY_DRIFT = 1e-6
# Beyond this relative error a model has no resemblance, and its size says nothing of the work that is left.
_LARGEST_MEANINGFUL_ERROR = 1e3
# A pole below this part of the band's top cannot be told from one at the origin.
_SLOWEST_POLE = 1e-12
# This far below its slowest pole, an error falls in proportion to the frequency.
_BELOW_A_POLE = 30
# Examining so many states costs more than many steps, and the worst of their peaks is far above the sentinels. So
# they must pass by a margin, and so must scouts at the resonances that have settled least.
_LARGE, _MARGIN_OF_A_LARGE_MODEL, _SCOUTS = 600, 100.0, 6


@dataclass(frozen=True)
class Assessment:
    """An estimate for each target, at the same frequencies, and what the worst of them means for the tolerance."""

    reduction: Reduction  # the model on the whole basis
    estimates: list[ErrorEstimate]
    errors: np.ndarray
    noise: np.ndarray  # the relative error from rounding
    excess: np.ndarray  # the digits by which each frequency is short of its target
    spectrum: Features | None  # known if the whole band was examined
    others: tuple["Assessment", ...] = ()  # at other settings of the parameters, the worst first

    @property
    def frequencies(self) -> np.ndarray:
        return self.estimates[0].frequencies

    @property
    def setting(self) -> Setting:
        return self.estimates[0].target.setting

    @property
    def failing(self) -> Failing:
        """The frequencies that are short of their target; of an examination, the worst of each stretch."""
        failing: Failing = {}
        for own in (own for own in (self, *self.others) if own.excess.any()):
            found = own.frequencies[own.excess > 0 if own.spectrum is None else local_maxima(own.excess)]
            failing[own.setting] = np.r_[failing.get(own.setting, []), found]
        return failing

    @property
    def worst_frequencies(self) -> np.ndarray:
        """Those worth watching."""
        return self.frequencies[local_maxima(self.excess)[:_NEW_SENTINELS]]

    @property
    def digits_left(self) -> float:
        """The mean over the sentinels. An examination of the band is put on their scale by its worst few."""
        excess = np.concatenate([own.excess for own in (self, *self.others)])
        return float(excess.mean() if self.spectrum is None else excess.max() / _NEW_SENTINELS)


class ErrorMonitor:
    """Every method is collective.

    `band` is the part that is sampled. It starts above 0 Hz if the model has no matrix there, or rounding is too
    large. `promised_band` starts there too, unless the model is exact at 0 Hz and close to that below `band`.
    """

    def __init__(self, expansion: Expansion, band: Band, tol: float, targets: list[Target]) -> None:
        self._expansion, self._space, self._system = expansion, expansion.space, expansion.space.system
        self._asked_band, self._tol, self._targets = band, tol, targets
        self.allowed_error = _SHARE_OF_THE_BASIS * tol
        self._is_circuit = isinstance(self._system, CircuitSystem)
        self.band = (lowest_positive(band), band[1]) if self._system.is_integro or self._is_circuit else band
        self.promised_band = band if self._is_circuit else self.band
        self._sentinels = even_grid(self.band, _EVEN_SENTINELS, _SENTINELS_PER_DECADE)
        self._scouts = np.zeros(0)
        self.also_examined = np.zeros(0)  # frequencies that join every examination of the band
        assumed = 1.0 if self._is_circuit else _ASSUMED_ROUNDING / np.sqrt(self._system.size)
        self._rounding = [Rounding(assumed)] * len(targets)

    @property
    def grading(self) -> Grading | None:
        if not self._is_circuit:
            return None
        low, high = self._asked_band
        band = low or _SLOWEST_POLE * high / _BELOW_A_POLE, high
        return Grading(band, self._targets[0], self._expansion.anchors.shape[1], self._system.comm)

    @property
    def precision(self) -> Precision:
        if self._is_circuit:
            return Entrywise()
        return Normwise(abs(self._space.shifts[0]), self._expansion.projection.precise)

    def watch(self, frequencies: np.ndarray, setting: Setting = ()) -> None:
        self._sentinels = np.union1d(self._sentinels, frequencies)

    def assess(self, smaller_size: int, *, whole_band: bool = False) -> Assessment:
        """Compare with the model of `smaller_size`: at the sentinels, and over the whole band if they pass."""
        reduction = self._project(smaller_size)
        quick = self._glance(reduction, smaller_size)
        if (
            not quick.digits_left
            and reduction.model.size >= _LARGE
            and self._send_scouts(reduction.model, smaller_size)
        ):
            quick = self._glance(reduction, smaller_size)
        if quick.digits_left and not whole_band:
            return quick
        smaller_size = self._audit(quick, smaller_size)
        thorough = self._examine(smaller_size)
        self._watch_the_worst_of(thorough)
        return thorough

    def _audit(self, assessment: Assessment, smaller_size: int) -> int:
        """Let true residuals join the basis, and return the size to compare with from here on."""
        for estimate in assessment.estimates:
            self._expansion.audit(assessment.reduction, estimate)
        # A basis that now spans every unknown is exact, however far the one before was from it.
        return self._system.size if self._space.W.size == self._system.size else smaller_size

    def _watch_the_worst_of(self, assessment: Assessment) -> None:
        self.watch(assessment.worst_frequencies)

    def _targets_at(self, setting: Setting) -> list[Target]:
        return [target.at(setting) for target in self._targets]

    def _glance(self, reduction: Reduction, smaller_size: int) -> Assessment:
        """At the sentinels and scouts."""
        model, frequencies = reduction.model, np.union1d(self._sentinels, self._scouts)
        estimators = self._estimators(model, smaller_size, (), self._system.comm)
        with phase("estimate"):
            for estimator in estimators:
                estimator.evaluator.expect(len(frequencies))
        estimates = self._above_the_origin([estimator.at(frequencies) for estimator in estimators])
        return self._judged(reduction, estimates, margin=_MARGIN_OF_A_LARGE_MODEL if model.size >= _LARGE else 1.0)

    @phase("estimate")
    def _send_scouts(self, model: DenseModel, smaller_size: int) -> bool:
        """Whether there are any."""
        [found] = shared_long_tasks(self._system.comm, [lambda: unsettled_resonances(model, smaller_size, self.band)])
        # An undamped resonance is approached no closer than this.
        self._scouts = found[:_SCOUTS] * (1 - SHARPEST)
        return bool(len(found))

    def _project(self, smaller_size: int) -> Reduction:
        """Galerkin's model on the whole basis. A circuit's is graded, with the anchors as its leading states."""
        W = self._space.W
        model, basis = replace(self._expansion.projection.model(W.size), band=self.band), np.eye(W.size)
        if self.grading is None:
            return Reduction(model, basis)
        anchors = self._expansion.anchors
        if anchors.size:
            basis[: len(anchors), : len(anchors)] = self._system.comm.bcast(np.linalg.qr(anchors, "complete")[0])

        def project(coefficients: np.ndarray) -> DenseModel:
            V = Combination(W, coefficients)
            return replace(Projection(self._system, V, V).model(W.size), band=self.band)

        with phase("project"):
            return self.grading.graded(model, basis, project, smaller_size)

    def _estimators(self, model: DenseModel, smaller_size: int, setting: Setting, comm: MPI.Comm) -> list[Estimator]:
        precision, estimators = self.precision, []
        for target in self._targets_at(setting):
            evaluator = Evaluator(target.of(model), self.band, comm, allows_modes=precision.allows_modes)
            estimators.append(Estimator(target, evaluator, precision, smaller_size))
        return estimators

    def _examine(self, smaller_size: int, setting: Setting = ()) -> Assessment:
        """At every peak and dip, with rounding measured against the full matrices."""
        comm, reduction = self._system.comm, self._project(smaller_size)
        estimators = self._estimators(reduction.model, smaller_size, setting, comm)
        with phase("estimate"):
            spectrum = Features.joined(
                [
                    one.evaluator.features(zeros=one.target.is_relative, by_entry=one.target.partition.is_by_entry)
                    for one in estimators
                ]
            )
        if self.promised_band[0] < self.band[0]:
            spectrum = self._below_the_slowest_pole(spectrum)
        frequencies = np.union1d(spectrum.critical_grid(), spectrum.allowed(self.also_examined))
        keeps_values = reduction.model.D.size <= reduction.model.size
        estimates = [one.checked_at(frequencies, self.allowed_error, keeps_values=keeps_values) for one in estimators]
        estimates = self._above_the_origin(estimates)
        is_precise = self._expansion.projection.precise
        measured = (measure_rounding(self._space, reduction, estimate, precise=is_precise) for estimate in estimates)
        self._rounding = [Rounding(_ROUNDING_MARGIN * own.multiple, _ROUNDING_MARGIN * own.limit) for own in measured]
        matters = estimates[0].frequencies >= (self._asked_band[0] or SHARPEST * self.band[1])
        if (self._worst_noise(estimates)[matters] > self.allowed_error).any() and self._starts_extended_precision():
            return self._examine(smaller_size, setting)
        estimates = self._above_the_origin(estimates)
        return self._judged(reduction, estimates, replace(spectrum, band=self.band))

    def _starts_extended_precision(self) -> bool:
        """Project in extended precision from now on, and return whether that is new."""
        # A circuit's products are precise as they are.
        if self._expansion.projection.precise or self._is_circuit:
            return False
        message = "rounding errors are near the tolerance, so the projection is redone in extended precision"
        tell(self._system.comm, message)
        self._expansion.project_precisely()
        return True

    def _below_the_slowest_pole(self, spectrum: Features) -> Features:
        """Sample down to where a model that is exact at 0 Hz has no more to do."""
        corners = np.abs(spectrum.poles)
        slowest = corners[corners > _SLOWEST_POLE * self.band[1]].min(initial=np.inf)
        self.band = min(self.band[0], slowest / _BELOW_A_POLE), self.band[1]
        return replace(spectrum, band=self.band)

    def _above_the_origin(self, estimates: list[ErrorEstimate]) -> list[ErrorEstimate]:
        """In a band from 0 Hz, give up the lowest frequencies if a pole at the origin makes rounding too large."""
        highest, frequencies = SHARPEST * self.band[1], estimates[0].frequencies
        is_lost = (frequencies < highest) & (self._worst_noise(estimates) > self.allowed_error)
        if self._asked_band[0] or not is_lost.any():
            return estimates
        lowest = min(frequencies[np.flatnonzero(is_lost)[-1] + 1], highest)
        self.band = self.promised_band = (lowest, self.band[1])
        self._sentinels = np.union1d(self._sentinels[self._sentinels > lowest], [lowest])
        return [estimate.select(frequencies >= lowest) for estimate in estimates]

    def _noises(self, estimates: list[ErrorEstimate]) -> list[np.ndarray]:
        noises = []
        for (multiple, limit), estimate in zip(self._rounding, estimates, strict=True):
            least = _LEAST_ROUNDING * estimate.sensitivity
            noises.append(np.maximum(np.minimum(max(multiple, _LEAST_ROUNDING) * estimate.sensitivity, limit), least))
        return noises

    def _worst_noise(self, estimates: list[ErrorEstimate]) -> np.ndarray:
        return np.max(self._noises(estimates), axis=0)

    def _judged(
        self,
        reduction: Reduction,
        estimates: list[ErrorEstimate],
        spectrum: Features | None = None,
        margin: float = 1.0,
    ) -> Assessment:
        pairs = list(zip(estimates, self._noises(estimates), strict=True))
        errors = np.max([estimate.errors(noise) for estimate, noise in pairs], axis=0)
        excess = np.max(
            [self._excess(estimate, noise, self.allowed_error / margin) for estimate, noise in pairs], axis=0
        )
        return Assessment(reduction, estimates, errors, self._worst_noise(estimates), excess, spectrum)

    def _excess(self, estimate: ErrorEstimate, noise: np.ndarray, allowed_error: float) -> np.ndarray:
        """The digits that each frequency is short of the target, or of the noise if that is higher."""
        noise = np.minimum(noise, _LARGEST_EXCUSABLE_NOISE)
        # Far from the shift a response can be steady and yet wrong; then its states are not steady.
        primal_drift, dual_drift = estimate.drift.T
        with np.errstate(invalid="ignore", over="ignore"):
            drift = primal_drift * dual_drift if self._expansion.strategy.holds_duals else primal_drift
            ratios = np.maximum(
                estimate.errors(noise) / np.maximum(allowed_error, noise),
                drift / np.maximum(max(self._tol, _STEADY_DRIFT), noise),
            )
        return np.log10(np.clip(np.nan_to_num(ratios, nan=np.inf), 1, _LARGEST_MEANINGFUL_ERROR / self._tol))
