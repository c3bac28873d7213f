"""The matrices of a small dense model, which are the same on every rank."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.systems.description import Description
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import factors_in, fitting_powers, folded_arrays, rebound
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.factors.survey import require_values
from parkrylov.systems.frequencies import RATE_SPAN, Band, central_rate, hertz_text, lowest_positive
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.modes import Modes
from parkrylov.systems.small.pencil import Pencil
from parkrylov.systems.small.response import Allowance, DenseResponse
from parkrylov.systems.terms import INTEGRAL, ONE, Terms


class Term(NamedTuple):
    """This is a term that is no plain power of s."""

    to: str  # P, B or L
    factor: Factor
    matrix: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class SmallModel:
    """It has H(s) = D + L(s) P(s)^-1 B(s). P has every power of s up to its order, even if the matrix is zero."""

    P: Terms[np.ndarray]
    B: Terms[np.ndarray]
    L: Terms[np.ndarray]
    D: np.ndarray
    description: Description = field(default_factory=Description)
    initial_state: np.ndarray | None = None
    # These say for which frequencies the matrices are to be balanced.
    shifts: tuple[complex, ...] = ()
    band: Band | None = None

    def with_terms(self, terms: Sequence[Term]) -> Self:
        """Add these terms. A B of zero gives way to other terms of B."""
        P, B, L = (
            Terms(part | {term.factor: term.matrix for term in terms if term.to == letter})
            for letter, part in self._sums.items()
        )
        if len(B) > 1 and ONE in B and not B[ONE].any():
            del B[ONE]
        return replace(self, P=P, B=B, L=L)

    @property
    def _sums(self) -> dict[str, Terms[np.ndarray]]:
        return {"P": self.P, "B": self.B, "L": self.L}

    @property
    def further_terms(self) -> list[Term]:
        return [Term(letter, f, part[f]) for letter, part in self._sums.items() for f in factors_in(part)]

    @property
    def factors(self) -> list[Factor]:
        """Return those of P, B and L. Without any, the model is polynomial."""
        return factors_in(self.P, self.B, self.L)

    @property
    def constant_inputs(self) -> np.ndarray:
        """Return the part of B that has no factor."""
        return self.B.get(ONE, np.zeros((self.size, self.D.shape[1])))

    def at(self, setting: Setting) -> Self:
        """Pin these parameters. Factors that are then sums of powers of s join the terms of those."""
        if not setting:
            return self
        description = self.description.pinned(setting)
        P, B, L = (
            folded_arrays(rebound(terms, setting), fitting_powers(letter, self.order), description.box.free)
            for letter, terms in self._sums.items()
        )
        return replace(self, P=P, B=B, L=L, description=description)

    @property
    def nominal(self) -> Self:
        """Pin every free parameter at its nominal value."""
        return self.at(self.description.box.nominal)

    @property
    def size(self) -> int:
        return len(next(iter(self.B.values())))

    @property
    def order(self) -> int:
        return max(self.P.powers())

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.description.completed(*self.D.shape[::-1]).input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.description.completed(*self.D.shape[::-1]).output_names

    @property
    def is_integro(self) -> bool:
        return INTEGRAL in self.P

    @property
    def is_real(self) -> bool:
        return not any(map(np.iscomplexobj, (*self.P.values(), *self.B.values(), *self.L.values(), self.D)))

    def entry_name(self, row: int, column: int) -> str:
        return f"{self.output_names[row]} from {self.input_names[column]}"

    def points(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the points of the s-plane."""
        s = 2j * np.pi * frequencies
        if self.is_integro and not s.all():
            # Pm1 / s has no value at 0, and rounding spoils its limit, so the lowest point known stands in.
            s[s == 0] = 2j * np.pi * lowest_positive(self.band) if self.band else 1e-8j * self.typical_rate()
        return s

    def response(self, frequencies: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> np.ndarray:
        """Return H, shaped (frequency, output, input), with no checks. With `comm` it is collective."""
        return self.D + self.responder(frequencies)(self.points(frequencies), comm)

    def responder(
        self, typical: np.ndarray, allowance: Allowance | None = None, modes: Modes | None = None
    ) -> DenseResponse:
        """Return H - D as a function of `points`, for many calls with frequencies like the typical ones."""
        self.description.require_response()
        sizes = 2 * np.pi * np.abs(typical[typical != 0])
        rate = max(float(np.exp(np.log(sizes).mean())), sizes.max() / RATE_SPAN) if len(sizes) else self.typical_rate()
        band = (float(typical.min()), float(typical.max())) if len(typical) else (0.0, 0.0)
        return DenseResponse(self.P, self.B, self.L, rate, band, allowance, modes)

    def state_at(self, frequency: float) -> np.ndarray:
        """Return P^-1 B."""
        self.description.require_response()
        require_values(self.factors, np.array([frequency]))
        solver = DenseSolver(self.P, self.typical_rate())
        s = self.points(np.array([frequency]))[0]
        if not solver.factorize(s):
            raise InputError(f"the model has a pole at {hertz_text(frequency)}")
        return solver.solve(self.B.at(s))

    def typical_rate(self) -> float:
        """Return a typical |s| of the model, in rad/s."""
        if self.band:
            return central_rate(self.band)
        norms = {k: float(np.linalg.norm(matrix)) for k, matrix in self.P.powers().items() if matrix.any()}
        low = min(norms, default=0)
        high = max(norms, default=0)
        balance = (norms[low] / norms[high]) ** (1 / (high - low)) if high > low else 1.0
        shift = max(map(abs, self.shifts), default=0.0)
        return max(shift, 1e-4 * balance) if shift else balance / RATE_SPAN

    def pencil(self, rate: float | None = None) -> Pencil:
        self.description.require_response()
        return Pencil.of(self.P, self.B, self.L, rate or self.typical_rate())

    @property
    def without_ports(self) -> Self:
        """Return a model that has the same poles, and is polynomial if P is."""
        nothing = np.zeros((self.size, 1))
        return replace(self, B=Terms.of_constant(nothing), L=Terms.of_constant(nothing.T), D=np.zeros((1, 1)))

    def projected(self, right: np.ndarray, left: np.ndarray | None = None) -> Self:
        """Return the model on a subspace. With one real or unitary basis, symmetry is kept to the last bit."""
        test = (right if left is None else left).conj().T

        def project(matrix: np.ndarray) -> np.ndarray:
            small = test @ matrix @ right
            if left is None and np.array_equal(matrix, matrix.conj().T):
                return (small + small.conj().T) / 2
            if left is None and np.isrealobj(right) and np.array_equal(matrix, matrix.T):
                return (small + small.T) / 2
            return small

        state = self.initial_state
        return replace(
            self,
            P=self.P.map(project),
            B=self.B.map(lambda matrix: test @ matrix),
            L=self.L.map(lambda matrix: matrix @ right),
            initial_state=None if state is None else np.linalg.lstsq(right, state.T, rcond=None)[0].T,
        )

    def truncated(self, size: int) -> Self:
        """Return the model on its leading states."""
        return replace(
            self,
            P=self.P.map(lambda matrix: matrix[:size, :size]),
            B=self.B.map(lambda matrix: matrix[:size]),
            L=self.L.map(lambda matrix: matrix[:, :size]),
            initial_state=None if self.initial_state is None else self.initial_state[:, :size],
        )
