"""The change from the model on the leading states to the whole one, at one point s.

With y and z the whole model's primal and dual states, and G the trailing block of its P(s)^-1, the responses differ by
exactly

    z_new^H G^-1 y_new.

That is a product of small numbers, which suffers no cancellation. Where a matrix is singular, the results are NaN.
"""

from typing import NamedTuple

import numpy as np

from parkrylov.analysis.evaluation.states import port_directions
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.modes import Modes, times
from parkrylov.systems.small.sums import ModalSum
from parkrylov.systems.terms import ONE, Terms

SKETCH_SIZE = 24  # random combinations of states or of outputs, whose length is theirs to about a seventh


class StateChange(NamedTuple):
    """This is the primal or the dual side of a change, with a column for each port or each mixture of them."""

    states: np.ndarray  # or a sketch that has their lengths
    changes: np.ndarray  # the same
    new_states: np.ndarray  # the rows that the smaller model lacks
    residuals: np.ndarray  # the smaller model's, in those rows


class Change(NamedTuple):
    s: complex
    H: np.ndarray
    difference: np.ndarray  # of H
    primal: StateChange
    dual: StateChange
    distance: float = 1.0  # to the nearest pole, over |s|, if that was to be guessed


class ChangeByFactorization:
    """Each call costs one LU factorisation. The dual states are those of the `observed` outputs."""

    def __init__(
        self,
        model: DenseModel,
        observed: Terms[np.ndarray],
        smaller_size: int,
        solver: DenseSolver,
        *,
        guesses_distance: bool,
    ) -> None:
        self._model = model
        self._observed = observed
        self._solver = solver
        self._guesses_distance = guesses_distance
        self._new = slice(smaller_size, None)
        self._new_unit_vectors = np.eye(model.size)[:, self._new]

    def __call__(self, s: complex) -> Change:
        model = self._model
        new = self._new
        solve = self._solver.solve if self._solver.factorize(s) else _no_solution
        B = model.B.at(s)
        y, inverse = np.hsplit(solve(np.hstack([B, self._new_unit_vectors])), [B.shape[1]])
        z = solve(self._observed.at(s).conj().T, adjoint=True)
        residuals = _solved(inverse[new], y[new])
        dual_residuals = _solved(inverse[new].conj().T, z[new])
        dual_changes = solve(times(self._new_unit_vectors, dual_residuals), adjoint=True)
        primal = StateChange(y, inverse @ residuals, y[new], residuals)
        dual = StateChange(z, dual_changes, z[new], dual_residuals)
        distance = self._distance(s, y) if self._guesses_distance else 1.0
        has_all_duals = self._observed is model.L
        difference = z[new].conj().T @ residuals if has_all_duals else _applied(model.L, s, primal.changes)
        return Change(s, model.D + _applied(model.L, s, y), difference, primal, dual, distance)

    def _distance(self, s: complex, y: np.ndarray) -> float:
        """Use that near a pole p the state changes with s at the relative rate 1 / |s - p|."""
        [mixtures] = port_directions(y.shape[1], SKETCH_SIZE, 1, seed=0)
        y = y @ mixtures
        size = np.linalg.norm(y)
        if not size:
            return 0.0
        forces = [f.slope(s) * times(matrix, y) for f, matrix in self._model.P.items() if f != ONE]
        return float(size / np.linalg.norm(self._solver.solve(np.sum(forces, axis=0))))


class ChangeByModes:
    """Each call forms only the blocks of P(s)^-1 between the ports, the new states and a sketch of all states.

    It is prepared for so many `points` in the band.
    """

    def __init__(
        self, model: DenseModel, observed: Terms[np.ndarray], smaller_size: int, modes: Modes, band: Band, points: int
    ) -> None:
        sketch = np.random.default_rng(0).standard_normal((SKETCH_SIZE, model.size)) / np.sqrt(SKETCH_SIZE)
        self._model = model
        self._added = model.size - smaller_size
        loads = np.hstack([modes.left @ model.B.constant(), modes.left[:, smaller_size:]])
        rows = [modes.right[smaller_size:], *(times(matrix, modes.right) for matrix in (sketch, *observed.values()))]
        self._of_states = ModalSum(modes, np.vstack(rows), np.hstack([loads, modes.left @ sketch.T]), band, points)
        self._of_all_outputs = None
        if observed is not model.L:
            outputs = times(np.vstack(list(model.L.values())), modes.right)
            self._of_all_outputs = ModalSum(modes, outputs, loads, band, points)

    def __call__(self, s: complex) -> Change:
        model = self._model
        inputs = model.D.shape[1]
        cuts = [inputs, inputs + self._added]
        [sums] = self._of_states(np.array([s]))
        new_rows, sketched_rows, observed_rows = np.vsplit(sums, [self._added, self._added + SKETCH_SIZE])
        H, z_new, z = np.hsplit(model.L.of_stacked(s, observed_rows), cuts)
        y_new, inverse, dual_changes = np.hsplit(new_rows, cuts)
        y, changes, _ = np.hsplit(sketched_rows, cuts)
        residuals = _solved(inverse, y_new)
        dual_residuals = _solved(inverse.T, z_new.T)
        primal = StateChange(y, changes @ residuals, y_new, residuals)
        dual = StateChange(z.T, dual_changes.T @ dual_residuals, z_new.T, dual_residuals)
        if self._of_all_outputs:
            [sums] = self._of_all_outputs(np.array([s]))
            H, z_new = np.hsplit(model.L.of_stacked(s, sums), [inputs])
        return Change(s, model.D + H, z_new @ residuals, primal, dual)


def _applied(terms: Terms[np.ndarray], s: complex, block: np.ndarray) -> np.ndarray:
    return np.asarray(sum(f(s) * times(matrix, block) for f, matrix in terms.items()))


def _no_solution(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
    return np.full(right.shape, np.nan, complex)


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return _no_solution(right)
