"""Seeded random cavities and solids on strongly graded tetrahedral meshes, assembled by scikit-fem."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.constants import epsilon_0, mu_0, speed_of_light
from skfem.helpers import curl, ddot, dot, sym_grad, trace

_UNKNOWNS_IN_A_CELL_OF_EDGES = 7
_DENSITY = 7800.0
_YOUNGS_MODULUS = 2e11


@dataclass(frozen=True)
class MeshCase:
    """The model (K + s C + s^2 M) x = B u, whose output is s^output_power B^T x."""

    kind: str
    K: sp.csr_matrix
    C: sp.csr_matrix
    M: sp.csr_matrix
    B: np.ndarray
    output_power: int
    band: tuple[float, float]


def _graded_axis(length: float, cells: int, foci: np.ndarray, power: float) -> np.ndarray:
    """Return points whose spacing grows as this power of the distance from the nearest focus, in cells."""
    distances = np.abs(np.arange(cells)[:, None] + 0.5 - foci).min(axis=1)
    widths = distances**power
    return length * np.r_[0, np.cumsum(widths)] / widths.sum()


def _mesh(rng: np.random.Generator, box: np.ndarray, cells: np.ndarray, foci: np.ndarray) -> tuple:
    """Return a mesh that is graded towards the foci, and the place of each node in its grid."""
    power = rng.uniform(0.6, 1.5)
    powers = [power, power, power * (rng.random() < 0.3)]
    grid = skfem.MeshTet.init_tensor(*(np.arange(count + 1.0) for count in cells))
    places = np.rint(grid.p).astype(int)
    is_inner = ((places > 0) & (places < cells[:, None])).all(axis=0)
    shaken = grid.p + rng.choice([0.02, 0.15]) * is_inner * rng.uniform(-1, 1, grid.p.shape)
    points = []
    for axis in range(3):
        ticks = _graded_axis(box[axis], cells[axis], foci[:, axis], powers[axis])
        points.append(np.interp(shaken[axis], np.arange(len(ticks)), ticks))
    return skfem.MeshTet(np.array(points), grid.t), places


def _cells(rng: np.random.Generator, count: float, margin: int) -> np.ndarray:
    """Return cells along each axis, so that the product of each plus the margin is about the count."""
    shape = np.array([1, rng.uniform(0.5, 0.9), rng.uniform(0.2, 0.45)])
    sides = shape * (count / shape.prod()) ** (1 / 3)
    sides[1:] = np.rint(sides[1:])
    sides[0] = np.rint(count / sides[1:].prod())
    return sides.astype(int) - margin


def _inclusion(rng: np.random.Generator, mesh: skfem.MeshTet, box: np.ndarray) -> np.ndarray:
    """Mark the elements of a random block, with a row for each."""
    lower = rng.uniform(-0.3, 0.5, 3)
    upper = np.maximum(lower, 0) + rng.uniform(0.3, 0.7, 3)
    middles = mesh.p[:, mesh.t].mean(axis=1).T / box
    return ((middles > lower) & (middles < upper)).all(axis=1)[:, None]


def _assembled(integrand, basis: skfem.Basis, weights: np.ndarray, free: np.ndarray) -> sp.csr_matrix:  # noqa: ANN001
    matrix = skfem.BilinearForm(lambda u, v, _: weights * integrand(u, v)).assemble(basis)[free][:, free]
    matrix = (matrix + matrix.T) / 2
    matrix.eliminate_zeros()
    return matrix.tocsr()


def cavity(rng: np.random.Generator, unknowns: int) -> MeshCase:
    """Return a metal box with a dielectric block, and thin probes that stand on its floor.

    The probes couple weakly to modes whose field is horizontal, and only the block and the probes have losses.
    """
    box = np.array([35e-3, rng.uniform(16e-3, 30e-3), rng.uniform(8e-3, 18e-3)])
    cells = _cells(rng, unknowns / _UNKNOWNS_IN_A_CELL_OF_EDGES, margin=-1) - [0, 0, 1]
    feet = np.unique(rng.integers(2, cells - 1, (rng.integers(1, 4), 3)) * [1, 1, 0], axis=0)
    mesh, places = _mesh(rng, box, cells, feet)
    basis = skfem.Basis(mesh, skfem.ElementTetN0(), intorder=2)
    free = basis.complement_dofs(basis.get_dofs())
    tails, heads = (places[:, ends].T for ends in mesh.edges)
    probes = []
    for foot in feet:
        is_above = ((tails[:, :2] == foot[:2]) & (heads[:, :2] == foot[:2])).all(axis=1)
        is_below_the_tip = np.maximum(tails[:, 2], heads[:, 2]) <= rng.integers(1, cells[2] // 2 + 1)
        probes.append((is_above & is_below_the_tip) * (heads[:, 2] - tails[:, 2]))
    B = np.array(probes, float).T[free]
    block = _inclusion(rng, mesh, box)
    permittivity = 1 + rng.uniform(0.2, 4) * block
    conductivity = 10 ** rng.uniform(-4, -1.5) * (rng.random() < 0.8) * block
    K = _assembled(lambda u, v: dot(curl(u), curl(v)), basis, 1 / mu_0, free)
    M = _assembled(dot, basis, epsilon_0 * permittivity, free)
    ports = sp.csr_matrix(B)
    C = _assembled(dot, basis, conductivity, free) + ports @ ports.T * rng.choice([0, 1 / 5000, 1 / 500, 1 / 50])
    # Weyl's law gives the frequency below which so many modes lie.
    optical_volume = (basis.dx * permittivity**1.5).sum()
    top = speed_of_light * (3 * rng.uniform(8, 40) / (8 * np.pi * optical_volume)) ** (1 / 3)
    return MeshCase("cavity", K, C, M, B, 1, (top * rng.choice([0.06, 0.06, 0.3, 0.7]), top))


def solid(rng: np.random.Generator, unknowns: int) -> MeshCase:
    """Return a clamped steel slab with an inclusion of another material, and forces at single nodes.

    Forces near its middle line couple weakly to its twisting and sideways modes.
    """
    box = np.array([0.4, rng.uniform(0.1, 0.3), rng.uniform(0.015, 0.06)])
    cells = _cells(rng, unknowns / 3, margin=1) + np.array([1, 0, 0])
    feet = rng.integers(2, cells + 1, (rng.integers(1, 4), 3))
    feet[:, 2] = cells[2]
    if rng.random() < 0.5:
        feet[:, 1] = cells[1] // 2
    feet = np.unique(feet, axis=0)
    mesh, places = _mesh(rng, box, cells, feet)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=2)
    free = np.setdiff1d(np.arange(basis.N), basis.nodal_dofs[:, places[0] == 0])
    B = np.zeros((basis.N, len(feet)))
    for port, foot in enumerate(feet):
        node = np.flatnonzero((foot == places.T).all(axis=1))[0]
        B[basis.nodal_dofs[rng.choice([0, 2, 2]), node], port] = 1
    block = _inclusion(rng, mesh, box)
    moduli = _YOUNGS_MODULUS * np.where(block, 10 ** rng.uniform(-1.3, 0.3), 1)

    def strain_energy(u: skfem.DiscreteField, v: skfem.DiscreteField) -> np.ndarray:
        """At a Poisson's ratio of 0.3, for a unit modulus."""
        first, second = sym_grad(u), sym_grad(v)
        return ddot(first, second) / 1.3 + trace(first) * trace(second) * 0.3 / (1.3 * 0.4)

    inside = _assembled(strain_energy, basis.with_elements(np.flatnonzero(block)), moduli[block[:, 0]], free)
    K = inside + _assembled(strain_energy, basis.with_elements(np.flatnonzero(~block)), _YOUNGS_MODULUS, free)
    M = _assembled(dot, basis, _DENSITY, free)
    # A thin plate has a bending mode for each so many hertz.
    spacing = box[2] * np.sqrt(_YOUNGS_MODULUS / _DENSITY / 3) / (box[0] * box[1])
    top = spacing * rng.uniform(4, 20)
    rate = 2 * np.pi * top
    C = 10 ** rng.uniform(-4.5, -2) * (K / rate + M * rate / 30) * (rng.random() < 0.9)
    C = C + 10 ** rng.uniform(-3.5, -1.5) * (rng.random() < 0.6) * inside / rate
    return MeshCase("solid", K, C.tocsr(), M, B[free], 0, (top * rng.choice([0, 0.003, 0.1, 0.7]), top))
