import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from cover import Run, write_record
from last_bits import disturb_systems
from mpi4py import MPI

from parkrylov.parallel.runtime import COMPLEX_BUILD, INDEX, one_blas_thread

THIS_RUN = Run("complex" if COMPLEX_BUILD else "real64" if INDEX.name == "int64" else "real", MPI.COMM_WORLD.size)
_markers = {}  # of every test, also those that this run leaves out
_finished = {}


@pytest.fixture(scope="session", autouse=True)
def _as_announced():
    """A run that fell back to one rank, or to the other PETSc, would pass without testing what it claims."""
    assert MPI.COMM_WORLD.size == int(os.environ.get("PARKRYLOV_TEST_RANKS", MPI.COMM_WORLD.size))
    assert os.environ.get("PARKRYLOV_TEST_SCALAR", "") in ("", "complex" if COMPLEX_BUILD else "real")
    assert os.environ.get("PARKRYLOV_TEST_INDEX", INDEX.name) == INDEX.name
    with one_blas_thread():
        yield


@pytest.fixture
def folder():
    """One temporary folder for all ranks."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def few_steps(monkeypatch):
    """A response in time starts from 20 steps, which is enough for a simple one and far quicker on a full model."""
    monkeypatch.setattr("parkrylov.analysis.transient.refinement._FEWEST_STEPS", 20)


@pytest.fixture(autouse=True)
def _last_bits():
    """With PARKRYLOV_TEST_DISTURB set to a seed, every system's matrices differ in their last bits."""
    seed = os.environ.get("PARKRYLOV_TEST_DISTURB")
    with pytest.MonkeyPatch.context() as patch:
        if seed:
            disturb_systems(patch, int(seed))
        yield


def pytest_collection_modifyitems(items):
    for item in items:
        if unmet := THIS_RUN.unmet([marker.name for marker in item.iter_markers()]):
            item.add_marker(pytest.mark.skip(reason=f"it is marked {unmet}"))


def pytest_sessionfinish(session):
    """Leave the evidence from which cover.py checks that each test has run everywhere."""
    if MPI.COMM_WORLD.rank == 0 and (records := os.environ.get("PARKRYLOV_TEST_RECORDS")):
        write_record(Path(records), THIS_RUN, _markers, _finished)


def pytest_itemcollected(item):
    _markers[item.nodeid] = [marker.name for marker in item.iter_markers()]


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Other ranks than the first keep quiet."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if MPI.COMM_WORLD.rank and reporter:
        config.pluginmanager.unregister(reporter)


def pytest_runtest_logreport(report):
    """A rank that fails must end the run, or the others would wait for it."""
    comm = MPI.COMM_WORLD
    if report.skipped or report.when == "call":
        _finished[report.nodeid] = report.outcome
    if comm.size > 1 and report.failed:
        print(
            f"\nFAILED on rank {comm.rank}: {report.nodeid}\n{report.longreprtext[-4000:]}",
            file=sys.__stderr__,
            flush=True,
        )
        comm.Abort(1)
