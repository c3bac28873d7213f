"""The physical fields of a coupled model, such as displacement and pressure.

A basis that mixes them loses the block structure that makes the model stable. One whose columns each lie in a single
field keeps it, as in Freund's SPRIM. Two signs of a coupling are known:

- Entries that differ in size from their mirror images. Rows that the symmetric entries connect belong together, and
  are told apart by the terms in which they hold the larger entries.
- Rows whose diagonal is negative, as an electric potential's is. A multiplier has no diagonal, and joins what it
  constrains: alone it would have no equation.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.full import MOST_FIELDS, FullSystem

# Mirror images that were written with few digits may differ by the first share, and assembly leaves the second
# share of the diagonal where terms cancel.
_UNEQUAL, _CANCELLED = 1e-3, 1e-14
_BITS = 60


@phase("assemble")
def find_fields(system: FullSystem) -> np.ndarray | None:
    """The field of each of this rank's rows, counted from 0. None if there is only one. Collective."""
    layout, marks = system.layout, system.fields
    if marks is None:
        terms = [term for term in system.P.values() if isinstance(term, SparseMatrix)]
        coupling = _coupling_marks(layout, terms) if len(terms) == len(system.P) else None
        if coupling is None:
            return None
        marks = 2 * coupling + _is_negative(layout, terms)
    found = np.unique(np.concatenate(layout.comm.allgather(np.unique(marks))))
    return np.searchsorted(found, marks) if 1 < len(found) <= MOST_FIELDS else None


def _is_negative(layout: Layout, terms: list[SparseMatrix]) -> np.ndarray:
    diagonals = np.array([term.diagonal() for term in terms])
    is_multiplier = ~diagonals.any(axis=0)
    is_negative = ((diagonals == 0) | (diagonals.real < -np.abs(diagonals.imag))).all(axis=0) & ~is_multiplier
    if not (anywhere(layout.comm, is_negative.any()) and anywhere(layout.comm, is_multiplier.any())):
        return is_negative
    joins = np.zeros(layout.local_size, bool)
    for term in terms:
        rows, columns = term.rows().local[is_multiplier].nonzero()
        joins[np.flatnonzero(is_multiplier)[rows[layout.fetch(is_negative, columns)]]] = True
    return is_negative | joins


def _coupling_marks(layout: Layout, terms: list[SparseMatrix]) -> np.ndarray | None:
    """A bit for each term. None unless the marks part all unsymmetric entries, as a flow's or a rotor's do not."""
    marks = np.zeros(layout.local_size, np.int64)
    if all(term.is_symmetric or term.is_hermitian for term in terms):
        return marks
    links = couplings = sp.csr_matrix((layout.local_size, layout.size), dtype=bool)
    for k, term in enumerate(terms):
        symmetric, unsymmetric, larger = _kinds_of_entries(term)
        # What is left over is skew. A few such pairs are only the threshold's doing.
        if layout.comm.allreduce(unsymmetric.nnz - 3 * larger.nnz) > 0:
            return None
        links, couplings = links + symmetric, couplings + larger
        marks[larger.nonzero()[0]] |= 1 << (k % _BITS)
    marks = _spread(layout, marks, links)
    rows, columns = couplings.nonzero()
    return None if anywhere(layout.comm, (marks[rows] == layout.fetch(marks, columns)).any()) else marks


def _kinds_of_entries(term: SparseMatrix) -> tuple[sp.csr_matrix, sp.csr_matrix, sp.csr_matrix]:
    """The patterns of the symmetric ones, of the others, and of those that are larger than their mirror images."""
    layout, rows = term.layout, term.rows()
    roots = np.sqrt(np.abs(term.diagonal()))

    def significant(values: sp.csr_matrix) -> sp.csr_matrix:
        noise = _CANCELLED * np.repeat(roots, np.diff(values.indptr)) * layout.fetch(roots, values.indices)
        pattern = sp.csr_matrix((values.data > noise, values.indices, values.indptr), values.shape, copy=True)
        pattern.eliminate_zeros()
        return pattern

    sizes = abs(rows.local)
    if term.is_symmetric or term.is_hermitian:
        nothing = sp.csr_matrix(sizes.shape, dtype=bool)
        return significant(sizes), nothing, nothing
    mirrored = rows.transpose(layout).local
    slack = _UNEQUAL * (sizes + abs(mirrored))
    unsymmetric = significant(abs(rows.local - mirrored) - slack)
    return significant(sizes) > unsymmetric, unsymmetric, significant(sizes - abs(mirrored) - slack)


def _spread(layout: Layout, marks: np.ndarray, links: sp.csr_matrix) -> np.ndarray:
    """Give each row the bits of all rows that it is connected to."""
    count, parts = connected_components(links[:, layout.owned], directed=False)
    rows, columns = links.nonzero()
    is_remote = (columns < layout.start) | (columns >= layout.stop)
    rows, columns = rows[is_remote], columns[is_remote]
    while True:
        merged = np.zeros(count, marks.dtype)
        np.bitwise_or.at(merged, parts, marks)
        np.bitwise_or.at(merged, parts[rows], layout.fetch(marks, columns))
        if not anywhere(layout.comm, (merged[parts] != marks).any()):
            return marks
        marks = merged[parts]
