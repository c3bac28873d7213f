"""How much groups of a small model's modes add to its response."""

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.states import directions_of_both_sides
from parkrylov.parallel.collectives import total
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.findings import Examination
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Ratios
from parkrylov.systems.modal import modal_dashpots, static_states
from parkrylov.systems.terms import ONE, Power

_MIXTURES = 64  # stand for more ports that are measured together


class NetForces:
    """It gives the forces under which the modes would move as they do, if only their ratios damped them.

    They include those of dashpots and terminations, and leave out those that hold the supports' static deflections.
    A further dashpot d on a mode changes H by -s d times its two forces, over the square of its dynamic stiffness.
    """

    def __init__(self, modal: DenseModel, ratios: Ratios) -> None:
        self._size = modal.size
        self._moved, self._held = static_states(modal)
        self._polynomial = [modal.P[Power(2)].diagonal(), modal_dashpots(modal, ratios), modal.P[ONE].diagonal()]

    def dynamic_stiffnesses(self, s: complex) -> np.ndarray:
        """Return them as a column."""
        masses, dashpots, stiffnesses = self._polynomial
        return np.asarray(stiffnesses + s * dashpots + s**2 * masses)[:, None]

    def at(
        self, s: complex, y: np.ndarray, z: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return those of both sides, from the damped model's primal and dual states for these mixtures of ports."""
        dynamic = self.dynamic_stiffnesses(s)
        moved = sum(s**k * states @ inputs for k, states in self._moved.items())
        held = sum(states @ outputs for states in self._held.values())
        return dynamic * (y[: self._size] - moved), dynamic * (z[: self._size] - held).conj()


def port_weights(
    modal: DenseModel, ratios: Ratios, damped: Examination, factors: np.ndarray, comm: MPI.Comm
) -> np.ndarray:
    """Bound sums over the modes of input times output, relative to the response. Collective.

    The `factors` of the modes have a row for each sum, and the result has a row for each frequency.
    """
    weights = np.zeros((len(damped.frequencies), len(factors)))
    if not comm.bcast(factors.any()):
        return weights
    forces = NetForces(modal, ratios)

    def raise_to(estimate: ErrorEstimate, evaluator: Evaluator) -> None:
        sides = directions_of_both_sides(evaluator.model, estimate.norm.partition, _MIXTURES, 1, 0)
        counts = evaluator.model.D.shape[::-1]
        of_inputs, of_outputs = (np.eye(n) if side is None else side[0] for side, n in zip(sides, counts, strict=True))

        def mixtures_at(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.tile(of_inputs, (len(places), 1, 1)), np.tile(of_outputs, (len(places), 1, 1))

        def keep(places: np.ndarray, primals: np.ndarray, duals: np.ndarray) -> None:
            for place, y, z in zip(places, primals, duals, strict=True):
                sides = forces.at(2j * np.pi * damped.frequencies[place], y, z, of_inputs, of_outputs)
                inputs, outputs = (np.sqrt(factors @ np.abs(side) ** 2) for side in sides)
                sizes = estimate.norm.partition.products(outputs[:, None], inputs[:, None])
                weights[place] = np.fmax(weights[place], estimate.norm.relative(sizes, estimate.norms[[place]]))

        evaluator.local_states(damped.frequencies, mixtures_at, keep)

    for estimate, evaluator in zip(damped.estimates, damped.evaluators, strict=True):
        raise_to(estimate, evaluator)
    return total(comm, weights)


def effect_far_above(
    dashpots: np.ndarray, model: DenseModel, ratios: Ratios, damped: Examination, comm: MPI.Comm
) -> np.ndarray:
    """Bound the relative change that these dashpots make, which act on modes far above the band. Collective."""
    factors = np.divide(dashpots, model.P[ONE].diagonal() ** 2, out=np.zeros(model.size), where=dashpots > 0)
    weights = port_weights(model, ratios, damped, factors[None], comm)
    return np.asarray(2 * np.pi * damped.frequencies * weights[:, 0])
