"""The poles beside a band, of a small P(s) that is known on the imaginary axis only.

At a viewpoint s, the eigenvalues of P(s)^-1 P'(s) give the nearest poles, with errors of about their distance squared.
Each viewpoint answers for the stretch of the axis that is nearest to it. New ones go beside the poles that it sees
there, until each pole has one within a part of its width.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.sharing import shared_map
from parkrylov.systems.frequencies import Band, lowest_positive, rate_up_to
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.modes import times
from parkrylov.systems.terms import ONE, Terms

_FIRST_RATIO = 1.4  # of neighbouring viewpoints
_COLUMNS, _TRUSTED, _ITERATIONS = 8, 5, 3
_SMALL = 24  # with so few states, all eigenvalues are taken
_OVERLAP = 0.6  # the share of the way to the next viewpoint for which one answers
_CLOSE, _CLOSEST = 0.4, 1e-5  # of a pole's width, and of its frequency
_NARROWEST_STRETCH = 1e-4  # of its frequency
_ROUNDS = 16


class View(NamedTuple):
    """The poles over 2 pi that one point sees, the nearest first, and the distance within which there are no others."""

    poles: np.ndarray
    shapes: np.ndarray  # their eigenvectors, as columns
    reach: float


class Viewer:
    def __init__(self, P: Terms[np.ndarray], top: float) -> None:
        self._solver, self._size = DenseSolver(P, rate_up_to(top)), len(next(iter(P.values())))
        self._terms = Terms({f: matrix for f, matrix in P.items() if f != ONE and matrix.any()})

    @np.errstate(all="ignore")
    def __call__(self, point: complex) -> View:
        """From a point of the s-plane over 2 pi."""
        s, solver, size = 2 * np.pi * point, self._solver, self._size
        nothing, is_small = View(np.zeros(0, complex), np.zeros((size, 0)), np.inf), size <= _SMALL
        if not self._terms or not (solver.factorize(s) or solver.factorize(s := s * (1 + 1e-12))):
            return nothing
        slopes = {f: f.slope(s) for f in self._terms}
        images = np.eye(size) if is_small else np.random.default_rng(0).standard_normal((size, _COLUMNS))
        for _ in range(1 if is_small else _ITERATIONS):
            block = np.linalg.qr(images)[0]
            forces = [slopes[f] * times(matrix, solver.scale * block) for f, matrix in self._terms.items()]
            images = solver.solve(np.sum(forces, axis=0)) / solver.scale
            if not np.isfinite(images).all():
                return nothing
        values, vectors = np.linalg.eig(block.conj().T @ images)
        nearest = np.argsort(-np.abs(values))[: size if is_small else _TRUSTED]
        reach = np.inf if is_small else float(abs(point / values[nearest[-1]]))
        nearest = nearest[np.isfinite(1 / values[nearest])]
        return View(s / (2 * np.pi) * (1 - 1 / values[nearest]), solver.scale * (images @ vectors[:, nearest]), reach)


def poles_beside(P: Terms[np.ndarray], band: Band, bends: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Divided by 2 pi. The factors need a viewpoint at each of their `bends`. Collective."""
    low, high = lowest_positive(band), band[1]
    viewer, views = Viewer(P, high), dict[float, tuple[np.ndarray, float]]()

    def view(viewpoint: float) -> tuple[np.ndarray, float]:
        seen = viewer(1j * viewpoint)
        return seen.poles, seen.reach

    wanted = np.union1d(np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_FIRST_RATIO))), bends)
    for _ in range(_ROUNDS):
        views |= zip(wanted.tolist(), shared_map(comm, view, wanted), strict=True)
        poles, wanted = _judged(views)
        if not len(wanted):
            break
    return poles


def _judged(views: dict[float, tuple[np.ndarray, float]]) -> tuple[np.ndarray, np.ndarray]:
    """The poles so far, and the viewpoints that they still need."""
    viewpoints = np.array(sorted(views))
    gaps = np.diff(np.r_[-viewpoints[0], viewpoints, _FIRST_RATIO * viewpoints[-1]])
    poles, wanted = [], []
    for viewpoint, below, above in zip(viewpoints, gaps[:-1], gaps[1:], strict=True):
        seen, reach = views[viewpoint]
        own = seen[(seen.imag > viewpoint - _OVERLAP * below) & (seen.imag < viewpoint + _OVERLAP * above)]
        poles += own.tolist()
        wanted += [(pole.imag, _leeway(pole)) for pole in own if abs(pole.imag - viewpoint) > _leeway(pole)]
        for gap in (-below, above):
            if abs(gap) > max(2 * reach, _NARROWEST_STRETCH * viewpoint):
                wanted.append((viewpoint + gap / 2, abs(gap) / 4))
    chosen: list[float] = []
    for frequency, leeway in sorted(wanted):
        is_new = frequency not in views and not (chosen and frequency - chosen[-1] < leeway)
        if is_new and viewpoints[0] < frequency < viewpoints[-1]:
            chosen.append(frequency)
    return _distinct(poles), np.array(chosen)


def _leeway(pole: complex) -> float:
    return max(_CLOSE * abs(pole.real), _CLOSEST * abs(pole))


def _distinct(poles: list[complex]) -> np.ndarray:
    """Two viewpoints may both answer for a pole."""
    kept: list[complex] = []
    for pole in sorted(poles, key=lambda pole: pole.imag):
        if all(abs(pole - other) > _leeway(pole) / 10 for other in kept[-_TRUSTED:]):
            kept.append(pole)
    return np.array(kept, complex)
