"""The error of a Galerkin model at some frequencies, from its difference to the model on its leading states.

Two models can agree and both lack a weak, sharp resonance. What they do see of it is its tail, spread as widely as
their poles are spaced, whereas its peak may be as narrow as one part in 10^4. So the difference is multiplied by the
distance to the nearest pole, in those parts.

A pole that is sharper still is not approached, but it may be a false one. Then the difference beside it is its tail,
and that is scaled up to its top and measured against H there. At a strong pole this changes nothing.

A system with only real poles hides no peak. What a hidden pole adds at a frequency f is at most top / f times what it
adds at the band's top, so the difference is multiplied by no more than that and a margin.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import SHARPEST, ErrorNorm
from parkrylov.analysis.evaluation.changes import Change, StateChange
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.targets import Target
from parkrylov.parallel.ledger import count, phase
from parkrylov.reduction.assess.precision import Precision

# Guards the promise: sums over the modes are checked at so many of their largest errors, and as many spread over the
# band. They must agree with factorisations to this share.
_CHECKED_POINTS = 3
_AGREEMENT = 0.1
# Guards the promise: without resonances, an error may still be this many times the difference of two models.
_MARGIN_WITH_REAL_POLES = 10
_CLOSEST = 1e-7  # the part of its frequency at which an undamped pole is taken to have its top


@dataclass(frozen=True)
class ErrorEstimate:
    """It describes one target at some frequencies. Errors are relative, in the sense of the tolerance."""

    target: Target
    norm: ErrorNorm
    frequencies: np.ndarray
    norms: np.ndarray  # of the target, shaped (frequency, part)
    difference: np.ndarray
    drift: np.ndarray  # the relative changes of the primal and dual states, shaped (frequency, 2)
    sharpening: np.ndarray  # how much higher than the difference a hidden peak could stand
    sensitivity: np.ndarray  # the effect of one rounding of the matrices
    distances: np.ndarray  # to the nearest pole, over the frequency, if they were guessed, and else 1
    values: np.ndarray | None = None  # of the target, if they were kept

    @classmethod
    def of_difference(
        cls, target: Target, norm: ErrorNorm, frequencies: np.ndarray, values: np.ndarray, difference: np.ndarray
    ) -> "ErrorEstimate":
        """Return an estimate of which only the values and their change are known."""
        zeros = np.zeros(len(frequencies))
        ones = np.ones(len(frequencies))
        drift = np.zeros((len(frequencies), 2))
        return cls(target, norm, frequencies, norm.norms(values), difference, drift, ones, zeros, ones, values)

    def errors(self, noise: np.ndarray) -> np.ndarray:
        """Return the error of the smaller model. Of a difference within the noise, nothing more can be learnt."""
        with np.errstate(invalid="ignore"):
            return np.fmax(self.difference, self.sharpening * (self.difference - noise))

    def select(self, chosen: np.ndarray) -> "ErrorEstimate":
        parts = {name: value[chosen] if isinstance(value, np.ndarray) else value for name, value in vars(self).items()}
        return ErrorEstimate(**parts)


class _Sample(NamedTuple):
    """This is what is kept of a change, with a value for each part of H. A singular matrix makes them infinite."""

    norms: np.ndarray
    difference: np.ndarray
    rounding: np.ndarray
    drift: np.ndarray  # of the primal and of the dual state
    distance: Any
    H: Any


@dataclass(frozen=True)
class Estimator:
    """It compares a target's model with the one on its leading `smaller_size` states. Every method is collective."""

    target: Target
    evaluator: Evaluator  # of the model whose response the target is
    precision: Precision
    smaller_size: int
    has_only_real_poles: bool = False  # said of the full equations of the target

    @phase("estimate")
    def at(
        self, frequencies: np.ndarray, norm: ErrorNorm | None = None, *, keeps_values: bool = False
    ) -> ErrorEstimate:
        """Estimate the error at these frequencies, which must span the band unless the `norm` is given."""
        evaluator = self.evaluator
        # The values of sums over the modes are too rough to measure a compression against.
        keeps_values = keeps_values and not evaluator.uses_modes
        samples = self._samples(frequencies, keeps_values)
        norm = norm or self.target.norm_from(frequencies, samples.norms).exempting_zeros(
            samples.norms, samples.rounding
        )
        judged = {
            "norm": norm,
            "difference": norm.relative(samples.difference, samples.norms),
            "drift": samples.drift,
            "sharpening": np.minimum(self._sharpening(frequencies, samples, norm), self._most_sharpening(frequencies)),
            "distances": np.nan_to_num(samples.distance, nan=1.0),
            "sensitivity": norm.relative(samples.rounding, samples.norms),
        }
        values = samples.H if keeps_values else None
        # All ranks need the same bits to branch on.
        judged = evaluator.comm.bcast(judged)
        return ErrorEstimate(self.target, frequencies=frequencies, norms=samples.norms, values=values, **judged)

    def checked_at(self, frequencies: np.ndarray, allowed_error: float, *, keeps_values: bool = False) -> ErrorEstimate:
        """Do the same, but give up the evaluator's modes unless they resolve the `allowed_error`."""
        estimate = self.at(frequencies, keeps_values=keeps_values)
        if not self.evaluator.uses_modes:
            return estimate
        found = estimate.select(_points_to_check(estimate))
        exact = replace(self, evaluator=self.evaluator.without_modes())
        if _agree(found, exact.at(found.frequencies, estimate.norm), allowed_error):
            return estimate
        count("inaccurate decompositions")
        self.evaluator.forget_modes()
        return self.at(frequencies, keeps_values=keeps_values)

    def _samples(self, frequencies: np.ndarray, keeps_values: bool = False) -> _Sample:
        partition = self.target.partition
        rounding_of = self.precision.rounding_of(self.evaluator.model.P, partition)

        def summarise(change: Change) -> _Sample:
            rounded = rounding_of(change)
            drifts = [
                _drift(change.primal, partition.input_lengths, rounded.work),
                _drift(change.dual, partition.output_lengths, rounded.work),
            ]
            return _Sample(
                norms=partition.norms(change.H[None])[0],
                difference=partition.norms(change.difference[None])[0],
                rounding=_infinite_if_nan(rounded.responses),
                drift=_infinite_if_nan(np.array(drifts)),
                distance=change.distance,
                H=change.H if keeps_values else None,
            )

        may_mix_outputs = len(partition.rows) == 1 and self.precision.allows_mixing
        samples = self.evaluator.changes(frequencies, self.smaller_size, summarise, may_mix_outputs=may_mix_outputs)
        return _Sample(*map(np.array, zip(*samples, strict=True)))

    @np.errstate(divide="ignore")
    def _most_sharpening(self, frequencies: np.ndarray) -> np.ndarray | float:
        return _MARGIN_WITH_REAL_POLES * self.evaluator.band[1] / frequencies if self.has_only_real_poles else np.inf

    @np.errstate(all="ignore")
    def _sharpening(self, frequencies: np.ndarray, samples: _Sample, norm: ErrorNorm) -> np.ndarray:
        poles = self.evaluator.poles
        if poles is None or not len(poles):
            return _sharpening_at(samples.distance)
        nearest = poles[[np.abs(1j * frequency - poles).argmin() for frequency in frequencies]]
        distances = np.abs(1j * frequencies - nearest) / frequencies
        widths = np.abs(nearest.real) / frequencies
        sharpening = _sharpening_at(distances)
        is_beside = (widths < SHARPEST) & (distances < 2 * SHARPEST)
        if is_beside.any():
            offsets = np.where(widths < _CLOSEST, _CLOSEST, 0)
            tops, places = np.unique((nearest.imag * (1 + offsets))[is_beside], return_inverse=True)
            tails = samples.difference[is_beside]
            rises = (distances / np.hypot(widths, offsets))[is_beside, None]
            at_tops = norm.relative(rises * tails, self._samples(tops).norms[places])
            gains = at_tops / norm.relative(tails, samples.norms[is_beside])
            sharpening[is_beside] = np.fmax(sharpening[is_beside], gains)
        return sharpening


