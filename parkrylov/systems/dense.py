"""A reduced model: its small matrices, the record of its accuracy, and its checked responses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError, warn
from parkrylov.parallel.collectives import agreed, broadcast
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.building.assembly import assemble, term_role
from parkrylov.systems.building.given import Given
from parkrylov.systems.dc_limit import Limit, limit_from
from parkrylov.systems.description import Description
from parkrylov.systems.factors.factor import Function
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.factors.survey import require_values
from parkrylov.systems.frequencies import (
    checked_frequencies,
    hertz_text,
    lowest_positive,
)
from parkrylov.systems.full import FullSystem
from parkrylov.systems.labels import Labels
from parkrylov.systems.network import (
    DEFAULT_Z0,
    NetworkResponse,
    port_load,
    reflection_sign,
    renormalized,
    scattering_of,
)
from parkrylov.systems.small.model import SmallModel
from parkrylov.systems.terms import Terms, power_name

_ROUNDING_OF_A_BAND = 1e-9
_NO_VALUE = 1e-20  # of a factor's size; it is evaluated a hair beside 0, which picks the side of a branch cut
_WITNESSES = 48, 16  # spaced evenly, and evenly in their logarithm


@dataclass(frozen=True, eq=False)
class FullBasis:
    """This rank's rows of the matrix that turns a reduced state into the full one."""

    layout: Layout
    block: np.ndarray
    labels: Labels | None = None


