"""The search for the smallest model that keeps the error within its budget."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, PolesAndZeros, local_maxima
from parkrylov.analysis.properties import is_stable
from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.parallel.ledger import count, phase
from parkrylov.reduction.circuits.grading import Grading
from parkrylov.reduction.compression.reference import Reference, Responder
from parkrylov.reduction.compression.snapshots import Snapshots
from parkrylov.reduction.estimate import ErrorEstimate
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
# A candidate's pole is its own if it lies further than this part of its width from all of the model's.
_SAME_POLE = 0.1
_REFINEMENTS = 3
_MAXIMA_REFINED = 20
_EXTRAS = (0, 1, 2, 4, 8, 16, 32, 64)  # steps of size added to a model that fails a closer look


@dataclass(frozen=True)
class Compression:
    """A model, its basis in the coordinates of the one it came from, and the error that this step added."""

    model: DenseModel
    basis: np.ndarray
    frequencies: np.ndarray
    errors: np.ndarray


class _Trial(NamedTuple):
    """The leading `size` columns of a basis."""

    size: int
    basis: np.ndarray


class Compressor:
    """Every method is collective. Errors come as a stack, with a layer for each quantity.

    `budget` is the error that may be added at each of the estimates' frequencies. A circuit has a `grading`.
    """

    @phase("compress")
    def __init__(
        self,
        model: DenseModel,
        estimates: list[ErrorEstimate],
        spectrum: PolesAndZeros,
        budget: np.ndarray,
        is_real: bool,
        grading: Grading | None,
        comm: MPI.Comm,
    ) -> None:
        self._model, self._estimates, self._spectrum, self._budget = model, estimates, spectrum, budget
        self._grading, self._comm = grading, comm
        self._frequencies, self._accuracy = estimates[0].frequencies, _ACCURACY * float(budget.min())
        anchors = grading.anchors if grading else 0
        self._snapshots = Snapshots(model, estimates, spectrum.band[1], is_real, anchors, comm)
        self._fewest = max(1, self._snapshots.held.shape[1])
        # The basis is fitted to the estimates' frequencies, so it has to be judged on others.
        fine = spectrum.fine_grid()
        self._typical = fine[fine >= self._frequencies[0]]
        self._truths = [Responder(own.model, self._typical, own.norm, self._accuracy, own.modes) for own in estimates]
        self._fine = [self._reference(self._typical)]
        self._coarse = self._reference(self._frequencies)
        self._add_dips()
        self._more_hard = max(_HARD_FREQUENCIES, model.size // _STATES_FOR_EACH_MORE // len(model.D.T))
        self._hard = np.unique(np.linspace(0, len(budget) - 1, self._more_hard).astype(int))
        self._recent = list(self._hard)
        self._at_hard = self._reference(self._frequencies[self._hard])

    def _reference(self, frequencies: np.ndarray) -> Reference:
        return Reference(self._estimates, self._truths, frequencies, self._comm)

    def _add_dips(self) -> None:
        """Close in on them, each time between the last guesses and their neighbours."""
        known, latest = self._typical, self._fine[0]
        for _ in range(_REFINEMENTS):
            dips = np.setdiff1d(self._spectrum.allowed(latest.dips()), known)
            if not len(dips):
                return
            known = np.union1d(known, dips)
            beside = np.clip(np.searchsorted(known, dips)[:, None] + (-1, 0, 1), 0, len(known) - 1)
            self._fine.append(latest := self._reference(known[np.unique(beside)]))

    @phase("compress")
    def smallest(self, max_size: int, try_duals: bool) -> Compression:
        """The smallest model within the budget, or failing that the best of `max_size` states."""
        choices = (False, True) if try_duals else (False,)
        best = Compression(self._model, np.eye(self._model.size), self._typical, np.zeros(len(self._typical)))
        found: list[_Trial] = []
        for with_duals in choices:
            found += self._rounds(with_duals, min((trial.size for trial in found), default=self._model.size))
        trials = [_Trial(size + extra * _step(size), basis) for size, basis in found for extra in _EXTRAS]
        for size, basis in sorted(trials, key=lambda trial: trial.size):
            if size < self._model.size:
                candidate = self._examined(*self._projected(basis[:, :size]))
                if self._is_acceptable(candidate):
                    best = candidate
                    break
        if best.model.size <= max_size:
            return best
        weights = self._snapshots.first_weights()
        bases = [self._snapshots.basis(weights, with_duals)[:, :max_size] for with_duals in choices]
        candidates = (self._examined(*self._projected(basis)) for basis in bases)
        return min(candidates, key=lambda candidate: candidate.errors.max())

    def _projected(self, basis: np.ndarray) -> Reduction:
        if self._grading is None:
            return Reduction(self._model.projected(basis), basis)
        return self._grading.graded(self._model, basis, self._model.projected)

    def _responders(self, model: DenseModel) -> list[Responder]:
        return [Responder(own.quantity.of(model), self._typical, own.norm, self._accuracy) for own in self._estimates]

    def _rounds(self, with_duals: bool, size_to_beat: int) -> list[_Trial]:
        """Each basis that kept the budget on the estimates' grid with fewer columns than those before, and how few."""
        weights, found = self._snapshots.first_weights(), list[_Trial]()
        is_large = size_to_beat > _LARGE
        limit = (size_to_beat if is_large else self._model.size) - 1
        for _ in range(_ROUNDS):
            if limit < self._fewest:
                break
            basis = self._snapshots.basis(weights, with_duals)
            size, excess = self._search(
                basis[:, :limit], needs_excess=limit < _LARGE, from_top=limit < self._model.size - 1
            )
            has_gained = size <= limit - 2 * _step(limit)
            if size <= limit:
                found.append(_Trial(size, basis))
                limit = size - _step(size)
            if limit > (_TOO_LARGE_TO_REFINE if has_gained else _LARGE):
                break
            if 0 < excess.max() < np.inf:
                weights = weights * np.clip(excess / excess.max(), _LEAST_REWEIGHTING, 1) ** _LAWSON_EXPONENT
        return found

    def _search(self, basis: np.ndarray, needs_excess: bool, from_top: bool) -> tuple[int, np.ndarray]:
        """The least size that keeps the budget on the estimates' grid, and the errors over budget of one near it.

        A size costs a few factorisations at the hard frequencies, and a decomposition at all of them.
        """
        # A graded model has no leading part that is a model too.
        ordered = None if self._grading else self._model.projected(basis)

        def excess_of(size: int, reference: Reference, budget: np.ndarray) -> np.ndarray:
            candidate = ordered.truncated(size) if ordered else self._projected(basis[:, :size]).model
            return reference.errors(self._responders(candidate)) / budget

        failing, too_large = self._fewest - 1, basis.shape[1] + 1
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
            self._at_hard = self._reference(self._frequencies[self._hard])
        if needs_excess and excess_size != failing >= self._fewest:
            excess = excess_of(failing, self._coarse, self._budget)
        return passing, excess

    def _examined(self, model: DenseModel, basis: np.ndarray) -> Compression:
        """On the fine grid, at any poles that are the candidate's own, and closing in on the largest errors."""
        tell(self._comm, f"compressing {self._model.size} states: examining {model.size}", transient=True)
        responders = self._responders(model)
        frequencies, errors = np.zeros(0), np.zeros((len(responders), 0))
        for reference in self._fine:
            frequencies, errors = _merged(frequencies, errors, reference.frequencies, reference.errors(responders))
        more = np.concatenate([on_root(self._comm, lambda own=own: self._own_peaks(own)) for own in responders])  # type: ignore[misc]
        for _ in range(_REFINEMENTS):
            worst = local_maxima(errors.max(axis=0))[:_MAXIMA_REFINED]
            neighbours = frequencies[np.clip([worst - 1, worst + 1], 0, len(frequencies) - 1)]
            more = self._spectrum.allowed(np.r_[more, ((neighbours + frequencies[worst]) / 2).ravel()])
            frequencies, errors = _merged(frequencies, errors, more, self._errors_at(more, responders))
            more = more[:0]
        return Compression(model, basis, frequencies, errors.max(axis=0))

    def _errors_at(self, frequencies: np.ndarray, responders: list[Responder]) -> np.ndarray:
        try:
            return self._reference(frequencies).errors(responders)
        except SolverError:
            return np.full((len(responders), len(frequencies)), np.inf)

    def _own_peaks(self, candidate: Responder) -> np.ndarray:
        """The larger model has no pole there, so even a sharp one is judged at its very top."""
        try:
            if candidate.modes:
                own = candidate.modes.poles / (2 * np.pi)
            else:
                own = PolesAndZeros.of(candidate.model, self._spectrum.band, zeros=False).poles
        except SolverError:
            return np.zeros(0)
        widths = np.maximum(np.abs(own.real), SHARPEST * np.abs(own))
        distances = np.array([np.abs(pole - self._spectrum.poles).min(initial=np.inf) for pole in own])
        return own[distances > _SAME_POLE * widths].imag

    def _is_acceptable(self, candidate: Compression) -> bool:
        budget = np.interp(candidate.frequencies, self._frequencies, self._budget)
        if not (candidate.errors <= budget).all():
            return False
        return on_root(self._comm, lambda: is_stable(candidate.model)) or not self._is_model_stable

    @cached_property
    def _is_model_stable(self) -> bool:
        return on_root(self._comm, lambda: is_stable(self._model))


def _step(size: int) -> int:
    return max(1, int(np.clip(_RESOLUTION * size / _HUGE, _RESOLUTION, _COARSEST_RESOLUTION) * size))


def _merged(
    frequencies: np.ndarray, values: np.ndarray, more: np.ndarray, more_values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    merged, places = np.unique(np.r_[frequencies, more], return_index=True)
    return merged, np.concatenate([values, more_values], axis=1)[:, places]
