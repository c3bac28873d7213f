"""What a job may take, and what is done when a factor does not fit."""

import logging
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl
from dense import COMM, Dense, chain, distance, once
from layouts import write

import parkrylov
from parkrylov import ModelWarning, SolverError
from parkrylov.errors import OutOfMemory
from parkrylov.interface.models import unwrap
from parkrylov.parallel import memory, runtime
from parkrylov.parallel.ledger import recording
from parkrylov.parallel.runtime import petsc_options
from parkrylov.solvers.direct import DirectSolver
from parkrylov.solvers.mumps import MumpsFactor

pytestmark = pytest.mark.distributed

needs_mumps = pytest.mark.skipif(not runtime.has_package("mumps"), reason="this PETSc has no MUMPS")
MEGABYTE = 2**20


@pytest.fixture
def kernel(folder, monkeypatch):
    """A /proc and a tree of control groups of our own, in which each rank uses a megabyte."""
    write(folder, {"meminfo": "MemAvailable: 1048576 kB\n", "self/status": "RssAnon: 1024 kB\n", "self/cgroup": ""})
    monkeypatch.setattr(memory, "_PROC", folder)
    monkeypatch.setattr(memory, "_GROUPS", folder)
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return folder


@pytest.mark.parametrize(
    "files",
    [
        {"self/cgroup": "0::/job/step\n", "job/memory.max": "9000\n", "job/memory.stat": "anon 1000\nfile 5000\n"},
        {
            "self/cgroup": "5:cpu:/other\n4:memory:/job/step\n",
            "memory/memory.limit_in_bytes": "9000\n",
            "memory/memory.stat": "rss 1\ntotal_rss 1000\n",
        },
    ],
)
def test_a_control_groups_limit_of_either_version(kernel, files):
    write(kernel, files)
    assert memory.available_bytes(COMM) == 8000


@pytest.mark.parametrize(
    "variables", [{"SLURM_MEM_PER_NODE": "40"}, {"SLURM_MEM_PER_CPU": "10", "SLURM_CPUS_ON_NODE": "4"}]
)
def test_slurms_grant_less_what_the_ranks_use(kernel, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert memory.available_bytes(COMM) == (40 - COMM.size) * MEGABYTE


@pytest.fixture
def plate():
    with parkrylov.example("structure", 1500) as system:
        yield system


@needs_mumps
@pytest.mark.several_ranks
def test_one_full_node_is_refused_although_the_total_fits(plate, monkeypatch):
    monkeypatch.setattr(memory, "node_name", lambda: f"node{COMM.rank}")
    monkeypatch.setattr(memory, "_free_by_the_kernel", lambda: 1e5 if COMM.rank == 1 else 1e12)
    with pytest.raises(SolverError, match=r"on node1, and 0\.0001 GB are free"):
        plate.sweep([100.0])


@needs_mumps
def test_a_low_rank_factor_is_tried_whatever_the_estimate(plate, monkeypatch):
    expected = plate.sweep([100.0])
    monkeypatch.setattr(memory, "_free_by_the_kernel", lambda: 1e5)
    with petsc_options("", {"mat_mumps_icntl_35": 2}), pytest.warns(ModelWarning, match="guess at its compression"):
        assert distance(plate.sweep([100.0]), expected) < 1e-8


@needs_mumps
def test_the_guard_and_the_factorisation_share_one_analysis(plate, monkeypatch):
    # Just enough memory, so that the size of the factor has to be known.
    with unwrap(plate).solver() as solver:
        needed = solver.predicted_needs(100.0)[0].needed
    monkeypatch.setattr(memory, "_free_by_the_kernel", lambda: needed + 1)
    with recording() as ledger:
        parkrylov.reduce(plate, shifts=[100, 200], size=8)
    assert (ledger.counts["analyses"], ledger.counts["factorizations"]) == (1, 2)


@needs_mumps
def test_a_failed_analysis_is_no_estimate(plate):
    with (
        petsc_options("", {"mat_mumps_icntl_15": -11}),
        unwrap(plate).solver() as solver,
        pytest.raises(SolverError, match=r"MUMPS failed|PETSc could not"),
    ):
        solver.predicted_needs(100.0)


@needs_mumps
def test_a_factor_on_disk_goes_where_tmpdir_says(plate, folder, monkeypatch, caplog):
    monkeypatch.setenv("TMPDIR", str(folder))
    caplog.set_level(logging.INFO)
    with petsc_options("", {"mat_mumps_icntl_22": 1}), unwrap(plate).solver() as solver:
        solver.move_to(100.0)
        assert once(lambda: any(folder.iterdir()))
    assert once(lambda: f"the factor goes to {folder}" in caplog.text)
    monkeypatch.setenv("TMPDIR", str(folder / "absent"))
    with petsc_options("", {"mat_mumps_icntl_22": 1}), pytest.raises(SolverError, match="absent cannot take"):
        plate.sweep([100.0])


@needs_mumps
def test_a_factor_is_refused_only_if_its_files_would_not_fit(plate, folder, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(folder))

    def written_with(free):
        monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free))
        with petsc_options("", {"mat_mumps_icntl_22": 1}), unwrap(plate).solver() as solver:
            solver.move_to(100.0)
            return once(lambda: sum(path.stat().st_size for path in folder.iterdir()))

    size = written_with(10**12)
    assert written_with(1.1 * size) > 0
    with pytest.raises(OutOfMemory, match="cannot keep the factor on disk: it takes"):
        written_with(size / 3)


def test_a_write_that_fails_later_is_named():
    with pytest.raises(SolverError, match="could not keep the factor on disk"):
        MumpsFactor(SimpleNamespace(getMumpsInfog=lambda number: -90), layout=None).check()


@pytest.mark.real_petsc  # in a complex one, a real factor is no smaller
@pytest.mark.parametrize("full", [chain(150), chain(150, damping=0), Dense.random(1), Dense.random(2, is_complex=True)])
@pytest.mark.filterwarnings("ignore:.* model is unstable")
@pytest.mark.long
def test_true_solves_iterate_where_a_complex_factor_does_not_fit(monkeypatch, full):
    def set_up(solver, factor=DirectSolver.set_up):
        if solver._is_doubled:
            raise OutOfMemory("too large")
        factor(solver)

    with full.system() as system:
        model = parkrylov.reduce(system, band=(0.002, 0.03), tol=1e-3)
        expected = parkrylov.verify(system, model, count=3).errors
        monkeypatch.setattr(DirectSolver, "set_up", set_up)
        np.testing.assert_allclose(parkrylov.verify(system, model, count=3).errors, expected, rtol=1e-3, atol=1e-10)


def test_another_librarys_thread_variable_leaves_the_limit_on_this_one(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["internal_api"] == "openblas"}

    if not threads():
        pytest.skip("this BLAS is not OpenBLAS")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        for name, expected in (("MKL_NUM_THREADS", 1), ("OPENBLAS_NUM_THREADS", 2)):
            monkeypatch.setenv(name, "2")
            with runtime.one_blas_thread():
                assert max(threads()) == expected
