"""Poles of a full model, by SLEPc's Krylov-Schur method on M = (s0 E - A)^-1 E.

M is applied with one solve of size n0, so any order, integro-DAEs and complex data in a real PETSc all
take the same route. SLEPc finds an invariant subspace, and the poles come from M's projection on it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parkrylov.errors import SingularMatrix, SolverError
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.collectives import column_norms, on_root
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.runtime import COMPLEX_BUILD, PETSc, petsc_message
from parkrylov.systems.full import FullSystem
from parkrylov.systems.linearization import Linearization, State
from parkrylov.systems.shifted_solver import ShiftedSolver
from parkrylov.systems.small.singular import svd

_SPAN_ALL_BELOW = 120  # unknowns, for which an iteration would span the whole space anyway
_CONVERGED = 1e-6  # an eigenpair's relative residual
_INFINITE = 1e-14  # an eigenvalue of M below this part of its norm is an infinite pole
_ROUGH_STEPS = 15
_MOST_WIDENINGS = 3


class Eigenpairs(NamedTuple):
    s: np.ndarray
    backward_errors: np.ndarray
    x: np.ndarray  # this rank's rows of a vector for each


class _Inverted:
    """|s0| M on stacked blocks, with every part of the state scaled to the same size."""

    def __init__(self, system: FullSystem, solver: ShiftedSolver) -> None:
        assert solver.shift is not None
        self._form, self._solver, self.shift = Linearization(system), solver, solver.shift
        self.rate, scale = abs(solver.shift), solver.scale[:, None]
        scales = [self.rate**j * scale for j in range(system.order)]
        if system.is_integro:
            integral = self._form.without_g(self._form.rate_of_integral(system.layout.random(1) * scale))
            size = column_norms(system.comm, integral)[0] / np.sqrt(system.size) / self.rate
            scales.append(np.full((len(integral), 1), size or 1.0))
        self._scale, self._cuts = np.vstack(scales), np.cumsum([len(part) for part in scales[:-1]], dtype=int)
        self.layout = Layout.from_local_size(system.comm, len(self._scale))
        self.is_real = all(term.is_real for term in system.P.values()) and not self.shift.imag

    def parts(self, block: np.ndarray) -> State:
        return np.split(block * self._scale, self._cuts)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.rate * np.vstack(self._form.solve(self._solver, self._form.E(self.parts(block)))) / self._scale


class _Shell:
    """The operator as PETSc's matrix-free type wants it; a real PETSc sees Re and Im interleaved."""

    def __init__(self, operator: _Inverted) -> None:
        self._operator, self.is_doubled = operator, not (COMPLEX_BUILD or operator.is_real)

    def unpack(self, vector: PETSc.Vec) -> np.ndarray:
        values = vector.getArray(readonly=True).copy()
        return values.view(complex) if self.is_doubled else values

    def mult(self, matrix: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        result = (self._operator @ self.unpack(x)[:, None])[:, 0]
        y.setArray(np.ascontiguousarray(result, complex).view(float) if self.is_doubled else result)


def _invariant_subspace(operator: _Inverted, wanted: int, prefix: str) -> np.ndarray:
    from slepc4py import SLEPc

    layout, shell = operator.layout, _Shell(operator)
    copies = 2 if shell.is_doubled else 1
    if layout.size <= max(_SPAN_ALL_BELOW, 3 * wanted):
        return np.eye(layout.local_size, layout.size, layout.start)
    sizes = copies * layout.local_size, copies * layout.size
    matrix = PETSc.Mat().createPython((sizes, sizes), shell, comm=layout.comm)
    matrix.setUp()
    solver, vectors = SLEPc.EPS().create(layout.comm), list[PETSc.Vec]()
    try:
        solver.setOptionsPrefix(prefix or None)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(copies * wanted, min(copies * max(3 * wanted, 40), sizes[1] - 1))
        solver.setTolerances(1e-12, 100)
        solver.setFromOptions()
        solver.solve()
        vectors = solver.getInvariantSubspace() if solver.getConverged() else []
        if not vectors:
            raise SolverError("SLEPc found no pole; try another --near, or a larger -eps_ncv or -eps_max_it")
        return np.column_stack([shell.unpack(vector) for vector in vectors])
    except (PETSc.Error, SystemError) as error:
        # slepc4py 3.26 gives PETSc's error only as the cause of a SystemError.
        cause = error.__cause__ if isinstance(error.__cause__, PETSc.Error) else error
        raise SolverError(f"SLEPc failed: {petsc_message(cause)}") from None
    finally:
        for held in (*vectors, solver, matrix):
            held.destroy()


def _eigenpairs(system: FullSystem, solver: ShiftedSolver, wanted: int, prefix: str) -> Eigenpairs:
    operator, comm = _Inverted(system, solver), system.comm
    subspace, size = _invariant_subspace(operator, wanted, prefix), 0.0
    # Multiplying by M until the rank settles removes infinite eigenvalues of any index.
    for _ in range(2 * system.order + 2):
        basis = TallBasis(operator.layout, is_real=operator.is_real and np.isrealobj(subspace))
        basis.absorb(subspace, 1e-6)
        subspace = basis.columns(0, basis.size)
        images = operator @ subspace
        projected = basis.adjoint_times(images)
        left, values, _ = on_root(comm, lambda M=projected: svd(M))  # type: ignore[misc]
        size = max(size, values[0])
        if values[-1] > _INFINITE * size or not values[0] > _INFINITE * size:
            break
        subspace = subspace @ left[:, values > _INFINITE * size]
    values, vectors = on_root(comm, lambda: np.linalg.eig(projected))
    misfits = column_norms(comm, images @ vectors - basis @ (vectors * values))
    is_pole = (misfits < _CONVERGED * np.abs(values)) & (np.abs(values) > _INFINITE * size)
    s = operator.shift - operator.rate / values[is_pole].astype(complex)
    x = operator.parts(images @ vectors[:, is_pole])[0]
    return Eigenpairs(s, _backward_errors(system, s, x), x)


def _backward_errors(system: FullSystem, s: np.ndarray, x: np.ndarray) -> np.ndarray:
    P = system.P.by_power()
    lowest = min(0, *P)
    residuals = system.combine_powers({k: x * s ** (k - lowest) for k in P})
    sizes = sum(np.abs(s) ** (k - lowest) * term.norm for k, term in P.items())
    return column_norms(system.comm, residuals) / np.maximum(sizes * column_norms(system.comm, x), 1e-300)


def nearest_eigenpairs(
    system: FullSystem, target: complex, count: int, prefix: str, counts: Callable[[Eigenpairs], np.ndarray]
) -> Eigenpairs:
    """At least the `count` poles nearest the target, if there are as many, of those that `counts` marks."""
    wanted, widenings_left = 2 * count + 4, _MOST_WIDENINGS
    # Off the axis, so that the shift is no pole of an undamped or a free structure.
    shift = target + 1e-3 * abs(target) if target else 1e-4 * system.typical_rate()
    with system.solver(prefix) as solver:
        for attempts_left in range(4, -1, -1):
            try:
                solver.move_to(shift)
            except SingularMatrix:
                if not attempts_left:
                    raise
                shift += 30 * shift.real
                continue
            try:
                found = _eigenpairs(system, solver, wanted, prefix)
                while (is_counted := counts(found)).sum() < 2 * count and len(found.s) >= wanted and widenings_left:
                    wanted, widenings_left = 2 * count + 4 + max(2 * int((~is_counted).sum()), 12), widenings_left - 1
                    found = _eigenpairs(system, solver, wanted, prefix)
            except SolverError:
                # LAPACK cannot always sort the equal, defective eigenvalues of identical free bodies.
                if not attempts_left:
                    raise
                shift += 6 * shift.real
                continue
            nearest = np.sort(np.abs(found.s[is_counted] - target))[: 2 * count]
            # A real shift is best between the first poles and the last; the first guess may be far from that.
            if target or not len(nearest) or not attempts_left or 3 < nearest[-1] / abs(shift) < 300:
                break
            if nearest[-1] < 1e-4 * abs(shift) and attempts_left < 4:
                break
            shift = max(nearest[-1] / 20, abs(shift) / 100)
    return found


def rough_nearest_poles(system: FullSystem, shift: complex, prefix: str) -> tuple[np.ndarray, np.ndarray]:
    """Poles near a shift, the nearest first, and about how far off each is.

    A few of Arnoldi's steps bound the time and the memory, even if the poles cluster and none converges.
    """
    with system.solver(prefix) as solver:
        solver.move_to(shift)
        operator, H = _Inverted(system, solver), np.zeros((_ROUGH_STEPS + 1, _ROUGH_STEPS), complex)
        basis, steps = TallBasis(operator.layout, is_real=operator.is_real), 0
        basis.absorb(operator @ (operator @ operator.layout.random(1)))
        while steps < min(basis.size, _ROUGH_STEPS):
            column = basis.absorb(operator @ basis.columns(steps, steps + 1)).coefficients[:, 0]
            H[: len(column), steps] = column
            steps += 1
    values, vectors = on_root(system.comm, lambda: np.linalg.eig(H[:steps, :steps]))
    finite = np.argsort(-np.abs(values))[: (np.abs(values) > _INFINITE * np.abs(H).max()).sum()]
    misfits = np.abs(H[steps, :steps] @ vectors)
    return shift - operator.rate / values[finite], operator.rate * misfits[finite] / np.abs(values[finite]) ** 2
