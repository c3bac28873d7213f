"""What both ways of growing a basis share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.targets import Target
from parkrylov.errors import SingularMatrix
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import tell
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.grow.audit import add_residual_directions
from parkrylov.reduction.grow.multipliers import add_broken_constraints, multiplier_rows
from parkrylov.reduction.grow.shifts import away_from_pole
from parkrylov.reduction.grow.strategy import Strategy
from parkrylov.reduction.projection import Projection, Reduction
from parkrylov.systems.factors.parameters import Setting, setting_text
from parkrylov.systems.frequencies import Band
from parkrylov.systems.shifted_solver import NO_EQUATION, shift_text

_MOVES_OFF_A_POLE = 3
# The estimate compares with the model of up to two steps before, so it needs three at first.
FIRST_STEPS = 3

Failing = dict[Setting, np.ndarray]  # the frequencies that need more, for each setting of the parameters


class Sampling(NamedTuple):
    """It says to take so many samples, with so many steps each."""

    samples: int
    steps: int


class Expansion(ABC):
    """It works at one shift at a time. Every method is collective."""

    fewest_steps: int  # between two estimates
    solves_roughly: bool

    def __init__(self, space: KrylovSpace, strategy: Strategy, band: Band, targets: list[Target]) -> None:
        self.space = space
        self.strategy = strategy
        self._band = band
        self._targets = targets
        self._projection: Projection | None = None
        self._multipliers = multiplier_rows(space.system)

    @property
    @abstractmethod
    def steps(self) -> int:
        """Return the number of steps that were made at the open shift."""

    @property
    def first_steps(self) -> int:
        """Return the number of steps to make before the first estimate."""
        return FIRST_STEPS

    @property
    @abstractmethod
    def step_width(self) -> int:
        """Return the most vectors that the next step adds."""

    @property
    def sample_width(self) -> int:
        """Return the vectors that a step of a sample adds, or 0 if it takes no samples."""
        return 0

    @property
    @abstractmethod
    def is_complete(self) -> bool:
        """Return whether further steps at this shift can add nothing."""

    @abstractmethod
    def start(self, band: Band) -> None:
        """Open the first shift for this part of the band, or the last one of a checkpoint."""

    def grow(self, steps: int, failing: Failing) -> int:
        """Make so many steps, and return the size that the estimate is to compare with."""
        smaller_size = self._grow(steps, failing)
        self._keep_nonsingular()
        return self.space.W.size if self.is_complete else smaller_size

    def sample(self, sampling: Sampling, failing: Failing) -> None:
        """Take in true solutions: at the open shift, and then at the points of the largest residuals."""
        raise NotImplementedError

    def grow_at(self, frequency: float, setting: Setting) -> None:
        """Open a shift at this very point, and make the fewest steps there."""
        self.open(2j * np.pi * frequency, setting)
        self.grow(self.fewest_steps, {setting: np.array([frequency])})

    @abstractmethod
    def _grow(self, steps: int, failing: Failing) -> int: ...

    def _keep_nonsingular(self) -> None:
        if self._multipliers is not None:
            add_broken_constraints(self.space.system, self.space.W, self._multipliers)

    def is_still_gathering(self, reduction: Reduction) -> bool:
        """Return whether the basis is gaining on the band, although the errors do not show it yet."""
        return False

    @abstractmethod
    def _open(self, shift: complex, setting: Setting) -> None: ...

    @abstractmethod
    def factorize(self) -> None:
        """Let the solver hold the open shift's factorisation."""

    def open(self, shift: complex, setting: Setting = ()) -> None:
        """Go on at this shift and these values of the parameters, or beside it if it is a pole."""
        for moves_left in range(_MOVES_OFF_A_POLE, -1, -1):
            try:
                self._open(shift, setting)
                break
            except SingularMatrix:
                if not moves_left and self.space.shifts:
                    raise
                if not moves_left:
                    raise SingularMatrix(
                        f"the system's matrix is singular at every point tried, up to s = {shift_text(shift)} rad/s, "
                        f"so no shift will help; {NO_EQUATION}"
                    ) from None
                shift = away_from_pole(shift)
        number = len(self.space.runs or self.space.shifts)
        values = f" with {setting_text(setting)}" if setting else ""
        tell(self.space.system.comm, f"shift {number} at {shift_text(shift)} rad/s{values}")

    @property
    def projection(self) -> Projection:
        """Return Galerkin's projection on W."""
        self._projection = self._projection or self._new_projection(precise=False)
        return self._projection

    def project_precisely(self) -> None:
        self._projection = self._new_projection(precise=True)

    def _new_projection(self, *, precise: bool) -> Projection:
        return Projection(self.space.system, self.space.W, self.space.W, precise=precise)

    def audit(self, to_w: np.ndarray, evaluator: Evaluator, estimate: ErrorEstimate) -> None:
        """Add what the true residuals at the estimate's frequencies show to be missing."""
        if self.space.W.size < self.space.system.size:
            self.factorize()
            primal_only = not self.strategy.has_distinct_duals
            rough = self.solves_roughly
            add_residual_directions(self.space, to_w, evaluator, estimate, primal_only=primal_only, rough=rough)
            self._keep_nonsingular()

    def take_in(self, states: np.ndarray) -> None:
        """Add states that were found by other means, such as true solutions."""
        self.space.W.absorb(states)
        self._keep_nonsingular()
