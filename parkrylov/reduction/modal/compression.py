"""The fewest modes that keep the tolerance, both with modal damping and with the stand-in that true solves check."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.partition import Partition
from parkrylov.analysis.targets import Target
from parkrylov.errors import SolverError
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Ratios
from parkrylov.systems.factors.laurent import by_exponent
from parkrylov.systems.modal import StandIn, in_modes, static_vectors, with_modal_damping, with_stand_in
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.terms import Power

_MOST_SNAPSHOTS = 300  # frequencies
_RANK = 1e-13


class Reference(NamedTuple):
    """A model's response at every peak and dip."""

    model: DenseModel
    grid: np.ndarray
    H: np.ndarray
    norm: ErrorNorm

    @classmethod
    def of(cls, model: DenseModel, partition: Partition, exempt: tuple[int, ...]) -> "Reference":
        assert model.band is not None
        spectrum = Evaluator(model, model.band).features(by_entry=partition.is_by_entry)
        H = model.response(grid := spectrum.fine_grid())
        return cls(model, grid, H, Target(partition).norm(grid, H).exempting(exempt))

    def errors(self, other: DenseModel) -> np.ndarray:
        try:
            return self.norm.errors(self.H, other.response(self.grid))
        except SolverError:
            return np.full(len(self.grid), np.inf)


class Compressed(NamedTuple):
    model: DenseModel  # in modes, without their damping
    basis: np.ndarray
    errors: np.ndarray  # on the grid of the reference with modal damping


def compress(
    modal: DenseModel, damped: Reference, ratios: Ratios, stand_in: StandIn, allowed: float, max_size: int
) -> Compressed:
    """`modal` is in modes, and `damped` is the same with its damping."""
    standing = Reference.of(with_stand_in(modal, stand_in), damped.norm.partition, damped.norm.exempt)
    vectors, fewest = _by_importance(modal, (damped, standing))

    def tried(size: int) -> tuple[Compressed, bool]:
        model, modes = in_modes(modal.projected(vectors[:, :size]))
        errors = damped.errors(with_modal_damping(model, ratios))
        holds = errors.max() <= allowed and standing.errors(with_stand_in(model, stand_in)).max() <= allowed
        return Compressed(model, vectors[:, :size] @ modes, errors), holds

    best = Compressed(modal, np.eye(modal.size), np.zeros(len(damped.grid)))
    fails, passes = fewest - 1, modal.size
    while passes - fails > 1:
        candidate, holds = tried(size := (passes + fails) // 2)
        best, fails, passes = (candidate, fails, size) if holds else (best, size, passes)
    return best if best.model.size <= max_size else tried(max_size)[0]


def _by_importance(modal: DenseModel, references: tuple[Reference, ...]) -> tuple[np.ndarray, int]:
    """Orthonormal columns, and how many of them are a must.

    Those are the static deflections, against which the motion is small, and what has no mass. Mixed with others,
    that would be damped.
    """
    has_mass = (modal.P[Power(2)].diagonal() > 0)[:, None]
    ports = np.hstack([*by_exponent(modal.B).values(), *(matrix.conj().T for matrix in by_exponent(modal.L).values())])
    leading = np.hstack([_span(ports, ~has_mass), _span(static_vectors(modal), has_mass)])
    states = np.hstack([_snapshots(reference)[: modal.size] for reference in references]) * has_mass
    states = np.hstack([states.real, states.imag]) if modal.is_real else states
    states -= leading @ (leading.conj().T @ states)
    others = la.svd(states, full_matrices=False)[0]
    return la.qr(np.hstack([leading, others]))[0], max(leading.shape[1], 1)


def _span(columns: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.any():
        return columns[:, :0]
    left, values, _ = la.svd(columns[:, lengths > 0] / lengths[lengths > 0] * chosen, full_matrices=False)
    return left[:, values > _RANK] * chosen


def _snapshots(reference: Reference) -> np.ndarray:
    """States and duals, each weighted by how much its error counts in H."""
    model, partition = reference.model, reference.norm.partition
    solver, blocks = DenseSolver(model.P, model.typical_rate()), []
    for k in np.unique(np.linspace(0, len(reference.grid) - 1, _MOST_SNAPSHOTS).astype(int)):
        if solver.factorize(s := 2j * np.pi * reference.grid[k]):
            y, z = solver.solve(model.B.at(s)), solver.solve(model.L.at(s).conj().T, adjoint=True)
            weight = reference.norm.relative(partition.products(z, y)[None], partition.norms(reference.H[k][None]))[0]
            both = np.hstack([y, z])
            blocks.append(np.sqrt(min(weight, 1 / _RANK)) * both / np.maximum(np.linalg.norm(both, axis=0), 1e-300))
    return np.hstack(blocks)
