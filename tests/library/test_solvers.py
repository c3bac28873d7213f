import numpy as np
import pytest
from dense import COMM, Dense, chain, distance, noise, promised_error, whole

import parkrylov
from parkrylov import ModelWarning, SolverError
from parkrylov.interface.models import unwrap
from parkrylov.parallel import memory, runtime
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import recording
from parkrylov.parallel.runtime import petsc_options
from parkrylov.solvers import mumps

pytestmark = pytest.mark.distributed

needs_mumps = pytest.mark.skipif(not runtime.has_package("mumps"), reason="this PETSc has no MUMPS")


def check_solves(symmetric, shift, **options):
    full, X = Dense.random(1, is_complex=shift == 1), noise(np.random.default_rng(0), 24, 3, is_complex=True)
    full.P = [A + A.T for A in full.P] if symmetric else full.P
    matrix = full.P[0] + shift * full.P[1]
    with full.system() as system, unwrap(system).solver(**options) as solver:
        solver.move_to(0.123 * shift)
        solver.move_to(shift)
        assert distance(whole(solver.solve(X[system.rows])), np.linalg.solve(matrix, X)) < 1e-9
        assert distance(whole(solver.solve(X[system.rows], adjoint=True)), np.linalg.solve(matrix.conj().T, X)) < 1e-9
        return solver.description


@needs_mumps
@pytest.mark.parametrize("shift", [0.5, 0.5j, 1])
@pytest.mark.parametrize("symmetric", [False, True])
def test_mumps_factors_half_of_a_symmetric_matrix(symmetric, shift):
    assert check_solves(symmetric, shift) == ("mumps ldlt" if symmetric else "mumps lu")


@pytest.mark.skipif(not runtime.has_package("superlu_dist"), reason="this PETSc has no SuperLU_DIST")
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.int32_petsc  # Debian's build with 64-bit indices has no SuperLU_DIST
def test_superlu_stands_in_for_mumps(monkeypatch, symmetric):
    monkeypatch.setattr(runtime, "has_package", lambda name: name == "superlu_dist")
    assert check_solves(symmetric, 0.5j) == "superlu_dist lu"


def test_petscs_own_lu_is_the_last_resort(monkeypatch, recwarn):
    monkeypatch.setattr(runtime, "has_package", lambda name: False)
    assert check_solves(False, 0.5j) == "petsc lu"
    assert any(warning.category is ModelWarning for warning in recwarn) == (COMM.size > 1)


@pytest.mark.parametrize("shift", [0.5, 0.5j])
def test_any_ksp_is_chosen_by_its_prefix(shift):
    with petsc_options("mine_", {"ksp_type": "bcgs", "pc_type": "jacobi"}):
        assert check_solves(False, shift, prefix="mine_") == "bcgs with jacobi"


def test_an_unconverged_solve_is_an_error():
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    with (
        petsc_options("", options),
        chain().system() as system,
        pytest.raises(SolverError, match="did not converge in 2"),
    ):
        parkrylov.reduce(system, shifts=0.01, size=4)


@pytest.mark.parametrize("spring", [1.0, np.pi * 1e9])
def test_a_singular_shift_is_an_error_even_if_no_pivot_is_zero(spring):
    full = chain()
    links = np.diff(np.eye(120), axis=0)
    full.P[0] = links.T @ np.diag(spring ** np.linspace(0.9, 1, 119)) @ links
    with full.system() as system, pytest.raises(SolverError, match="singular at s = 0"):
        parkrylov.reduce(system, shifts=0, size=4)


@needs_mumps
def test_mumps_is_given_more_workspace_when_it_runs_short():
    with parkrylov.example("cavity", 2000) as system:
        expected = system.sweep([9e9])
        with petsc_options("", {"mat_mumps_icntl_14": -90}), recording() as ledger:
            assert distance(system.sweep([9e9]), expected) < 1e-10
    assert ledger.counts["workspace retries"] > 0


@needs_mumps
def test_a_large_graph_is_not_left_to_pord(monkeypatch):
    monkeypatch.setattr(mumps, "_LARGEST_FOR_PORD", 10)
    options = mumps.ordering_options(Layout.even(COMM, 24), 1)
    assert options.get("mat_mumps_icntl_7", mumps._default_ordering()) != mumps._PORD
    assert check_solves(True, 0.5) == "mumps ldlt"


@needs_mumps
def test_a_factor_that_will_not_fit_is_refused_beforehand(monkeypatch):
    monkeypatch.setattr(memory, "_free_by_the_kernel", lambda: 1e6)
    with (
        parkrylov.example("structure", 3000) as system,
        pytest.raises(SolverError, match=r"will need about .*--solver iterative"),
    ):
        parkrylov.reduce(system, shifts=1e3, size=4)


def test_multigrid_reaches_the_tolerance_without_a_factorisation():
    with parkrylov.example("structure", 400) as system:
        model = parkrylov.reduce(system, band=(10, 800), tol=1e-4, solver="iterative")
        frequencies = [10, *parkrylov.poles(model, count=3).frequency_hz, 800]
        assert model.report["factorizations"] == 0
        assert promised_error(system.sweep(frequencies), model.sweep(frequencies)) < 1e-4
