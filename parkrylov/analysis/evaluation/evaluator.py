"""The evaluator, which alone chooses between LU factorisations and modes, and deals frequencies to the ranks."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.eigen.spectrum import mixture, rough_poles, rough_zeros
from parkrylov.analysis.evaluation.changes import SKETCH_SIZE, Change, ChangeByFactorization, ChangeByModes
from parkrylov.analysis.evaluation.dips import zeros_of_entries
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.evaluation.responder import Responder
from parkrylov.analysis.evaluation.states import (
    Mixtures,
    StatePair,
    StatesByFactorization,
    StatesByModes,
    port_directions,
)
from parkrylov.analysis.nonlinear.resonances import poles_beside
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.sharing import own_map, shared_long_tasks, shared_map
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.folding import factors_in
from parkrylov.systems.factors.survey import bends
from parkrylov.systems.frequencies import Band, central_rate, rate_up_to
from parkrylov.systems.small.lu import DenseSolver, cost_of_a_point
from parkrylov.systems.small.modes import Modes, cost_of_modes
from parkrylov.systems.small.refined import solver_of

T = TypeVar("T")

# With fewer, a factorisation at each frequency is as quick as sums over the modes.
_FEWEST_STATES_FOR_MODES = 80
_COLUMNS_IN_A_BATCH = 256
_MOST_UNMIXED_OUTPUTS = 2 * SKETCH_SIZE
# An H with this many entries has no zeros worth seeking, as they would all have to vanish together.
_TOO_MANY_ENTRIES_TO_VANISH = 64
_MOST_ENTRIES_TO_SAMPLE = 4  # the same, where seeking them costs a factorisation at each frequency


class Evaluator:
    """It evaluates one model without free parameters, within a band. Frequencies and poles are in Hz.

    Modes mix all states, so they are not allowed for a model whose small entries must keep their own digits.
    """

    def __init__(
        self, model: DenseModel, band: Band, comm: MPI.Comm = MPI.COMM_SELF, *, allows_modes: bool = False
    ) -> None:
        self.model = model
        self.band = band
        self.comm = comm
        self.poles: np.ndarray | None = None  # once they have been found
        self._use(None)
        self._wants_modes = allows_modes and model.size >= _FEWEST_STATES_FOR_MODES

    @property
    def uses_modes(self) -> bool:
        return self._modes is not None

    def without_modes(self) -> "Evaluator":
        """Return an evaluator that factorises at each frequency, against which the modes can be checked."""
        plain = Evaluator(self.model, self.band, self.comm)
        plain.poles = self.poles
        return plain

    def forget_modes(self) -> None:
        self._use(None)

    def _use(self, modes: Modes | None) -> None:
        """Take these modes, which are the same on all ranks, in place of any others."""
        self._modes = modes
        self._known_solver: DenseSolver | None = None

    def expect(self, points: int) -> None:
        """Decompose the model if that is cheaper than its changes at so many points. Collective."""
        model = self.model
        factorizations = points * cost_of_a_point(model.size, sum(model.D.shape))
        if self._wants_modes and factorizations > cost_of_modes(model.P, model.B, model.L):
            self.features(zeros=False)

    def features(self, *, zeros: bool = True, by_entry: bool = False, ignored: Sequence[int] = ()) -> Features:
        """Find the poles, and if asked the zeros of H or of each entry but the `ignored` ones. Collective."""
        model = self.model
        are_wanted = zeros and not by_entry and model.D.size < _TOO_MANY_ENTRIES_TO_VANISH
        found = self._features_with_factors(are_wanted) if model.factors else self._features_of_a_pencil(are_wanted)
        self.poles = found.poles
        if not (zeros and by_entry):
            return found
        return replace(found, zeros=self._sampled_zeros(found.fine_grid(), lambda H: H, ignored))

    def _features_of_a_pencil(self, with_zeros: bool) -> Features:
        """Give the two eigenvalue problems to two ranks."""
        model = self.model
        rate = central_rate(self.band)

        def find_poles() -> tuple[np.ndarray, Modes | None]:
            modes = Modes.of(model.P, model.B, model.L, rate) if self._wants_modes else None
            return (modes.poles, modes) if modes else (rough_poles(model.pencil(rate)), None)

        def find_zeros() -> np.ndarray:
            return rough_zeros(model.pencil(rate), model.D) if with_zeros else np.zeros(0, complex)

        (poles, modes), zeros = shared_long_tasks(self.comm, [find_poles, find_zeros])
        self._use(modes)
        return Features(self.band, poles / (2 * np.pi), zeros / (2 * np.pi))

    def _features_with_factors(self, with_zeros: bool) -> Features:
        """Unless P is a polynomial, find only the poles beside the band."""
        model = self.model
        band = self.band
        if model.P.is_polynomial:
            poles = features_of(model.without_ports, band, self.comm, zeros=False).poles
        else:
            bends_of_p = on_root(self.comm, lambda: bends(factors_in(model.P), band))
            poles = poles_beside(model.P, band, bends_of_p, self.comm)
        found = Features(band, poles, np.zeros(0, complex), on_root(self.comm, lambda: bends(model.factors, band)))
        if not with_zeros or on_root(self.comm, lambda: independent_entries(model)) > _MOST_ENTRIES_TO_SAMPLE:
            return found
        # One mixture stands for several entries, whose common dips are wide and need fewer points.
        outputs, inputs = map(mixture, model.D.shape)
        grid = found.fine_grid() if model.D.size == 1 else found.critical_grid()
        return replace(found, zeros=self._sampled_zeros(grid, lambda H: outputs @ H @ inputs))

    def _sampled_zeros(
        self, grid: np.ndarray, entries_of: Callable[[np.ndarray], np.ndarray], ignored: Sequence[int] = ()
    ) -> np.ndarray:
        model = self.model
        response = model.responder(grid, modes=self._modes)

        def entries_at(frequencies: np.ndarray) -> np.ndarray:
            return entries_of(model.D + response(model.points(frequencies), self.comm))

        return np.asarray(1j * self.comm.bcast(zeros_of_entries(grid, entries_at, len(grid), ignored)))

    def changes(
        self, frequencies: np.ndarray, smaller_size: int, summarise: Callable[[Change], T], *, may_mix_outputs: bool
    ) -> list[T]:
        """Return a summary of the change from the leading `smaller_size` states at each frequency. Collective.

        If only their length as a whole is wanted, the dual states may be those of a few mixtures of many outputs.
        """
        model = self.model
        observed = model.L
        if may_mix_outputs and len(model.D) > _MOST_UNMIXED_OUTPUTS:
            [mixtures] = port_directions(len(model.D), SKETCH_SIZE, 1, seed=0)
            observed = model.L.map(lambda matrix: mixtures.T @ matrix)
        change_at: Callable[[complex], Change]
        if self._modes:
            own_points = math.ceil(len(frequencies) / self.comm.size)
            change_at = ChangeByModes(model, observed, smaller_size, self._modes, self.band, own_points)
        else:
            guesses_distance = self.poles is None
            change_at = ChangeByFactorization(
                model, observed, smaller_size, self._solver, guesses_distance=guesses_distance
            )
        with np.errstate(all="ignore"):
            return shared_map(self.comm, lambda s: summarise(change_at(s)), 2j * np.pi * frequencies)

    def states(
        self, frequencies: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, *, precise: bool = False
    ) -> StatePair:
        """Return the states for these mixtures of the ports, as accurate as a factorisation's. Collective."""
        solve = StatesByFactorization(self.model, self._solver, precise=precise)
        points = 2j * np.pi * frequencies
        pairs = shared_map(self.comm, lambda k: solve(points[[k]], inputs[[k]], outputs[[k]]), range(len(points)))
        y = np.reshape([pair[0] for pair in pairs], (len(points), self.model.size, inputs.shape[2]))
        z = np.reshape([pair[1] for pair in pairs], (len(points), self.model.size, outputs.shape[2]))
        return y, z

    def local_states(
        self,
        frequencies: np.ndarray,
        mixtures_at: Callable[[np.ndarray], Sequence[Mixtures]],
        keep: Callable[[np.ndarray, np.ndarray, np.ndarray], T],
    ) -> list[T]:
        """Solve this rank's share of the frequencies in batches, and return what is kept of each. Collective.

        `mixtures_at` gives the inputs and outputs for a batch's places. `keep` takes those places and the states.
        """
        model = self.model
        modes = self._modes
        solve = StatesByModes(model, modes) if modes else StatesByFactorization(model, self._solver, precise=False)
        mine = np.arange(self.comm.rank, len(frequencies), self.comm.size)
        # A factorisation counts as further columns, so that a request to stop is heard as often.
        columns = max(model.D.shape) + (0 if modes else model.size // 32)
        step = max(1, _COLUMNS_IN_A_BATCH // columns)

        def solve_batch(places: np.ndarray) -> T:
            return keep(places, *solve(2j * np.pi * frequencies[places], *mixtures_at(places)))

        return own_map(self.comm, solve_batch, [mine[start : start + step] for start in range(0, len(mine), step)])

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """Return H as accurately as a factorisation would, on every rank. Collective."""
        return self.model.response(frequencies, self.comm)

    def responder(self, typical: np.ndarray, norm: ErrorNorm, accuracy: float) -> Responder:
        """Return the response as a function, for many calls with frequencies like the typical ones."""
        return Responder(self.model, typical, norm, accuracy, self._modes)

    def factorized(self, frequency: float) -> DenseSolver:
        """Return a solver that holds P at this frequency, on this rank alone."""
        # The copies share their matrices, and each holds its factorisation.
        solver = copy.copy(self._solver)
        solver.factorize(2j * np.pi * frequency)
        return solver

    @property
    def _solver(self) -> DenseSolver:
        self._known_solver = self._known_solver or solver_of(self.model.P, rate_up_to(self.band[1]), self._modes)
        return self._known_solver


def features_of(model: DenseModel, band: Band, comm: MPI.Comm = MPI.COMM_SELF, *, zeros: bool = True) -> Features:
    """Return the poles and zeros of a model at its nominal parameters. Collective."""
    return Evaluator(model.nominal, band, comm).features(zeros=zeros)


def independent_entries(model: DenseModel) -> int:
    """Return the number of conditions for all of H to vanish. Ports that are sums of others add none."""
    sides = np.vstack(list(model.L.values())), np.hstack(list(model.B.values()))
    ranks = (min(int(np.linalg.matrix_rank(side)), ports) for side, ports in zip(sides, model.D.shape, strict=True))
    return math.prod(ranks)
