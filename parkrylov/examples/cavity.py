"""Maxwell's equations on Yee's grid in a metal box with a lossy dielectric block, fed by two probes.

The unknowns are the voltages along the inner edges, so the curl-curl matrix has a large null space.
"""

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.systems.building.assembly import assemble
from parkrylov.systems.building.given import Given
from parkrylov.systems.description import Description
from parkrylov.systems.full import FullSystem

_BOX = np.array([35e-3, 20e-3, 15e-3])
_PERMEABILITY, _PERMITTIVITY = 4e-7 * np.pi, 8.8541878e-12
_BLOCK_PERMITTIVITY, _BLOCK_CONDUCTIVITY, _PROBE_RESISTANCE = 3.0, 5e-3, 500.0
# Where the probes are, as parts of the box's edges, and along which axis they point.
_PROBES = (((0.25, 0.4, 0.3), 2), ((0.8, 0.65, 0.55), 1))


def cavity(size: int, comm: MPI.Comm) -> FullSystem:
    cells = np.maximum(np.round((size / 3 / _BOX.prod()) ** (1 / 3) * _BOX + 2 / 3).astype(int), 3)
    h, unit = _BOX / cells, np.eye(3, dtype=int)
    # Edges along each axis: all in that direction, and only those off the walls in the other two.
    shapes = [cells - 1 + unit[axis] for axis in range(3)]
    firsts = np.cumsum([0, *(shape.prod() for shape in shapes)])
    layout = Layout.even(comm, int(firsts[-1]))

    def edge(axis: int, corners: np.ndarray) -> np.ndarray:
        """The numbers of the edges that start at these corners, or -1 for those in a wall."""
        places = corners - 1 + unit[axis]
        numbers = firsts[axis] + np.ravel_multi_index(tuple(places.T), shapes[axis], mode="clip")
        return np.where(((places >= 0) & (places < shapes[axis])).all(axis=1), numbers, -1)

    rows, columns, values, capacitances, conductances = [], [], [], [], []
    for a in range(3):
        own = np.arange(max(layout.start, firsts[a]), min(layout.stop, firsts[a + 1]))
        corners = np.column_stack(np.unravel_index(own - firsts[a], shapes[a])) + 1 - unit[a]
        is_in_block = (((corners + unit[a] / 2) / cells) < (0.3, 1, 0.5)).all(axis=1)
        capacitances.append(_PERMITTIVITY * np.where(is_in_block, _BLOCK_PERMITTIVITY, 1) * h.prod() / h[a] ** 2)
        conductances.append(_BLOCK_CONDUCTIVITY * is_in_block * h.prod() / h[a] ** 2)
        for b, side in ((b, side) for b in range(3) if b != a for side in (0, 1)):
            # The circulation round the face that lies before or behind the edge along b.
            base, reluctance = corners - side * unit[b], h.prod() / (h[a] * h[b]) ** 2 / _PERMEABILITY
            for axis, start, sign in ((a, 0, 1), (b, unit[a], 1), (a, unit[b], -1), (b, 0, -1)):
                others = edge(axis, base + start)
                rows.append(own[others >= 0])
                columns.append(others[others >= 0])
                values.append(np.full(len(rows[-1]), sign * (1 - 2 * side) * reluctance))
    probes = np.array(
        [edge(axis, np.clip(np.round([cells * at]).astype(int), 1, cells - 1))[0] for at, axis in _PROBES]
    )
    is_mine = (probes >= layout.start) & (probes < layout.stop)
    B = Rows.from_entries(layout, len(probes), probes[is_mine], np.flatnonzero(is_mine), np.ones(is_mine.sum()))
    losses = np.concatenate(conductances) + np.asarray(B.local.sum(axis=1)).ravel() / _PROBE_RESISTANCE
    roles = {
        "P0": Rows.from_entries(layout, layout.size, *map(np.concatenate, (rows, columns, values))),
        "P1": Rows.diagonal_matrix(layout, losses),
        "P2": Rows.diagonal_matrix(layout, np.concatenate(capacitances)),
        "B": B,
        "L1": B,
    }
    names = ("probe 1", "probe 2")
    given = {role: Given(role, value, comm) for role, value in roles.items()}
    return assemble(given, order=2, description=Description(names, names, "impedance"))
