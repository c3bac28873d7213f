"""A circuit as a large system."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parkrylov.errors import SingularMatrix
from parkrylov.parallel.collectives import agreed, on_root
from parkrylov.systems.circuits.solver import NEAR_ZERO, CircuitSolver
from parkrylov.systems.circuits.tree import EDGE
from parkrylov.systems.full import FullSystem
from parkrylov.systems.network import Network, NetworkResponse, port_load, renormalized, scattering_of_terminated
from parkrylov.systems.shifted_solver import ShiftedSolver

# At NEAR_ZERO, what is zero at 0 Hz comes out below this, and what is infinite above its inverse.
VANISHING = NEAR_ZERO**0.5
# Taking the terminations off a response loses as many digits as this has; beyond it the open network is solved.
_MOST_CANCELLATION = 1e4


@dataclass(eq=False, repr=False)
class CircuitSystem(FullSystem):
    """P0 and P1 are branch matrices, and B and L are constant."""

    edges: np.ndarray = field(default_factory=lambda: np.zeros(0, EDGE))  # this rank's share of the graph

    def solver(self, prefix: str = "", **options: Any) -> CircuitSolver:
        chosen = self.solver_options(prefix, **options)
        return CircuitSolver(self.P, chosen, self.edges, self.B.constant(), self.description.immittance)

    def transfer(self, solver: ShiftedSolver, s: complex) -> np.ndarray:
        self.description.require_response()
        H = self._observed(solver, s, None)
        if H is None:
            raise SingularMatrix("the circuit's H is infinite at 0 Hz; leave that point out, or sweep to Touchstone")
        return H

    def _observed(self, solver: ShiftedSolver, s: complex, z0: float | None) -> np.ndarray | None:
        """The response with z0 at each port, or without. None if s is 0 and a pole."""
        assert isinstance(solver, CircuitSolver)
        with solver.terminated(z0):
            solver.move_to(s)
            return self.finite_response(solver)

    def finite_response(self, solver: CircuitSolver) -> np.ndarray | None:
        """That of what the solver holds. None if its shift is 0 and a pole."""
        H = solver.observe(self.B.constant().block(), self.LH.constant())
        if solver.shift:
            return self.D + H
        return None if np.abs(H).max() > 1 / VANISHING else self.D + np.where(np.abs(H) < VANISHING, 0, H)

    def network_response(
        self, solver: ShiftedSolver, s: complex, z0: float, terminated: np.ndarray | None = None
    ) -> NetworkResponse:
        """H and S, for one factorisation if that is accurate. `terminated` is the response with z0, if it is known."""
        immittance = str(self.description.immittance)
        terminated = self._terminated(solver, s, z0) if terminated is None else terminated
        S = scattering_of_terminated(terminated, immittance, z0)
        if not self.description.has_response:
            return NetworkResponse(None, S)
        rest = np.eye(len(S)) - port_load(immittance, z0) * terminated
        if on_root(self.comm, lambda: np.linalg.svd(rest, compute_uv=False)[-1]) > 1 / _MOST_CANCELLATION:
            return NetworkResponse(self.comm.bcast(np.linalg.solve(rest, terminated)), S)
        try:
            return NetworkResponse(self._observed(solver, s, None), S)
        except SingularMatrix:
            if s:
                raise
            # An amplifier's input is open at 0 Hz, and no branch weighs against the gain that acts on it.
            return NetworkResponse(None, S)

    def _terminated(self, solver: ShiftedSolver, s: complex, z0: float) -> np.ndarray:
        terminated = self._observed(solver, s, z0)
        if terminated is None:
            raise SingularMatrix("the circuit has a pole at 0 Hz even with its ports terminated")
        return terminated

    def _scattered(self, solver: ShiftedSolver, s: complex, network: Network) -> np.ndarray:
        if self.description.immittance is None:
            return super()._scattered(solver, s, network)
        immittance, references = network
        z0 = float(np.exp(np.log(references).mean()))
        terminated = self._terminated(solver, s, z0)
        with agreed(self.comm):
            return renormalized(scattering_of_terminated(terminated, immittance, z0), z0, references)
