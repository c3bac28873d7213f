"""The benchmarks' models. Each takes its numbers as the words of a command line."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from microstrip import microstrip_pair
from mpi4py import MPI

import parkrylov
from parkrylov.examples.structure import Plate
from parkrylov.interface.models import unwrap, wrap
from parkrylov.parallel.rows import Rows

_ROOM, _DENSITY, _SOUND_SPEED, _FLOOR_IMPEDANCE = (5.1, 4.2, 2.9), 1.2, 343.0, 40
_SEAT = (3.4, 2.7, 1.2)


def _random_ports(size: int, ports: int) -> sp.csr_matrix:
    rows = np.random.default_rng(0).choice(size, ports, replace=False)
    return sp.csr_matrix((np.ones(ports), (rows, range(ports))), (size, ports))


def _path(nodes: int) -> sp.spmatrix:
    """The Laplacian of a chain with free ends."""
    difference = sp.diags([1.0, -1.0], [0, 1], (nodes - 1, nodes))
    return difference.T @ difference


def plate(*words: str) -> parkrylov.System:
    """Three counts of elements, three lengths, and optionally a number of random ports."""
    system = wrap(Plate(tuple(map(int, words[:3])), tuple(map(float, words[3:6]))).system(MPI.COMM_WORLD))
    if not words[6:]:
        return system
    P = [term.rows().gather() for term in unwrap(system).P.by_power().values()]
    return parkrylov.higher_order(P, B=_random_ports(system.size, int(words[6])))


class _FreePlate(Plate):
    @property
    def _nodes(self) -> tuple[int, int, int]:
        return self.cells[0] + 1, self.cells[1] + 1, self.cells[2] + 1

    def _line_integrals(self, axis: int) -> np.ndarray:
        """A plate's second axis keeps all its nodes."""
        return Plate((1, self.cells[axis], 1), (1.0, self.edges[axis], 1.0))._line_integrals(1)


def _gathered_matrices(solid: Plate) -> list[sp.csr_matrix]:
    return [term.rows().gather() for term in solid.system(MPI.COMM_WORLD).P.by_power().values()]


def component(*words: str) -> parkrylov.System:
    """A free plate with three counts of elements, and a number of random ports, as a superelement has."""
    free = _FreePlate(tuple(map(int, words[:3])))
    return parkrylov.higher_order(_gathered_matrices(free), B=_random_ports(free.size, int(words[3])))


def microphones(*words: str) -> parkrylov.System:
    """A plate with three counts of elements, one force at its tip, and a number of random outputs."""
    clamped = Plate(tuple(map(int, words[:3])))
    force = sp.eye(clamped.size, 1, 1 - clamped.size)
    return parkrylov.higher_order(_gathered_matrices(clamped), B=force, L=_random_ports(clamped.size, int(words[3])).T)


def _plate_terms(*words: str) -> tuple[list[Any], Any, Any]:
    """The plate's three matrices and its inputs, and the stiffness of the half that is nearer to the clamp."""
    system = unwrap(plate(*words))
    P, half = [term.rows() for term in system.P.values()], system.size // 2
    is_inside = np.arange(system.layout.start, system.layout.stop) < half
    local = sp.diags(1.0 * is_inside) @ P[0].local @ sp.diags(1.0 * (np.arange(system.size) < half))
    return P, system.B.constant(), Rows(system.layout, local.tocsr())


def layered(*words: str) -> parkrylov.System:
    """The plate with a fractional Zener layer on one half."""
    (K, C, M), B, half = _plate_terms(*words)
    layer = "0.3 * (1e-4 * s)**0.6 / (1 + (1e-4 * s)**0.6)"
    return parkrylov.from_terms(P=[(1, K), ("s", C), ("s**2", M), (layer, half)], B=B)


def design(*words: str) -> parkrylov.System:
    """The plate with one half up to 50% stiffer, half to twice its damping, and up to 5 kg at a corner."""
    (K, C, M), B, half = _plate_terms(*words)
    corner = Rows.diagonal_matrix(K.layout, 1.0 * (np.arange(K.layout.start, K.layout.stop) >= K.layout.size - 3))
    P = [(1, K), ("stiffer", half), ("damping * s", C), ("s**2", M), ("mass * s**2", corner)]
    return parkrylov.from_terms(P=P, B=B, parameters={"stiffer": (0, 0.5), "damping": (0.5, 2), "mass": (0, 5)})


