"""The public faces of full and reduced models.

A public function takes a face, works with the internal object that `unwrap` gives it, and returns a face by
`wrap`. Users may set, copy or `dataclasses.replace` a face's fields, so `unwrap` makes the internal object
from them each time. That copies no matrix.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar, overload

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel, FullBasis
from parkrylov.systems.description import Description
from parkrylov.systems.factors.derivatives import response_derivatives
from parkrylov.systems.factors.factor import Function
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import Band, checked_frequencies
from parkrylov.systems.full import FullSystem, summary
from parkrylov.systems.models import Model
from parkrylov.systems.network import NetworkResponse
from parkrylov.systems.small.model import Term

Inner = TypeVar("Inner", covariant=True)


class Face(Protocol[Inner]):
    @property
    def _inner(self) -> Inner: ...


def unwrap(face: Face[Inner]) -> Inner:
    return face._inner  # noqa: SLF001, the one way in


def _parameters(description: Description) -> dict[str, dict[str, Any]]:
    return {
        own.name: {"range": (own.low, own.high), "nominal": own.nominal, "log": own.log}
        for own in description.parameters
    }


@dataclass(eq=False, repr=False)
class System:
    """H(s) = D + (sum of s^j Lj) (sum of s^k Pk)^-1 B, where k starts at 0, or at -1 in an integro-DAE.

    Made by `second_order`, `higher_order`, `integro_dae`, `state_space`, `from_terms` or `load`. The last two may add
    terms with other factors. `close`, or a `with` block, frees the PETSc matrices that were made for it; the caller's
    own are left alone.

    Attributes:
        order: The highest power of s: the paper's l.
        D: The feedthrough, shaped (output, input).
    """

    _system: FullSystem
    order: int
    D: np.ndarray

    @property
    def _inner(self) -> FullSystem:
        return replace(self._system, order=self.order, D=self.D)

    @property
    def comm(self) -> MPI.Comm:
        """The communicator over which the rows are distributed."""
        return self._inner.comm

    @property
    def size(self) -> int:
        """The number of unknowns: the paper's n0."""
        return self._inner.size

    @property
    def rows(self) -> slice:
        """The rows that this rank owns."""
        return self._inner.layout.owned

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inner.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._inner.output_names

    @property
    def is_integro(self) -> bool:
        """Whether it has a term Pm1 / s."""
        return self._inner.is_integro

    @property
    def is_real(self) -> bool:
        """Whether all of its matrices are."""
        return self._inner.is_real

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """The range, nominal value and scale of each, as `from_terms` takes them."""
        return _parameters(self._inner.description)

    def at(self, /, **values: float) -> "System":
        """The system with these parameters fixed. Close it before this one. Collective.

        Raises:
            InputError: A name is no parameter, or a value lies outside its range.
        """
        inner = self._inner
        return wrap(inner.at(inner.description.box.checked(values)))

    def sweep(self, frequencies: Any, *, options_prefix: str = "") -> np.ndarray:
        """The frequency response, for one factorisation at each frequency. Collective.

        Args:
            frequencies: In Hz.
            options_prefix: PETSc options that start with it steer the solver.

        Returns:
            H(2 pi i f), shaped (frequency, output, input), on every rank.

        Raises:
            InputError: The frequencies are not finite and real, or the system has no inputs.
            SolverError: A frequency is a pole, or the solver failed.
        """
        return self._inner.sweep(frequencies, options_prefix=options_prefix)

    def close(self) -> None:
        """Free the system's own PETSc matrices. Collective."""
        self._inner.close()

    def __enter__(self) -> "System":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._inner.__exit__(kind, error, traceback)

    def __repr__(self) -> str:
        return f"<System: {summary(self._inner)}>"


