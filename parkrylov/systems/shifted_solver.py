"""Solves with P(s) at one shift s at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from types import TracebackType

import numpy as np

from parkrylov.errors import Error, InputError, OutOfMemory, SingularMatrix
from parkrylov.parallel.collectives import tell
from parkrylov.parallel.ledger import count, phase
from parkrylov.parallel.memory import Node
from parkrylov.parallel.rows import Rows, linear_combination, real_if_real
from parkrylov.parallel.runtime import COMPLEX_BUILD
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.solvers.choice import new_solver
from parkrylov.solvers.gmres import gmres
from parkrylov.solvers.options import SolverOptions
from parkrylov.solvers.protocol import Costs
from parkrylov.systems.factored import FactoredMatrix, Operator
from parkrylov.systems.factors.folding import rebound
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.terms import INTEGRAL, Power, Terms

_BESIDE_A_PEAK = 1.001
NO_EQUATION = (
    "the equations leave some unknowns free: a magnetic potential needs a gauge (a tree, Coulomb's, or a small "
    "conductivity or mass everywhere), another potential a ground, and constraints must not repeat each other"
)


def shift_text(s: complex) -> str:
    return f"{real_if_real(s):.6g}"


def shifted_matrix(
    P: Terms[Operator], s: complex, least_sizes: np.ndarray | None = None, *, real_part: bool = False
) -> tuple[Rows, np.ndarray]:
    """The matrix for P(s) or its real part, and the sizes of its diagonal before cancellation. Collective."""
    layout = next(iter(P.values())).layout
    integral = P.get(INTEGRAL)
    sparse = {f: term for f, term in P.items() if isinstance(term, SparseMatrix)}
    if isinstance(integral, FactoredMatrix) and s and integral.formed:
        sparse[INTEGRAL] = integral.formed
    if not s and integral and not (isinstance(integral, FactoredMatrix) and integral.is_inverse):
        raise InputError("an integro-DAE has no matrix at s = 0; use a shift or frequency other than 0")
    sparse = {f: term for f, term in sparse.items() if f(s)}
    if lacking := [f for f in sparse if not np.isfinite(f(s))]:
        raise SingularMatrix(f"the factor {lacking[0]} is not finite at s = {shift_text(s)} rad/s")
    sizes = np.zeros(layout.local_size)
    for f, term in sparse.items():
        sizes += f.size(abs(s)) * np.abs(term.diagonal())
    if real_part:
        weights = {f: f(s).real if term.is_real else f(s) for f, term in sparse.items()}
        matrix = linear_combination((weight, sparse[f].rows()) for f, weight in weights.items() if weight)
        matrix = matrix.with_values(np.ascontiguousarray(matrix.local.data.real))
    elif sparse:
        matrix = linear_combination((f(s), term.rows()) for f, term in sparse.items())
    else:
        matrix = Rows.diagonal_matrix(layout, sizes)
    if least_sizes is not None:
        sizes = np.maximum(sizes, least_sizes)
    if isinstance(integral, FactoredMatrix) and INTEGRAL not in sparse:
        matrix, border_sizes = integral.bordered(matrix, s)
        sizes = np.concatenate([sizes, border_sizes])
    return matrix, sizes


class Part(Enum):
    """It says what of P(s) is factorised."""

    WHOLE = auto()
    REAL = auto()
    UNDAMPED = auto()  # K + s^2 M


class ShiftedSolver:
    """A context manager. `shift` is the point whose factorisation it holds, or None."""

    def __init__(self, P: Terms[Operator], options: SolverOptions) -> None:
        self._P = P
        self._solver = new_solver(options)
        self.traits = self._solver.traits
        self._layout = next(iter(P.values())).layout
        self.shift: complex | None = None
        self._part = Part.WHOLE
        self._setting: Setting = ()
        self._may_iterate = self._is_iterating = self._is_short_of_memory = False

    def __enter__(self) -> "ShiftedSolver":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        # Freeing is collective, so it would hang after an error that only this rank has met.
        if error is None or isinstance(error, Error):
            self.close()

    def close(self) -> None:
        self._solver.close()
        self.shift = None

    def use(self, setting: Setting) -> None:
        """Solve at these values of the parameters from the next move on."""
        if setting != self._setting:
            self._P, self._setting, self.shift = rebound(self._P, setting), setting, None

    @contextmanager
    def iterating_if_short_of_memory(self) -> Iterator[None]:
        """Where a complex factor does not fit, a real one then preconditions an iteration."""
        self._may_iterate = True
        try:
            yield
        finally:
            self._may_iterate, self.shift = False, None if self._is_iterating else self.shift

    def move_to(self, s: complex, part: Part = Part.WHOLE) -> None:
        """Factor this part of P(s), in place of the last factorisation. Collective."""
        s = real_if_real(s)
        if (s, part) == (self.shift, self._part):
            return
        self.shift, self._is_iterating = None, False
        can_iterate = (
            self._may_iterate and part is Part.WHOLE and not COMPLEX_BUILD and self._has_real_preconditioner(s)
        )
        if not (can_iterate and self._is_short_of_memory):
            try:
                self._factorize(s, part)
            except OutOfMemory:
                if not can_iterate:
                    raise
                tell(self._layout.comm, "a complex factor does not fit, so an iteration around a real one solves")
                self._is_short_of_memory = True
        if can_iterate and self._is_short_of_memory:
            self._factorize_real_preconditioner(s)
        self.shift = s

    def _has_real_preconditioner(self, s: complex) -> bool:
        """Whether P(s) is complex, and a plain sum."""
        is_complex = bool(s.imag) or not all(term.is_real for term in self._P.values())
        return is_complex and all(isinstance(term, SparseMatrix) for term in self._P.values())

    def _factorize_real_preconditioner(self, s: complex) -> None:
        """Re P(s) is close to a lightly damped P(s), and P(|s|) to one of order 1."""
        point = s if Power(2) in self._P or not self._P.is_polynomial else abs(s)
        try:
            self._factorize(point, Part.REAL)
        except SingularMatrix:
            self._factorize(point * _BESIDE_A_PEAK, Part.REAL)
        self._part = Part.WHOLE
        self._is_iterating = True

    def _factorize(self, s: complex, part: Part) -> None:
        self._part = part
        symmetric = all(term.is_symmetric for term in self._P.values())
        self._solver.load(*self._assemble(s), symmetric=symmetric)
        try:
            self._solver.set_up()
        except SingularMatrix as error:
            count("factorizations", self.traits.is_exact)
            raise SingularMatrix(
                f"the system's matrix is singular at s = {shift_text(s)} rad/s: {error}. That point may be a pole, "
                f"as 0 is of a free structure, so try another. If all fail, {NO_EQUATION}"
            ) from None
        count("factorizations", self.traits.is_exact)

    @phase("assemble")
    def _assemble(self, s: complex) -> tuple[Rows, np.ndarray]:
        terms = Terms({f: self._P[f] for f in (Power(0), Power(2))}) if self._part is Part.UNDAMPED else self._P
        return shifted_matrix(terms, s, real_part=self._part is Part.REAL)

    @property
    def scale(self) -> np.ndarray:
        """This rank's part of d, for which diag(d) P(s) diag(d) has entries up to about 1."""
        return self._solver.scale[: self._layout.local_size]

    @property
    def description(self) -> str:
        return self._solver.description

    def costs(self, s: complex | None = None) -> Costs:
        """Return those of the factorisation that it holds, or of one at s. It knows of none before its first."""
        if self.shift is None:
            return Costs(0.0, 0.0)
        is_real = None if s is None else not s.imag and all(term.is_real for term in self._P.values())
        return self._solver.costs(is_real=is_real)

    def predicted_needs(self, s: complex) -> list[Node] | None:
        """The memory that factoring P(s) would take on each node, if the solver can tell. Collective."""
        self.shift = None
        self._solver.load(*self._assemble(s), symmetric=all(term.is_symmetric for term in self._P.values()))
        return self._solver.predicted_needs()

    def solve(
        self, block: np.ndarray, *, adjoint: bool = False, refine: bool = False, rough: bool = False
    ) -> np.ndarray:
        """P(s)^-1 X or P(s)^-H X. Collective."""
        if self._is_iterating:
            assert not adjoint
            return np.hstack([self._iterated(block[:, k : k + 1]) for k in range(block.shape[1])])
        border = len(self._solver.scale) - len(block)
        padded = np.pad(block, ((0, border), (0, 0))) if border else block
        return self._solver.solve(padded, adjoint=adjoint, refine=refine, rough=rough)[: len(block)]

    def _iterated(self, column: np.ndarray) -> np.ndarray:
        """With the equations scaled as the factor's are, so that each counts in the residual."""
        scale = self.scale[:, None]

        def times(x: np.ndarray) -> np.ndarray:
            return scale * sum(f(self.shift) * (term @ x) for f, term in self._P.items())

        return gmres(self._layout.comm, times, lambda y: self._solver.solve(y / scale), scale * column)
