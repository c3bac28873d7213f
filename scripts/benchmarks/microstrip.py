"""Two copper strips of 20 x 1 mm, 1 mm apart, on 0.5 mm of FR-4, in a box of 24 x 6 x 2 mm with absorbing walls.

The unknowns are the voltages along the edges of Yee's grid. Each end of each strip has a port to the ground.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.sparse as sp

import parkrylov
from parkrylov.interface.models import unwrap, wrap

_PERMEABILITY = 4e-7 * np.pi
_PERMITTIVITY = 8.8541878e-12
_IMPEDANCE_OF_SPACE = 376.73
_SUBSTRATE = 5e-4
# s times the admittance of a copper surface, and s^2 times the wideband Debye model of Djordjevic and Sarkar.
_COPPER = f"sqrt(s * {5.8e7 / _PERMEABILITY})"
_FR4 = "s**2 * (4.0 + 0.05 * log((1e12 + s) / (1e4 + s)))"


class _Grid:
    def __init__(self, fineness: int) -> None:
        self.steps = np.array([2, 1, 1]) * _SUBSTRATE / fineness
        self.cells = np.array([24, 12, 4]) * fineness

    def dual_lengths(self, axis: int) -> np.ndarray:
        """Return the length that belongs to each node along this axis."""
        return self.steps[axis] * np.r_[0.5, np.ones(self.cells[axis] - 1), 0.5]

    def on_edges(self, of_nodes: list[np.ndarray], of_cells: list[np.ndarray]) -> sp.spmatrix:
        """Return a diagonal that is a product along the axes, with the cells' factor along each edge itself."""
        parts = [[of_cells[k] if k == axis else of_nodes[k] for k in range(3)] for axis in range(3)]
        return sp.diags(np.concatenate([reduce(np.kron, factors) for factors in parts]))

    def volume(self, heights: np.ndarray) -> sp.spmatrix:
        """Return the capacitances of a unit permittivity, which fills each layer of cells to this share."""
        of_nodes = [self.dual_lengths(0), self.dual_lengths(1), self.steps[2] * np.convolve(heights, [0.5, 0.5])]
        of_cells = [np.ones(self.cells[0]), np.ones(self.cells[1]), heights]
        return self.on_edges(of_nodes, [part / step for part, step in zip(of_cells, self.steps, strict=True)])

    def sheet(self, normal: int, place: int, covered: dict[int, np.ndarray] | None = None) -> sp.spmatrix:
        """Return the conductances of a unit surface admittance in one plane, or on the cells that it covers there."""
        shares = [(covered or {}).get(axis, np.ones(self.cells[axis])) for axis in range(3)]
        of_nodes = [step * np.convolve(share, [0.5, 0.5]) for share, step in zip(shares, self.steps, strict=True)]
        of_cells = [share / step for share, step in zip(shares, self.steps, strict=True)]
        of_nodes[normal] = np.eye(self.cells[normal] + 1)[place]
        of_cells[normal] = np.zeros(self.cells[normal])
        return self.on_edges(of_nodes, of_cells)

    def curl_curl(self) -> sp.spmatrix:
        def slope(edge: int, along: int) -> sp.spmatrix:
            parts = [sp.identity(count + (axis != edge)) for axis, count in enumerate(self.cells)]
            parts[along] = sp.diags([-1.0, 1.0], [0, 1], (self.cells[along], self.cells[along] + 1))
            return reduce(sp.kron, parts)

        curl = sp.bmat(
            [[None, -slope(1, 2), slope(2, 1)], [slope(0, 2), None, -slope(2, 0)], [-slope(0, 1), slope(1, 0), None]]
        )
        inverse_steps = [np.full(count, 1 / step) for count, step in zip(self.cells, self.steps, strict=True)]
        # A face is the dual of an edge: it lies at a node along its normal, and in cells along the other axes.
        reluctances = self.on_edges(inverse_steps, [self.dual_lengths(axis) for axis in range(3)])
        return curl.T @ reluctances @ curl / _PERMEABILITY


def microstrip_pair(fineness: int) -> parkrylov.System:
    """The substrate is so many cells thick."""
    grid = _Grid(fineness)
    x, y, z = ((np.arange(count) + 0.5) * step for count, step in zip(grid.cells, grid.steps, strict=True))
    is_substrate = 1.0 * (z < _SUBSTRATE)
    strips = {0: 1.0 * (abs(x - 12e-3) < 10e-3), 1: 1.0 * (abs(abs(y - 3e-3) - 1e-3) < 5e-4)}
    walls = [(0, 0), (0, -1), (1, 0), (1, -1), (2, -1)]
    P = [
        (1, grid.curl_curl()),
        ("s", sum(grid.sheet(*wall) for wall in walls) / _IMPEDANCE_OF_SPACE),
        ("s**2", _PERMITTIVITY * grid.volume(1 - is_substrate)),
        (_FR4, _PERMITTIVITY * grid.volume(is_substrate)),
        (_COPPER, grid.sheet(2, 0) + grid.sheet(2, fineness, strips)),
    ]
    columns = []
    for end, middle in ((2, 4), (22, 4), (2, 8), (22, 8)):
        at_the_end = [np.eye(grid.cells[0] + 1)[end * fineness], np.eye(grid.cells[1] + 1)[middle * fineness]]
        of_nodes = [*at_the_end, np.zeros(grid.cells[2] + 1)]
        columns.append(grid.on_edges(of_nodes, [0 * x, 0 * y, is_substrate]).diagonal())
    B = np.column_stack(columns)
    P = [(factor, sp.csr_matrix(matrix)) for factor, matrix in P]
    system = unwrap(parkrylov.from_terms(P=P, B=B, L=[("s", B.T)]))
    return wrap(replace(system, description=replace(system.description, immittance="impedance")))
