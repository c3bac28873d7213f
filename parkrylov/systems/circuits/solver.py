"""Solves with a circuit's matrix: in tree coordinates, at 0 Hz too, and with its ports open or terminated."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from parkrylov.parallel.collectives import agreed, total
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.messages import gathered_at_root, scattered
from parkrylov.parallel.rows import Rows, scatter
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.solvers.options import SolverOptions
from parkrylov.systems.circuits.branches import BranchMatrix
from parkrylov.systems.circuits.tree import WEAK_TIE, strengths, tree_coordinates
from parkrylov.systems.factored import FactoredMatrix, Operator
from parkrylov.systems.network import port_load
from parkrylov.systems.shifted_solver import ShiftedSolver, shifted_matrix
from parkrylov.systems.terms import Constant, Terms

# Stands for s = 0, where inductors are shorts and capacitors open, but still share out their flux and charge.
# No circuit's time constants come near it, and its square does not underflow.
NEAR_ZERO = 1e-100
_OUTPUTS_AT_A_TIME = 32  # which bounds the dense temporaries
_REFINEMENTS = 2


class CircuitSolver(ShiftedSolver):
    """Every method is collective. Rank 0 gathers the circuit's graph whenever it has to find coordinates."""

    def __init__(
        self, P: Terms[Operator], options: SolverOptions, edges: np.ndarray, ports: Rows, immittance: str | None
    ) -> None:
        super().__init__(P, options)
        self._edges, self._ports, self._immittance = edges, ports, immittance
        self.z0: float | None = None
        self._T: SparseMatrix | None = None
        self._terms: Terms[Operator] = P  # in the coordinates of the factor
        self._temporaries: list[Operator] = []
        self._nodal_sizes = np.zeros(0)

    def terminate(self, z0: float | None) -> None:
        """From now on solve with z0 ohms at each port of a network, or with None as the network stands."""
        if z0 != self.z0:
            self.z0, self.shift = z0, None

    @contextmanager
    def terminated(self, z0: float | None) -> Iterator[None]:
        before = self.z0
        self.terminate(z0)
        try:
            yield
        finally:
            self.terminate(before)

    def _has_real_preconditioner(self, s: complex) -> bool:
        """Its factor is of other coordinates than P."""
        return False

    def close(self) -> None:
        super().close()
        self._release()

    def _release(self) -> None:
        for matrix in self._temporaries:
            matrix.close()
        self._T, self._terms, self._temporaries = None, self._P, []

    @phase("assemble")
    def _assemble(self, s: complex) -> tuple[Rows, np.ndarray]:
        self._release()
        s, terms = s or NEAR_ZERO, Terms(self._P)
        if self.z0 is not None:
            assert self._immittance is not None
            terms[Constant(port_load(self._immittance, self.z0))] = self._port_matrix()
        sizes = self._find_coordinates(abs(s))
        self._terms = terms if self._T is None else terms.map(self._in_tree_coordinates)
        return shifted_matrix(self._terms, s, sizes)

    def _port_matrix(self) -> BranchMatrix:
        """B B^T."""
        inner = Layout.even(self._layout.comm, self._ports.shape[1])
        B = SparseMatrix.from_rows(self._ports, inner)
        identity = SparseMatrix.from_rows(Rows.diagonal_matrix(inner, np.ones(inner.local_size)), inner)
        branches = FactoredMatrix(B, identity, B, is_inverse=False)
        self._temporaries.append(matrix := BranchMatrix(branches.product(), branches))
        return matrix

    def _find_coordinates(self, rate: float) -> np.ndarray | None:
        """Set T. Returns the strength that acts on each of this rank's coordinates, if the values needed a look."""
        comm, layout = self._layout.comm, self._layout
        strength = strengths(self._edges, rate, self.z0)
        known = strength[(strength > 0) & np.isfinite(strength)]
        weakest = comm.allreduce(known.min(initial=np.inf), MPI.MIN)
        if weakest >= WEAK_TIE * comm.allreduce(known.max(initial=0.0), MPI.MAX):
            return None
        all_ends = gathered_at_root(comm, self._edges["ends"])
        all_strengths = gathered_at_root(comm, strength)
        T = None
        shares = []
        with agreed(comm):
            if comm.rank == 0:
                T, *sizes = tree_coordinates(layout.size, np.vstack(all_ends), np.concatenate(all_strengths))
                shares = np.split(np.column_stack(sizes), layout.offsets[1:-1])
        if comm.bcast(sp.issparse(T)):
            self._T = SparseMatrix.from_rows(scatter(comm, T).moved_to(layout), layout)
            self._temporaries.append(self._T)
        own_sizes, self._nodal_sizes = scattered(comm, shares).T
        return own_sizes

    def _in_tree_coordinates(self, term: Operator) -> Operator:
        assert self._T is not None
        assert isinstance(term, BranchMatrix | FactoredMatrix)
        if isinstance(term, BranchMatrix):
            branches = term.branches.congruent(self._T)
            term = BranchMatrix(branches.product(), branches)
        else:
            term = term.congruent(self._T)
        self._temporaries.append(term)
        return term

    @property
    def scale(self) -> np.ndarray:
        scale = super().scale
        if self._T is None:
            return scale
        return np.divide(1, np.sqrt(self._nodal_sizes), out=scale.copy(), where=self._nodal_sizes > 0)

    def _to_tree(self, forces: np.ndarray) -> np.ndarray:
        return forces if self._T is None else self._T.adjoint_times(forces)

    def _solve_in_tree(self, block: np.ndarray, adjoint: bool, refine: bool) -> np.ndarray:
        right = self._to_tree(block)
        solution = super().solve(right, adjoint=adjoint)
        s = self.shift or NEAR_ZERO
        for _ in range(_REFINEMENTS if refine else 0):
            residual = right
            for f, term in self._terms.items():
                residual = residual - (
                    np.conj(f(s)) * term.adjoint_times(solution) if adjoint else f(s) * (term @ solution)
                )
            solution = solution + super().solve(residual, adjoint=adjoint)
        return solution

    def solve(
        self, block: np.ndarray, *, adjoint: bool = False, refine: bool = False, rough: bool = False
    ) -> np.ndarray:
        """Never roughly."""
        solution = self._solve_in_tree(block, adjoint, refine)
        return solution if self._T is None else self._T @ solution

    def observe(self, inputs: np.ndarray, outputs: Rows) -> np.ndarray:
        """Return outputs^H P^-1 inputs, refined. In the node voltages a small difference would be lost."""
        solution = self._solve_in_tree(inputs, adjoint=False, refine=True)
        if self._T is None:
            return outputs.adjoint_times(solution)
        starts = range(0, outputs.shape[1], _OUTPUTS_AT_A_TIME)
        blocks = (outputs.local[:, start : start + _OUTPUTS_AT_A_TIME].toarray() for start in starts)
        return total(self._layout.comm, np.vstack([self._to_tree(block).conj().T @ solution for block in blocks]))
