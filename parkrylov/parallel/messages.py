"""Python objects of any size between ranks. MPI's own pickled collectives fail above 2 GB."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from parkrylov.parallel.collectives import agreed, broadcast

T = TypeVar("T")

# Of all ranks together. One collective is quickest for less, but holds each part three times.
_MOST_BYTES_AT_ONCE = 2**26


class _Packed(NamedTuple):
    """This is a pickled value, whose arrays have not been copied."""

    head: bytes
    buffers: list[pickle.PickleBuffer]

    @classmethod
    def of(cls, comm: MPI.Comm, value: object) -> "_Packed":
        """A value that cannot be sent is an error on all ranks. Collective."""
        buffers: list[pickle.PickleBuffer] = []
        with agreed(comm):
            head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        return cls(head, buffers)

    @property
    def size(self) -> int:
        return len(self.head) + sum(memoryview(buffer).nbytes for buffer in self.buffers)

    def value(self) -> Any:
        return pickle.loads(self.head, buffers=self.buffers)


def gathered_everywhere(comm: MPI.Comm, value: T) -> list[T]:
    """Return the value of each rank. Collective."""
    if comm.size == 1:
        return [value]
    packed = _Packed.of(comm, value)
    if comm.allreduce(packed.size) <= _MOST_BYTES_AT_ONCE:
        return [message.value() for message in comm.allgather(packed)]
    return [broadcast(comm, packed, root).value() for root in range(comm.size)]


def arrivals_at_root(comm: MPI.Comm, value: T, receive: Callable[[int, T], None]) -> None:
    """On rank 0, call `receive` with each rank's number and value, one at a time. Collective."""
    packed = _Packed.of(comm, value if comm.rank else None)
    sizes = comm.gather(packed.size)
    with _private(comm) as line:
        for rank in range(comm.size):
            if comm.rank == rank > 0:
                line.send(packed, 0)
            with agreed(comm):
                if sizes:
                    receive(rank, line.recv(source=rank).value() if rank else value)
                    # The next sender would wait for ever if rank 0 found no room while it was receiving.
                    np.empty(sum(sizes[rank + 1 : rank + 2]), np.uint8)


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
