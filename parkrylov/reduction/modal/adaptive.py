"""Reduction to a tolerance with modal damping.

The basis first converges for the stand-in, which resolves the modes up to the band's top. Modal damping is a square
root of M^-1 K, so the modes far above the band count too. Blocks at ever higher real shifts take those in, until the
models before and after the first round at a fresh shift agree, each with its own modes damped.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import local_maxima
from parkrylov.analysis.eigen.rigid import full_modes
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import on_root, shared_long_tasks, tell
from parkrylov.parallel.ledger import phase
from parkrylov.phrases import about
from parkrylov.reduction.adaptive import DOUBTFUL_FREQUENCIES, AdaptiveReduction
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.compress.budget import HUGE, Spent
from parkrylov.reduction.modal.compression import Reference, compress
from parkrylov.reduction.modal.tail import TailShift
from parkrylov.reduction.problem import Problem
from parkrylov.reduction.projection import Projection, Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band, hertz_text
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import StandIn, in_modes, with_modal_damping, with_stand_in, without_modal_damping

_SHIFTS = (8, 120, 2000, 30_000, 5e5, 1e7, 2e8)  # times the band's top
_MOST_RIGID, _MARGIN = 60, 5  # modes, and the ratio to the first elastic frequency
_FALL_IN_A_ROUND = 0.5  # a shift is left once its changes fall more slowly
_SHARE_OF_THE_TAIL, _SHARE_OF_COMPRESSION = 0.25, 0.8


class _Tail(NamedTuple):
    """The whole basis's model in modes, and how much the last shift has changed its damped response."""

    modal: DenseModel
    modes: np.ndarray
    reference: Reference
    changes: np.ndarray  # on the reference's grid


