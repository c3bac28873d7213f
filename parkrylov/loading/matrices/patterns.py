"""What the entries of a matrix tell of its storage and its purpose. Every function is collective."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parkrylov.parallel.collectives import anywhere, largest
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows

_FILLED = 0.8  # a few eigenvalues may be zero, and a few dashpots leave most of a diagonal so
_ROUNDING = 1e-6  # of the digits in a text file


class Pattern(NamedTuple):
    is_diagonal: bool
    has_pairs: bool  # (i, j) and (j, i) are both nonzero somewhere off the diagonal
    is_symmetric: bool
    is_supported: bool  # every entry off the diagonal has its pair, or both entries on the diagonal
    may_be_definite: bool  # no entry exceeds the geometric mean of those two
    is_selection: bool  # every entry is 1, and is alone in its row

    @property
    def is_one_sided(self) -> bool:
        """Renumbering scatters one triangle over both sides of the diagonal, so only pairs tell."""
        return not (self.is_diagonal or self.has_pairs)


def padded(rows: Rows, shape: tuple[int, int]) -> Rows:
    if rows.shape == shape:
        return rows
    return Rows.from_entries(Layout.even(rows.layout.comm, shape[0]), shape[1], *rows.entries())


def pattern_of(rows: Rows) -> Pattern:
    rows = padded(rows, (max(rows.shape),) * 2)
    rows = Rows(rows.layout, rows.local.copy())
    rows.local.eliminate_zeros()
    layout, comm, mirror = rows.layout, rows.layout.comm, rows.transpose(rows.layout).local
    (i, j, values), diagonal = rows.entries(), np.abs(rows.diagonal())
    images = np.asarray(sp.csr_matrix(mirror)[i - layout.start, j]).ravel() if len(i) else values
    is_off, means = i != j, np.sqrt(diagonal[i - layout.start]) * np.sqrt(layout.fetch(diagonal, j))

    def everywhere(holds: np.ndarray) -> bool:
        return not anywhere(comm, not holds.all())

    return Pattern(
        everywhere(~is_off),
        anywhere(comm, images[is_off].any()),
        everywhere(np.abs(values - images) <= _ROUNDING * np.maximum(means, np.abs(values))),
        everywhere((images != 0) | (means > 0)),
        everywhere(np.abs(values) <= (1 + _ROUNDING) * means),
        everywhere(values == 1) and everywhere(np.diff(rows.local.indptr) <= 1),
    )


def has_empty_rows(rows: Rows) -> bool:
    return anywhere(rows.layout.comm, not np.diff(rows.local.indptr).all())


def is_sorted(diagonal: Rows) -> bool:
    """Whether it rises or falls throughout, through many values. For a matrix of a small workspace."""
    values = np.abs(diagonal.layout.gather(diagonal.diagonal()))
    steps, slack = np.diff(values), _ROUNDING * values.max()
    return bool(((steps >= -slack).all() or (steps <= slack).all()) and 2 * len(np.unique(values)) > len(values) > 2)


def brackets_quotients(values: Rows, stiffness: Rows, mass: Rows) -> bool:
    """Whether a diagonal reaches below and above every K[i, i] / M[i, i], as the eigenvalues must."""
    comm, own = values.layout.comm, np.abs(values.diagonal())
    above, below = (np.abs(matrix.moved_to(values.layout).diagonal()) for matrix in (stiffness, mass))
    quotients = above[above * below > 0] / below[above * below > 0]
    with np.errstate(divide="ignore"):
        is_filled = comm.allreduce(int(np.count_nonzero(own))) > _FILLED * values.shape[0]
        reaches = [largest(comm, own**sign) >= largest(comm, quotients**sign) > 0 for sign in (1.0, -1.0)]
    return is_filled and all(reaches)
