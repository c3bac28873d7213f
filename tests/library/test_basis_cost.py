"""What the basis costs, by counting: its storage and its messages."""

import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dense import COMM, whole

import parkrylov
from parkrylov.analysis.eigen.eigensolver import rough_nearest_poles
from parkrylov.interface.models import unwrap
from parkrylov.krylov.arnoldi import CompactArnoldi
from parkrylov.krylov.system_recurrences import system_recurrence
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import recording

pytestmark = pytest.mark.distributed


def banded(kind, size, inputs, piece=None):
    """It falls into uncoupled pieces of the given length, which several ranks factorise far sooner than one chain."""
    rng = np.random.default_rng(0)
    is_coupled = np.arange(1, size) % (piece or size) > 0
    diagonals = [[rng.uniform(-1, 1, size - 1) * is_coupled, rng.uniform(1, 4, size)] for _ in range(9)]
    P = [sp.diags(pair, [1, 0], format="csr") for pair in diagonals]
    B = rng.standard_normal((size, inputs))
    if isinstance(kind, int):
        return parkrylov.higher_order(P[: kind + 1], B=B)
    term = {"Pm1": P[2]} if kind == "direct" else {"F1": P[2], "G": P[3], "F2": P[4], "form": kind}
    return parkrylov.integro_dae(P0=P[0], P1=P[1], B=B, **term)


@pytest.mark.parametrize("kind", [1, 2, 3, 4, 5, "direct", "product", "inverse"])
@pytest.mark.long
def test_w_is_orthonormal_after_300_columns(kind):
    with banded(kind, 600, 10) as system:
        basis = parkrylov.block_krylov(system, shift=0.8, blocks=30)
    Q = whole(basis.weights[:, None] * basis.W)
    assert Q.shape == (600, 300)
    assert np.linalg.norm(Q.T @ Q - np.eye(300), 2) < 1e-13


@pytest.mark.parametrize("kind", [2, 8, "inverse"])
@pytest.mark.long
def test_each_column_costs_one_tall_vector_whatever_the_order(kind, monkeypatch):
    # These random systems are unstable, and the search for such a pole would hide the basis's peak.
    monkeypatch.setattr(sys.modules["parkrylov.reduction.reduce"], "warn_of_instability", lambda *_: None)
    size, peaks = 15_000 * COMM.size, []
    with banded(kind, size, 4, piece=10) as system:
        parkrylov.reduce(system, shifts=0.8, size=4)
        for columns in (32, 64):
            tracemalloc.start()
            report = parkrylov.reduce(system, shifts=0.8, size=columns).report
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            assert report["basis_bytes"] == 8 * size * columns
    assert peaks[1] - peaks[0] < 1.3 * 8 * 15_000 * 32


@pytest.mark.long
def test_the_search_for_an_unstable_pole_is_small_even_in_a_cluster():
    with banded(2, 15_000 * COMM.size, 1) as system, recording() as ledger:
        tracemalloc.start()
        found, errors = rough_nearest_poles(unwrap(system), 0.1 + 0.9j, "")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert len(found) == len(errors) > 0
    assert 15 <= ledger.counts["solved columns"] < 25
    assert peak < 150 * 8 * 15_000


class CountingComm:
    """Passes every call on to the real communicator."""

    def __init__(self):
        self.calls, self.rank, self.size = 0, COMM.rank, COMM.size

    def __getattr__(self, name):
        self.calls += 1
        return getattr(COMM, name)


def test_a_block_step_takes_a_constant_number_of_collectives(monkeypatch):
    # The wrapper for large messages takes only a real communicator, and would hide its broadcasts from the count.
    monkeypatch.setattr("mpi4py.util.pkl5.Intracomm", lambda comm: comm)
    counts = set()
    for kind, inputs in [(2, 1), (2, 12), (5, 4), ("direct", 4)]:
        with banded(kind, 400, inputs) as system, unwrap(system).solver() as solver:
            solver.move_to(0.8)
            comm = CountingComm()
            W = TallBasis(Layout(comm, unwrap(system).layout.offsets), is_real=True, scale=solver.scale)
            chain = CompactArnoldi(system_recurrence(unwrap(system), solver, [unwrap(system).B.constant().block()]), W)
            chain.step()
            for _ in range(20):
                comm.calls = 0
                chain.step()
                counts.add(comm.calls)
    assert counts == {11 if COMM.size > 1 else 4}
