"""The judgement of a basis's model at given points, or at every peak and dip of the band."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, ErrorNorm
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.targets import Target
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.sharing import shared_map
from parkrylov.reduction.assess.climb import deepest_dip, depths
from parkrylov.reduction.assess.estimate import ErrorEstimate, Estimator
from parkrylov.reduction.assess.findings import Assessment, Examination
from parkrylov.reduction.assess.resonances import has_only_real_poles
from parkrylov.reduction.assess.rounding import Rounding, measure_rounding, start_above_noise
from parkrylov.reduction.form import Form
from parkrylov.systems.factors.parameters import Setting

Assessed = TypeVar("Assessed", bound=Assessment)

# A pole below this part of the band's top cannot be told from one at the origin.
SLOWEST_POLE = 1e-12
# Guards the promise: this far below its slowest pole, an error falls in proportion to the frequency.
BELOW_A_POLE = 30
# Guards the promise: an error above this never counts as converged, even if it is all rounding.
_LARGEST_EXCUSABLE_NOISE = 0.1
# Guards the promise: the states must settle this far. The outputs' error is of second order in theirs.
_STEADY_DRIFT = 1e-6
# Beyond this relative error a model has no resemblance, and its size says nothing of the work that is left.
_LARGEST_MEANINGFUL_ERROR = 1e3


def most_digits(tol: float) -> float:
    """Return those by which a model without any resemblance misses the tolerance."""
    return float(np.log10(_LARGEST_MEANINGFUL_ERROR / tol))


class Sample(NamedTuple):
    """These are frequencies at one setting. If they do not span the band, they need the `norms` of some that did."""

    frequencies: np.ndarray
    norms: Sequence[ErrorNorm] = ()


class Gauge:
    """It judges the model that `project` made last. Every method is collective, unless it says otherwise.

    `band` is the part that is sampled, and `promised_band` the part in which the tolerance can hold. In a band from
    0 Hz, both start higher if rounding is too large at the origin.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        self.band = form.sampled_band
        self.promised_band = form.promised_band
        self.allowed_error = form.problem.allowed_error
        self._problem = form.problem
        self._has_only_real_poles = has_only_real_poles(form.space.system)
        self._roundings = [Rounding(form.assumed_rounding)] * len(form.problem.targets)

    def project(self, smaller_size: int) -> None:
        """Make the model on the whole basis, which is to be compared with the one on `smaller_size` columns."""
        self.reduction = self.form.reduction(self.band, smaller_size)
        self._smaller_size = smaller_size
        self._shared: list[Estimator] = []  # the latest that all ranks have used together
        self._measured: list[list[Rounding]] = []  # at each setting at which this model has been examined
        self._deepest_dip = deepest_dip(self.reduction.model, self._problem.targets[0].partition, self.form.comm)

    def extend_precision(self) -> bool:
        """Project in extended precision from now on, and return whether that is new."""
        is_new = self.form.extend_precision()
        if is_new:
            self.project(self._smaller_size)
        return is_new

    @phase("estimate")
    def sampled(
        self, samples: Mapping[Setting, Sample], *, margin: float = 1.0, keeps_values: bool = False
    ) -> list[Assessment]:
        """Assess each sample against the allowed error over the `margin`.

        Several samples are dealt out to the ranks, and the frequencies of a single one are.
        """
        comm = self.form.comm
        worker = comm if len(samples) == 1 else MPI.COMM_SELF
        dealer = MPI.COMM_SELF if len(samples) == 1 else comm
        found = shared_map(dealer, lambda one: self._estimates(one, samples[one], worker, keeps_values), list(samples))
        return [self._judged(estimates, margin) for estimates in found]

    def sampled_alone(self, setting: Setting, sample: Sample) -> Assessment:
        """Assess one sample on this rank alone."""
        return self._judged(self._estimates(setting, sample, MPI.COMM_SELF, keeps_values=False))

    def evaluator_of(self, target: Target) -> Evaluator:
        """Return one for all ranks, which has the modes if an assessment has found them."""
        known = [estimator.evaluator for estimator in self._shared if estimator.target is target]
        return known[0] if known else self._new_evaluator(target, self.form.comm)

    def _new_evaluator(self, target: Target, comm: MPI.Comm) -> Evaluator:
        allows_modes = self.form.precision.allows_mixing
        return Evaluator(target.of(self.reduction.model), self.band, comm, allows_modes=allows_modes)

    def _estimator(self, target: Target, comm: MPI.Comm) -> Estimator:
        evaluator = self._new_evaluator(target, comm)
        # A load at the ports need not keep the symmetry.
        are_real = self._has_only_real_poles and not target.load
        return Estimator(target, evaluator, self.form.precision, self._smaller_size, are_real)

    def _estimators(self, setting: Setting, comm: MPI.Comm) -> list[Estimator]:
        estimators = [self._estimator(target.at(setting), comm) for target in self._problem.targets]
        if comm is self.form.comm:
            self._shared = estimators
        return estimators

    def _estimates(self, setting: Setting, sample: Sample, comm: MPI.Comm, keeps_values: bool) -> list[ErrorEstimate]:
        frequencies = np.unique(np.maximum(sample.frequencies, self.band[0]))
        estimates = []
        for k, estimator in enumerate(self._estimators(setting, comm)):
            if not keeps_values:
                estimator.evaluator.expect(len(frequencies))
            found = estimator.at(frequencies, sample.norms[k] if sample.norms else None, keeps_values=keeps_values)
            sharpening = np.maximum(found.sharpening, depths(found, self._deepest_dip))
            estimates.append(replace(found, sharpening=sharpening))
        return estimates

    @phase("estimate")
    def examined(self, setting: Setting, zero_entries: Sequence[int]) -> Examination:
        """Assess every peak and dip, with rounding measured against the full matrices.

        No dips are sought in the entries that a sample has found to be zero, unless they prove not to be.
        """
        model = self.reduction.model
        estimators = self._estimators(setting, self.form.comm)
        features = self._features(estimators, zero_entries)
        frequencies = np.union1d(features.critical_grid(), features.allowed(self._problem.also_examined))
        keeps_values = model.D.size <= model.size
        estimates = [one.checked_at(frequencies, self.allowed_error, keeps_values=keeps_values) for one in estimators]
        still_zero = [entry for entry in zero_entries if entry in estimates[0].norm.exempt]
        if len(still_zero) < len(zero_entries):
            return self.examined(setting, still_zero)
        estimates = self._above_the_origin(estimates)
        precise = self.form.precision.is_extended
        evaluators = [estimator.evaluator for estimator in estimators]
        self._roundings = [
            measure_rounding(self.form.space, self.reduction.to_w, evaluator, estimate, precise=precise)
            for evaluator, estimate in zip(evaluators, estimates, strict=True)
        ]
        is_noisy = self._noise(estimates) > self.allowed_error
        is_promised = estimates[0].frequencies >= (self._problem.basis_band[0] or SHARPEST * self.band[1])
        if (is_noisy & is_promised).any() and self.extend_precision():
            return self.examined(setting, zero_entries)
        judged = self._judged(self._above_the_origin(estimates))
        # Rounding varies by chance, so the settings that are only sampled get the worst that has been measured.
        self._measured.append(self._roundings)
        self._roundings = [Rounding.worst_of(of_a_target) for of_a_target in zip(*self._measured, strict=True)]
        return Examination(**vars(judged), features=replace(features, band=self.band), evaluators=evaluators)

    def _features(self, estimators: list[Estimator], zero_entries: Sequence[int]) -> Features:
        """Find those of all targets. If more is promised than is sampled, sample down below the slowest pole."""
        features = Features.joined([one.target.features(one.evaluator, zero_entries) for one in estimators])
        if self.promised_band[0] < self.band[0]:
            corners = np.abs(features.poles)
            slowest = corners[corners > SLOWEST_POLE * self.band[1]].min(initial=np.inf)
            self.band = min(self.band[0], slowest / BELOW_A_POLE), self.band[1]
        return replace(features, band=self.band)

    def give_up_the_origin(self, frequencies: np.ndarray, noise: np.ndarray) -> bool:
        """Start a band from 0 Hz above the low frequencies that are too noisy, and return whether there are any.

        The `frequencies` must span the band. It is not collective.
        """
        start = start_above_noise(self._problem, frequencies, noise)
        if start is None:
            return False
        self.band = (max(start, self.band[0]), self.band[1])
        self.promised_band = self.band
        return True

    def _above_the_origin(self, estimates: list[ErrorEstimate]) -> list[ErrorEstimate]:
        frequencies = estimates[0].frequencies
        if not self.give_up_the_origin(frequencies, self._noise(estimates)):
            return estimates
        return [estimate.select(frequencies >= self.band[0]) for estimate in estimates]

    def _noise(self, estimates: list[ErrorEstimate]) -> np.ndarray:
        pairs = zip(self._roundings, estimates, strict=True)
        return np.max([rounding.noise_of(estimate) for rounding, estimate in pairs], axis=0)

    def _judged(self, estimates: list[ErrorEstimate], margin: float = 1.0) -> Assessment:
        errors = []
        excess = []
        for rounding, estimate in zip(self._roundings, estimates, strict=True):
            noise = rounding.noise_of(estimate)
            errors.append(estimate.errors(noise))
            excess.append(self._excess(estimate, noise, self.allowed_error / margin))
        return Assessment(estimates, np.max(errors, axis=0), self._noise(estimates), np.max(excess, axis=0))

    @np.errstate(invalid="ignore", over="ignore")
    def _excess(self, estimate: ErrorEstimate, noise: np.ndarray, allowed_error: float) -> np.ndarray:
        """Return the digits by which each frequency misses the allowed error, or the noise if that is higher."""
        tol = self._problem.tol
        noise = np.minimum(noise, _LARGEST_EXCUSABLE_NOISE)
        # Far from the shift a response can be steady and yet wrong; then its states are not steady.
        primal_drift, dual_drift = estimate.drift.T
        drift = primal_drift * dual_drift if self.form.expansion.strategy.holds_duals else primal_drift
        of_the_response = estimate.errors(noise) / np.maximum(allowed_error, noise)
        of_the_states = drift / np.maximum(max(tol, _STEADY_DRIFT), noise)
        ratios = np.nan_to_num(np.maximum(of_the_response, of_the_states), nan=np.inf)
        return np.minimum(np.log10(np.maximum(ratios, 1)), most_digits(tol))

    def strain(self, assessment: Assessment) -> np.ndarray:
        """Return the errors over what they may be. Unlike the excess, it tells apart the points that pass."""
        with np.errstate(invalid="ignore"):
            strain = np.nan_to_num(assessment.errors / assessment.limits(self.allowed_error), nan=np.inf)
        return np.where(assessment.excess > 0, 10**assessment.excess, np.minimum(strain, 1))

    def ranked(self, assessments: Sequence[Assessed]) -> list[Assessed]:
        """Return the assessments with the worst first."""
        return sorted(assessments, key=lambda assessment: (-assessment.excess.sum(), -self.strain(assessment).max()))
