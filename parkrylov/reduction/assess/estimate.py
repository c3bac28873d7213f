"""The error of a Galerkin model over a band, from small matrices alone.

The model is compared with the one on its leading columns. With y and z the larger model's primal and dual
states, and G the trailing block of its P(s)^-1, the difference is exactly

    z_new^H G^-1 y_new,

a product of small numbers that suffers no cancellation.

Two models can agree and both lack a weak, sharp resonance. What they do see of it is its tail, spread as
widely as their own poles are spaced, whereas its peak may be as narrow as one part in 10^4. So the
difference is multiplied by the distance to the nearest pole, in those parts.

A pole that is sharper still is not approached, but it may be a false one. Then the difference beside it is its own
tail, and that is scaled up to its top and measured against H there. At a strong pole this changes nothing.

Each frequency takes one LU factorisation, or for a large model a sum over its modes, which is checked against a few
of those. Only norms are kept, unless the values are asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, ErrorNorm
from parkrylov.analysis.targets import Target
from parkrylov.parallel.collectives import shared_map
from parkrylov.parallel.ledger import count, phase
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import rate_up_to
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.modes import Modes, times
from parkrylov.systems.small.pencil import EPSILON
from parkrylov.systems.terms import ONE, Terms

_SKETCH_ROWS = 24  # random combinations of the states, whose length is theirs to about a seventh
# The sum over the modes is checked at so many of its largest errors, and as many spread over the band.
_CHECKED_POINTS = 3
_AGREEMENT = 0.1
_CLOSEST = 1e-7  # the part of its frequency at which an undamped pole is taken to have its top


@dataclass(frozen=True)
class ErrorEstimate:
    """A model at some frequencies. Errors are relative, in the sense of the tolerance."""

    target: Target
    model: DenseModel  # whose response the target is
    modes: Modes | None  # that model's, if they are known and have proved accurate
    norm: ErrorNorm
    frequencies: np.ndarray
    norms: np.ndarray  # of the target, shaped (frequency, part)
    difference: np.ndarray
    drift: np.ndarray  # the relative changes of the primal and dual states, shaped (frequency, 2)
    sharpening: np.ndarray  # how much higher than the difference a hidden peak could stand
    sensitivity: np.ndarray  # the effect of a change of one rounding in the norm of the scaled matrices
    distances: np.ndarray  # to the nearest pole, over the frequency, if they were guessed, and else 1
    values: np.ndarray | None = None  # of the target

    def errors(self, noise: np.ndarray) -> np.ndarray:
        """The error of the smaller model. Of a difference within the noise, nothing more can be learnt."""
        with np.errstate(invalid="ignore"):
            return np.fmax(self.difference, self.sharpening * (self.difference - noise))

    def select(self, chosen: np.ndarray) -> "ErrorEstimate":
        parts = {name: value[chosen] if isinstance(value, np.ndarray) else value for name, value in vars(self).items()}
        return ErrorEstimate(**parts)


class _Sample(NamedTuple):
    """A model at one point s, with a value for each part of H. A singular matrix makes them infinite."""

    norms: np.ndarray  # of H
    difference: np.ndarray  # of H from the smaller model's
    rounding: np.ndarray  # what a relative change of 1 in P does to H
    drift: np.ndarray  # of the primal and of the dual state
    distance: Any  # to the nearest pole, over |s|
    H: Any = None


class _Change(NamedTuple):
    """From the smaller model's primal or dual states to the larger one's, with a column for each port."""

    states: np.ndarray
    changes: np.ndarray
    new_states: np.ndarray  # the rows that the smaller model lacks
    residuals: np.ndarray  # the smaller model's, in those rows


class _Sampler:
    """Compares a model with the one on its leading `smaller_size` states, at one point s."""

    def __init__(self, model: DenseModel, smaller_size: int, target: Target, scale_rate: float | None) -> None:
        self._model, self._new, self._partition = model, slice(smaller_size, None), target.partition
        self._scale_rate = scale_rate
        self._sizes = model.P.map(lambda matrix: np.abs(matrix).sum(axis=1).max())

    def _norms(self, H: np.ndarray) -> np.ndarray:
        return self._partition.norms(H[None])[0]

    def _unknown(self, H: np.ndarray | None = None) -> _Sample:
        infinite = np.full(len(self._partition), np.inf)
        H = np.full(self._model.D.shape, np.inf) if H is None else H
        return _Sample(self._norms(H), infinite, infinite, np.full(2, np.inf), 1.0, H)

    def _rounding(self, s: complex, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        if self._scale_rate is None:
            bound = self._model.P.bound(abs(s))
            return self._norms(np.abs(z).T @ bound @ np.abs(y))
        return self._size(s) * self._partition.products(z, y)

    def _size(self, s: complex) -> float:
        """The norm of the full P(s), scaled, which is 1 at the scale's rate. A projected one's may be far smaller."""
        return self._sizes.bound(abs(s)) / min(self._sizes.bound(self._scale_rate), 1.0)

    def _drift(self, s: complex, primal: _Change, dual: _Change) -> np.ndarray:
        """That of the least settled group of inputs, and of outputs.

        A change does not count if its work is within what rounding does, as in the null space of a curl.
        """
        rounding, drifts = 0.0 if self._scale_rate is None else EPSILON * self._size(s), []
        for side, lengths in ((primal, self._partition.input_lengths), (dual, self._partition.output_lengths)):
            changes, states = lengths(side.changes), lengths(side.states)
            work = lengths(np.sqrt(np.abs(np.sum(side.new_states.conj() * side.residuals, axis=0, keepdims=True)))) ** 2
            drifts.append(np.where((changes == 0) | (work < rounding * changes * states), 0, changes / states).max())
        return np.array(drifts)


class _FactoringSampler(_Sampler):
    def __init__(
        self,
        model: DenseModel,
        smaller_size: int,
        target: Target,
        scale_rate: float | None,
        rate: float,
        *,
        guesses_distance: bool,
    ) -> None:
        super().__init__(model, smaller_size, target, scale_rate)
        self._solver, self._guesses_distance = DenseSolver(model.P, rate), guesses_distance
        self._new_unit_vectors = np.eye(model.size)[:, self._new]

    def __call__(self, s: complex) -> _Sample:
        model, solver, new = self._model, self._solver, self._new
        B, L = model.B.at(s), model.L.at(s)
        if not solver.factorize(s):
            return self._unknown()
        y, inverse = np.hsplit(solver.solve(np.hstack([B, self._new_unit_vectors])), [B.shape[1]])
        z = solver.solve(L.conj().T, adjoint=True)
        H = model.D + L @ y
        try:
            residuals = np.linalg.solve(inverse[new], y[new])
            dual_residuals = np.linalg.solve(inverse[new].conj().T, z[new])
        except np.linalg.LinAlgError:
            return self._unknown(H)._replace(rounding=self._rounding(s, y, z))
        dual_change = solver.solve(times(self._new_unit_vectors, dual_residuals), adjoint=True)
        drift = self._drift(
            s, _Change(y, inverse @ residuals, y[new], residuals), _Change(z, dual_change, z[new], dual_residuals)
        )
        distance = 1.0
        if self._guesses_distance:
            # Near a pole p the state changes with s at the relative rate 1 / |s - p|.
            forces = [f.slope(s) * times(matrix, y) for f, matrix in model.P.items() if f != ONE]
            distance = _ratio(y, solver.solve(np.sum(forces, axis=0)))
        difference = self._norms(z[new].conj().T @ residuals)
        return _Sample(self._norms(H), difference, self._rounding(s, y, z), drift, distance, H)


class _ModalSampler(_Sampler):
    """It needs only the blocks of P(s)^-1 between the ports, the new states and a sketch of all states."""

    def __init__(self, model: DenseModel, smaller_size: int, target: Target, scale_rate: float, modes: Modes) -> None:
        super().__init__(model, smaller_size, target, scale_rate)
        sketch = np.random.default_rng(0).standard_normal((_SKETCH_ROWS, model.size)) / np.sqrt(_SKETCH_ROWS)
        self._modes = modes
        self._observed: Terms[np.ndarray] = model.L.map(lambda matrix: times(matrix, modes.right))
        self._rows = np.vstack([modes.right[self._new], times(sketch, modes.right)])
        self._columns = np.hstack([modes.left @ model.B.constant(), modes.left[:, self._new], modes.left @ sketch.T])
        self._added = model.size - smaller_size

    def __call__(self, s: complex) -> _Sample:
        inputs, added = self._model.D.shape[1], self._added
        weighted, cuts = self._modes.weights(s)[:, None] * self._columns, [inputs, inputs + added]
        outputs = np.sum([f(s) * times(part, weighted) for f, part in self._observed.items()], axis=0)
        H, z_new, z = np.hsplit(outputs, cuts)
        new_rows, sketched_rows = np.vsplit(times(self._rows, weighted), [added])
        (y_new, inverse, dual_changes), (y, changes, _) = np.hsplit(new_rows, cuts), np.hsplit(sketched_rows, cuts)
        H, z = self._model.D + H, z.T
        try:
            residuals, dual_residuals = np.linalg.solve(inverse, y_new), np.linalg.solve(inverse.T, z_new.T).T
        except np.linalg.LinAlgError:
            return self._unknown(H)._replace(rounding=self._rounding(s, y, z))
        dual = _Change(z, (dual_residuals @ dual_changes).T, z_new.T, dual_residuals.T)
        drift = self._drift(s, _Change(y, changes @ residuals, y_new, residuals), dual)
        return _Sample(self._norms(H), self._norms(z_new @ residuals), self._rounding(s, y, z), drift, 1.0, H)


@phase("estimate")
def estimate_error(
    model: DenseModel,
    smaller_size: int,
    frequencies: np.ndarray,
    target: Target,
    comm: MPI.Comm,
    *,
    scale_rate: float | None,
    poles: np.ndarray | None = None,
    modes: Modes | None = None,
    allowed_error: float | None = None,
    norm: ErrorNorm | None = None,
    keeps_values: bool = False,
) -> ErrorEstimate:
    """The frequencies are shared among the ranks. Collective.

    `scale_rate` is the |s| at which the full matrices were scaled, or None for a graded model, whose entries are
    each accurate by themselves. `poles` are in Hz; without them the nearest one's distance is guessed. The
    target's `modes` are used if they resolve errors of `allowed_error`, or without one unchecked. Without a `norm`, the
    frequencies must span the band.
    """
    model = target.of(model)
    rate = rate_up_to(frequencies[-1])
    factoring = _FactoringSampler(model, smaller_size, target, scale_rate, rate, guesses_distance=poles is None)

    def sampled(sampler: _FactoringSampler | _ModalSampler, at: np.ndarray) -> _Sample:
        """Gathered, so that all ranks have the same bits to branch on."""
        samples = shared_map(
            comm, lambda s: sampler(s) if keeps_values else sampler(s)._replace(H=None), 2j * np.pi * at
        )
        return _Sample(*map(np.array, zip(*samples, strict=True)))

    @np.errstate(all="ignore")
    def estimated(sampler: _FactoringSampler | _ModalSampler, at: np.ndarray, norm: ErrorNorm | None) -> ErrorEstimate:
        samples = sampled(sampler, at)
        norm = norm or target.norm_from(at, samples.norms).exempting_zeros(samples.norms, EPSILON * samples.rounding)
        if poles is None:
            sharpening = _sharpening(samples.distance)
        else:
            sharpening = _sharpening_among(poles, at, samples, norm, lambda tops: sampled(sampler, tops).norms)
        judged = {
            "norm": norm,
            "difference": norm.relative(samples.difference, samples.norms),
            "drift": np.where(np.isnan(samples.drift), np.inf, samples.drift),
            "sharpening": sharpening,
            "distances": np.nan_to_num(samples.distance, nan=1.0),
            "sensitivity": norm.relative(EPSILON * samples.rounding, samples.norms),
        }
        used, values = None if sampler is factoring else modes, samples.H if keeps_values else None
        return ErrorEstimate(
            target, model, used, frequencies=at, norms=samples.norms, values=values, **comm.bcast(judged)
        )

    if modes and scale_rate is not None:
        estimate = estimated(_ModalSampler(model, smaller_size, target, scale_rate, modes), frequencies, norm)
        if allowed_error is None:
            return estimate
        sample = estimate.select(_points_to_check(estimate))
        if _agree(sample, estimated(factoring, sample.frequencies, estimate.norm), allowed_error):
            return estimate
        count("inaccurate decompositions")
    return estimated(factoring, frequencies, norm)


def _sharpening(distances: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(distances, nan=1.0), SHARPEST, 1) / SHARPEST


def _sharpening_among(
    poles: np.ndarray, at: np.ndarray, samples: _Sample, norm: ErrorNorm, norms_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    if not len(poles):
        return _sharpening(np.ones(len(at)))
    nearest = poles[[np.abs(1j * frequency - poles).argmin() for frequency in at]]
    distances = np.abs(1j * at - nearest) / at
    sharpening, widths = _sharpening(distances), np.abs(nearest.real) / at
    if (is_beside := (widths < SHARPEST) & (distances < 2 * SHARPEST)).any():
        offsets = np.where(widths < _CLOSEST, _CLOSEST, 0)
        tops, places = np.unique((nearest.imag * (1 + offsets))[is_beside], return_inverse=True)
        tails, rise = samples.difference[is_beside], (distances / np.hypot(widths, offsets))[is_beside, None]
        gains = norm.relative(rise * tails, norms_at(tops)[places]) / norm.relative(tails, samples.norms[is_beside])
        sharpening[is_beside] = np.fmax(sharpening[is_beside], gains)
    return sharpening


def _points_to_check(estimate: ErrorEstimate) -> np.ndarray:
    largest = np.argsort(-estimate.difference * estimate.sharpening, kind="stable")[:_CHECKED_POINTS]
    spread = np.linspace(0, len(estimate.frequencies) - 1, _CHECKED_POINTS).astype(int)
    return np.unique([*largest, *spread, np.argmax(estimate.drift.max(axis=1))])


@np.errstate(invalid="ignore")
def _agree(found: ErrorEstimate, true: ErrorEstimate, allowed_error: float) -> bool:
    negligible = allowed_error / true.sharpening + true.sensitivity
    return bool(
        (true.norm.relative(np.abs(found.norms - true.norms), true.norms) <= _AGREEMENT).all()
        and (np.abs(found.difference - true.difference) <= _AGREEMENT * (true.difference + negligible)).all()
        and (found.drift <= 2 * true.drift + allowed_error).all()
    )


def _ratio(above: np.ndarray, below: np.ndarray) -> float:
    size = np.linalg.norm(above)
    return float(size / np.linalg.norm(below)) if size else 0.0
