"""A basis of block-Krylov subspaces in the compact form of the paper's Theorems 1 and 2."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.krylov.arnoldi import CompactArnoldi, padded
from parkrylov.krylov.recurrence import Recurrence
from parkrylov.krylov.system_recurrences import ExactIntegroRecurrence, checked_shift, system_recurrence
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.collectives import agreed
from parkrylov.systems.full import FullSystem
from parkrylov.systems.models import require_polynomial


class KrylovBasis:
    """V = [W U(1); ...; W U(l)] in Case I, or [C(1) W U(1); ...; C(l) W U(l)] in Case II.

    Made by `block_krylov`. Tall things are arrays of this rank's rows, and V's are lists of its l parts.
    """

    def __init__(self, process: CompactArnoldi, part_scales: np.ndarray) -> None:
        self._process, self._part_scales = process, part_scales

    @property
    def W(self) -> np.ndarray:
        """A copy. diag(weights) W is orthonormal."""
        return self._process.W.columns(0, self._process.W.size)

    @property
    def weights(self) -> np.ndarray:
        """Ones, except for a balanced system."""
        return 1 / self._process.W.scale[:, 0]

    @property
    def U(self) -> list[np.ndarray]:
        U = padded(self._process.state.U, self._process.W.size)
        return [scale * U[:, i] for i, scale in enumerate(self._part_scales)]

    @property
    def block_sizes(self) -> list[int]:
        """m_1, m_2, ..."""
        return [int(alive.sum()) for alive in self._process.state.alive if alive.any()]

    @property
    def E(self) -> list[np.ndarray]:
        """The deflated identities, with R_k = R_(k-1) E_k."""
        alive = [np.ones_like(self._process.state.alive[0]), *self._process.state.alive]
        return [np.eye(len(now))[before][:, now] for before, now in pairwise(alive) if now.any()]

    @property
    def is_invariant(self) -> bool:
        """Whether the process ended because a whole block was deflated."""
        return self._process.state.is_exhausted

    def apply(self, y: np.ndarray) -> list[np.ndarray]:
        """V y, for a replicated matrix y."""
        if np.ndim(y) != 2 or len(y) != sum(self.block_sizes):
            raise InputError(f"y must be a matrix with {sum(self.block_sizes)} rows")
        parts = self._process.parts(self._process.measured @ y)
        return [scale * part for scale, part in zip(self._part_scales, parts, strict=True)]

    def apply_adjoint(self, z: Sequence[np.ndarray]) -> np.ndarray:
        """V^H z, replicated. Collective."""
        measured = self._process.measured
        frames = self._process.frames or [self._process.W] * len(self._part_scales)
        sizes = [frame.layout.local_size for frame in frames]
        with agreed(self._process.W.layout.comm):
            if [len(part) for part in z] != sizes or any(np.ndim(part) != 2 for part in z):
                raise InputError(f"on this rank z must be a list of matrices with {sizes} rows")
        return sum(  # type: ignore[return-value]
            scale * measured[: frame.size, i].conj().T @ frame.adjoint_times(z[i], len(measured))
            for i, (scale, frame) in enumerate(zip(self._part_scales, frames, strict=True))
        )

    def V(self) -> list[np.ndarray]:
        """V itself, which takes l times the memory of W."""
        return self.apply(np.eye(sum(self.block_sizes)))


def basis_of_recurrence(
    recurrence: Recurrence,
    blocks: int,
    tolerance: float,
    *,
    is_real: bool,
    scale: np.ndarray | None = None,
    rate: float = 1.0,
) -> KrylovBasis:
    """Make so many blocks, unless the subspace is invariant sooner. Collective."""
    W = TallBasis(recurrence.layout, is_real=True, scale=scale)
    process = CompactArnoldi(recurrence, W, tolerance=tolerance, split=is_real)
    while process.state.steps < blocks and not process.state.is_exhausted:
        process.step()
    return KrylovBasis(process, rate ** np.arange(len(recurrence.c)))


def basis_of_system(
    system: FullSystem, shift: Any, blocks: int, tolerance: float, options_prefix: str, *, is_real: bool, balance: bool
) -> KrylovBasis:
    """Make so many blocks of the system's first-order form at this shift. Collective."""
    system.require_ports()
    require_polynomial(system, "a Krylov sequence")
    with system.solver(options_prefix) as solver:
        solver.move_to(checked_shift(system, shift))
        scale = solver.scale if balance else None
        if system.is_integro:
            exact = ExactIntegroRecurrence(system, solver, balance=balance)
            return basis_of_recurrence(exact, blocks, tolerance, is_real=is_real, scale=scale)
        recurrence = system_recurrence(system, solver, [system.B.constant().block()], rate=None if balance else 1.0)
        return basis_of_recurrence(recurrence, blocks, tolerance, is_real=is_real, scale=scale, rate=recurrence.rate)
