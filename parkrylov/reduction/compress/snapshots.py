"""The states of a model over its band, and the basis that holds most of them. Each rank keeps its share of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.states import Mixtures, StatePair, directions_of_both_sides
from parkrylov.analysis.partition import WHOLE
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.sharing import own_map
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.compress.energy import Field
from parkrylov.reduction.compress.families import Family, Recipe
from parkrylov.reduction.grow.states import Mixing, States
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.modes import times
from parkrylov.systems.small.singular import svd

_LARGEST_WEIGHT = 1e100  # so that a zero of H overflows nothing
# Of hundreds of ports, random mixtures give the decomposition enough columns.
_FEWEST_DIRECTIONS = 32
_COLUMNS_FOR_EACH_STATE = 2
_STATES_FOR_EACH_SCATTERED_INPUT = 6
_ROWS_IN_A_FACTORIZATION = 4  # times the columns


class _Batch(NamedTuple):
    """These are the weighted states of one layer at a few frequencies, shaped (frequency, port, state)."""

    layer: int
    places: np.ndarray  # among its frequencies
    primals: np.ndarray
    duals: np.ndarray


class Snapshots:
    """It holds states in coordinates whose length is their energy, which the matrix P gives. Methods are collective."""

    def __init__(self, recipe: Recipe, P: np.ndarray, comm: MPI.Comm) -> None:
        self._recipe = recipe
        self._comm = comm
        self._size = len(recipe.fields)
        parts = [np.flatnonzero(recipe.fields == field) for field in np.unique(recipe.fields)]
        self._fields = on_root(comm, lambda: [Field.of(states, P, recipe) for states in parts])
        self._batches: list[_Batch] = []
        self.held_size = sum(field.held.shape[1] for field in self._fields)

    def take(self, layer: int, estimate: ErrorEstimate, evaluator: Evaluator) -> None:
        """Add the states of the evaluator's model at the estimate's frequencies, as the layer of this number."""
        most = max(_FEWEST_DIRECTIONS, _COLUMNS_FOR_EACH_STATE * self._size // len(estimate.frequencies))

        def mixtures_at(places: np.ndarray) -> list[Mixtures]:
            return directions_of_both_sides(evaluator.model, estimate.norm.partition, most, len(places), places[0])

        def keep(places: np.ndarray, y: np.ndarray, z: np.ndarray) -> _Batch:
            return _Batch(layer, places, *self._weighted(y, z, estimate.norm, estimate.norms[places]))

        self._batches += evaluator.local_states(estimate.frequencies, mixtures_at, keep)

    def scatter(self, model: DenseModel, like: Mapping[int, ErrorEstimate]) -> None:
        """Add states at settings all over the box. Each has the frequency and weight of a point of these layers.

        Where states change fast with a parameter, as in a flow, the few settings of a search cannot span them.
        """
        band = model.band
        assert band is not None
        points = [(layer, place) for layer, estimate in like.items() for place in range(len(estimate.frequencies))]
        count = model.size // (_STATES_FOR_EACH_SCATTERED_INPUT * model.D.shape[1])
        if not (points and count):
            return
        settings = model.description.box.sample(count, seed=0)
        order = np.resize(np.random.default_rng(0).permutation(len(points)), len(settings))

        def solve(number: int) -> list[_Batch]:
            layer, place = points[order[number]]
            norm = like[layer].norm
            target = like[layer].target.at(settings[number])
            mixing = Mixing.for_a_check(number) if norm.partition == WHOLE else None
            found = States.of(Evaluator(target.of(model), band), target, like[layer].frequencies[[place]], mixing)
            if not len(found.frequencies):
                return []
            states = self._weighted(found.primal.states, found.dual.states, norm, norm.norms(found.H))
            return [_Batch(layer, np.array([place]), *states)]

        for batches in own_map(self._comm, solve, range(self._comm.rank, len(settings), self._comm.size)):
            self._batches += batches

    def _to_energy(self, states: np.ndarray) -> np.ndarray:
        """Return the states as rows, with the fields one after another."""
        columns = np.hstack(list(states))
        energies = np.vstack([times(field.to_energy, columns[field.states]) for field in self._fields])
        return energies.T.reshape(len(states), -1, self._size)

    def _by_field(self, values: np.ndarray) -> list[np.ndarray]:
        """Return views of each field's part of the last axis."""
        return np.split(values, np.cumsum([len(field.states) for field in self._fields[:-1]], dtype=int), axis=-1)

    def _weighted(self, y: np.ndarray, z: np.ndarray, norm: ErrorNorm, norms: np.ndarray) -> StatePair:
        """Return them as a batch has them. In each field, an error is about the product of their losses, over |H|."""
        partition = norm.partition
        all_primals = self._to_energy(y)
        all_duals = self._to_energy(z)
        for primals, duals in zip(self._by_field(all_primals), self._by_field(all_duals), strict=True):
            y = primals.transpose(0, 2, 1)
            z = duals.transpose(0, 2, 1)
            weights = np.minimum(norm.relative_parts(partition.products(z, y), norms), _LARGEST_WEIGHT)
            weights = weights.reshape(len(norms), *partition.shape)
            _rescale(primals, np.sqrt(weights.max(axis=1)), partition.input_lengths(y), partition.columns)
            _rescale(duals, np.sqrt(weights.max(axis=2)), partition.output_lengths(z), partition.rows)
        return all_primals, all_duals

    def basis(self, weights: Sequence[np.ndarray], family: Family) -> np.ndarray:
        """Return the anchors as they are, the other held states, and then columns in order of importance.

        There are further `weights` for the frequencies of each layer.
        """
        is_real = self._recipe.is_real and not family.is_bilinear
        rows = [np.zeros((0, self._size))]

        def take_in(batch: _Batch) -> None:
            roots = np.sqrt(weights[batch.layer][batch.places])[:, None, None]
            duals = batch.duals.conj() if family.is_bilinear else batch.duals
            for block in (batch.primals, duals) if family.with_duals else (batch.primals,):
                weighted = (roots * block).reshape(-1, self._size)
                rows.extend([weighted.real, weighted.imag] if is_real else [weighted])
            if sum(map(len, rows)) > _ROWS_IN_A_FACTORIZATION * self._size:
                rows[:] = [_triangle(*rows)]

        own_map(self._comm, take_in, self._batches)
        [local] = own_map(self._comm, lambda parts: _triangle(*parts), [rows])
        triangle = self._comm.reduce(local, _triangle)
        return on_root(self._comm, lambda: self._ordered(triangle))

    def _ordered(self, triangle: np.ndarray) -> np.ndarray:
        held = [field.in_model(field.held, self._size) for field in self._fields]
        free = [np.zeros((self._size, 0))]
        importance = [np.zeros(0)]
        for field, part in zip(self._fields, self._by_field(triangle), strict=True):
            if field.free.size:
                directions, values, _ = svd((part @ field.free.conj()).T)
                free.append(field.in_model(field.free @ directions, self._size))
                importance.append(np.pad(values, (0, len(directions) - len(values))))
        order = np.argsort(-np.concatenate(importance), kind="stable")
        basis = np.hstack([*held, np.hstack(free)[:, order]])
        basis[:, : self._recipe.anchors] = np.eye(len(basis), self._recipe.anchors)
        return basis


def _rescale(states: np.ndarray, wanted: np.ndarray, lengths: np.ndarray, starts: tuple[int, ...]) -> None:
    """Give each group of ports the length that is wanted, in place."""
    scales = wanted / np.where(lengths > 0, lengths, np.inf)
    states *= np.repeat(scales, np.diff([*starts, states.shape[1]]), axis=1)[:, :, None]


def _triangle(*parts: np.ndarray) -> np.ndarray:
    """Return R of the QR factorisation of the parts, one above the other."""
    stacked = np.vstack(parts)
    return np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) else stacked
