"""One PETSc KSP and its matrix: the choice of method, and solves with whole blocks."""

from typing import Any

import numpy as np

from parkrylov.errors import SingularMatrix, SolverError, warn
from parkrylov.parallel import runtime
from parkrylov.parallel.collectives import tell
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import count
from parkrylov.parallel.memory import Node
from parkrylov.parallel.runtime import SCALAR, PETSc, petsc_options, user_option
from parkrylov.parallel.sparse import from_petsc, to_petsc
from parkrylov.solvers import mumps
from parkrylov.solvers.options import FACTORING_PRECONDITIONERS, SolverOptions

# A solver that does not count its work is taken to read so many entries in a block solve, for each of the matrix.
_ASSUMED_FILL = 30
_ROUGH_TOLERANCE = 1e-2


class KrylovSolver:
    """Solves with a PETSc matrix, which it owns, in PETSc's scalars."""

    def __init__(
        self, matrix: PETSc.Mat, layout: Layout, options: SolverOptions, symmetric: bool, node_size: int = 1
    ) -> None:
        self.matrix = matrix
        self._layout = layout
        self._options = options
        self._symmetric = symmetric
        self._ksp: PETSc.KSP | None = None
        self._factor: PETSc.Mat | None = None
        self._package = self._choose_package()
        self._tuning: dict[str, Any] = {}
        if self._package == "mumps":
            self._tuning = mumps.ordering_options(layout, node_size) | mumps.out_of_core_options(
                layout.comm, options.prefix
            )
        self._transposed: KrylovSolver | None = None
        if self._package == "superlu_dist":
            # In PETSc 3.18, two of its factorisations on one communicator corrupt each other.
            self._layout = Layout(layout.comm.Dup(), layout.offsets)
            self.matrix = to_petsc(from_petsc(matrix, self._layout), self._layout)
            matrix.destroy()
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    def _choose_package(self) -> str | None:
        if not self._options.is_direct:
            return None
        chosen = user_option(self._options.prefix, "pc_factor_mat_solver_type")
        return chosen or next((name for name in ("mumps", "superlu_dist") if runtime.has_package(name)), "petsc")

    @property
    def description(self) -> str:
        assert self._ksp is not None
        if self._package:
            return f"{self._package} {'ldlt' if self._ksp.getPC().getType() == 'cholesky' else 'lu'}"
        return f"{self._ksp.getType()} with {self._ksp.getPC().getType()}"

    @property
    def _mumps(self) -> mumps.MumpsFactor | None:
        if self._package != "mumps" or self._factor is None:
            return None
        return mumps.MumpsFactor(self._factor, self._layout)

    def _defaults(self) -> dict[str, Any]:
        if self._package is None:
            is_definite = self._symmetric and self._options.iterative
            return {
                "ksp_type": "cg" if is_definite else "gmres",
                "pc_type": self._options.preconditioner,
                "ksp_rtol": self._options.tolerance,
                "ksp_max_it": 2000,
            }
        if self._package == "petsc":
            # PETSc's LU does not pivot. Refinement corrects for the small shift that stands in for pivoting.
            if self._layout.comm.size == 1:
                return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_shift_type": "inblocks"}
            warn("PETSc has neither MUMPS nor SuperLU_DIST, so every rank factors the whole matrix")
            return {
                "ksp_type": "preonly",
                "pc_type": "redundant",
                "redundant_pc_factor_shift_type": "inblocks",
            }
        kind = "cholesky" if self._symmetric and self._package == "mumps" else "lu"
        defaults = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": self._package}
        if self._package == "superlu_dist":
            defaults["mat_superlu_dist_replacetinypivot"] = "true"
        return defaults | self._tuning

    def _create(self, overrides: dict[str, Any], *, only_analyse: bool = False) -> None:
        self._release()
        prefix = self._options.prefix
        self._ksp = ksp = PETSc.KSP().create(self._layout.comm)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setOperators(self.matrix)
        with petsc_options(prefix, self._defaults()), petsc_options(prefix, overrides, force=True):
            try:
                ksp.setFromOptions()
                self._analyse(ksp.getPC())
                if only_analyse:
                    return
                if self._mumps:
                    self._mumps.check_that_it_fits()
                    if folder := self._tuning.get("mat_mumps_ooc_tmpdir"):
                        self._mumps.check_that_it_fits_on_disk(folder)
                ksp.setUp()
            except PETSc.Error as error:
                raise SolverError(f"PETSc could not set up its solver: {runtime.petsc_message(error)}") from None
        if self._factor is None and ksp.getPC().getType() in FACTORING_PRECONDITIONERS:
            self._factor = ksp.getPC().getFactorMatrix()

    def _analyse(self, pc: PETSc.PC) -> None:
        """Run MUMPS's analysis, unless it needs an ordering that PETSc has yet to make."""
        if self._package == "mumps" and user_option(self._options.prefix, "mat_mumps_icntl_7") != "1":
            pc.setFactorSetUpSolverType()
            self._factor = pc.getFactorMatrix()
            self._factor.setOptionsPrefix(self._options.prefix or None)
            count("analyses")
            runtime.analyse(self._factor, self.matrix, is_cholesky=pc.getType() == "cholesky")
            mumps.MumpsFactor(self._factor, self._layout).check()

    def set_up(self) -> None:
        """Factor or build the preconditioner; a second call reuses the analysis. Collective."""
        self._release_transposed()
        if self._ksp is not None:
            self._ksp.setOperators(self.matrix)
            self._ksp.setUp()
        else:
            self._create({})
        for margin in mumps.WORKSPACE_MARGINS:
            if not (self._mumps and self._mumps.is_short_of_workspace):
                break
            tell(self._layout.comm, f"MUMPS ran short of workspace; trying again with {margin}% more")
            count("workspace retries")
            self._create(mumps.workspace_options(margin))
        if self._mumps:
            self._mumps.check()

    def predicted_needs(self) -> list[Node] | None:
        """Return what MUMPS's analysis expects the factorisation to take on each node. Collective."""
        try:
            self._create({}, only_analyse=True)
            return self._mumps.predicted_needs() if self._mumps else None
        finally:
            self._release()

    def counts(self) -> tuple[float, float]:
        """Return the flops of the set-up beyond its overhead, and the entries that a block solve reads. Collective."""
        if self._mumps:
            return self._mumps.counts()
        return 0.0, _ASSUMED_FILL * self.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]

    def set_roughness(self, is_rough: bool) -> None:
        """Say whether an iteration may stop early, unless the user has set its tolerance."""
        assert self._ksp is not None
        if self._package is None and user_option(self._options.prefix, "ksp_rtol") is None:
            self._ksp.setTolerances(rtol=_ROUGH_TOLERANCE if is_rough else self._options.tolerance)

    def solve(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return A^-1 X or A^-T X. Collective."""
        assert self._ksp is not None
        transpose = transpose and not self._symmetric
        if transpose and self._package not in (None, "mumps", "petsc"):
            # PETSc 3.18 answers a transposed solve by SuperLU_DIST with the plain one, and says nothing.
            if self._transposed is None:
                matrix = self.matrix.transpose(PETSc.Mat())
                self._transposed = KrylovSolver(matrix, self._layout, self._options, symmetric=False)
                self._transposed.set_up()
            return self._transposed.solve(block)
        if self._mumps and self._ksp.getType() == "preonly":
            return self._mumps.solve(block, transpose)
        return self._solve_by_column(block, transpose)

    def _solve_by_column(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        assert self._ksp is not None
        result = np.zeros(block.shape, SCALAR, order="F")
        solution, right = self.matrix.createVecs()
        try:
            for column in range(block.shape[1]):
                right.setArray(block[:, column])
                (self._ksp.solveTranspose if transpose else self._ksp.solve)(right, solution)
                self._check_convergence()
                result[:, column] = solution.getArray()
        except PETSc.Error as error:
            raise SolverError(f"PETSc could not solve: {runtime.petsc_message(error)}") from None
        finally:
            solution.destroy()
            right.destroy()
        return result

    def _check_convergence(self) -> None:
        assert self._ksp is not None
        reason = self._ksp.getConvergedReason()
        iterations = self._ksp.getIterationNumber()
        count("iterations", iterations)
        if reason >= 0:
            return
        if self._package:
            raise SingularMatrix(f"{self._package} met a zero pivot")
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        raise SolverError(
            f"{self.description} did not converge in {iterations} iterations ({names.get(reason, reason)}). "
            "Try a larger real shift, a higher -ksp_max_it, another -pc_type, or the direct solver"
        )

    def _release(self) -> None:
        for held in (self._factor, self._ksp):
            if held is not None:
                held.destroy()
        self._factor = self._ksp = None

    def _release_transposed(self) -> None:
        if self._transposed is not None:
            self._transposed.close()
        self._transposed = None

    def close(self) -> None:
        self._release_transposed()
        self._release()
        self.matrix.destroy()
        if self._package == "superlu_dist":
            self._layout.comm.Free()
