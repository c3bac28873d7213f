"""Runs with ever shorter steps until the response settles, and with ever more times until those show its peaks."""

import math
from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.eigen.stability import is_stable
from parkrylov.analysis.transient.grid import StepGrid
from parkrylov.analysis.transient.run import Run, run_through
from parkrylov.analysis.transient.stepping import Stepper
from parkrylov.analysis.transient.waveforms import Corners, Signal
from parkrylov.errors import SolverError, warn
from parkrylov.parallel.collectives import tell
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Description
from parkrylov.systems.models import Model

_FEWEST_STEPS = 250
_MOST_STEPS = 2**21
_MOST_FULL_STEPS = 2**17
_STEPS_FOR_A_SAMPLE = 16  # that a reduced model may take, however long the record
_RESOLVED = 2e-3  # of an output's peak: by so much the default times may miss any extreme
_MISSED = 1e-2  # the same, from which on the highest or lowest is worth a warning
_MOST_VALUES = 2**24  # of outputs and states, up to which times are added
_NOISE = 1e3  # an output below so many tolerances of the largest of its kind has no peak of its own


@dataclass(frozen=True)
class Refinement:
    """Every method is collective for a full model."""

    model: Model
    stepper: Stepper
    signal: Signal
    direct: Signal
    is_impulse: bool
    tol: float

    def converged(self, t: np.ndarray, corners: Corners, *, may_add_times: bool) -> tuple[Run, float, float]:
        """Return the last run, its step, and by how much it differs from one with steps of twice the length."""
        limit = _MOST_FULL_STEPS
        longest = min(t[-1] / _FEWEST_STEPS, corners.briefest / 2)
        if isinstance(self.model, DenseModel):
            limit = max(_MOST_STEPS, _STEPS_FOR_A_SAMPLE * len(corners.times))
            # Steps far longer than a period damp it away, and two such runs would agree on a wrong answer.
            longest = min(longest, 1 / self.model.band[1] if self.model.band else np.inf)
        grid = StepGrid.of(t, corners.times, longest, limit)

        run = self._run(grid, t, is_first=True)
        error = np.inf
        while error == np.inf or (error > self.tol and 2 * grid.steps <= limit):
            coarse = run
            grid = grid.halved()
            run = self._run(grid, self._finer_times(coarse) if may_add_times else t)
            error = self._change(coarse, run)
        while may_add_times and len(finer := self._finer_times(run)) > len(run.t):
            run = self._run(grid, finer)

        if error > self.tol:
            warn(f"with {grid.steps:,} steps the response still changes by {error:.1e} of its peak")
        if grid.step > corners.briefest / 2:
            warn(f"the input has a pulse of {corners.briefest:.2g} s, which steps of {grid.step:.2g} s may pass over")
        self._warn_of_missed_peaks(run)
        return run, grid.step, error

    def _run(self, grid: StepGrid, t: np.ndarray, *, is_first: bool = False) -> Run:
        if not isinstance(self.model, DenseModel):
            tell(self.model.comm, f"making {grid.steps:,} steps", transient=True)
        with np.errstate(over="ignore", invalid="ignore"):
            run = run_through(self.stepper, self.signal, self.direct, grid, t, is_impulse=self.is_impulse)
        if np.isfinite(run.y).all():
            return run
        if is_first or not isinstance(self.model, DenseModel) or not is_stable(self.model):
            raise SolverError("the response overflows: the model is unstable")
        raise SolverError(
            f"the response overflows at a step of {grid.step:.1e} s, which resolves a constraint's infinite poles. "
            "Outputs that follow the input's derivatives, as reactions to a given motion do, need a smoother input or "
            "a looser tolerance"
        )

    def _change(self, coarse: Run, fine: Run) -> float:
        """Return that at the coarse run's times, relative to the largest peak among the outputs of the same kind."""
        stride = (len(fine.t) - 1) // (len(coarse.t) - 1)
        changes = np.abs(fine.y[::stride] - coarse.y)[1:].max(axis=0)
        sizes = _largest_of_kind(self.model.description, np.minimum(fine.indirect_sizes, np.abs(fine.y).max(axis=0)))
        return float((changes / np.where(sizes > 0, sizes, 1)).max())

    def _finer_times(self, run: Run) -> np.ndarray:
        """Return the run's times, with as many between them as would show its extremes."""
        hidden = float((run.hidden / output_sizes(self.model.description, run, self.tol)).max())
        gaps = len(run.t) - 1
        room = most_times(self.model) // gaps
        # A smooth extreme is missed by the square of the spacing.
        parts = min(math.ceil(math.sqrt(hidden / _RESOLVED)), room)
        return np.linspace(0, run.t[-1], gaps * parts + 1) if parts > 1 else run.t

    def _warn_of_missed_peaks(self, run: Run) -> None:
        shares = run.missed / output_sizes(self.model.description, run, self.tol)
        if shares.max() > _MISSED:
            warn(
                f"the {len(run.t):,} times miss an extreme of {self.model.output_names[shares.argmax()]} by "
                f"{shares.max():.0%} of its peak; ask for more points"
            )


def most_times(model: Model) -> int:
    """Return how many may be reported by default."""
    return _MOST_VALUES // (len(model.D) + (model.size if isinstance(model, DenseModel) else 0))


def output_sizes(description: Description, run: Run, tol: float) -> np.ndarray:
    """Return what a miss in each output is measured against. That is its own peak, unless it is lost in the error."""
    sizes = np.abs(run.peak)
    floors = min(_NOISE * tol, _MISSED) * _largest_of_kind(description, sizes)
    return np.maximum(np.maximum(sizes, floors), np.finfo(float).tiny)


def _largest_of_kind(description: Description, sizes: np.ndarray) -> np.ndarray:
    kinds = np.array(description.output_kinds or [""] * len(sizes))
    largest = {kind: sizes[kinds == kind].max() for kind in set(kinds)}
    return np.array([largest[kind] for kind in kinds])
