"""A circuit's states at 0 Hz, which make its model exact there if they stay in the basis.

They have no voltage across any inductor, so Pm1 does not act on them.
"""

from dataclasses import dataclass

import numpy as np

from parkrylov.errors import SingularMatrix, warn
from parkrylov.krylov.orthogonalize import DEFLATION_TOLERANCE, orthogonalize
from parkrylov.parallel.collectives import largest, tell
from parkrylov.systems.circuits.solver import CircuitSolver
from parkrylov.systems.circuits.system import VANISHING, CircuitSystem
from parkrylov.systems.network import NetworkResponse


@dataclass(frozen=True)
class Anchors:
    states: np.ndarray  # this rank's rows of independent columns
    response: NetworkResponse


def find_anchors(system: CircuitSystem, solver: CircuitSolver, *, with_duals: bool) -> Anchors | None:
    """Solve at 0 Hz, for one factorisation or rarely two. If there is no limit, warn and return None. Collective."""
    tell(system.comm, "solving at 0 Hz")
    try:
        solver.move_to(0.0)
    except SingularMatrix:
        warn("the circuit has no solution at 0 Hz, so its model is not exact there")
        return None
    blocks = [solver.solve(system.B.constant().block(), refine=True)]
    if with_duals:
        blocks.append(solver.solve(system.LH.constant().block(), adjoint=True, refine=True))
    values = system.finite_response(solver)
    if solver.z0 is None or values is None:
        response = NetworkResponse(values, None)
    else:
        response = system.network_response(solver, 0.0, solver.z0, terminated=values)
    return Anchors(_independent(system, _limits(system, np.hstack(blocks))), response)


def _limits(system: CircuitSystem, states: np.ndarray) -> np.ndarray:
    """Return the limit of each column at s = 0, or its direction if it grows without bound."""
    sizes = np.array([largest(system.comm, column) for column in states.T])
    states = states / np.where(sizes > 1 / VANISHING, sizes, 1.0)
    return np.where(np.abs(states) > VANISHING, states, 0.0)


def _independent(system: CircuitSystem, states: np.ndarray) -> np.ndarray:
    """Return orthonormal combinations. They are formed row by row, so that nodes at one voltage stay at just one."""
    nothing = np.empty((0, len(states)))
    _, echelon, kept = orthogonalize(system.comm, nothing, states, DEFLATION_TOLERANCE)
    return states[:, kept] @ np.linalg.inv(echelon[:, kept])
