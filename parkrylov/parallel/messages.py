"""Python objects of any size between ranks. MPI's own pickled collectives fail above 2 GB."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

from parkrylov.parallel.collectives import broadcast

T = TypeVar("T")

# Of all ranks together. One collective is quickest for less, but holds each part three times.
_MOST_BYTES_AT_ONCE = 2**26


def gathered_everywhere(comm: MPI.Comm, value: T) -> list[T]:
    """Return the value of each rank. Collective."""
    if comm.size == 1:
        return [value]
    if comm.allreduce(_pickled_size(value)) <= _MOST_BYTES_AT_ONCE:
        return list(comm.allgather(value))
    return [broadcast(comm, value, root) for root in range(comm.size)]


def _pickled_size(value: object) -> int:
    """Count the bytes without copying those of arrays."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(head) + sum(memoryview(buffer).nbytes for buffer in buffers)


def arrivals_at_root(comm: MPI.Comm, value: T, receive: Callable[[int, T], None]) -> None:
    """On rank 0, call `receive` with each rank's number and value, one at a time. It must not fail. Collective."""
    with _private(comm) as line:
        if comm.rank:
            line.send(value, 0)
            return
        receive(0, value)
        for rank in range(1, comm.size):
            receive(rank, line.recv(source=rank))


def gathered_at_root(comm: MPI.Comm, value: T) -> list[T]:
    """Return the value of each rank on rank 0, and none on the others. Collective."""
    values: list[T] = []
    arrivals_at_root(comm, value, lambda _, arrived: values.append(arrived))
    return values


def scattered(comm: MPI.Comm, values: Sequence[T]) -> T:
    """Return this rank's one of the values that rank 0 has. Collective."""
    with _private(comm) as line:
        if comm.rank:
            return line.recv(source=0)
        for rank in range(1, comm.size):
            line.send(values[rank], rank)
        return values[0]


@contextmanager
def _private(comm: MPI.Comm) -> Iterator[Any]:
    """Yield a communicator on which none of the caller's own messages can be under way."""
    line = comm.Dup()
    try:
        yield pkl5.Intracomm(line)
    finally:
        line.Free()
