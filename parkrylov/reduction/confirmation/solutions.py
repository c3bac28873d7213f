"""True solutions, by GMRES from the basis's states.

With A the matrix that the solver holds, and Q the Galerkin solve in the basis, the correction (I - Q P) t solves

    A^-1 P (I - Q P) t = A^-1 r.

The basis takes care of the resonances, and A of the mesh, so a few steps suffice. A residual is measured as A^-1 r,
because r itself is small on a fine mesh even if the state is wrong. Q has no part in that measure: it is blind to just
those residuals that stall the growth of the basis.
"""

import numpy as np

from parkrylov.krylov.space import KrylovSpace
from parkrylov.krylov.tall import independent_columns
from parkrylov.parallel.collectives import column_norms
from parkrylov.parallel.stopping import may_stop
from parkrylov.reduction.confirmation.equations import Equations
from parkrylov.solvers.gmres import gmres_cycle

_STEPS_IN_A_CYCLE = 12  # each holds two real vectors for each point
_MARGIN = 0.5  # of a cycle's goal, since an inexact solver leaves more than the recurrence says
# Guards the promise: one sample of the rounding errors may be this much below another.
_ROUNDING_MARGIN = 10
# Guards the promise: a sum of residuals may be this much smaller than its largest term.
_MARGIN_OF_A_SUM = 100
_TINY = np.finfo(float).tiny


class TrueSolutions:
    """Each is the basis's state plus a correction. Every method is collective.

    A point is solved once its relative residual is within the `allowed` one, or within what rounding allows there.
    """

    def __init__(self, space: KrylovSpace, equations: Equations, allowed: float, *, precise: bool) -> None:
        self._space = space
        self._equations = equations
        self._comm = space.system.comm
        self._allowed = allowed
        every = np.arange(len(equations.points))
        self._forces = equations.forces()
        self._states = equations.galerkin(self._forces, every)
        left = self._forces - equations.times(self._states, every, precise=precise)
        # This part of the error is rounding in the projection, which no larger basis would remove.
        refinements = equations.galerkin(left, every)
        self._first_residuals = left - equations.times(refinements, every)
        self.basis_outputs = equations.outputs(self._states, refinements)
        self.corrections = np.zeros(left.shape, complex, order="F")
        self.residuals = np.full(len(every), np.inf)
        self.is_solved = np.zeros(len(every), bool)
        self._solved_residuals = self._first_residuals.copy()
        self._references = np.ones(len(every))

    def measure(self) -> None:
        """Find the residuals of the points that are not solved, with the factorisation that the solver holds now.

        They are relative to A^-1 b, or to the states if A is so near a pole that those are shorter.
        """
        columns = np.flatnonzero(~self.is_solved)
        residuals = self._true_residuals(columns)
        # An iteration pays for each column, whereas a direct solver takes a block at little more than the price of one.
        if not self._space.solver.traits.solves_blocks and self._pass_together(residuals, columns):
            return
        self._keep(self._solved_beside_the_forces(residuals, columns), columns)

    def _pass_together(self, residuals: np.ndarray, columns: np.ndarray) -> bool:
        """Solve one sum of the residuals, with random phases. Return whether that shows each of them to be small."""
        sizes = self._state_sizes(columns)
        phases = np.exp(2j * np.pi * np.random.default_rng(self._space.W.size).random(len(columns)))
        solved = self._solved_beside_the_forces(residuals @ (phases / sizes)[:, None], columns)
        bounds = _MARGIN_OF_A_SUM * column_norms(self._comm, solved) * sizes / self._references[columns]
        if not (bounds <= self._allowed).all():
            return False
        self.residuals[columns] = bounds
        self.is_solved[columns] = True
        return True

    def _solved_beside_the_forces(self, residuals: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return A^-1 times the residuals. The same solve sets what those of these points are relative to."""
        forces = self._forces[:, columns]
        kept, combinations = independent_columns(self._space.system.layout, forces)
        solved = self._solved(np.hstack([residuals, forces[:, kept]]))
        solved_residuals, solved_forces = np.hsplit(solved, [residuals.shape[1]])
        of_forces = column_norms(self._comm, solved_forces @ combinations)
        self._references[columns] = np.clip(of_forces, _TINY, self._state_sizes(columns))
        return solved_residuals

    def _state_sizes(self, columns: np.ndarray) -> np.ndarray:
        return np.maximum(column_norms(self._comm, self._states[:, columns] / self._space.W.scale), _TINY)

    def iterate(self) -> None:
        """Make one cycle for the points that are not solved. They must have been measured with this factorisation."""
        columns = np.flatnonzero(~self.is_solved)
        if not len(columns):
            return

        def times(scaled: np.ndarray, places: np.ndarray) -> np.ndarray:
            return self._solved(self._equations.times(self._deflated(scaled, columns[places]), columns[places]))

        goals = _MARGIN * self._allowed * self._references[columns]
        steps, _ = gmres_cycle(self._comm, times, self._solved_residuals[:, columns], goals, _STEPS_IN_A_CYCLE)
        self.corrections[:, columns] += self._deflated(steps, columns)
        self._keep(self._solved(self._true_residuals(columns)), columns)
        left = np.flatnonzero(~self.is_solved)
        if len(left):
            self.is_solved[left] = self.residuals[left] <= _ROUNDING_MARGIN * self._rounding(left)

    def _solved(self, forces: np.ndarray) -> np.ndarray:
        may_stop(self._comm)
        return self._space.solver.solve(forces, rough=True) / self._space.W.scale

    def _deflated(self, scaled: np.ndarray, columns: np.ndarray) -> np.ndarray:
        states = scaled * self._space.W.scale
        return states - self._equations.galerkin(self._equations.times(states, columns), columns)

    def _true_residuals(self, columns: np.ndarray) -> np.ndarray:
        return self._first_residuals[:, columns] - self._equations.times(self.corrections[:, columns], columns)

    def _keep(self, solved_residuals: np.ndarray, columns: np.ndarray) -> None:
        self._solved_residuals[:, columns] = solved_residuals
        self.residuals[columns] = column_norms(self._comm, solved_residuals) / self._references[columns]
        self.is_solved[columns] = self.residuals[columns] <= self._allowed

    def _rounding(self, columns: np.ndarray) -> np.ndarray:
        """Return the residuals that rounding alone leaves, from two ways to multiply the same states."""
        equations = self._equations
        states = self._states[:, columns]
        errors = equations.times(3 * states, columns) / 3 - equations.times(states, columns)
        errors -= equations.times(equations.galerkin(errors, columns), columns)
        return column_norms(self._comm, self._solved(errors)) / self._references[columns]
