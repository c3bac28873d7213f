"""Lagrange multipliers: unknowns with no diagonal, whose equations are constraints on the others."""

import numpy as np

from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.collectives import anywhere, on_root
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.full import FullSystem

_PURE = 1e-8  # a state with no more than this share of its squared length in other rows is a multiplier


def multiplier_rows(system: FullSystem) -> np.ndarray | None:
    """Return a mark for each of this rank's rows, or None if there are none anywhere. Collective."""
    terms = [term for term in system.P.values() if isinstance(term, SparseMatrix)]
    if isinstance(system, CircuitSystem) or len(terms) < len(system.P):
        return None
    rows = ~np.any([term.diagonal() for term in terms], axis=0)
    return rows if anywhere(system.comm, rows.any()) else None


def add_broken_constraints(system: FullSystem, W: TallBasis, rows: np.ndarray) -> None:
    """Add a state that breaks the constraint of each multiplier that W can form by itself.

    Without one the small matrix is singular. The multiplier's force is such a state. Collective.
    """
    gram = W.gram(rows)
    shares, directions = on_root(system.comm, lambda: np.linalg.eigh(gram))
    if (is_pure := shares > 1 - _PURE).any():
        multipliers = rows[:, None] * (W @ directions[:, is_pure])
        W.absorb(W.scale**2 * np.hstack([term @ multipliers for term in system.P.values()]))