_FACTS = ("method", "shifts", "band", "tolerance", "error_estimate", "converged", "initial_state", "report")


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """H(s) = D + (sum of s^j L[j]) (sum of s^k P[k])^-1 B, where P[-1] is an integro-DAE's Pm1.

    Made by `reduce` or `load`. It is the same on every rank, and any rank may use it alone. If it has further
    `terms`, those add to P, B and L.

    Attributes:
        P, L: Dense matrices by their power of s.
        B, D: Dense matrices.
        method, shifts: How it was made; the shifts are in rad/s.
        band, tolerance, error_estimate, converged: None for a model of given shifts and size.
        initial_state: Row j is derivative j of the reduced state at t = 0.
        report: Describes the run that made the model, and is not saved with it.
    """

    P: dict[int, np.ndarray]
    B: np.ndarray
    L: dict[int, np.ndarray]
    D: np.ndarray
    method: str = "galerkin"
    shifts: tuple[complex, ...] = ()
    band: Band | None = None
    tolerance: float | None = None
    error_estimate: float | None = None
    converged: bool | None = None
    initial_state: np.ndarray | None = None
    report: dict[str, Any] = field(default_factory=dict)
    _description: Description = field(default_factory=Description)
    _basis: FullBasis | None = None
    _doubtful: tuple[tuple[float, float], ...] = ()
    _terms: tuple[Term, ...] = ()
    _doubtful_settings: tuple[Setting, ...] = ()
    # Not arguments, so that `dataclasses.replace` does not carry them over to other matrices.
    _exempt_entries: tuple[tuple[int, int], ...] | None = field(default=None, init=False)
    _at_dc: NetworkResponse | None = field(default=None, init=False)

    @property
    def _inner(self) -> DenseModel:
        facts = {name: getattr(self, name) for name in _FACTS}
        return DenseModel.polynomial(
            self.P,
            self.B,
            self.L,
            self.D,
            **facts,
            description=self._description,
            basis=self._basis,
            doubtful=self._doubtful,
            at_dc=self._at_dc,
            exempt_entries=self._exempt_entries,
            doubtful_settings=self._doubtful_settings,
        ).with_terms(self._terms)

    @property
    def size(self) -> int:
        """The number of states."""
        return self._inner.size

    @property
    def order(self) -> int:
        """The highest power of s."""
        return self._inner.order

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inner.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._inner.output_names

    @property
    def is_integro(self) -> bool:
        """Whether it has a term Pm1 / s."""
        return self._inner.is_integro

    @property
    def is_real(self) -> bool:
        """Whether all of its matrices are."""
        return self._inner.is_real

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """The range, nominal value and scale of each, as `from_terms` takes them."""
        return _parameters(self._inner.description)

    @property
    def terms(self) -> list[tuple[str, Any, np.ndarray]]:
        """Those beyond P, B and L: to which of the three each adds, its formula or function, and its matrix."""
        return [(to, f.function if isinstance(f, Function) else str(f), matrix) for to, f, matrix in self._terms]

    def at(self, /, **values: float) -> "ReducedModel":
        """The model with these parameters fixed. Terms that are then polynomial join P, B and L.

        Raises:
            InputError: A name is no parameter, or a value lies outside its range.
        """
        inner = self._inner
        return wrap(inner.at(inner.description.box.checked(values)))

    def derivatives(self, frequencies: Any, /, **values: float) -> dict[str, np.ndarray]:
        """Those of H by each free parameter, at these values and the nominal ones of the others.

        Args:
            frequencies: In Hz.
            values: Of parameters.

        Returns:
            For each parameter's name an array shaped (frequency, output, input).

        Raises:
            InputError: The frequencies are not finite and real, or a value is not one of a parameter.
            SolverError: A frequency is a pole.
        """
        inner = self._inner.with_unchanged_functions()
        with one_blas_thread():
            return response_derivatives(inner, checked_frequencies(frequencies), inner.description.box.checked(values))

    def matrices(self) -> dict[str, np.ndarray]:
        """The matrices under the names that files use: P0, Pm1, B, L0, D and so on, and term0, term1 for `terms`."""
        return self._inner.matrices()

    def sweep(self, frequencies: Any, *, comm: MPI.Comm | None = None) -> np.ndarray:
        """The frequency response. One outside the model's band gets a ModelWarning, but for 0 Hz of a netlist's.

        Args:
            frequencies: In Hz.
            comm: If given, the call is collective over it, and its ranks share the work.

        Returns:
            H(2 pi i f), shaped (frequency, output, input).

        Raises:
            InputError: The frequencies are not finite and real.
            SolverError: A frequency is a pole.
        """
        return self._inner.with_unchanged_functions(comm or MPI.COMM_SELF).sweep(frequencies, comm=comm)

    def __repr__(self) -> str:
        return f"<ReducedModel: {summary(self._inner)}>"


@overload
def wrap(model: FullSystem) -> System: ...
@overload
def wrap(model: DenseModel) -> ReducedModel: ...
def wrap(model: Model) -> System | ReducedModel:
    if isinstance(model, FullSystem):
        return System(model, model.order, model.D)
    facts = {name: getattr(model, name) for name in _FACTS}
    face = ReducedModel(
        model.P.powers(),
        model.constant_inputs,
        model.L.powers(),
        model.D,
        **facts,
        _description=model.description,
        _basis=model.basis,
        _doubtful=model.doubtful,
        _terms=tuple(model.further_terms),
        _doubtful_settings=model.doubtful_settings,
    )
    object.__setattr__(face, "_at_dc", model.at_dc)
    object.__setattr__(face, "_exempt_entries", model.exempt_entries)
    return face


def unwrap_model(model: object, comm: MPI.Comm = MPI.COMM_SELF) -> Model:
    """As `unwrap`, for an argument that has yet to be checked. A reduced model's ranks are those of `comm`."""
    inner = unwrap_as_it_is(model)
    return inner.with_unchanged_functions(comm) if isinstance(inner, DenseModel) else inner


def unwrap_as_it_is(model: object) -> Model:
    """As `unwrap_model`, for a use that evaluates none of the model's functions."""
    if isinstance(model, System):
        return unwrap(model)
    if isinstance(model, ReducedModel):
        return unwrap(model)
    raise InputError(f"expected a System or a ReducedModel, not {type(model).__name__}")


def unwrap_reduced(model: object, complaint: str) -> DenseModel:
    if not isinstance(model, ReducedModel):
        raise InputError(complaint)
    return unwrap(model).with_unchanged_functions()
