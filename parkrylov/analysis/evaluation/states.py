"""A small model's primal states P^-1 B and dual states P^-H L^H, for given mixtures of its ports.

Mixtures are shaped (point, port, direction), or are None for the ports themselves. States are shaped
(point, state, direction). They are NaN at a pole.
"""

import numpy as np

from parkrylov.analysis.partition import Partition
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.lu import DenseSolver, diagonals_of
from parkrylov.systems.small.modes import Modes, times

StatePair = tuple[np.ndarray, np.ndarray]  # the primal and the dual ones
Mixtures = np.ndarray | None


def port_directions(ports: int, most: int, points: int, seed: int) -> np.ndarray:
    """Return the ports themselves, or if they are too many, real mixtures that on average keep a Frobenius norm."""
    if ports <= most:
        return np.tile(np.eye(ports), (points, 1, 1))
    return np.random.default_rng(seed).standard_normal((points, ports, most)) / np.sqrt(most)


def directions_of_both_sides(
    model: DenseModel, partition: Partition, most: int, points: int, seed: int
) -> list[Mixtures]:
    """Return those of the inputs and of the outputs. A side is not mixed if its ports are measured apart."""
    sides = zip(model.D.shape[::-1], partition.shape[::-1], strict=True)
    return [port_directions(ports, most, points, seed) if groups == 1 else None for ports, groups in sides]


class StatesByFactorization:
    """Each point costs one LU factorisation, unless the matrices are diagonal."""

    def __init__(self, model: DenseModel, solver: DenseSolver, *, precise: bool) -> None:
        self._model = model
        self._solver = solver
        self._precise = precise
        self._diagonals = None if precise else diagonals_of(model.P)

    @np.errstate(all="ignore")
    def __call__(self, points: np.ndarray, inputs: Mixtures, outputs: Mixtures) -> StatePair:
        model = self._model
        solver = self._solver
        sides = zip((outputs, inputs), model.D.shape, strict=True)
        widths = [ports if mixtures is None else mixtures.shape[2] for mixtures, ports in sides]
        z, y = (np.full((len(points), model.size, width), np.nan, complex) for width in widths)
        for k, s in enumerate(points):
            forces = _mixed(model.B.at(s), inputs, k)
            dual_forces = _mixed(model.L.at(s).conj().T, outputs, k)
            if self._diagonals is not None:
                y[k] = forces / self._diagonals.at(s)
                z[k] = dual_forces / self._diagonals.at(s).conj()
            elif solver.factorize(s):
                y[k] = solver.solve_precisely(s, forces) if self._precise else solver.solve(forces)
                z[k] = solver.solve(dual_forces, adjoint=True)
        return y, z


class StatesByModes:
    """All points share two products with the matrices of the modes."""

    def __init__(self, model: DenseModel, modes: Modes) -> None:
        self._modes = modes
        self._excited = modes.left @ model.B.constant()
        self._observed = model.L.map(lambda matrix: times(matrix, modes.right))

    def __call__(self, points: np.ndarray, inputs: Mixtures, outputs: Mixtures) -> StatePair:
        weights = self._modes.weights(points)[:, :, None]
        observed = np.array([self._observed.at(s).T for s in points])
        y = _each_times(self._modes.right, weights * _mixed(self._excited, inputs))
        z = _each_times(self._modes.left.T, weights * _mixed(observed, outputs)).conj()
        return y, z


def _mixed(ports: np.ndarray, mixtures: Mixtures, points: int | slice = slice(None)) -> np.ndarray:
    return ports if mixtures is None else ports @ mixtures[points]


def _each_times(matrix: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Multiply a stack of blocks in one product."""
    product = times(matrix, np.hstack(list(blocks)))
    return product.reshape(len(matrix), len(blocks), -1).transpose(1, 0, 2)
