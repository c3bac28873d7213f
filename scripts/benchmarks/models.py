"""The benchmarks' models. Each takes its numbers as the words of a command line."""

from functools import reduce

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import parkrylov
from parkrylov.examples.structure import Plate
from parkrylov.interface.models import unwrap, wrap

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


def build(name: str, *words: str) -> parkrylov.System:
    """One of those above, or one of the library's examples."""
    own = {"plate": plate, "room": room, "mesh": mesh}
    return own[name](*words) if name in own else parkrylov.example(name, int(words[0]))
