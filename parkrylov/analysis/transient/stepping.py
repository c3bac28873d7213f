"""Steps in time for E z' = A z + B u, where E may be singular.

The method is the L-stable, stiffly accurate SDIRK of order 4 in Hairer and Wanner, Solving Ordinary
Differential Equations II, section IV.6. Its five stages share one factorisation, at a real shift. Only E z
passes from step to step, so the algebraic part of an initial state need not be consistent.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import scipy.linalg as la

from parkrylov.systems.linearization import Linearization, State
from parkrylov.systems.shifted_solver import ShiftedSolver
from parkrylov.systems.small.pencil import Pencil

_DIAGONAL = 1 / 4
_BELOW_DIAGONAL = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
STAGE_TIMES = np.array([_DIAGONAL + sum(row) for row in _BELOW_DIAGONAL])


def _step(
    solve: Callable[[np.ndarray], np.ndarray],
    times_e: Callable[[np.ndarray], np.ndarray],
    shift: float,
    stored: np.ndarray,
    forces: Iterator[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """z and E z after one step from `stored` = E z, where `solve` inverts shift E - A."""
    slopes: list[np.ndarray] = []
    for row, force in zip(_BELOW_DIAGONAL, forces, strict=True):
        known = stored + sum(weight * slope for weight, slope in zip(row, slopes, strict=True))
        z = solve(shift * known + force)
        reached = times_e(z)
        slopes.append((reached - known) / _DIAGONAL)
    return z, reached


class Stepper(Protocol):
    """It gives rows that hold the outputs L z, and after them a reduced model's states x."""

    def start(self, step: float) -> np.ndarray:
        """Go back to t = 0, with this step. Return the row there."""

    def advance(self, inputs: np.ndarray) -> np.ndarray:
        """Make a step for each entry of `inputs`, which is shaped (step, stage, input). Return a row for each."""


class DenseStepper:
    """For a reduced model. A step is linear in E z and the inputs, so it is made once, on the identity."""

    def __init__(self, pencil: Pencil, initial: np.ndarray, impulse: np.ndarray) -> None:
        self._pencil, self._initial, self._E = pencil, initial, pencil.E / pencil.rate
        self._first_stored = self._E @ initial + pencil.B @ impulse

    def start(self, step: float) -> np.ndarray:
        pencil = self._pencil
        shift = 1 / (_DIAGONAL * step)
        size, inputs = pencil.B.shape
        width = size + len(STAGE_TIMES) * inputs
        factors = la.lu_factor(shift * self._E - pencil.A)
        forces = (pencil.B @ np.eye(inputs, width, size + k * inputs) for k in range(len(STAGE_TIMES)))
        to_z, self._to_stored = _step(
            lambda right: la.lu_solve(factors, right), self._E.__matmul__, shift, np.eye(size, width), forces
        )
        observed = np.vstack([pencil.L, pencil.to_state])
        self._to_row = observed @ to_z
        self._carry = np.ascontiguousarray(self._to_stored[:, :size])
        self._stored = self._first_stored
        return observed @ self._initial

    def advance(self, inputs: np.ndarray) -> np.ndarray:
        inputs = inputs.reshape(len(inputs), -1)
        before = []
        for push in inputs @ self._to_stored[:, len(self._carry) :].T:
            before.append(self._stored)
            self._stored = self._carry @ self._stored + push
        return np.hstack([before, inputs]) @ self._to_row.T


class DistributedStepper:
    """For a full model. Collective."""

    def __init__(self, form: Linearization, solver: ShiftedSolver, initial: State, impulse: np.ndarray) -> None:
        self._form, self._solver, self._initial = form, solver, np.vstack(initial)
        self._cuts = np.cumsum([len(part) for part in initial[:-1]], dtype=int)
        self._first_stored = self._times_e(self._initial) + self._force(impulse)

    def _force(self, inputs: np.ndarray) -> np.ndarray:
        parts, system = self._form.zeros(1), self._form.system
        parts[system.order - 1] = system.B.constant().local @ inputs[:, None]
        return np.vstack(parts)

    def _times_e(self, z: np.ndarray) -> np.ndarray:
        return np.vstack(self._form.E(np.split(z, self._cuts)))

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return np.vstack(self._form.solve(self._solver, np.split(right, self._cuts)))

    def _outputs(self, z: np.ndarray) -> np.ndarray:
        return self._form.L(np.split(z, self._cuts))[:, 0]

    def start(self, step: float) -> np.ndarray:
        self._shift = 1 / (_DIAGONAL * step)
        self._solver.move_to(self._shift)
        self._stored = self._first_stored
        return self._outputs(self._initial)

    def advance(self, inputs: np.ndarray) -> np.ndarray:
        rows = []
        for stages in inputs:
            z, self._stored = _step(self._solve, self._times_e, self._shift, self._stored, map(self._force, stages))
            rows.append(self._outputs(z))
        return np.array(rows)