def _drift(side: StateChange, lengths_of: Callable[[np.ndarray], np.ndarray], rounded_work: float) -> float:
    """Return the relative change of the least settled group of states.

    A change does not count if its work is within what rounding does, as in the null space of a curl.
    """
    changes = lengths_of(side.changes)
    states = lengths_of(side.states)
    works = np.abs(np.sum(side.new_states.conj() * side.residuals, axis=0, keepdims=True))
    is_idle = (changes == 0) | (lengths_of(np.sqrt(works)) ** 2 < rounded_work * changes * states)
    return float(np.where(is_idle, 0, changes / states).max())


def _infinite_if_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)


def _sharpening_at(distances: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(distances, nan=1.0), SHARPEST, 1) / SHARPEST


def _points_to_check(estimate: ErrorEstimate) -> np.ndarray:
    largest = np.argsort(-estimate.difference * estimate.sharpening, kind="stable")[:_CHECKED_POINTS]
    spread = np.linspace(0, len(estimate.frequencies) - 1, _CHECKED_POINTS).astype(int)
    return np.unique([*largest, *spread, np.argmax(estimate.drift.max(axis=1))])


@np.errstate(invalid="ignore")
def _agree(found: ErrorEstimate, true: ErrorEstimate, allowed_error: float) -> bool:
    negligible = allowed_error / true.sharpening + true.sensitivity
    norms_agree = true.norm.relative(np.abs(found.norms - true.norms), true.norms) <= _AGREEMENT
    differences_agree = np.abs(found.difference - true.difference) <= _AGREEMENT * (true.difference + negligible)
    drifts_agree = found.drift <= 2 * true.drift + allowed_error
    return bool(norms_agree.all() and differences_agree.all() and drifts_agree.all())
