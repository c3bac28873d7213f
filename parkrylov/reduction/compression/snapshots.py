"""The states of a model over its band, and the basis that holds most of them. Each rank keeps its own frequencies."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.collectives import on_root, own_map
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.compression.energy import Field
from parkrylov.reduction.grow.states import port_directions
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import rate_up_to
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.modes import times

_LARGEST_WEIGHT = 1e100  # so that a zero of H overflows nothing
_COLUMNS_IN_A_BATCH = 256
_FEWEST_DIRECTIONS, _COLUMNS_FOR_EACH_STATE = 64, 5
_ROWS_IN_A_FACTORIZATION = 4  # times the columns


class Choice(NamedTuple):
    """A kind of basis. A `bilinear` one is complex, and projects a complex symmetric model by its transpose.

    A `corrected` model's outputs take in what its residual tells of their error. In a `condensed` one, static
    fields follow the others.
    """

    with_duals: bool
    bilinear: bool = False
    corrected: bool = False
    condensed: bool = False


class _Batch(NamedTuple):
    """The weighted states of one target at a few frequencies, shaped (frequency, port, state)."""

    layer: int
    places: np.ndarray  # among the frequencies
    primals: np.ndarray
    duals: np.ndarray


class Snapshots:
    """In coordinates whose length is their energy. `fields` are those of the states. Every method is collective."""

    def __init__(
        self,
        model: DenseModel,
        estimates: list[ErrorEstimate],
        top: float,
        is_real: bool,
        anchors: int,
        fields: np.ndarray,
        comm: MPI.Comm,
    ) -> None:
        self._estimates, self._is_real, self._anchors, self._comm = estimates, is_real, anchors, comm
        self._size, P = model.size, estimates[0].model.P.at(np.pi * top)
        parts = [np.flatnonzero(fields == field) for field in np.unique(fields)]
        self._fields = on_root(comm, lambda: [Field.of(own, P, model.initial_state, anchors, is_real) for own in parts])
        self.held_size = sum(field.held.shape[1] for field in self._fields)
        self._batches = [batch for layer in range(len(estimates)) for batch in self._states(layer, top)]

    def _to_energy(self, states: np.ndarray) -> np.ndarray:
        """With the fields one after another."""
        return np.vstack([times(field.to_energy, states[field.states]) for field in self._fields])

    def _by_field(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of each field's part of the last axis."""
        return np.split(values, np.cumsum([len(field.states) for field in self._fields[:-1]], dtype=int), axis=-1)

    def _states(self, layer: int, top: float) -> list[_Batch]:
        estimate, comm = self._estimates[layer], self._comm
        model, modes = estimate.model, estimate.modes
        points = 2j * np.pi * estimate.frequencies
        # Of hundreds of ports, random combinations give the decomposition enough columns.
        most = max(_FEWEST_DIRECTIONS, _COLUMNS_FOR_EACH_STATE * model.size // len(points))
        outputs, inputs = (
            most if groups == 1 else ports
            for groups, ports in zip(estimate.norm.partition.shape, model.D.shape, strict=True)
        )

        def mixed(block: np.ndarray, directions: int, place: int) -> np.ndarray:
            ports = block.shape[1]
            return block if ports <= directions else block @ port_directions(ports, directions, 1, place)[0]

        def by_rows(side_by_side: np.ndarray, places: np.ndarray) -> np.ndarray:
            return side_by_side.T.reshape(len(places), -1, model.size)

        if modes:
            right, left = self._to_energy(modes.right), self._to_energy(modes.left.conj().T)
            excited, observed = modes.left @ model.B.constant(), model.L.map(lambda L: times(L, modes.right))

            def batch(places: np.ndarray) -> _Batch:
                weights = dict(zip(places, modes.weights(points[places])[:, :, None], strict=True))
                primals = [w * mixed(excited, inputs, k) for k, w in weights.items()]
                duals = [(w * mixed(observed.at(points[k]).T, outputs, k)).conj() for k, w in weights.items()]
                sides = times(right, np.hstack(primals)), times(left, np.hstack(duals))
                return self._weighted(_Batch(layer, places, *(by_rows(side, places) for side in sides)))
        else:
            solver = DenseSolver(model.P, rate_up_to(top))

            def batch(places: np.ndarray) -> _Batch:
                primals, duals = [], []
                for k, s in zip(places, points[places], strict=True):
                    solver.factorize(s)
                    primals.append(solver.solve(mixed(model.B.at(s), inputs, k)))
                    duals.append(solver.solve(mixed(model.L.at(s).conj().T, outputs, k), adjoint=True))
                sides = self._to_energy(np.hstack(primals)), self._to_energy(np.hstack(duals))
                return self._weighted(_Batch(layer, places, *(by_rows(side, places) for side in sides)))

        mine = np.arange(comm.rank, len(points), comm.size)
        step = max(1, _COLUMNS_IN_A_BATCH // (max(model.D.shape) + (0 if modes else model.size // 32)))
        return own_map(comm, batch, [mine[start : start + step] for start in range(0, len(mine), step)])

    def _weighted(self, batch: _Batch) -> _Batch:
        """In each field, an error is about the product of what the primal and the dual state lose, over |H|."""
        estimate = self._estimates[batch.layer]
        partition, norms = estimate.norm.partition, estimate.norms[batch.places]
        for primals, duals in zip(self._by_field(batch.primals), self._by_field(batch.duals), strict=True):
            y, z = primals.transpose(0, 2, 1), duals.transpose(0, 2, 1)
            weights = np.minimum(estimate.norm.relative_parts(partition.products(z, y), norms), _LARGEST_WEIGHT)
            weights = weights.reshape(len(norms), *partition.shape)
            _rescale(primals, np.sqrt(weights.max(axis=1)), partition.input_lengths(y), partition.columns)
            _rescale(duals, np.sqrt(weights.max(axis=2)), partition.output_lengths(z), partition.rows)
        return batch

    def basis(self, weights: np.ndarray, choice: Choice) -> np.ndarray:
        """The anchors as they are, what holds the initial state, and then columns in order of importance.

        `weights` are further ones, shaped (target, frequency).
        """
        rows = [np.zeros((0, self._size))]

        def take_in(batch: _Batch) -> None:
            duals = batch.duals.conj() if choice.bilinear else batch.duals
            for block in (batch.primals, duals) if choice.with_duals else (batch.primals,):
                weighted = (block * np.sqrt(weights[batch.layer, batch.places])[:, None, None]).reshape(-1, self._size)
                rows.extend([weighted.real, weighted.imag] if self._is_real and not choice.bilinear else [weighted])
            if sum(map(len, rows)) > _ROWS_IN_A_FACTORIZATION * self._size:
                rows[:] = [_triangle(*rows)]

        own_map(self._comm, take_in, self._batches)
        triangle = self._comm.reduce(own_map(self._comm, lambda parts: _triangle(*parts), [rows])[0], _triangle)
        return on_root(self._comm, lambda: self._ordered(triangle))

    def _ordered(self, triangle: np.ndarray) -> np.ndarray:
        held = [field.in_model(field.held, self._size) for field in self._fields]
        free, importance = [np.zeros((self._size, 0))], [np.zeros(0)]
        for field, part in zip(self._fields, self._by_field(triangle), strict=True):
            if field.free.size:
                directions, values, _ = np.linalg.svd((part @ field.free.conj()).T)
                free.append(field.in_model(field.free @ directions, self._size))
                importance.append(np.pad(values, (0, len(directions) - len(values))))
        basis = np.hstack([*held, np.hstack(free)[:, np.argsort(-np.concatenate(importance), kind="stable")]])
        basis[:, : self._anchors] = np.eye(len(basis), self._anchors)
        return basis


def _rescale(states: np.ndarray, wanted: np.ndarray, lengths: np.ndarray, starts: tuple[int, ...]) -> None:
    """In place, give each group of ports the length that is wanted."""
    factors = wanted / np.where(lengths > 0, lengths, np.inf)
    states *= np.repeat(factors, np.diff([*starts, states.shape[1]]), axis=1)[:, :, None]


def _triangle(*parts: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of the parts, one above the other."""
    stacked = np.vstack(parts)
    return np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) else stacked
