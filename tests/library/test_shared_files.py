"""Files that all ranks use, counts past 32 bits, and results that survive a late failure."""

import errno
import fcntl
import itertools
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from dense import COMM, Dense, chain, distance, once, promised_error
from layouts import write
from mpi4py import MPI

import parkrylov
from parkrylov import InputError, Interrupted, ModelWarning, SolverError
from parkrylov.errors import OutOfMemory
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.parallel import runtime, shared, sparse
from parkrylov.reduction import in_band
from parkrylov.solvers import mumps
from parkrylov.storage.checkpoint import Checkpoint
from parkrylov.systems.full import FullSystem
from parkrylov.systems.shifted_solver import ShiftedSolver

pytestmark = pytest.mark.distributed

FULL, BAND, GRID = chain(), (0.002, 0.03), np.linspace(0.002, 0.03, 9)


def is_right(model):
    return model.converged and promised_error(FULL.response(GRID), model.sweep(GRID)) < 1e-6


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


def test_a_failed_verification_costs_nothing_and_follows_the_checkpoint(folder, monkeypatch):
    def verify(*arguments):
        assert (folder / "state.npz").exists()
        raise OutOfMemory("too large")

    monkeypatch.setattr(in_band, "verify_with", verify)
    with pytest.warns(ModelWarning, match="not verified: too large"):
        assert is_right(parkrylov.reduce(FULL.system(), band=BAND, verify=2, checkpoint=folder))


def test_a_full_disk_costs_only_the_checkpoint(folder, monkeypatch):
    monkeypatch.setattr(np, "savez", failing(OSError(errno.ENOSPC, "No space left on device")))
    with pytest.warns(ModelWarning, match="checkpoint was not brought up to date.*No space"):
        assert is_right(parkrylov.reduce(FULL.system(), band=BAND, checkpoint=folder))


def test_a_solvers_failure_leaves_a_checkpoint(folder, monkeypatch):
    calls, solve = itertools.count(), ShiftedSolver.solve
    with monkeypatch.context() as patch:
        fail = failing(SolverError("lost"))
        patch.setattr(ShiftedSolver, "solve", lambda *a, **k: (solve if next(calls) < 3 else fail)(*a, **k))
        with pytest.raises(SolverError, match="lost"):
            parkrylov.reduce(FULL.system(), shifts=0.1, size=12, checkpoint=folder)
    resumed = parkrylov.reduce(FULL.system(), shifts=0.1, size=12, checkpoint=folder)
    afresh = parkrylov.reduce(FULL.system(), shifts=0.1, size=12)
    assert resumed.report["counts"]["block steps"] < afresh.report["counts"]["block steps"]
    assert distance(resumed.sweep(GRID), afresh.sweep(GRID)) < 1e-9


def test_a_stop_is_heard_between_true_solves(folder, monkeypatch):
    solves, transfer = [], FullSystem.transfer
    monkeypatch.setattr(FullSystem, "transfer", lambda *arguments: solves.append(1) or transfer(*arguments))
    with pytest.raises(Interrupted, match="model was finished") as caught:
        parkrylov.reduce(FULL.system(), band=BAND, verify=5, checkpoint=folder, should_stop=lambda: bool(solves))
    assert (len(solves), (folder / "stopped").exists()) == (1, True)
    assert is_right(caught.value.model)


def test_a_stop_before_there_is_a_model_has_none():
    with pytest.raises(Interrupted) as caught:
        parkrylov.reduce(FULL.system(), band=BAND, should_stop=lambda: True)
    assert caught.value.model is None


def test_without_locks_the_ranks_write_in_turn(folder, monkeypatch):
    # MPICH's MPI-IO would abort the job.
    monkeypatch.setattr(fcntl, "lockf", failing(OSError(errno.ENOLCK, "No locks available")))
    monkeypatch.setattr(shared, "_write_at", failing(AssertionError("MPI-IO was used")))
    with warnings.catch_warnings(record=True, action="always") as caught:
        first = parkrylov.reduce(FULL.system(), band=BAND, checkpoint=folder)
        resumed = parkrylov.reduce(FULL.system(), band=BAND, checkpoint=folder)
    assert COMM.bcast(any("has no locks" in str(warning.message) for warning in caught))
    assert resumed.report["counts"].get("block steps", 0) < first.report["counts"]["block steps"]
    assert is_right(resumed)


