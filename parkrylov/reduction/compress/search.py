"""The search for the smallest model that keeps the error within its budget."""

from typing import NamedTuple

import numpy as np

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.parallel.ledger import phase
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.compress.acceptance import Acceptance, Compression
from parkrylov.reduction.compress.budget import Profile
from parkrylov.reduction.compress.families import Family
from parkrylov.reduction.compress.reference import Layer, Reference
from parkrylov.reduction.compress.sizes import Ladder, SizeSearch, step_from
from parkrylov.reduction.compress.snapshots import Snapshots

_ROUNDS = 4  # of Lawson's iteration
# Weights follow the errors to this power, which damps the iteration, and fall by no more than this in a round.
_LAWSON_EXPONENT = 0.7
_LEAST_REWEIGHTING = 1e-3
# A round costs the more, the more states there are at all settings together. Above the first number, one that gains
# little is the last. Above the second, another would take a tenth of the run and gain a few per cent.
_LARGE = 100
_TOO_LARGE_TO_REFINE = 300
_BESIDE = 0.01  # of a sharp pole's frequency
_CLEAR_OF_NOISE = 10  # times the highest frequency beside one


class _Trial(NamedTuple):
    size: int
    ladder: Ladder


class Compressor:
    """The `budget` is the error that may be added. Every method is collective."""

    @phase("compress")
    def __init__(self, findings: Findings, budget: Profile) -> None:
        comm = findings.form.comm
        self._model = findings.reduction.model
        self._features = findings.examinations[0].features
        self._recipe = findings.form.recipe(self._model)
        self._acceptance = Acceptance(findings, budget)
        examiners = self._acceptance.examiners
        probes = self._acceptance.probes.probes

        layers = [examiner.layer_at(examiner.estimate.frequencies) for examiner in examiners]
        allowed = [budget.at(layer.frequencies) for layer in layers]
        for k, probe in enumerate(probes):
            layers.append(Layer.kept_by(probe.estimate, is_held_here=k % comm.size == comm.rank))
            allowed.append(probe.allowed)
        self._reference = Reference(layers, allowed, comm)
        # A probe is allowed far less than the budget.
        self._first_weights = budget.at(self._reference.frequencies) / np.concatenate(allowed)

        band = self._features.band
        self._snapshots = Snapshots(self._recipe, examiners[0].evaluator.model.P.at(np.pi * band[1]), comm)
        for layer, examiner in enumerate(examiners):
            self._snapshots.take(layer, examiner.estimate, examiner.evaluator)
        # Every other setting is left out, to show how a basis does where it was not fitted.
        fitted = set(list(dict.fromkeys(probe.estimate.target.setting for probe in probes))[::2])
        for layer, probe in enumerate(probes, len(examiners)):
            target = probe.estimate.target
            if target.setting in fitted:
                self._snapshots.take(layer, probe.estimate, Evaluator(target.of(self._model), band, comm))
        self._snapshots.scatter(self._model, dict(enumerate((probe.estimate for probe in probes), len(examiners))))

        self._fewest = max(1, self._snapshots.held_size)
        self._sizes = SizeSearch(self._reference, self._model, self._fewest, comm)

    @phase("compress")
    def smallest(self, max_size: int) -> Compression:
        """Return the smallest model within the budget, or failing that the best of `max_size` states."""
        first = self._first_weights
        attempts = (self._best_from(first * is_trusted) for is_trusted in (True, *self._points_without_noise()))
        best = next(filter(None, attempts), None) or self._acceptance.uncompressed()
        if best.model.size <= max_size:
            return best
        ladders = (self._ladder(family, first, max_size) for family in self._recipe.families)
        candidates = (self._acceptance.measured(ladder.reduction(max_size)) for ladder in ladders)
        return min(candidates, key=lambda candidate: candidate.largest_error)

    def _points_without_noise(self) -> list[np.ndarray]:
        """Trust ever fewer points. Rounding can move a null space's poles into the band, and spoil states there."""
        frequencies = self._reference.frequencies
        is_beside = self._features.is_near_a_sharp_pole(frequencies, _BESIDE)
        if not is_beside.any():
            return []
        masks = [~is_beside, frequencies > _CLEAR_OF_NOISE * frequencies[is_beside].max()]
        return [mask for mask in masks if mask.any()]

    def _ladder(self, family: Family, weights: np.ndarray, top: int) -> Ladder:
        return Ladder(family, self._model, self._snapshots.basis(self._reference.by_layer(weights), family), top)

    def _best_from(self, weights: np.ndarray) -> Compression | None:
        trials: list[_Trial] = []
        for family in self._recipe.families:
            size_to_beat = min((trial.size for trial in trials), default=self._model.size)
            # Unless the model is large, later rounds may win what the first has lost.
            must_win_at_once = self._effort(size_to_beat) > _LARGE and family.improves_with_size
            trials += self._rounds(family, weights, size_to_beat if must_win_at_once else self._model.size)
        return self._first_acceptable(trials)

    def _effort(self, size: int) -> int:
        return size * self._reference.settings

    def _rounds(self, family: Family, weights: np.ndarray, size_to_beat: int) -> list[_Trial]:
        """Return each basis of Lawson's iteration that kept the budget with fewer columns than those before it."""
        trials = []
        top = size_to_beat - 1
        for rounds_left in reversed(range(_ROUNDS)):
            if top < self._fewest:
                break
            ladder = self._ladder(family, weights, top)
            size = self._sizes.least(ladder)
            has_gained = size <= ladder.top - 2 * step_from(ladder.top)
            top = ladder.top
            if size <= top:
                trials.append(_Trial(size, ladder))
                top = size - step_from(size)
            is_worth_a_round = self._effort(top) <= (_TOO_LARGE_TO_REFINE if has_gained else _LARGE)
            if not (rounds_left and is_worth_a_round and top >= self._fewest):
                break
            excess = self._sizes.excess(ladder, top)
            if 0 < excess.max() < np.inf:
                weights = weights * np.clip(excess / excess.max(), _LEAST_REWEIGHTING, 1) ** _LAWSON_EXPONENT
        return trials

    def _first_acceptable(self, trials: list[_Trial]) -> Compression | None:
        """Return the smallest that is stable and passes the closer look, with 0, 1, 2, 4 or more steps of size added.

        Where the uncompressed model is unstable, an unstable one will do if there is no other.
        """
        acceptance = self._acceptance
        extras = [0, *2 ** np.arange(self._model.size.bit_length())]
        larger = [_Trial(int(size + extra * step_from(size)), ladder) for size, ladder in trials for extra in extras]
        unstable = None
        for size, ladder in sorted(larger, key=lambda trial: trial.size):
            if size >= self._model.size:
                break
            candidate = ladder.reduction(size)
            growing = acceptance.unstable_settings(candidate.model)
            if growing and (unstable or not growing <= acceptance.unstable_before):
                continue
            accepted = acceptance.accepted(candidate)
            if accepted and not growing:
                return accepted
            unstable = unstable or accepted
        return unstable