@dataclass(frozen=True, eq=False, repr=False)
class DenseModel(SmallModel):
    """It is a small model with what is known of how well it holds.

    It is what the public ReducedModel wraps.
    """

    method: str = "galerkin"
    tolerance: float | None = None
    error_estimate: float | None = None
    converged: bool | None = None
    report: dict[str, Any] = field(default_factory=dict)
    basis: FullBasis | None = None
    doubtful: tuple[tuple[float, float], ...] = ()  # frequency and estimated error, the worst first
    doubtful_settings: tuple[Setting, ...] = ()  # one for each of those, if there are free parameters
    at_dc: NetworkResponse | None = None  # the true limits at 0 Hz, where Pm1 / s has no value; S is at description.z0
    # If each entry keeps the tolerance by itself, the output and input of those that are zero but for rounding.
    exempt_entries: tuple[tuple[int, int], ...] | None = None

    @classmethod
    def polynomial(
        cls, P: Mapping[int, np.ndarray], B: np.ndarray, L: Mapping[int, np.ndarray], D: np.ndarray, **facts: Any
    ) -> "DenseModel":
        """From matrices by their power of s."""
        return cls(Terms.of_powers(P), Terms.of_constant(B), Terms.of_powers(L), D, **facts)

    def at(self, setting: Setting) -> Self:
        model = super().at(setting)
        if not setting:
            return model
        moved = [tuple(item for item in point if item[0] not in dict(setting)) for point in self.doubtful_settings]
        return replace(model, doubtful_settings=tuple(moved) if model.description.box.free else ())

    def with_witnessed_functions(self) -> "DenseModel":
        """Record values of its Python functions, which can read variables that change later."""
        if self.band is None or not any(isinstance(f, Function) for f in self.factors):
            return self
        box = self.description.box
        settings = list(dict.fromkeys([box.nominal, *box.corners(2)]))
        ends = lowest_positive(self.band), self.band[1]
        points = 2j * np.pi * np.r_[np.linspace(*ends, _WITNESSES[0]), np.geomspace(*ends, _WITNESSES[1])]
        P, B, L = (
            Terms({f.witnessed(settings, points) if isinstance(f, Function) else f: A for f, A in own.items()})
            for own in self._sums.values()
        )
        return replace(self, P=P, B=B, L=L)

    def with_unchanged_functions(self, comm: MPI.Comm = MPI.COMM_SELF) -> "DenseModel":
        """Return itself, unless on some rank a function is no longer the one for which it holds. Collective."""
        with agreed(comm):
            for f in self.factors:
                if isinstance(f, Function):
                    f.require_unchanged()
        return self

    def checked(self) -> "DenseModel":
        """Itself, if its matrices and names fit together, as those read from a file may not."""
        size, (outputs, inputs) = self.size, self.D.shape
        shapes = {"P": (size, size), "B": (size, inputs), "L": (outputs, size), "D": (outputs, inputs)}
        letters = {f"term{k}": term.to for k, term in enumerate(self.further_terms)}
        for name, matrix in self.matrices().items():
            shape = shapes[letters.get(name, name[0])]
            if matrix.shape != shape or not matrix.size or not np.isfinite(matrix).all():
                raise InputError(f"{name} is not a finite matrix of {shape[0]} x {shape[1]}")
        powers = list(self.P.powers())
        has_all_powers = powers in ([-1, 0, 1], list(range(max(len(powers), 2))))
        if not has_all_powers or not self.L or max(self.L.powers(), default=0) >= self.order:
            raise InputError("its matrices do not make up a system")
        if len(self.doubtful_settings) not in (0, len(self.doubtful)):
            raise InputError("its doubtful frequencies and their parameters do not match")
        if not all(0 <= row < outputs and 0 <= column < inputs for row, column in self.exempt_entries or ()):
            raise InputError("an exempt entry lies outside H")
        self.description.completed(inputs, outputs)
        return self

    def matrices(self) -> dict[str, np.ndarray]:
        """The matrices under the names that files use: P0, Pm1, B, L0, D and so on, and term0, term1 for others."""
        return self._plain_matrices() | {f"term{k}": term.matrix for k, term in enumerate(self.further_terms)}

    def _plain_matrices(self) -> dict[str, np.ndarray]:
        named = {power_name("P", k): matrix for k, matrix in self.P.powers().items()}
        named |= {"B": self.constant_inputs, "D": self.D}
        return named | {power_name("L", j): matrix for j, matrix in self.L.powers().items()}

    def sweep(self, frequencies: Any, *, comm: MPI.Comm | None = None) -> np.ndarray:
        """H(2 pi i f), shaped (frequency, output, input). With `comm` it is collective, and shares the work."""
        frequencies = checked_frequencies(frequencies)
        self.description.require_motion(frequencies)
        require_values(self.factors, frequencies)
        self.warn_outside_band(frequencies)
        is_dc = frequencies == 0
        known = (self.at_dc or self.limit_at_dc(self.description.immittance)) if is_dc.any() else None
        if isinstance(known, Limit):
            known.warn_if_doubtful(self.tolerance or 0)
        substitute = lowest_positive(self.band) if self.band else 1.0
        with one_blas_thread():
            H = self.nominal.response(np.where(is_dc & bool(known), substitute, frequencies), comm or MPI.COMM_SELF)
        if known and known.H is None:
            warn(f"H is infinite at 0 Hz, so its value at {hertz_text(substitute)} stands there")
        elif known:
            H[is_dc] = known.H
        return H

    def scattering(self, frequencies: Any, immittance: str, references: np.ndarray) -> np.ndarray:
        """S, shaped as `sweep` shapes H, with a reference in ohms for each port."""
        z0 = self.description.z0
        is_dc = checked_frequencies(frequencies) == 0
        if is_dc.any() and self.band and (limit := self.limit_at_dc(immittance)):
            limit.warn_if_doubtful(self.tolerance or 0)
            self.warn_outside_band(np.zeros(1))
            S = self.scattering(np.where(is_dc, self.band[1], frequencies), immittance, references)
            S[is_dc] = renormalized(limit.S, limit.z0, references)
            return S
        if z0 is None:
            return scattering_of(self.sweep(frequencies), immittance, references)
        return renormalized(self.nominal.scattering_model(z0).sweep(frequencies), z0, references)

    @property
    def vanishes_at_dc(self) -> bool:
        """Whether a factor of s in its ports makes H - D zero at 0 Hz, whatever the true limit is."""
        rate = self.typical_rate()

        def vanishes(terms: Terms[np.ndarray]) -> bool:
            return all(abs(f(0j)) <= _NO_VALUE * f.size(rate) for f, matrix in terms.items() if matrix.any())

        nominal = self.nominal
        return self.at_dc is None and (vanishes(nominal.B) or vanishes(nominal.L))

    def limit_at_dc(self, immittance: str | None) -> Limit | None:
        """Return None unless it is a network whose own value at 0 Hz may be wrong."""
        is_network = immittance in ("impedance", "admittance") and self.D.shape[0] == self.D.shape[1]
        if not (is_network and self.band and self.tolerance and self.vanishes_at_dc):
            return None
        z0 = self.description.z0 or DEFAULT_Z0
        with one_blas_thread():
            return limit_from(self.nominal.response, lowest_positive(self.band), str(immittance), z0, self.tolerance)

    def scattering_model(self, z0: float, immittance: str | None = None) -> "DenseModel":
        """The model whose H is this network's S. It has the same states, and exists even if this one's H does not."""
        immittance = str(immittance or self.description.immittance)
        load, sign, identity = port_load(immittance, z0), reflection_sign(immittance), np.eye(len(self.D))
        passed = np.linalg.inv(identity + load * self.D)
        B, P = self.B.constant() @ passed, Terms(self.P)
        for f, L in self.L.items():
            P[f] = P.get(f, 0) + load * (B @ L)
        known = self.at_dc if z0 == self.description.z0 else None
        return replace(
            self,
            P=P,
            B=Terms.of_constant(B),
            L=self.L.map(lambda L: 2 * sign * load * passed @ L),
            D=sign * (2 * load * self.D @ passed - identity),
            description=Description(parameters=self.description.parameters),
            at_dc=known and NetworkResponse(known.S, None),
        )

    def warn_outside_band(self, frequencies: np.ndarray) -> None:
        low, high = self.band or (0, np.inf)
        placed = np.abs(frequencies) if self.is_real and not self.factors else frequencies
        if self.at_dc is not None:
            placed = placed[placed != 0]
        if (
            self.band
            and ((placed < low * (1 - _ROUNDING_OF_A_BAND)) | (placed > high * (1 + _ROUNDING_OF_A_BAND))).any()
        ):
            warn(f"the model holds from {hertz_text(low)} to {hertz_text(high)}; outside that its error is unknown")

    @property
    def without_matrices(self) -> "DenseModel":
        """What can be sent to other ranks, as a user's functions cannot be."""
        return replace(self, P=Terms(), B=Terms(), L=Terms())

    def as_on_root(self, comm: MPI.Comm) -> "DenseModel":
        """With the bits of rank 0. Collective."""
        matrices = [list(terms.values()) for terms in self._sums.values()]
        shared, matrices = broadcast(comm, (self.without_matrices, matrices))
        P, B, L = (Terms(zip(*pair, strict=True)) for pair in zip(self._sums.values(), matrices, strict=True))
        return replace(shared, P=P, B=B, L=L)

    def distributed(self, comm: MPI.Comm) -> FullSystem:
        """The same model as a system, which must be closed. Collective."""
        self.description.require_response()
        further = {term_role(term.to, k): term for k, term in enumerate(self.further_terms)}
        matrices = self._plain_matrices() | {role: term.matrix for role, term in further.items()}
        return assemble(
            {name: Given(name, matrix, comm) for name, matrix in matrices.items()},
            order=self.order,
            description=self.description,
            factors={role: term.factor for role, term in further.items()},
        )
