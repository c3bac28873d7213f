"""Collective operations whose results, and whose errors, are the same on every rank."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

T = TypeVar("T")
_log = logging.getLogger("parkrylov")
_log.addHandler(logging.NullHandler())


def tell(comm: MPI.Comm, message: str, *, transient: bool = False, done: float | None = None) -> None:
    """Log from rank 0. A transient message is progress, which the next one may overwrite; `done` is its share."""
    if comm.rank == 0:
        _log.info(message, extra={"transient": transient, "done": done})


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local code; if it fails anywhere, raise the first failing rank's error everywhere.

    Collective. The body must not communicate, because a rank that fails would skip the call.
    """
    if comm.size == 1:
        yield
        return
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise error if error is not None and comm.rank == first else shared


def _portable(error: Any) -> Exception:
    """The error itself if other ranks can rebuild it, else its nearest built-in kind."""
    try:
        MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        kind = MemoryError if isinstance(error, MemoryError) else RuntimeError
        return kind(f"{type(error).__name__}: {error}")
    return error


def broadcast(comm: MPI.Comm, value: T, root: int = 0) -> T:
    """Return the root's value. On the root, its large arrays are not copied. Collective."""
    return value if comm.size == 1 else pkl5.Intracomm(comm).bcast(value, root)


def on_root(comm: MPI.Comm, compute: Callable[[], T]) -> T:
    """Compute on rank 0 alone and give every rank the same bits. Collective."""
    if comm.size == 1:
        return compute()
    with agreed(comm):
        result = compute() if comm.rank == 0 else None
    return cast(T, broadcast(comm, result))


def _plain(array: np.ndarray) -> np.ndarray:
    """Contiguous, and without the explicit byte order that files give a dtype and mpi4py 3 refuses."""
    dtype = np.dtype(array.dtype.char)
    return np.asarray(array, dtype, order="C").view(dtype)


def total(comm: MPI.Comm, local: Any) -> np.ndarray:
    """The sum over ranks, bit-identical on all of them, which Allreduce does not promise. Collective."""
    result = _plain(np.array(local))
    if comm.size > 1 and result.size:
        comm.Reduce(MPI.IN_PLACE if comm.rank == 0 else result, result if comm.rank == 0 else None)
        comm.Bcast(result)
    return result


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    return bool(comm.allreduce(bool(condition), MPI.LOR))


def largest(comm: MPI.Comm, values: Any) -> float:
    """The largest magnitude on any rank, with NaN counted as infinite. Collective."""
    local = float(np.max(np.abs(values), initial=0.0))
    return comm.allreduce(np.inf if np.isnan(local) else local, MPI.MAX)


def column_norms(comm: MPI.Comm, block: np.ndarray) -> np.ndarray:
    return np.sqrt(total(comm, np.einsum("ij,ij->j", block.conj(), block).real))


def exchange(comm: MPI.Comm, destinations: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to rank destinations[i]. Rows arrive in order of sender. Collective."""
    if comm.size == 1:
        return list(arrays)
    is_sorted = bool((destinations[1:] >= destinations[:-1]).all())
    order = slice(None) if is_sorted else np.argsort(destinations, kind="stable")
    counts = np.diff(np.searchsorted(destinations[order], np.arange(comm.size + 1, dtype=destinations.dtype)))
    return [send_runs(comm, counts, array[order]) for array in arrays]


def send_runs(comm: MPI.Comm, counts: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Send the first counts[0] rows to rank 0, the next counts[1] to rank 1, and so on. Collective."""
    incoming = np.array(comm.alltoall(counts.tolist()))
    width = int(np.prod(array.shape[1:]))
    with agreed(comm):
        array = _plain(array)
        received = np.empty((incoming.sum(), *array.shape[1:]), array.dtype)
    comm.Alltoallv([array, counts * width], [received, incoming * width])
    return received
