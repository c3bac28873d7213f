"""The search for the smallest model that keeps the error within its budget."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import local_maxima
from parkrylov.analysis.eigen.stability import is_stable
from parkrylov.analysis.evaluation.features import Features
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.parallel.ledger import count, phase
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.circuits.grading import Grading
from parkrylov.reduction.compress.condensation import Condensation
from parkrylov.reduction.compress.examination import Compression, Examiner
from parkrylov.reduction.compress.outputs import (
    can_correct_outputs,
    with_corrected_outputs,
    without_idle_multipliers,
)
from parkrylov.reduction.compress.reference import Reference
from parkrylov.reduction.compress.snapshots import Choice, Snapshots
from parkrylov.reduction.grow.expansion import Strategy
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel

_ROUNDS = 4  # of Lawson's iteration
# Weights follow the errors to this power, which damps the iteration, and fall by no more than this in a round.
_LAWSON_EXPONENT, _LEAST_REWEIGHTING = 0.7, 1e-3
# Sizes are told apart to this share, and above this size a round that gains less is the last.
_RESOLUTION, _LARGE = 0.01, 100
# Trying a size costs its cube, so from this size on the share grows with it, up to this.
_HUGE, _COARSEST_RESOLUTION = 200, 0.03
_TOO_LARGE_TO_REFINE = 300  # another round would take a tenth of the run, and gain a few per cent
_ACCURACY = 0.01  # of the responses, as a share of the least budget
# A size is tried at a few hard frequencies before all. So many join them from each failure, or for a large
# model one for each so many states.
_HARD_FREQUENCIES, _STATES_FOR_EACH_MORE = 6, 100
_GENERATIONS = 3  # of those are kept
_CAUTIOUS_STRIDES = 8  # to a doubling of the size
_BESIDE = 0.01  # of a sharp pole's frequency
_CLEAR_OF_NOISE = 10  # times the highest frequency beside one
_EXTRAS = (0, 1, 2, 4, 8, 16, 32, 64)  # steps of size added to a model that fails a closer look


class _Trial(NamedTuple):
    """The leading `size` columns of a basis."""

    size: int
    basis: np.ndarray
    choice: Choice


class Compressor:
    """Every method is collective. Errors come as a stack, with a layer for each target.

    `budget` is the error that may be added at each of the estimates' frequencies. A circuit has a `grading`.
    `fields` are those of the states, which stay apart. A `precise` model's noise leaves out that of its own solves.
    """

    @phase("compress")
    def __init__(
        self,
        model: DenseModel,
        estimates: list[ErrorEstimate],
        spectrum: Features,
        budget: np.ndarray,
        is_real: bool,
        grading: Grading | None,
        fields: np.ndarray,
        comm: MPI.Comm,
        *,
        precise: bool,
    ) -> None:
        self._model, self._frequencies, self._budget = model, estimates[0].frequencies, budget
        self._grading, self._comm, self._precise = grading, comm, precise
        anchors = grading.anchors if grading else 0
        self._snapshots = Snapshots(model, estimates, spectrum.band[1], is_real, anchors, fields, comm)
        self._condensation = on_root(comm, lambda: Condensation.of(model, fields))
        self._fewest = max(1, self._snapshots.held_size)
        self._even_weights = np.ones((len(estimates), len(budget)))
        self._is_beside_a_sharp_pole = spectrum.is_near_a_sharp_pole(self._frequencies, _BESIDE)
        self._is_complex_symmetric = is_real and any(map(np.iscomplexobj, model.P.values()))
        self._examiner = Examiner(estimates, spectrum, _ACCURACY * float(budget.min()), comm, precise=precise)
        self._coarse = self._examiner.reference(self._frequencies)
        self._more_hard = max(_HARD_FREQUENCIES, model.size // _STATES_FOR_EACH_MORE // len(model.D.T))
        self._hard = np.unique(np.linspace(0, len(budget) - 1, self._more_hard).astype(int))
        self._recent = list(self._hard)
        self._at_hard = self._examiner.reference(self._frequencies[self._hard])

    @phase("compress")
    def smallest(self, max_size: int, strategy: Strategy) -> Compression:
        """The smallest model within the budget, or failing that the best of `max_size` states."""
        try_duals = strategy.has_own_duals
        choices = [Choice(False), Choice(True)] if try_duals else [Choice(False)]
        # A reaction's dual states break its constraint, which makes the stiffness indefinite.
        if strategy.reads_multipliers and can_correct_outputs(self._model):
            choices.append(Choice(False, corrected=True))
        # With heavy losses the states are far from real, and a real basis needs two columns for each.
        choices += [Choice(try_duals, bilinear=True)] if self._is_complex_symmetric else []
        choices += [Choice(try_duals, condensed=True)] if self._condensation else []
        best = self._best_of(choices, self._even_weights)
        for is_trusted in self._trusted_frequencies():
            if best.model.size == self._model.size:
                best = self._best_of(choices, self._even_weights * is_trusted)
        if best.model.size <= max_size:
            return best
        trials = [_Trial(max_size, self._basis(self._even_weights, choice), choice) for choice in choices]
        candidates = (self._examined(*self._projected(trial)) for trial in trials)
        return min(candidates, key=lambda candidate: candidate.errors.max())

    def _trusted_frequencies(self) -> list[np.ndarray]:
        """Ever fewer. Rounding can move a null space's poles into the band, where the states are then mostly noise."""
        if not 0 < self._is_beside_a_sharp_pole.mean() < 1:
            return []
        lowest_trusted = _CLEAR_OF_NOISE * self._frequencies[self._is_beside_a_sharp_pole].max()
        masks = [~self._is_beside_a_sharp_pole, self._frequencies > lowest_trusted]
        return [mask for mask in masks if mask.any()]

    def _best_of(self, choices: list[Choice], weights: np.ndarray) -> Compression:
        found: list[_Trial] = []
        for choice in choices:
            fewest = min((trial.size for trial in found), default=self._model.size)
            found += self._rounds(choice, weights, self._model.size if choice.corrected else fewest)
        return self._first_acceptable(found)

    def _basis(self, weights: np.ndarray, choice: Choice) -> np.ndarray:
        basis = self._snapshots.basis(weights, choice)
        return self._condensation.completed(basis) if self._condensation and choice.condensed else basis

    def _first_acceptable(self, found: list[_Trial]) -> Compression:
        """The smallest that passes a closer look and is stable. If the model itself is not, an unstable one will do."""
        trials = [own._replace(size=own.size + extra * _step(own.size)) for own in found for extra in _EXTRAS]
        unstable: Compression | None = None
        for trial in sorted(trials, key=lambda trial: trial.size):
            if trial.size >= self._model.size:
                break
            model, basis = self._projected(trial)
            is_candidate_stable = self._is_stable(model)
            if not is_candidate_stable and (unstable or self._is_model_stable):
                continue
            candidate = self._examined(model, basis)
            if (candidate.errors <= np.interp(candidate.frequencies, self._frequencies, self._budget)).all():
                if is_candidate_stable:
                    return candidate
                unstable = candidate
        return unstable or self._uncompressed()

    def _uncompressed(self) -> Compression:
        if self._precise:
            return self._examined(self._model, np.eye(self._model.size))
        frequencies = self._examiner.frequencies
        return Compression(self._model, np.eye(self._model.size), frequencies, np.zeros(len(frequencies)))

    def _projected(self, trial: _Trial) -> Reduction:
        basis = trial.basis[:, : trial.size]
        if self._grading:
            return self._grading.graded(self._model, basis, self._model.projected)
        if trial.choice.corrected:
            basis = without_idle_multipliers(self._model, basis)
            return Reduction(with_corrected_outputs(self._model, basis), basis)
        if not trial.choice.bilinear:
            return Reduction(self._model.projected(basis), basis)
        model = self._model.projected(basis, basis.conj())
        return Reduction(replace(model, P=model.P.map(lambda matrix: (matrix + matrix.T) / 2)), basis)

    def _rounds(self, choice: Choice, weights: np.ndarray, size_to_beat: int) -> list[_Trial]:
        """Each basis that kept the budget on the estimates' grid with fewer columns than those before, and how few."""
        found: list[_Trial] = []
        is_large = size_to_beat > _LARGE
        limit = (size_to_beat if is_large else self._model.size) - 1
        for _ in range(_ROUNDS):
            if limit < self._fewest:
                break
            basis = self._basis(weights, choice)
            limit = min(limit, basis.shape[1])
            size, excess = self._search(
                _Trial(limit, basis, choice), needs_excess=limit < _LARGE, from_top=limit < self._model.size - 1
            )
            has_gained = size <= limit - 2 * _step(limit)
            if size <= limit:
                found.append(_Trial(size, basis, choice))
                limit = size - _step(size)
            if limit > (_TOO_LARGE_TO_REFINE if has_gained else _LARGE):
                break
            if 0 < excess.max() < np.inf:
                weights = weights * np.clip(excess / excess.max(), _LEAST_REWEIGHTING, 1) ** _LAWSON_EXPONENT
        return found

    def _search(self, largest: _Trial, needs_excess: bool, from_top: bool) -> tuple[int, np.ndarray]:
        """The least size that keeps the budget on the estimates' grid, and the errors over budget of one near it.

        A size costs a few factorisations at the hard frequencies, and a decomposition at all of them.
        """
        # A graded or corrected model has no leading part that is such a model too.
        ordered = None if self._grading or largest.choice.corrected else self._projected(largest).model

        def excess_of(size: int, reference: Reference, budget: np.ndarray) -> np.ndarray:
            candidate = ordered.truncated(size) if ordered else self._projected(largest._replace(size=size)).model
            return reference.errors(self._examiner.responders(candidate)) / budget

        failing, too_large = self._fewest - 1, largest.size + 1
        excess, excess_size = np.ones(len(self._budget)), 0
        while True:
            stride = _step(excess_size or too_large)
            passing = too_large
            while passing - failing > (1 if passing == too_large else _step(passing)):
                size = (failing + passing) // 2
                # The answer is near a size that has just failed, or near the last round's, so strides grow from there.
                if excess_size:
                    size = min(size, failing + stride)
                elif from_top:
                    size = max(size, passing - stride)
                # The last columns are noise, which a correction magnifies, so there only small sizes pass.
                if largest.choice.corrected and passing == too_large:
                    size = min(size, failing + 1 + failing // _CAUTIOUS_STRIDES)
                stride *= 2
                if excess_of(size, self._at_hard, self._budget[self._hard]).max() <= 1:
                    passing = size
                else:
                    failing = size
            if passing == too_large:
                break
            tell(self._comm, f"compressing {self._model.size} states: trying {passing}", transient=True)
            count("sizes tried")
            excess, excess_size = excess_of(passing, self._coarse, self._budget), passing
            if excess.max() <= 1:
                break
            failing = passing
            newest = local_maxima(excess.max(axis=0))[: self._more_hard]
            self._recent = [*newest, *self._recent][: _GENERATIONS * self._more_hard]
            self._hard = np.unique(self._recent)
            self._at_hard = self._examiner.reference(self._frequencies[self._hard])
        if needs_excess and excess_size != failing >= self._fewest:
            excess = excess_of(failing, self._coarse, self._budget)
        return passing, excess

    def _examined(self, model: DenseModel, basis: np.ndarray) -> Compression:
        tell(self._comm, f"compressing {self._model.size} states: examining {model.size}", transient=True)
        return self._examiner.examined(model, basis)

    @cached_property
    def _is_model_stable(self) -> bool:
        return self._is_stable(self._model)

    def _is_stable(self, model: DenseModel) -> bool:
        return on_root(self._comm, lambda: is_stable(model))


def _step(size: int) -> int:
    return max(1, int(np.clip(_RESOLUTION * size / _HUGE, _RESOLUTION, _COARSEST_RESOLUTION) * size))
