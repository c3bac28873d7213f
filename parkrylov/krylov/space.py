"""The space that a reduction builds: the bases, and the Krylov sequences that have fed them, shift by shift."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parkrylov.errors import InputError
from parkrylov.krylov.arnoldi import ArnoldiState, CompactArnoldi, padded
from parkrylov.krylov.system_recurrences import system_recurrence, taylor_weight
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.ledger import count
from parkrylov.parallel.rows import real_if_real
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.full import FullSystem
from parkrylov.systems.shifted_solver import Part, ShiftedSolver


@dataclass
class KrylovSequence:
    """One sequence at one shift. `side` says what it starts from:

    inputs    B
    outputs   L(s)^H, with the adjoint matrices
    columns   the columns of all Lj^H, with the adjoint matrices; a superset with no lead-in
    both      B and the columns of all Lj^T, for a symmetric system
    """

    shift: complex
    side: str
    basis: int
    rate: float | None = None
    state: ArnoldiState = field(default_factory=lambda: ArnoldiState.empty(0))


@dataclass
class ResidualRun:
    """Blocks of residuals, preconditioned by P(shift) or by its real part."""

    shift: complex
    real_part: bool
    steps: int = 0
    size_before: int = 0  # that of W before the last step
    setting: Setting = ()  # of the parameters in P

    def load(self, solver: ShiftedSolver) -> None:
        """Let the solver hold this run's factorisation. Collective."""
        solver.use(self.setting)
        solver.move_to(self.shift, Part.REAL if self.real_part else Part.WHOLE)


class Progress(NamedTuple):
    """What a checkpoint keeps: so many leading columns of each basis, and the work that made them."""

    sizes: list[int]
    sequences: list[KrylovSequence]
    runs: list[ResidualRun]


class KrylovSpace:
    """It is fed by sequences, or by runs of residuals, and one shift is open at a time.

    The bases are split by the `fields` of the rows, if those are given.
    `between_steps` may save the space or end the run.
    """

    def __init__(
        self,
        system: FullSystem,
        solver: ShiftedSolver,
        initial_state: Sequence[np.ndarray],
        fields: np.ndarray | None = None,
    ) -> None:
        self.system, self.solver, self.initial_state, self.fields = system, solver, initial_state, fields
        self.bases: list[TallBasis] = []
        self.sequences: list[KrylovSequence] = []
        self.runs: list[ResidualRun] = []
        self.restarts = 0
        self.between_steps: Callable[[], None] = lambda: None
        self._processes: dict[int, CompactArnoldi] = {}
        self._sealed: Progress | None = None

    @property
    def W(self) -> TallBasis:
        return self.bases[0]

    @property
    def shifts(self) -> list[complex]:
        return list(dict.fromkeys([*(own.shift for own in self.sequences), *(run.shift for run in self.runs)]))

    def shifts_at(self, setting: Setting) -> list[complex]:
        """Return the shifts that were opened with these values of the parameters."""
        of_runs = [run.shift for run in self.runs if run.setting == setting]
        return list(dict.fromkeys([*(sequence.shift for sequence in self.sequences), *of_runs]))

    @property
    def progress(self) -> Progress:
        return self._sealed or Progress([basis.size for basis in self.bases], self.sequences, self.runs)

    def seal(self) -> None:
        """Keep all further growth out of checkpoints."""
        self._sealed = copy.deepcopy(self.progress)

    def open(self, shift: complex, sides: dict[str, int], *, real_basis: bool) -> list[KrylovSequence]:
        """The sequences at a shift, each feeding the basis of the given number; new ones need a factorisation."""
        if shift not in self.shifts:
            self.solver.move_to(shift)
            self._processes.clear()
            self._start_bases(1 + max(sides.values()), real_basis)
            self.sequences += [KrylovSequence(shift, side, basis) for side, basis in sides.items()]
        return [sequence for sequence in self.sequences if sequence.shift == shift]

    def open_run(self, shift: complex, setting: Setting, *, real_part: bool, real_basis: bool) -> ResidualRun:
        """The last run if it is at this point, or else a new one, for a factorisation."""
        last = self.runs[-1] if self.runs else None
        if not last or (last.shift, last.setting, last.real_part) != (shift, setting, real_part):
            run = ResidualRun(shift, real_part, setting=setting)
            run.load(self.solver)
            self._start_bases(1, real_basis)
            self.runs.append(run)
        return self.runs[-1]

    def _start_bases(self, number: int, real_basis: bool) -> None:
        is_first = not self.bases
        while len(self.bases) < number:
            scale = self.W.scale[:, 0] if self.bases else self.solver.scale
            self.bases.append(TallBasis(self.system.layout, is_real=real_basis, scale=scale, fields=self.fields))
        if self.initial_state and is_first:
            self.W.absorb(np.hstack(self.initial_state))

    def step(self, sequence: KrylovSequence) -> None:
        """Add one block to a sequence. Collective."""
        self.solver.move_to(sequence.shift)
        if id(sequence) not in self._processes:
            adjoint = sequence.side in ("outputs", "columns")
            recurrence = system_recurrence(
                self.system, self.solver, self._sources(sequence), adjoint=adjoint, rate=sequence.rate
            )
            process = CompactArnoldi(
                recurrence, self.bases[sequence.basis], sequence.state if sequence.state.steps else None
            )
            self._processes[id(sequence)], sequence.rate, sequence.state = process, recurrence.rate, process.state
        self._processes[id(sequence)].step()
        self.end_step()

    def end_step(self) -> None:
        count("block steps")
        if not self.W.size:
            raise InputError("every input is zero, so there is nothing to reduce")
        self.between_steps()

    def _sources(self, sequence: KrylovSequence) -> list[np.ndarray]:
        system = self.system
        if sequence.side == "inputs":
            return [system.B.constant().block()]
        outputs = {j: LH.block() for j, LH in system.LH.by_power().items()}
        if sequence.side == "columns":
            return [np.hstack(list(outputs.values()))]
        if sequence.side == "both":
            return [np.hstack([system.B.constant().block(), *(block.conj() for block in outputs.values())])]
        s0 = real_if_real(sequence.shift.conjugate())
        terms = [[taylor_weight(j, i, s0) * block for j, block in outputs.items()] for i in range(max(outputs) + 1)]
        return [np.sum(blocks, axis=0) for blocks in terms]

    def initial_coefficients(self, size: int) -> np.ndarray | None:
        """Row j holds derivative j of the initial state, in the leading columns of W. Collective."""
        if not self.initial_state:
            return None
        coefficients = self.W.adjoint_times(np.hstack(self.initial_state) / self.W.scale**2)
        if np.linalg.norm(coefficients[size:]) > 1e-10 * np.linalg.norm(coefficients):
            raise InputError(f"a size of {size} is too small to hold the initial state")
        return padded(coefficients[:size], size).T

    def release(self) -> None:
        """Drop the bases now; reference cycles would keep them until Python next collects garbage."""
        self.bases.clear()
        self._processes.clear()

    def start_afresh(self) -> None:
        for basis in self.bases:
            basis.clear()
        self.release()
        self.sequences, self.runs, self.restarts = [], [], self.restarts + 1
        self._sealed = None

    def deflations(self) -> list[dict[str, Any]]:
        return [
            {"shift": [sequence.shift.real, sequence.shift.imag], "chain": sequence.side} | deflation
            for sequence in self.sequences
            for deflation in sequence.state.deflations()
        ]
