"""The rounds of true solves in one reduction, and their verdict on its model."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from parkrylov.analysis.accuracy import SHARPEST
from parkrylov.errors import SolverError
from parkrylov.parallel.collectives import tell
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.sharing import shared_map
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.confirmation.equations import Equations
from parkrylov.reduction.confirmation.points import Point, choose_points
from parkrylov.reduction.confirmation.samples import TrueSample
from parkrylov.reduction.confirmation.solutions import TrueSolutions
from parkrylov.reduction.grow.expansion import Expansion
from parkrylov.reduction.problem import Problem
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.modal import with_sparse_damping

_CYCLES = 3  # of GMRES around one factorisation


class Confirmation:
    """`samples` are those of the last round. Every method is collective, unless it only reads those."""

    def __init__(self, expansion: Expansion, problem: Problem) -> None:
        self._expansion = expansion
        self._space = expansion.space
        self._comm = expansion.space.system.comm
        self._tol = problem.tol
        self._allowed = problem.allowed_error
        self._known: list[float] = []  # the frequencies whose solutions have joined the basis
        self._corrections = np.zeros((0, 0))
        self._seconds = 0.0
        self.samples: list[TrueSample] = []
        self.misses = 0

    @phase("confirm")
    def check(self, findings: Findings) -> Point | None:
        """Solve at fresh points, and return the worst one if any does not agree with the basis."""
        started = time.monotonic()
        size = self._space.W.size
        tell(self._comm, f"basis {size}: confirming by true solves", transient=True)
        points = choose_points(findings, self._known, seed=size)
        self.samples = self._solve(findings.reduction.to_w, points) if points else []
        self._seconds += self._comm.bcast(time.monotonic() - started)
        missed = [sample for sample in self.samples if not sample.agrees]
        return max(missed, key=lambda sample: (sample.basis_error, sample.residual)).point if missed else None

    def feed_back(self) -> None:
        """Add to the basis what it lacks of the last solutions."""
        self._expansion.take_in(self._corrections)
        self._corrections = np.zeros((0, 0))
        self._known += [sample.point.frequency for sample in self.samples]
        self.misses += 1

    @phase("confirm")
    def errors_of(self, model: DenseModel) -> list[float]:
        """Return a finished model's error at each sample."""
        checked = with_sparse_damping(model)
        return shared_map(self._comm, lambda sample: sample.error_of(checked), self.samples)

    def first_miss(self, errors: list[float]) -> Point | None:
        """Return the first point at which one of these errors is above the tolerance."""
        pairs = zip(self.samples, errors, strict=True)
        return next((sample.point for sample, error in pairs if error > self._tol), None)

    def doubt(self, errors: list[float]) -> str:
        """Return why a model with these errors at the samples is not confirmed, or nothing if it is."""
        for sample, error in zip(self.samples, errors, strict=True):
            place = sample.point.place
            if not sample.is_solved:
                return f"no true solve at {place} converged, so the model is not confirmed"
            if error > self._tol:
                return f"a true solve shows an error of {error:.1e} at {place}, above {self._tol:g}"
            if sample.shows_a_miss:
                return f"a true solve at {place} shows that the basis may lack a resonance"
        return "" if errors else "no true solve could check the model"

    def report(self, errors: list[float]) -> dict[str, Any]:
        pairs = zip(self.samples, errors, strict=True)
        rows = [sample.report_row(error) for sample, error in pairs if sample.is_solved]
        return {"points": rows, "misses": self.misses, "seconds": self._seconds}

    @property
    def _allowed_residual(self) -> float:
        """Return the residual that hides no mode whose peak would exceed the tolerance, however sharp it may be.

        A mode that is missing from the states counts squared if the basis has the dual states too.
        """
        return float(np.sqrt(SHARPEST * self._tol)) if self._expansion.strategy.holds_duals else self._tol / 10

    def _solve(self, to_w: np.ndarray, points: list[Point]) -> list[TrueSample]:
        solver = self._space.solver
        points = [replace(point, mixture=self._comm.bcast(point.mixture)) for point in points]
        equations = Equations(self._space, to_w, points)
        precise = self._expansion.projection.precise
        solutions = TrueSolutions(self._space, equations, self._allowed_residual, precise=precise)

        def is_undecided() -> bool:
            if solutions.is_solved.all():
                return False
            return not any(sample.shows_a_miss for sample in self._sampled(equations, solutions))

        self._expansion.factorize()
        solutions.measure()
        for _ in range(_CYCLES):
            if is_undecided():
                solutions.iterate()
        # A first round that fails is fed back, which costs far less than a factorisation.
        for k, point in enumerate(points if self.misses and solver.traits.takes_any_shift else []):
            if not solutions.is_solved[k] and is_undecided():
                tell(self._comm, f"the true solve at {point.place} needs a factorisation")
                with suppress(SolverError), solver.iterating_if_short_of_memory():
                    solver.use(point.target.setting)
                    solver.move_to(2j * np.pi * point.frequency)
                    solutions.measure()
                    solutions.iterate()
        self._corrections = solutions.corrections
        return self._sampled(equations, solutions)

    def _sampled(self, equations: Equations, solutions: TrueSolutions) -> list[TrueSample]:
        changes = equations.outputs(solutions.corrections)
        samples = []
        for k, point in enumerate(equations.points):
            outputs = point.evaluator.model.D @ point.mixture + solutions.basis_outputs[k] + changes[k]
            measured = replace(point.estimate, difference=np.array([point.relative_error(changes[k])]))
            error = self._comm.bcast(float(measured.errors(np.array([point.noise]))[0]))
            residual = float(solutions.residuals[k])
            shows_a_miss = error > max(self._allowed, point.noise)
            samples.append(TrueSample(point, outputs, residual, bool(solutions.is_solved[k]), error, shows_a_miss))
        return samples