class ModalReduction(AdaptiveReduction):
    """The space is that of the system with its stand-in, and `bare` is the system itself."""

    def __init__(self, bare: FullSystem, space: KrylovSpace, problem: Problem) -> None:
        super().__init__(space, problem)
        self._bare = bare

    def worst_entry(self, model: DenseModel, inputs: int) -> dict[str, Any] | None:
        return None

    def _true_errors(self, model: DenseModel) -> list[float]:
        """The true solutions have the stand-in's damping, so the model gets that too."""
        assert model.band is not None
        standing = with_stand_in(without_modal_damping(model), StandIn.of(self._bare.modal_damping, model.band[1]))
        norm = Reference.of(standing, self._partition, self._exempt).norm
        return [sample.error_of(standing, norm) for sample in self._confirmation.samples]

    def _compress(self, findings: Findings) -> Reduction:
        ratios, tol = self._bare.modal_damping, self._tol
        band = max(self._band[0], findings.promised_band[0]), self._band[1]
        self._exempt = exempt = findings.worst.estimates[0].norm.exempt
        known = Spent.worst_of(findings.assessments, tol)
        modal, modes, reference, tail = self._with_the_tail(band, exempt, known)
        basis_errors = known.basis.at(reference.grid) + known.noise.at(reference.grid)
        errors = tail + basis_errors
        allowed = max(_SHARE_OF_COMPRESSION * (tol - errors.max()), min(errors.max(), 1.0) / 10)
        most = (self._max_size or reference.model.size) - (reference.model.size - modal.size)
        task = partial(compress, modal, reference, ratios, StandIn.of(ratios, band[1]), allowed, max(most, 1))
        with phase("compress"):
            [small] = shared_long_tasks(self._comm, [task])
        total = np.minimum(errors + small.errors, 1e300)
        peaks = local_maxima(total + 1e-300)[:DOUBTFUL_FREQUENCIES]
        is_unsettled = tail.max() > _SHARE_OF_THE_TAIL * tol and basis_errors.max() < tol
        self._explain_miss(total[peaks[0]], reference.grid[peaks[0]], errors.max(), is_unsettled=is_unsettled)
        self._warn_if_cut(findings)
        model = replace(
            with_modal_damping(small.model, ratios),
            shifts=tuple(self._space.shifts),
            tolerance=tol,
            error_estimate=float(total.max()),
            converged=not self.shortfall,
            doubtful=tuple(zip(reference.grid[peaks].tolist(), total[peaks].tolist(), strict=True)),
            exempt_entries=self._partition.entries(exempt),
        )
        to_w = np.pad(modes @ small.basis, ((0, 0), (0, model.size - small.model.size)))
        return Reduction(model.as_on_root(self._comm), to_w)

    def _with_the_tail(self, band: Band, exempt: tuple[int, ...], known: Spent) -> _Tail:
        """Grow the basis at ever higher shifts, until a fresh one no longer changes the damped response."""
        W, ratios = self._space.W, self._bare.modal_damping
        projection = Projection(self._bare, W, W, precise=self._expansion.projection.precise)

        def compared(model: DenseModel, smaller_size: int) -> _Tail:
            modal, modes = in_modes(model)
            reference = Reference.of(with_modal_damping(modal, ratios), self._partition, exempt)
            smaller = with_modal_damping(in_modes(model.truncated(smaller_size))[0], ratios)
            return _Tail(modal, modes, reference, reference.errors(smaller))

        first = projection.model(W.size)
        description = replace(first.description, rigid_below=self._rigid_below(first))

        def make_round(shift: TailShift) -> tuple[_Tail, float]:
            """Return the new model, and its largest change over what counts as quiet."""
            smaller_size = W.size
            shift.make_round()
            model = replace(projection.model(W.size), band=band, description=description)
            with phase("estimate"):
                [found] = shared_long_tasks(self._comm, [partial(compared, model, smaller_size)])
            change = float(min(found.changes.max(), HUGE))
            self.history.append((W.size, change))
            tell(self._comm, f"basis {W.size}: modal damping changes by {change:.0e}", transient=True)
            noise = known.noise.at(found.reference.grid)
            return found, float((found.changes / np.maximum(_SHARE_OF_THE_TAIL * self._tol, noise)).max())

        # A resumed run could not tell a fresh shift from one whose blocks it has already, so it gets none of them.
        self._space.seal()
        for multiple in _SHIFTS:
            shift = TailShift(self._expansion, 2 * np.pi * self._band[1] * multiple)
            found, excess = make_round(shift)
            # Only a first round counts. Later ones fall quiet once the shift has found the modes that it can reach.
            if excess < 1 and not shift.was_used_for(first.size):
                return found
            first_change = found.changes.max()
            before = np.inf
            while 1 <= excess < _FALL_IN_A_ROUND * before:
                before = excess
                found, excess = make_round(shift)
        return found._replace(changes=np.maximum(found.changes, first_change))

    def _rigid_below(self, model: DenseModel) -> float:
        """In hertz. Rounding gives a rigid body a frequency, and a ratio of that would be a real drag."""
        slowest = on_root(
            self._comm, lambda: in_modes(replace(model, band=self._problem.basis_band))[1][:, :_MOST_RIGID]
        )
        modes = full_modes(self._bare, self._space.W @ slowest)
        elastic = modes.rates[~modes.is_rigid].min(initial=2 * np.pi * self._band[1])
        return float(elastic / (2 * np.pi * _MARGIN)) if modes.is_rigid.any() else 0.0

    def _explain_miss(self, error: float, frequency: float, before_compression: float, *, is_unsettled: bool) -> None:
        if before_compression < self._tol:
            cause = f"it needs more than the {self._max_size} states that are allowed"
        elif is_unsettled:
            cause = "the damping of the modes above the band did not settle"
        else:
            cause = self.shortfall or (
                "rounding errors are that large there, as the matrices are ill-conditioned or the response vanishes"
            )
        miss = f"the error is {about(error)} at {hertz_text(frequency)}, above {self._tol:g}: {cause}"
        self.shortfall = "" if error < self._tol else miss
