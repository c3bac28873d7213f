import numpy as np
import pytest
import scipy.sparse as sp
from dense import COMM, distance, noise, once, whole
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from mpi4py.util import pkl5

from parkrylov import InputError
from parkrylov.parallel import messages
from parkrylov.parallel.collectives import agreed, broadcast
from parkrylov.parallel.files import atomic
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.sharing import shared_map
from parkrylov.parallel.sparse import SparseMatrix

pytestmark = pytest.mark.distributed


def uneven(rng, size):
    return Layout(COMM, np.r_[0, np.sort(rng.integers(0, size + 1, COMM.size - 1)), size])


@given(st.integers(0, 10**6))
def test_sparse_operations_agree_with_dense_ones_on_any_layout(seed):
    rng = np.random.default_rng(COMM.bcast(seed))
    height, width = rng.integers(1, 12, 2)
    A = noise(rng, height, width, is_complex=rng.random() < 0.5) * (rng.random((height, width)) < 0.6)
    A[0, 0] = 1
    X, Y = (noise(rng, size, 3, is_complex=rng.random() < 0.5) for size in (width, height))
    layout, columns = uneven(rng, height), uneven(rng, width)
    rows = Rows.from_replicated(uneven(rng, height), A).moved_to(layout)
    matrix = SparseMatrix.from_rows(rows, columns)
    assert np.array_equal(matrix.rows().gather().toarray(), A)
    assert np.array_equal(rows.adjoint().gather().toarray(), A.conj().T)
    assert distance(whole(matrix @ X[columns.owned]), A @ X) < 1e-14
    assert distance(whole(matrix.times_precisely(X[columns.owned])), A @ X) < 1e-14
    assert distance(whole(matrix.adjoint_times(Y[layout.owned])), A.conj().T @ Y) < 1e-14
    assert distance(whole(matrix.times_precisely(Y[layout.owned], adjoint=True)), A.conj().T @ Y) < 1e-14
    matrix.close()


@pytest.mark.parametrize("ranks", [1, 3, 9, 1000, 40_000])
def test_each_row_has_its_owner_among_any_number_of_ranks(ranks):
    shares = np.random.default_rng(ranks).integers(0, 4, ranks)
    layout = Layout(None, np.r_[0, np.cumsum(shares)])
    assert np.array_equal(layout.owners(np.arange(layout.size)), np.repeat(np.arange(ranks), shares))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="this platform has no extended precision")
def test_precise_products_survive_cancellation():
    layout = Layout.even(COMM, 3)
    rows = Rows.from_replicated(layout, np.array([[1.0, 2.0**-60, -1.0]] * 3))
    assert whole(rows.times_precisely(np.ones((layout.local_size, 1)), layout)).ravel().tolist() == [2.0**-60] * 3


@pytest.mark.parametrize("shape", [(5, 1), (1, 5), (1, 1)])
def test_a_rank_may_own_no_rows_or_no_columns(shape):
    A = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    rows, columns = (Layout.even(COMM, size) for size in shape)
    matrix = SparseMatrix.from_rows(Rows.from_replicated(rows, A), columns)
    X, Y = (np.arange(3 * size).reshape(size, 3) * (1 + 2j) for size in shape[::-1])
    assert np.array_equal(matrix @ X[columns.owned], (A @ X)[rows.owned])
    assert np.array_equal(matrix.adjoint_times(Y[rows.owned]), (A.T @ Y)[columns.owned])


def test_asymmetry_among_small_units_is_seen():
    A = sp.lil_matrix(sp.diags([1e12, 1e12, 1e-12, 1e-12]))
    A[2, 3] = A[3, 2] = 1e-13
    layout = Layout.even(COMM, 4)
    assert SparseMatrix.from_rows(Rows.from_replicated(layout, A), layout).is_symmetric
    A[2, 3] = 1.0001e-13
    assert not SparseMatrix.from_rows(Rows.from_replicated(layout, A), layout).is_symmetric


def test_noise_does_not_depend_on_the_ranks():
    assert np.array_equal(whole(Layout.even(COMM, 50).random(3)), Layout.even(MPI.COMM_SELF, 50).random(3))


def test_shared_work_comes_back_in_order():
    assert shared_map(COMM, lambda k: k * k, range(7)) == [k * k for k in range(7)]


@pytest.mark.parametrize("most_bytes", [10, 10**9])
def test_messages_arrive_whole_when_they_are_longer_than_mpi_may_count(monkeypatch, most_bytes):
    monkeypatch.setattr(pkl5._bigmpi, "blocksize", most_bytes)
    monkeypatch.setattr(messages, "_MOST_BYTES_AT_ONCE", most_bytes)
    values = [np.arange(70_001.0 + rank) * (rank + 1) for rank in range(COMM.size)]
    mine = values[COMM.rank]
    np.testing.assert_equal(messages.gathered_everywhere(COMM, mine), values)
    np.testing.assert_equal(messages.gathered_at_root(COMM, mine), [] if COMM.rank else values)
    np.testing.assert_equal(messages.scattered(COMM, [] if COMM.rank else values), mine)
    np.testing.assert_equal(broadcast(COMM, mine, COMM.size - 1), values[-1])


@pytest.mark.several_ranks
@pytest.mark.parametrize("gather", [messages.gathered_everywhere, messages.gathered_at_root])
def test_a_value_that_one_rank_cannot_send_is_an_error_on_all(gather):
    with pytest.raises(TypeError, match="cannot pickle"):
        gather(COMM, iter(k for k in range(3)) if COMM.rank == COMM.size - 1 else 0)


def test_an_error_in_receiving_is_raised_on_all_ranks():
    def receive(rank, value):
        raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        messages.arrivals_at_root(COMM, np.ones(100_000), receive)


def test_gathered_arrays_may_be_changed_without_harm_to_the_one_that_was_sent():
    mine = np.zeros(3)
    for rank, arrived in enumerate(messages.gathered_everywhere(COMM, mine)):
        arrived += rank
    assert not mine.any()


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


@pytest.mark.parametrize("error", [InputError("bad row"), MemoryError("bad row"), Unpicklable("bad", "row")])
def test_an_error_on_one_rank_is_raised_on_all(error):
    def work():
        with agreed(COMM):
            if COMM.rank == COMM.size - 1:
                raise error

    with pytest.raises((type(error), RuntimeError), match="bad row"):
        work()


def test_a_failed_write_leaves_the_old_file(folder):
    path = folder / "result.txt"
    once(lambda: path.write_text("old"))

    def write():
        with atomic(path, COMM) as draft, agreed(COMM):
            draft.write_text("half of the new")
            if COMM.rank == COMM.size - 1:
                raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match=r"result\.txt: cannot write: No space left"):
        write()
    assert once(lambda: {item.name: item.read_text() for item in folder.iterdir()}) == {"result.txt": "old"}
