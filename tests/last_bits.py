"""Another machine's rounding, imitated by changing the last bits of every system's matrices."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from parkrylov.loading.circuits import system as circuits
from parkrylov.parallel.layout import scramble
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.building.given import Given


def disturbed(i, j, values, seed):
    """Each entry moves by up to one rounding. Its mirror image moves alike, however the rows are distributed."""
    low, high = np.minimum(i, j).astype(np.uint64), np.maximum(i, j).astype(np.uint64)
    bits = scramble(scramble(scramble(low) + high) + np.uint64(seed))
    return values * (1 + np.finfo(float).eps * ((bits % np.uint64(3)).astype(int) - 1))


def disturb_systems(patch, seed):
    """Square matrices change as they are assembled, and a circuit's by the values of its branches."""
    plain_matrix, plain_circuit = Given.matrix, circuits._distributed

    def matrix(self, layout, columns):
        found = plain_matrix(self, layout, columns)
        # The user's own PETSc matrix is used in place, and an incidence matrix has no rounding.
        if not found._is_ours or columns is not layout:
            return found
        rows = found.rows()
        found.close()
        return SparseMatrix.from_rows(rows.with_values(disturbed(*rows.entries(), seed)), columns)

    def with_other_weights(branches):
        weights = branches.weights.tocoo()
        weights.data = disturbed(weights.row, weights.col, weights.data, seed)
        return branches._replace(weights=sp.csr_matrix(weights))

    def circuit(nodal, *arguments):
        if nodal:
            nodal = replace(nodal, branches={k: with_other_weights(part) for k, part in nodal.branches.items()})
        with pytest.MonkeyPatch.context() as inner:
            inner.setattr(Given, "matrix", plain_matrix)
            return plain_circuit(nodal, *arguments)

    patch.setattr(Given, "matrix", matrix)
    patch.setattr(circuits, "_distributed", circuit)
