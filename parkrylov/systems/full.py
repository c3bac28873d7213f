"""A large system, distributed by rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from parkrylov.errors import Error, InputError, SingularMatrix
from parkrylov.parallel.collectives import agreed, tell
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows, real_if_real
from parkrylov.parallel.runtime import collect_garbage, one_blas_thread
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.phrases import counted
from parkrylov.solvers.options import SolverOptions
from parkrylov.systems.building.built_in import BuiltIn
from parkrylov.systems.description import Description, Ratios
from parkrylov.systems.factored import Operator
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import factors_in, folded_operators, folded_ports, rebound
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.factors.survey import require_values
from parkrylov.systems.frequencies import checked_frequencies
from parkrylov.systems.labels import Labels
from parkrylov.systems.network import Network, NetworkResponse, scattering_of
from parkrylov.systems.shifted_solver import ShiftedSolver
from parkrylov.systems.terms import INTEGRAL, Coefficient, Power, Terms

MOST_FIELDS = 8  # each multiplies the basis
_HOPELESS = 5  # singular points at the start of a sweep, which show the matrix to be singular everywhere

Singular = dict[float, str]  # the cause at each frequency


def is_solved(frequencies: np.ndarray, singular: Singular | None) -> np.ndarray:
    return ~np.isin(frequencies, list(singular or ()))


@dataclass(eq=False, repr=False)
class FullSystem:
    """H(s) = D + L(s) P(s)^-1 B(s).

    As a context manager it frees its PETSc matrices. Methods that solve or multiply are collective.
    """

    layout: Layout
    order: int  # the highest power of s in P, whose matrix may be zero
    P: Terms[Operator]  # zero matrices are left out
    B: Terms[Rows]
    LH: Terms[Rows]  # the adjoints of L's matrices, so that their rows lie with those of the state
    D: np.ndarray
    description: Description
    near_null_space: np.ndarray | None = None  # this rank's rows, for multigrid
    unknowns_per_node: int = 1
    fields: np.ndarray | None = None  # a number for each of this rank's rows, if the user has named the fields
    unused: list[Operator] = field(default_factory=list)  # matrices that proved to be zero, and must still be freed
    borrowed: list[Operator] = field(default_factory=list)  # those of P that another system frees
    labels: Labels | None = None
    modal_damping: Ratios = ()  # which no sparse matrix holds, so that only a reduced model has a response
    # If the inputs are weighted by their RMS, those values. Then only each output as a whole must keep a tolerance.
    input_levels: np.ndarray | None = None
    built_in: BuiltIn = field(default_factory=BuiltIn)

    @property
    def comm(self) -> MPI.Comm:
        return self.layout.comm

    @property
    def size(self) -> int:
        """The paper's n0."""
        return self.layout.size

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.description.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.description.output_names

    @property
    def is_integro(self) -> bool:
        return INTEGRAL in self.P

    @property
    def is_real(self) -> bool:
        parts = [*self.P.values(), *self.B.values(), *self.LH.values()]
        return all(part.is_real for part in parts) and not np.iscomplexobj(self.D)

    @property
    def factors(self) -> list[Factor]:
        """Those of P, B and L. Without any, the system is polynomial."""
        return factors_in(self.P, self.B, self.LH)

    def rebound(self, setting: Setting) -> "FullSystem":
        """The same matrices, with the factors at other values of the parameters."""
        return replace(self, P=rebound(self.P, setting), B=rebound(self.B, setting), LH=rebound(self.LH, setting))

    def at(self, setting: Setting) -> "FullSystem":
        """With these parameters pinned. It must be closed, and this one must stay open until then. Collective."""
        moved, description = self.rebound(setting), self.description.pinned(setting)
        free = description.box.free
        P = folded_operators(list(moved.P.items()), self.order, free)
        return replace(
            self,
            P=Terms({f: term for f, term in P.items() if term.norm > 0} or P),
            B=folded_ports(moved.B.items(), "B", self.order, free),
            LH=folded_ports(moved.LH.items(), "L", self.order, free),
            description=description,
            unused=[term for term in P.values() if not term.norm > 0],
            borrowed=list(self.P.values()),
            built_in=self.built_in.after_summing(self.P, P),
        )

    def with_weighted_inputs(self, levels: np.ndarray) -> "FullSystem":
        """The same matrices of P and L, with each input times its level."""
        B = self.B.map(lambda rows: rows.with_values(rows.local.data * levels[rows.local.indices]))
        return replace(self, B=B, D=self.D * levels, input_levels=levels)

    @property
    def coefficients(self) -> list[Coefficient]:
        """Those of P, with every power up to the order, as a reduced model has them."""
        powers = [Power(k) for k in range(-1 if self.is_integro else 0, self.order + 1)]
        return list(dict.fromkeys([*powers, *self.P]))

    def sweep(
        self,
        frequencies: Any,
        *,
        options_prefix: str = "",
        network: Network | None = None,
        singular: Singular | None = None,
        only_on_root: bool = False,
    ) -> np.ndarray:
        """Return H, or a `network`'s S, shaped (frequency, output, input), for one factorisation each. Collective.

        If `singular` is given, a frequency at which there is no solution goes into it, and has a response of zero.
        With `only_on_root`, the other ranks get no frequencies.
        """
        frequencies = checked_frequencies(frequencies)
        self.require_sparse_damping("a sweep")
        self.require_ports()
        self.description.require_motion(frequencies)
        with agreed(self.comm):
            require_values(self.factors, frequencies)
            values = np.zeros((0 if only_on_root and self.comm.rank else len(frequencies), *self.D.shape), complex)
        failures = 0
        with one_blas_thread(), self.solver(options_prefix) as solver:
            for k, frequency in enumerate(frequencies):
                tell(self.comm, f"solving at frequency {k + 1} of {len(frequencies)}", transient=True)
                s = 2j * np.pi * frequency
                try:
                    values[k : k + 1] = self._scattered(solver, s, network) if network else self.transfer(solver, s)
                except SingularMatrix as error:
                    failures += 1
                    is_hopeless = failures == k + 1 == min(len(frequencies), _HOPELESS)
                    if singular is None or is_hopeless:
                        raise
                    singular[float(frequency)] = str(error)
        return values

    def scattering(self, frequencies: Any, immittance: str, references: np.ndarray) -> np.ndarray:
        """Return S, shaped as `sweep` shapes H, with a reference in ohms for each port. Collective."""
        return self.sweep(frequencies, network=Network(immittance, references))

    def _scattered(self, solver: ShiftedSolver, s: complex, network: Network) -> np.ndarray:
        H = self.transfer(solver, s)
        with agreed(self.comm):
            return scattering_of(H, *network)

    def network_response(self, solver: ShiftedSolver, s: complex, z0: float) -> NetworkResponse:
        H = self.transfer(solver, s)
        return NetworkResponse(H, scattering_of(H, str(self.description.immittance), z0))

    def close(self) -> None:
        """Collective."""
        for term in (*self.P.values(), *self.unused):
            if not any(term is other for other in self.borrowed):
                term.close()
        collect_garbage(self.comm)

    def __enter__(self) -> "FullSystem":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None or isinstance(error, Error):
            self.close()

    def solver(self, prefix: str = "", **options: Any) -> ShiftedSolver:
        """One for P(s), which has factored nothing yet. `options` are those of SolverOptions."""
        return ShiftedSolver(self.P, self.solver_options(prefix, **options))

    def solver_options(self, prefix: str, **options: Any) -> SolverOptions:
        return SolverOptions(
            prefix, near_null_space=self.near_null_space, unknowns_per_node=self.unknowns_per_node, **options
        )

    def require_ports(self) -> None:
        if not self.D.shape[1]:
            raise InputError("the model has no inputs; give a matrix B, or name a row or NODE:DOF with --input")
        if not self.D.shape[0]:
            raise InputError("the model has no outputs; give a matrix, or name a row or NODE:DOF with --output")

    def require_sparse_damping(self, purpose: str) -> None:
        if self.modal_damping:
            raise InputError(f"no sparse model holds modal damping, which rules out {purpose}; reduce it in a band")

    def combine(
        self, blocks: Mapping[Coefficient, np.ndarray], *, adjoint: bool = False, precise: bool = False
    ) -> np.ndarray:
        """The sum of P[f] blocks[f], or of P[f]^H blocks[f]; `precise` takes the products in extended precision."""
        result = None
        for f, term in self.P.items():
            if f in blocks:
                is_adjoint = adjoint and not term.is_hermitian
                if precise and isinstance(term, SparseMatrix):
                    product = term.times_precisely(blocks[f], adjoint=is_adjoint)
                else:
                    product = term.adjoint_times(blocks[f]) if is_adjoint else term @ blocks[f]
                result = product if result is None else result + product
        return np.zeros_like(next(iter(blocks.values()))) if result is None else result

    def combine_powers(self, blocks: Mapping[int, np.ndarray], *, adjoint: bool = False) -> np.ndarray:
        """The sum of Pk blocks[k], or of Pk^H blocks[k]."""
        return self.combine(Terms.of_powers(blocks), adjoint=adjoint)

    def transfer(self, solver: ShiftedSolver, s: complex) -> np.ndarray:
        """H(s), refined once so that it can judge a reduced model."""
        solver.move_to(s)
        B = np.sum([real_if_real(f(s)) * rows.block() for f, rows in self.B.items()], axis=0)
        is_sparse = all(isinstance(term, SparseMatrix) for term in self.P.values())
        state = solver.solve(B, refine=not is_sparse)
        if is_sparse:
            state = state + solver.solve(B - self.combine({f: f(s) * state for f in self.P}, precise=True))
        return self.D + sum(f(s) * LH.adjoint_times(state) for f, LH in self.LH.items())

    def typical_rate(self) -> float:
        """The |s| at which the first and last terms balance: near the top of a mesh's spectrum."""
        P = self.P.powers()
        if len(P) < 2:
            return self._rate_of_growth()
        low, high = min(P), max(P)
        first, last = P[low], P[high]
        if isinstance(first, SparseMatrix) and isinstance(last, SparseMatrix):
            # A median, because constraints may be penalties of 1e36.
            above, below = np.abs(first.diagonal()), np.abs(last.diagonal())
            ratios = above[above * below > 0] / below[above * below > 0]
            ratios = np.concatenate(self.comm.allgather(ratios[:: len(ratios) // 100 + 1]))
            if len(ratios):
                return float(np.median(ratios) ** (1 / (high - low)))
        return (first.norm / last.norm) ** (1 / (high - low))

    def _rate_of_growth(self) -> float:
        """The |s| at which the terms together have grown to twice their least size, or 1 if they never do."""
        rates = np.geomspace(1e-9, 1e18, 55)
        sizes = np.sum([f.size(rates) * term.norm for f, term in self.P.items()], axis=0)
        has_grown = (sizes > 2 * sizes.min()) & (rates > rates[sizes.argmin()])
        return float(rates[has_grown][0]) if self.factors and has_grown.any() else 1.0


def summary(model: Any) -> str:
    """One line on a full or reduced model."""
    outputs, inputs = model.D.shape
    kind = "integro-DAE" if model.is_integro else f"order {model.order}"
    counts = {"unknown": model.size, "input": inputs, "output": outputs}
    others = {"further term": len(model.factors), "parameter": len(model.description.box.free)}
    counts |= {noun: number for noun, number in others.items() if number}
    parts = [counted(number, noun) for noun, number in counts.items()]
    return ", ".join([kind, "real" if model.is_real else "complex", *parts])
