"""A small model's states at a few frequencies, and their residuals in the full equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.states import port_directions
from parkrylov.analysis.targets import Target
from parkrylov.krylov.space import KrylovSpace
from parkrylov.systems.factors.folding import bound
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.terms import Coefficient

_FEWEST_DIRECTIONS = 8
_STATES_FOR_EACH_DIRECTION = 40


class Mixing(NamedTuple):
    """So many random mixtures stand for more ports."""

    directions: int
    seed: int

    @classmethod
    def for_a_check(cls, seed: int) -> "Mixing":
        return cls(_FEWEST_DIRECTIONS, seed)

    @classmethod
    def for_a_block(cls, size: int) -> "Mixing":
        """Take as many as can be solved for a small part of a factorisation of a model of this size."""
        return cls(max(_FEWEST_DIRECTIONS, size // _STATES_FOR_EACH_DIRECTION), size)


@dataclass(frozen=True)
class Side:
    """These are the primal states P^-1 B ports, or the dual ones P^-H L^H ports, as coefficients in W."""

    is_dual: bool
    points: np.ndarray  # of the s-plane
    states: np.ndarray  # shaped (point, state, direction)
    ports: np.ndarray  # shaped (point, port, direction)
    settings: tuple[tuple[Setting, int], ...]  # of the parameters, each with its number of points in a row

    @classmethod
    def joined(cls, sides: Sequence["Side"]) -> "Side":
        return cls(
            sides[0].is_dual,
            np.concatenate([side.points for side in sides]),
            np.concatenate([side.states for side in sides]),
            np.concatenate([side.ports for side in sides]),
            tuple(item for side in sides for item in side.settings),
        )

    def coefficients(self, f: Coefficient) -> np.ndarray:
        """Return the values of the term f at the points."""
        rows = np.split(self.points, np.cumsum([count for _, count in self.settings])[:-1])
        values = np.concatenate([bound(f, setting)(row) for (setting, _), row in zip(self.settings, rows, strict=True)])
        return values.conj() if self.is_dual else values

    def residuals(
        self, space: KrylovSpace, mix: np.ndarray, *, real_part: bool = False, precise: bool = False
    ) -> np.ndarray:
        """Return a block whose column c sums the residuals at the points i, times mix[i, :, c]. Collective."""
        system = space.system
        is_real_throughout = real_part and system.is_real

        def weighted(f: Coefficient, blocks: np.ndarray) -> np.ndarray:
            combined = np.tensordot(self.coefficients(f)[:, None, None] * blocks, mix, ((0, 2), (0, 1)))
            return combined.real if is_real_throughout else combined

        parts = np.hsplit(space.W @ np.hstack([weighted(f, self.states) for f in system.P]), len(system.P))
        applied = system.combine(dict(zip(system.P, parts, strict=True)), adjoint=self.is_dual, precise=precise)
        sources = system.LH if self.is_dual else system.B
        residuals = sum(rows.local @ weighted(f, self.ports) for f, rows in sources.items()) - applied
        return residuals.real if real_part else residuals


@dataclass(frozen=True)
class States:
    """They are known at those frequencies where the small matrix is not singular.

    The duals of a network's S are those of its terminated model, and have no residuals in the full equations.
    """

    frequencies: np.ndarray
    H: np.ndarray  # between the directions of the two sides
    primal: Side
    dual: Side

    @classmethod
    def of(
        cls,
        evaluator: Evaluator,
        target: Target,
        frequencies: np.ndarray,
        mixing: Mixing | None,
        *,
        precise: bool = False,
    ) -> "States":
        """Solve the evaluator's model, which is the target's. Collective."""
        model = evaluator.model
        top = frequencies.max(initial=0)
        most, seed = mixing or (max(model.D.shape), 0)
        outputs = port_directions(model.D.shape[0], most, len(frequencies), seed)
        inputs = port_directions(model.D.shape[1], most, len(frequencies), seed)
        if target.partition.is_by_entry and mixing:
            # No port's units may hide another in a mixture.
            outputs = _per_unit(outputs, np.linalg.norm(model.L.bound(2 * np.pi * top), axis=1))
            inputs = _per_unit(inputs, np.linalg.norm(model.B.bound(2 * np.pi * top), axis=0))
        y, z = evaluator.states(frequencies, inputs, outputs, precise=precise)
        is_known = np.isfinite(y).all(axis=(1, 2)) & np.isfinite(z).all(axis=(1, 2))
        frequencies, inputs, outputs, y, z = (values[is_known] for values in (frequencies, inputs, outputs, y, z))
        points = 2j * np.pi * frequencies
        responses = model.D @ inputs
        for f, L in model.L.items():
            responses = responses + f(points)[:, None, None] * (L @ y)
        settings = ((target.setting, len(points)),)
        primal = Side(False, points, y, target.inputs_for(inputs, responses), settings)
        dual = Side(True, points, z, outputs, settings)
        return cls(frequencies, outputs.transpose(0, 2, 1) @ responses, primal, dual)

    def in_basis(self, to_w: np.ndarray) -> "States":
        """Return the same states in the coordinates of W."""
        primal = replace(self.primal, states=to_w @ self.primal.states)
        dual = replace(self.dual, states=to_w @ self.dual.states)
        return replace(self, primal=primal, dual=dual)


def _per_unit(mixtures: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.asarray(mixtures / np.where(sizes > 0, sizes, 1)[:, None])
