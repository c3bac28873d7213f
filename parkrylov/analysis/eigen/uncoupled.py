"""Unknowns that a program has held by giving them a row of their own. Their poles say nothing of the model."""

from dataclasses import replace

import numpy as np

from parkrylov.parallel.collectives import anywhere, largest, total
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.factored import Operator
from parkrylov.systems.full import FullSystem
from parkrylov.systems.terms import ONE, Power, Terms


def uncoupled_rows(system: FullSystem) -> np.ndarray:
    """For each of this rank's rows. A model of modes is all such rows, and keeps them. Collective."""
    layout, comm = system.layout, system.comm
    is_alone, nothing = np.ones(layout.local_size, bool), np.zeros(layout.local_size, bool)
    diagonals = {}
    for f, term in system.P.items():
        if not isinstance(term, SparseMatrix):
            return nothing
        rows = term.rows()
        diagonals[f] = rows.diagonal()
        is_alone &= _nonzeros_by_row(rows) == (diagonals[f] != 0)
        if not anywhere(comm, is_alone.any()):
            return nothing
    last = Power(system.order)
    if ONE not in diagonals or last not in diagonals or not anywhere(comm, not is_alone.all()):
        return nothing
    has_port = sum(_nonzeros_by_row(rows) for rows in (*system.B.values(), *system.LH.values())) > 0
    is_unit = (diagonals[ONE] == diagonals[last]) & (diagonals[ONE] != 0)
    if system.order == 1:
        return is_alone & is_unit & ~has_port
    is_mesh = 2 * total(comm, is_alone.sum()) < system.size
    return is_alone & (diagonals[last] != 0) & (is_unit | (is_mesh & ~has_port & (diagonals[ONE] != 0)))


def _nonzeros_by_row(rows: Rows) -> np.ndarray:
    return np.asarray((rows.local != 0).sum(axis=1)).ravel()


def without_poles_of(system: FullSystem, is_left_out: np.ndarray) -> FullSystem:
    """These rows keep only a constant, which puts their poles at infinity. The result must be closed. Collective."""
    P: Terms[Operator] = Terms()
    for f, term in system.P.items():
        assert isinstance(term, SparseMatrix)
        diagonal = term.diagonal()
        wanted = np.where(diagonal != 0, diagonal, largest(system.comm, diagonal) or 1.0) if f == ONE else 0
        change = (wanted - diagonal) * is_left_out
        if anywhere(system.comm, change.any()):
            changed = term.rows().local + Rows.diagonal_matrix(system.layout, change).local
            term = SparseMatrix.from_rows(Rows(system.layout, changed), system.layout)
        P[f] = term
    return replace(system, P=P, unused=[], borrowed=list(system.P.values()))