@pytest.mark.parametrize("is_of_a_group", [True, False])
def test_each_rank_may_save_a_model_of_its_own(folder, is_of_a_group):
    model = parkrylov.reduce(FULL.system(comm=MPI.COMM_SELF if is_of_a_group else COMM), shifts=0.1, size=4)
    # The first group saves nothing, and must not be waited for.
    if COMM.rank or COMM.size == 1 or not is_of_a_group:
        parkrylov.save(replace(model, D=model.D + COMM.rank), folder / f"{COMM.rank}.npz")
        assert np.array_equal(np.load(folder / f"{COMM.rank}.npz")["D"], model.D + COMM.rank)
    if COMM.rank == COMM.size - 1:
        parkrylov.save(parkrylov.load(folder / f"{COMM.rank}.npz", comm=MPI.COMM_SELF), folder / "copy.npz")
        assert np.array_equal(np.load(folder / "copy.npz")["D"], model.D + COMM.rank)


def test_the_lock_is_one_that_other_nodes_see(folder, monkeypatch):
    take = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    outcomes, save = [], Checkpoint.save

    def try_to_take():
        return subprocess.run([sys.executable, "-S", "-c", take, folder / "lock"], capture_output=True).returncode

    monkeypatch.setattr(Checkpoint, "save", lambda store: outcomes.append(once(try_to_take)) or save(store))
    parkrylov.reduce(FULL.system(), shifts=0.1, size=4, checkpoint=folder)
    assert (outcomes, once(try_to_take)) == ([1], 0)


@pytest.mark.several_ranks
@pytest.mark.parametrize("name", ["plain", "nfs:with a colon", "long" * 60])
def test_ranks_write_one_file_through_mpi_io(folder, monkeypatch, name):
    files, write_at = set(), shared._write_at
    monkeypatch.setattr(shared, "_PIECE", 1000)
    monkeypatch.setattr(shared, "_write_at", lambda file, *rest: files.add(type(file)) or write_at(file, *rest))
    parkrylov.save(FULL.system(), folder / name / "model")
    assert files == {MPI.File}
    assert distance(parkrylov.load(folder / name / "model").sweep([0.01]), FULL.response([0.01])) < 1e-12


@pytest.mark.several_ranks
def test_a_folder_that_ranks_do_not_share_is_refused_before_the_work(folder, monkeypatch):
    own = folder / str(min(COMM.rank, 1))
    own.mkdir(exist_ok=True)
    monkeypatch.setattr(shared, "_PATIENCE", 0)
    with monkeypatch.context() as patch:
        patch.setattr(ShiftedSolver, "move_to", failing(AssertionError("the work has begun")))
        with pytest.raises(InputError, match=r"rank 1 on .* does not see"):
            parkrylov.reduce(FULL.system(), band=BAND, checkpoint=own / "saved")
    write(folder, {"0/K.mtx": np.eye(3), "1/K.mtx": 2 * np.eye(3)})
    with pytest.raises(InputError, match="sees another file"):
        MatrixFinder(COMM).one(str(own / "K.mtx")).read()


def test_a_damaged_folder_is_refused_unless_its_checksum_is_removed(folder):
    def zero_some_values():
        with (folder / "model/P1.petsc").open("r+b") as file:
            file.seek(-400, 2)
            file.write(bytes(400))

    parkrylov.save(FULL.system(), folder / "model")
    write(folder, {"outer.toml": "model = 'model'"})
    once(zero_some_values)
    for path in ("model", "outer.toml"):
        with pytest.raises(InputError, match=r"P1\.petsc: it does not match its checksum"):
            parkrylov.load(folder / path)
    lines = once((folder / "model/model.toml").read_text).splitlines(keepends=True)
    write(folder, {"model/model.toml": "".join(line for line in lines if not line.startswith('"P1'))})
    assert parkrylov.load(folder / "model").size == 120


def test_blocks_are_split_before_their_entries_outnumber_an_index(monkeypatch):
    def checked(block, rows, comm):
        assert rows * block.shape[1] <= runtime.LARGEST_COUNT
        return runtime.dense_matrix(block, rows, comm)

    full, options = Dense.random(2, size=30), {"shifts": [0.5], "size": 9, "method": "two-sided"}
    with full.system() as system, warnings.catch_warnings(action="ignore"):
        expected = parkrylov.reduce(system, **options).sweep([0.1])
        monkeypatch.setattr(runtime, "LARGEST_COUNT", 61)
        for module in (mumps, sparse):
            monkeypatch.setattr(module, "dense_matrix", checked)
        assert distance(parkrylov.reduce(system, **options).sweep([0.1]), expected) < 1e-10
        assert distance(system.sweep([0.1]), full.response([0.1])) < 1e-10


def test_petscs_mark_for_too_many_entries(folder):
    matrix = sp.random(9, 7, 0.4, "csr", random_state=0)
    integers = np.r_[1211216, 9, 7, 2**31 - 1, np.diff(matrix.indptr), matrix.indices]
    path = write(folder, {"K": integers.astype(">i4").tobytes() + matrix.data.astype(">f8").tobytes()})
    assert np.array_equal(MatrixFinder(COMM).one(str(path)).read().gather().toarray(), matrix.toarray())
