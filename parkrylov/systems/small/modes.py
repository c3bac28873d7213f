"""One eigendecomposition of a small model, after which each frequency costs no factorisation."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from parkrylov.errors import SolverError
from parkrylov.systems.small.pencil import Pencil, finite_poles
from parkrylov.systems.terms import ONE, Terms

# It takes as long as this many complex LU factorisations of a matrix of the pencil's size.
_FACTORIZATIONS_PER_DECOMPOSITION = 20
_FACTORIZATIONS_IF_HERMITIAN = 6


@dataclass(frozen=True)
class Modes:
    """P(s)^-1 = right diag(1 / (1 + (s / rate - t0) values)) left, as far as rounding allows."""

    rate: float
    t0: float
    values: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def of(cls, P: Terms[np.ndarray], B: Terms[np.ndarray], L: Terms[np.ndarray], rate: float) -> "Modes | None":
        """Decompose the model, or return None if there is no basis of eigenvectors."""
        pencil = Pencil.of(P, B, L, rate)
        try:
            return cls._of_definite(pencil) or cls._of_any(pencil)
        except (np.linalg.LinAlgError, SolverError):
            return None

    @classmethod
    def _of_definite(cls, pencil: Pencil) -> "Modes | None":
        """Find the real modes of diffusion or of an RC network, which takes a tenth of the time."""
        if not all(la.ishermitian(matrix, rtol=1e-14) for matrix in (pencil.E, pencil.A)):
            return None
        try:
            values, vectors = la.eigh(pencil.E, pencil.E - pencil.A)
        except la.LinAlgError:
            return None
        left = vectors.conj().T @ sp.csc_array(pencil.from_force)
        return cls(pencil.rate, 1.0, values, left, sp.csr_array(pencil.to_state) @ vectors)

    @classmethod
    def _of_any(cls, pencil: Pencil) -> "Modes":
        t0, factors = pencil.inverted()
        values, vectors = np.linalg.eig(la.lu_solve(factors, pencil.E))
        left = np.linalg.solve(vectors, la.lu_solve(factors, pencil.from_force))
        return cls(pencil.rate, t0, values, left, sp.csr_array(pencil.to_state) @ vectors)

    @property
    def poles(self) -> np.ndarray:
        """Return them in rad/s. They are accurate near the rate, and infinite ones may come out huge."""
        return finite_poles(self.values, self.t0, self.rate)

    def weights(self, s: np.ndarray | complex) -> np.ndarray:
        """Return the diagonal at each s, with one more axis for the modes."""
        return 1 / (1 + (np.asarray(s)[..., None] / self.rate - self.t0) * self.values)


def cost_of_modes(P: Terms[np.ndarray], B: Terms[np.ndarray], L: Terms[np.ndarray]) -> float:
    """Return it in factorisations of P(s). It is infinite for a model that has no linear pencil."""
    if not (P.is_polynomial and L.is_polynomial and list(B) == [ONE]):
        return np.inf
    powers = P.by_power()
    order = max(powers) - min(powers)
    if order == 1 and all(map(la.ishermitian, powers.values())):
        return _FACTORIZATIONS_IF_HERMITIAN
    return _FACTORIZATIONS_PER_DECOMPOSITION * order**3


def times(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Multiply without the complex copy of a real matrix that NumPy would make for a complex block."""
    if np.iscomplexobj(matrix) or not np.iscomplexobj(block):
        return matrix @ block
    return (matrix @ np.ascontiguousarray(block, complex).view(float)).view(complex)
