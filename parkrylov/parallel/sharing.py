"""Long work on small matrices, which is dealt out to the ranks and can be stopped."""

import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from parkrylov.parallel import stopping
from parkrylov.parallel.collectives import agreed, anywhere
from parkrylov.parallel.messages import gathered_everywhere

T = TypeVar("T")


def own_map(comm: MPI.Comm, compute: Callable[[Any], T], items: Sequence[Any] | np.ndarray) -> list[T]:
    """[compute(item) for item in items], for this rank's own items. A request to stop is heard. Collective."""
    results: list[T] = []
    while True:
        with agreed(comm):
            pause = time.monotonic() + stopping.INTERVAL
            while len(results) < len(items) and time.monotonic() < pause:
                results.append(compute(items[len(results)]))
        stopping.may_stop(comm)
        if not anywhere(comm, len(results) < len(items)):
            return results


def own_long_task(comm: MPI.Comm, compute: Callable[[], T]) -> T:
    """One of this rank's own, which must not use MPI or PETSc. Collective.

    LAPACK cannot be interrupted, so it runs in a thread, which a request to stop abandons.
    """
    if not stopping.is_listening(comm):
        return own_map(comm, lambda _: compute(), [None])[0]
    pool = futures.ThreadPoolExecutor(1)
    task = pool.submit(compute)
    pool.shutdown(wait=False)
    while anywhere(comm, futures.wait([task], stopping.INTERVAL).not_done):
        stopping.may_stop(comm)
    with agreed(comm):
        result = task.result()
    return result


def shared_long_tasks(comm: MPI.Comm, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """The results of such tasks, which are dealt out to the ranks. Collective."""
    return _gathered(comm, own_long_task(comm, lambda: [task() for task in tasks[comm.rank :: comm.size]]), len(tasks))


def shared_map(comm: MPI.Comm, compute: Callable[[Any], T], items: Sequence[Any] | np.ndarray) -> list[T]:
    """[compute(item) for item in items], with the items dealt out to the ranks. Collective."""
    return _gathered(comm, own_map(comm, compute, items[comm.rank :: comm.size]), len(items))


def _gathered(comm: MPI.Comm, mine: list[T], number: int) -> list[T]:
    if comm.size == 1:
        return mine
    parts = gathered_everywhere(comm, mine)
    return [parts[i % comm.size][i // comm.size] for i in range(number)]
