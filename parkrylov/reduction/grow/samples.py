"""A greedy sample: the true solutions at the factored point, and how they change from there.

With A the factored matrix, they span the Krylov space of A^-1 (P(s) - A), for an s nearby, from A^-1 B. That needs
neither the small model nor W, which then takes in the whole sample in one pass.
"""

import numpy as np

from parkrylov.krylov.space import KrylovSpace
from parkrylov.krylov.tall import TallBasis
from parkrylov.systems.terms import Coefficient


def sample_of(
    space: KrylovSpace, sources: np.ndarray, changes: dict[Coefficient, complex], steps: int, *, adjoint: bool
) -> np.ndarray:
    """Return columns that span so many steps. The `changes` are the weights of the terms in P(s) - A. Collective."""
    system = space.system
    basis = TallBasis(system.layout, is_real=False, scale=space.W.scale[:, 0])
    forces = sources
    for steps_left in reversed(range(steps)):
        known = basis.size
        basis.absorb(space.solver.solve(forces, adjoint=adjoint))
        if not steps_left or basis.size == known:
            break
        newest = basis.columns(known, basis.size)
        blocks = {f: (np.conj(change) if adjoint else change) * newest for f, change in changes.items()}
        forces = system.combine(blocks, adjoint=adjoint)
    return basis.columns(0, basis.size)
