"""A small model's states at a few frequencies, and their residuals in the full equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.targets import Target
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import shared_map
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.folding import bound
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import rate_up_to
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.terms import Coefficient

_FEWEST_DIRECTIONS, _STATES_FOR_EACH_DIRECTION = 8, 40


def most_directions(size: int) -> int:
    """More ports are sampled by so many random combinations, whose solves cost a small part of a factorisation."""
    return max(_FEWEST_DIRECTIONS, size // _STATES_FOR_EACH_DIRECTION)


@dataclass(frozen=True)
class Side:
    """The primal states P^-1 B ports, or the dual ones P^-H L^H ports, as coefficients in W."""

    is_dual: bool
    points: np.ndarray  # of the s-plane
    states: np.ndarray  # shaped (point, state, direction)
    ports: np.ndarray  # shaped (point, port, direction)
    settings: tuple[tuple[Setting, int], ...]  # of the parameters, each with its number of points in a row

    @classmethod
    def joined(cls, sides: Sequence["Side"]) -> "Side":
        points, states, ports = map(
            np.concatenate, zip(*((own.points, own.states, own.ports) for own in sides), strict=True)
        )
        return cls(sides[0].is_dual, points, states, ports, tuple(item for side in sides for item in side.settings))

    def coefficients(self, f: Coefficient) -> np.ndarray:
        """Those of the term f at the points."""
        rows = np.split(self.points, np.cumsum([count for _, count in self.settings])[:-1])
        values = np.concatenate([bound(f, setting)(row) for (setting, _), row in zip(self.settings, rows, strict=True)])
        return values.conj() if self.is_dual else values

    def residuals(
        self, space: KrylovSpace, mix: np.ndarray, *, real_part: bool = False, precise: bool = False
    ) -> np.ndarray:
        """Column c is the sum over the points i of their residuals times mix[i, :, c]. Collective."""
        system, is_real_throughout = space.system, real_part and space.system.is_real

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
    """At those of the frequencies where the small matrix is not singular.

    The duals of a network's S are those of its terminated model, and have no residuals in the full equations.
    """

    frequencies: np.ndarray
    H: np.ndarray  # between the directions of the two sides
    primal: Side
    dual: Side

    @classmethod
    def of(
        cls,
        model: DenseModel,
        target: Target,
        frequencies: np.ndarray,
        comm: MPI.Comm,
        seed: int | None,
        *,
        precise: bool = False,
    ) -> "States":
        """Many ports are mixed at random, unless there is no seed. The frequencies are shared among the ranks."""
        model = target.of(model)
        solver = DenseSolver(model.P, rate_up_to(frequencies.max(initial=0)))
        most = max(model.D.shape) if seed is None else most_directions(model.size)
        outputs, inputs = (port_directions(ports, most, len(frequencies), seed or 0) for ports in model.D.shape)
        if target.partition.is_by_entry and seed is not None:
            # So that no port's units hide another in a mixture.
            rate = 2 * np.pi * frequencies.max(initial=0)
            sizes = np.linalg.norm(model.L.bound(rate), axis=1), np.linalg.norm(model.B.bound(rate), axis=0)
            outputs, inputs = (
                mix / np.where(own > 0, own, 1)[:, None] for mix, own in zip((outputs, inputs), sizes, strict=True)
            )

        @np.errstate(all="ignore")
        def solve(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
            s = 2j * np.pi * frequencies[k]
            if not solver.factorize(s):
                return None
            B, L = model.B.at(s) @ inputs[k], model.L.at(s)
            y = solver.solve_precisely(s, B) if precise else solver.solve(B)
            z = solver.solve(L.conj().T @ outputs[k], adjoint=True)
            return (y, z, model.D @ inputs[k] + L @ y) if np.isfinite(y).all() and np.isfinite(z).all() else None

        found = shared_map(comm, solve, range(len(frequencies)))
        known = [k for k, parts in enumerate(found) if parts is not None]
        inputs, outputs, points = inputs[known], outputs[known], 2j * np.pi * frequencies[known]
        shapes = (model.size, inputs.shape[2]), (model.size, outputs.shape[2]), (len(model.D), inputs.shape[2])
        y, z, responses = (
            np.reshape([parts[j] for parts in found if parts is not None], (-1, *shape))
            for j, shape in enumerate(shapes)
        )
        inputs = target.inputs_for(inputs, responses)
        H = outputs.transpose(0, 2, 1) @ responses
        settings = ((target.setting, len(points)),)
        return cls(
            frequencies[known], H, Side(False, points, y, inputs, settings), Side(True, points, z, outputs, settings)
        )

    def in_basis(self, to_w: np.ndarray) -> "States":
        """For a model whose coordinates are not those of W."""
        primal, dual = (replace(side, states=to_w @ side.states) for side in (self.primal, self.dual))
        return replace(self, primal=primal, dual=dual)


def port_directions(ports: int, most: int, points: int, seed: int) -> np.ndarray:
    """Real combinations of the ports for each point, which on average keep a Frobenius norm."""
    if ports <= most:
        return np.tile(np.eye(ports), (points, 1, 1))
    return np.random.default_rng(seed).standard_normal((points, ports, most)) / np.sqrt(most)