def room(*cells: str) -> parkrylov.System:
    """In brick elements, with an absorbing floor: the pressure at a seat for a volume flow in a corner."""
    masses, stiffnesses, seat = [], [], []
    for count, length, place in zip(map(int, cells), _ROOM, _SEAT, strict=True):
        step, path = length / count, _path(count + 1)
        masses.append(step * (sp.diags(path.diagonal()) / 2 - path / 6))
        stiffnesses.append(path / step)
        seat.append(np.eye(1, count + 1, round(place / step)))
    K = sum(reduce(sp.kron, [*masses[:k], stiffnesses[k], *masses[k + 1 :]]) for k in range(3))
    floor = reduce(sp.kron, [*masses[:2], sp.diags(np.eye(1, int(cells[2]) + 1)[0])])
    P = [K, floor / (_FLOOR_IMPEDANCE * _SOUND_SPEED), reduce(sp.kron, masses) / _SOUND_SPEED**2]
    B, L = np.eye(K.shape[0], 1), reduce(np.kron, seat)
    return parkrylov.higher_order([sp.csr_matrix(A) / _DENSITY for A in P], B=B, L=[None, L])


def mesh(side: str, ports: str) -> parkrylov.System:
    """A square of 10-ohm resistors, with about 0.1 pF and 100 kilohms from each node to ground."""
    size = int(side) ** 2
    G = 0.1 * sp.kronsum(_path(int(side)), _path(int(side))) + 1e-5 * sp.identity(size)
    C = sp.diags(1e-13 * np.random.default_rng(1).uniform(0.5, 2, size))
    return parkrylov.higher_order([G.tocsr(), C.tocsr()], B=_random_ports(size, int(ports)))


def pair(fineness: str) -> parkrylov.System:
    """Two coupled microstrips. Their grid has so many cells in the thickness of the substrate."""
    return microstrip_pair(int(fineness))


def heat(columns: str, rows: str) -> parkrylov.System:
    """A flow sensor of 4 x 2 mm: water passes a heater on a glass wall, and two sensors beside it, at up to 0.1 m/s.

    The finite volumes are square, and take the water's temperature from upstream. The Peclet number reaches 2,800.
    """
    width = int(columns)
    height = int(rows)
    step = 4e-3 / width
    wall = height // 10
    is_water = np.arange(height) >= wall
    conductivities = np.where(is_water, 0.6, 1.1)
    capacities = np.where(is_water, 4.2e6, 1.9e6)
    place = np.clip((np.arange(height) + 0.5 - wall) / (height - wall), 0, 1)
    speeds = 4 * place * (1 - place)
    rise = sp.diags([1.0, -1.0], [0, 1], (height - 1, height))
    across = rise.T @ sp.diags(2 / (1 / conductivities[1:] + 1 / conductivities[:-1])) @ rise
    along = _path(width) + sp.diags(2 * np.eye(1, width)[0])  # the inlet is cold
    K = sp.kron(along, sp.diags(conductivities)) + sp.kron(sp.identity(width), across)
    flow = sp.kron(sp.diags([1.0, -1.0], [0, -1], (width, width)), sp.diags(step * capacities * speeds))
    C = sp.kron(sp.identity(width), sp.diags(step**2 * capacities))
    upstream, heater, downstream = (sp.eye(1, width * height, width * k // 20 * height + wall - 1) for k in (7, 8, 9))
    P = [(1, K.tocsr()), ("speed", flow.tocsr()), ("s", C.tocsr())]
    return parkrylov.from_terms(P=P, B=heater.T, L=sp.vstack([upstream, downstream]), parameters={"speed": (0, 0.1)})


def build(name: str, *words: str) -> parkrylov.System:
    """One of those above, or one of the library's examples."""
    own = {make.__name__: make for make in (plate, component, microphones, layered, design, room, mesh, pair, heat)}
    return own[name](*words) if name in own else parkrylov.example(name, int(words[0]))
