"""The states of a model over its band, and the basis that holds most of them. Each rank keeps its own frequencies."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.evaluation.states import port_directions
from parkrylov.parallel.collectives import on_root, own_map
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.compress.energy import Field
from parkrylov.systems.dense import DenseModel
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
        self._size, P = model.size, estimates[0].evaluator.model.P.at(np.pi * top)
        parts = [np.flatnonzero(fields == field) for field in np.unique(fields)]
        self._fields = on_root(comm, lambda: [Field.of(own, P, model.initial_state, anchors, is_real) for own in parts])
        self.held_size = sum(field.held.shape[1] for field in self._fields)
        self._batches = [batch for layer in range(len(estimates)) for batch in self._states(layer, top)]

    def _to_energy(self, states: np.ndarray) -> np.ndarray:
        """Return the states as rows, shaped (frequency, port, state), with the fields one after another."""
        columns = np.hstack(list(states))
        energies = np.vstack([times(field.to_energy, columns[field.states]) for field in self._fields])
        return energies.T.reshape(len(states), -1, self._size)

    def _by_field(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of each field's part of the last axis."""
        return np.split(values, np.cumsum([len(field.states) for field in self._fields[:-1]], dtype=int), axis=-1)

    def _states(self, layer: int, top: float) -> list[_Batch]:
        estimate = self._estimates[layer]
        evaluator = estimate.evaluator
        outputs, inputs = evaluator.model.D.shape
        output_groups, input_groups = estimate.norm.partition.shape
        # Of hundreds of ports, random mixtures give the decomposition enough columns.
        most = max(_FEWEST_DIRECTIONS, _COLUMNS_FOR_EACH_STATE * self._size // len(estimate.frequencies))

        def mixtures_at(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return (
                port_directions(inputs, most if input_groups == 1 else inputs, len(places), places[0]),
                port_directions(outputs, most if output_groups == 1 else outputs, len(places), places[0]),
            )

        def keep(places: np.ndarray, y: np.ndarray, z: np.ndarray) -> _Batch:
            return self._weighted(_Batch(layer, places, self._to_energy(y), self._to_energy(z)))

        return evaluator.local_states(estimate.frequencies, mixtures_at, keep)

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
