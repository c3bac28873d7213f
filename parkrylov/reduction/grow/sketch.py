"""A few random sums of the rows of each term times W, which tell the lengths and angles of residuals."""

import numpy as np
import scipy.sparse as sp

from parkrylov.parallel.collectives import total
from parkrylov.parallel.layout import scramble
from parkrylov.reduction.grow.states import Side
from parkrylov.systems.full import FullSystem
from parkrylov.systems.small.modes import times
from parkrylov.systems.terms import Coefficient, Terms

_ROWS = 1024


class Sketch:
    """Each scaled row is added to one sum, with a random sign (Clarkson and Woodruff's CountSketch).

    The products come from the projection, so W stays the only tall storage. Adding to it is collective.
    """

    def __init__(self, system: FullSystem, scale: np.ndarray) -> None:
        layout = system.layout
        rows = min(_ROWS, system.size)
        unknowns = np.arange(layout.start, layout.stop, dtype=np.uint64)
        bits = scramble(unknowns)
        sums = unknowns if system.size <= _ROWS else (bits >> np.uint64(1)) % np.uint64(rows)
        weights = np.where(bits & np.uint64(1), 1.0, -1.0) * scale[:, 0]
        self._comm = system.comm
        self._S = sp.csr_matrix((weights, (sums.astype(np.int64), np.arange(len(unknowns)))), (rows, len(unknowns)))
        # By whether they are of the dual side.
        self._sources = {
            is_dual: terms.map(lambda part: total(self._comm, (self._S @ part.local).toarray()))
            for is_dual, terms in ((False, system.B), (True, system.LH))
        }
        self._products = {is_dual: system.P.map(lambda _: np.zeros((rows, 0))) for is_dual in (False, True)}

    def of(self, block: np.ndarray) -> np.ndarray:
        return total(self._comm, np.array([self._S @ column for column in block.T]).T)

    def extend(self, f: Coefficient, product: np.ndarray, adjoint_product: np.ndarray) -> None:
        """Add the sketches of P[f] and of its adjoint, times the next columns of W."""
        for is_dual, columns in ((False, product), (True, adjoint_product)):
            self._products[is_dual][f] = np.hstack([self._products[is_dual][f], columns])

    def residuals(self, side: Side) -> np.ndarray:
        """Return their sketches, shaped (row, point, direction)."""

        def applied(terms: Terms[np.ndarray], blocks: np.ndarray) -> np.ndarray:
            points, height, directions = blocks.shape
            columns = blocks.transpose(1, 0, 2).reshape(height, -1)
            parts = [
                side.coefficients(f)[:, None] * times(matrix[:, :height], columns).reshape(-1, points, directions)
                for f, matrix in terms.items()
            ]
            return np.sum(parts, axis=0)

        return applied(self._sources[side.is_dual], side.ports) - applied(self._products[side.is_dual], side.states)
