"""A steel plate of trilinear bricks, clamped at one end."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows, linear_combination
from parkrylov.systems.building.assembly import assemble
from parkrylov.systems.building.given import Deferred, Given
from parkrylov.systems.description import Description
from parkrylov.systems.full import FullSystem

_YOUNG, _POISSON, _DENSITY = 210e9, 0.3, 7850.0
_RAYLEIGH, _DASHPOT = (2.0, 1e-7), 2e3
_OFFSETS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
# Where the forces act, as parts of the plate's edges, and along which axis.
_PORTS = {
    "tip corner z": ((1, 0, 1), 2),
    "tip middle y": ((1, 0.5, 0.5), 1),
    "edge z": ((0.6, 1, 1), 2),
    "top x": ((0.8, 0.3, 1), 0),
}


@dataclass(frozen=True)
class Plate:
    """Nodes are numbered along z, then y, then x; those at x = 0 are clamped and left out."""

    cells: tuple[int, int, int]
    edges: tuple[float, float, float] = (1.0, 0.4, 0.1)

    @classmethod
    def of_size(cls, unknowns: int, edges: tuple[float, float, float] = (1.0, 0.4, 0.1)) -> "Plate":
        per_metre = (unknowns / 3 / np.prod(edges)) ** (1 / 3)
        y, z = (max(round(per_metre * edge) - 1, 1) for edge in edges[1:])
        return cls((max(round(unknowns / (3 * (y + 1) * (z + 1))), 2), y, z), edges)

    @property
    def _nodes(self) -> tuple[int, int, int]:
        return self.cells[0], self.cells[1] + 1, self.cells[2] + 1

    @property
    def size(self) -> int:
        return 3 * int(np.prod(self._nodes))

    def _line_integrals(self, axis: int) -> np.ndarray:
        """Of two hat functions or their slopes: [slope of the first, of the second, node, offset to the other]."""
        cells, h = self.cells[axis], self.edges[axis] / self.cells[axis]
        mixed = np.array([[-0.5, 0.5], [-0.5, 0.5]])
        element = np.array([[np.array([[2, 1], [1, 2]]) * h / 6, mixed], [mixed.T, np.array([[1, -1], [-1, 1]]) / h]])
        table = np.zeros((2, 2, cells + 1, 3))
        table[:, :, :-1, 1:] += element[:, :, None, 0]
        table[:, :, 1:, :-1] += element[:, :, None, 1]
        return table[:, :, 1:] if axis == 0 else table

    def _places(self, layout: Layout) -> np.ndarray:
        """The grid indices of the nodes that have a row on this rank."""
        return np.column_stack(np.unravel_index(np.arange(layout.start // 3, -(layout.stop // -3)), self._nodes))

    def matrix(self, layout: Layout, *, stiffness: float = 0, mass: float = 0) -> Rows:
        """stiffness * K + mass * M. On a regular grid each integral is a product of three along the axes."""
        places = self._places(layout)
        neighbours = places[:, None] + _OFFSETS
        exists = ((neighbours >= 0) & (neighbours < self._nodes)).all(axis=2)
        node, offset = np.nonzero(exists)
        columns = np.ravel_multi_index(tuple(neighbours[exists].T), self._nodes)
        del neighbours
        tables = [self._line_integrals(axis) for axis in range(3)]
        entries = [3 * places[node, axis] + _OFFSETS[offset, axis] + 1 for axis in range(3)]

        def integral(first: int | None, second: int | None) -> np.ndarray:
            x, y, z = (tables[a][int(first == a), int(second == a)].ravel()[entries[a]] for a in range(3))
            return x * y * z

        lame, shear = _YOUNG * _POISSON / ((1 + _POISSON) * (1 - 2 * _POISSON)), _YOUNG / (2 + 2 * _POISSON)
        diagonal = mass * _DENSITY * integral(None, None) + stiffness * shear * sum(integral(a, a) for a in range(3))
        blocks = np.zeros((len(node), 3, 3))
        for a, b in np.ndindex(3, 3):
            blocks[:, a, b] = diagonal * (a == b) + (
                stiffness and stiffness * (lame * integral(a, b) + shear * integral(b, a))
            )
        pointers = np.r_[0, np.cumsum(exists.sum(axis=1))]
        local = sp.bsr_matrix((blocks, columns, pointers), (3 * len(places), self.size)).tocsr()
        if not stiffness:
            local.eliminate_zeros()
        return Rows(
            layout,
            local if local.shape[0] == layout.local_size else local[layout.start % 3 :][: layout.local_size],
        )

    def coordinates(self, layout: Layout) -> Deferred:
        nodes = Layout.even(layout.comm, self.size // 3)
        places = np.column_stack(np.unravel_index(np.arange(nodes.start, nodes.stop), self._nodes))
        return Deferred((nodes.size, 3), lambda: Rows(nodes, sp.csr_matrix(places * np.divide(self.edges, self.cells))))

    def forces(self, layout: Layout, places: Iterable[tuple[tuple[float, ...], int]]) -> Rows:
        """A column for each place and axis."""
        last = np.array(self._nodes) - 1
        rows = np.array(
            [3 * np.ravel_multi_index(np.round(last * at).astype(int), self._nodes) + axis for at, axis in places]
        )
        is_mine = (rows >= layout.start) & (rows < layout.stop)
        return Rows.from_entries(layout, len(rows), rows[is_mine], np.flatnonzero(is_mine), np.ones(is_mine.sum()))

    def system(self, comm: MPI.Comm, relaxation_rates: tuple[float, ...] = ()) -> FullSystem:
        """With light Rayleigh damping and a dashpot at each port.

        Each rate adds a Maxwell element of 5% of the stiffness, K s / (s + rate). Clearing those
        denominators raises the order by one for each.
        """
        layout, polynomial = Layout.even(comm, self.size), np.polynomial.Polynomial
        B = self.forces(layout, _PORTS.values())
        dashpots = Rows.diagonal_matrix(layout, _DASHPOT * np.asarray(B.local.sum(axis=1)).ravel())
        factors = [polynomial([1, 1 / rate]) for rate in relaxation_rates]
        common = math.prod(factors, start=polynomial([1]))
        of_stiffness = common * polynomial([1, _RAYLEIGH[1]]) + sum(0.05 * (f - 1) * (common // f) for f in factors)
        weights = [of_stiffness, common * polynomial([0, _RAYLEIGH[0], 1]), common * polynomial([0, 1])]
        order = 2 + len(factors)
        table = np.array([np.pad(weight.coef, (0, order + 1 - len(weight.coef))) for weight in weights])

        def coefficient(k: int) -> Deferred:
            def make() -> Rows:
                solid = self.matrix(layout, stiffness=table[0, k], mass=table[1, k])
                return linear_combination([(1, solid), (table[2, k], dashpots)]) if table[2, k] else solid

            return Deferred((self.size, self.size), make)

        roles: dict[str, Deferred | Rows] = {f"P{k}": coefficient(k) for k in range(order + 1)}
        roles |= {f"L{j}": linear_combination([(weight, B)]) for j, weight in enumerate(common.coef)}
        roles |= {"B": B, "coordinates": self.coordinates(layout)}
        given = {role: Given(role, value, comm) for role, value in roles.items()}
        return assemble(given, order=order, description=Description(tuple(_PORTS), tuple(_PORTS)))
