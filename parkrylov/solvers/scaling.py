"""The symmetric diagonal scaling that makes a matrix's entries independent of its units."""

import numpy as np

from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.rows import Rows

# How many links away from a diagonal entry a row may lie and still take its scale from there.
_NEIGHBOUR_SWEEPS = 3
_RUIZ_SWEEPS = 12
_LARGEST_ENTRY = 4


def equilibrate(matrix: Rows, diagonal_sizes: np.ndarray) -> tuple[np.ndarray, Rows]:
    """Return d and diag(d) A diag(d), whose rows have largest entries near 1. Collective.

    `diagonal_sizes` are the diagonal's magnitudes before any cancellation. They settle d for a definite
    matrix. Rows without a diagonal follow their neighbours, and Ruiz's iteration balances what is left.
    """
    layout = matrix.layout
    local = matrix.local
    lengths = np.diff(local.indptr)

    def row_maxima(values: np.ndarray) -> np.ndarray:
        maxima = np.zeros(layout.local_size)
        maxima[lengths > 0] = np.maximum.reduceat(np.abs(values), local.indptr[:-1][lengths > 0])
        return maxima

    def scaled_columns(scale: np.ndarray) -> np.ndarray:
        return layout.fetch(scale, local.indices) * local.data

    scale = np.divide(1, np.sqrt(diagonal_sizes), out=np.zeros(len(lengths)), where=diagonal_sizes > 0)
    for _ in range(_NEIGHBOUR_SWEEPS):
        if not anywhere(layout.comm, (scale == 0).any()):
            break
        maxima = row_maxima(scaled_columns(scale))
        np.divide(1, maxima, out=scale, where=(scale == 0) & (maxima > 0))
    if (scale == 0).any():
        maxima = row_maxima(local.data)
        np.divide(1, np.sqrt(np.where(maxima > 0, maxima, 1)), out=scale, where=scale == 0)

    for sweeps_left in range(_RUIZ_SWEEPS, -1, -1):
        values = scaled_columns(scale)
        maxima = scale * row_maxima(values)
        if not sweeps_left or not anywhere(layout.comm, (maxima > _LARGEST_ENTRY).any()):
            break
        scale /= np.sqrt(np.maximum(maxima, 1))
    values *= np.repeat(scale, lengths)
    return scale, matrix.with_values(values)
