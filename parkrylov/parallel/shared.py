"""Files that all ranks use together, which must lie on a file system that all of them see."""

import errno
import fcntl
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import agreed, anywhere, on_root
from parkrylov.parallel.files import named_errors
from parkrylov.parallel.memory import node_name

Write = Callable[[int, np.ndarray | bytes], None]  # at an offset

_PATIENCE = 5.0  # seconds in which a network file system shows a new file
_PIECE = 2**30  # bytes; MPI counts them in 32 bits
_LONGEST_PATH = 200  # Open MPI 4 overruns a buffer at 245


def unshared(folder: Path, comm: MPI.Comm) -> str | None:
    """Which rank does not see what rank 0 writes into this folder, or its nearest parent that exists. Collective."""
    if comm.size == 1:
        return None
    steps_up = on_root(comm, lambda: next(k for k, own in enumerate(_lineage(folder)) if own.is_dir()))
    lineage, name = _lineage(folder), comm.bcast(f".partial-{uuid.uuid4().hex}")
    probe = lineage[min(steps_up, len(lineage) - 1)] / name
    with named_errors(folder, "write"):
        on_root(comm, probe.touch)
    deadline = time.monotonic() + _PATIENCE
    while not (is_seen := os.path.exists(probe)) and time.monotonic() < deadline:
        # Listing a folder makes an NFS client ask the server again.
        with suppress(OSError):
            os.listdir(probe.parent)
        time.sleep(0.1)
    blind = comm.allgather(None if is_seen else f"rank {comm.rank} on {node_name()}")
    on_root(comm, probe.unlink)
    return next(filter(None, blind), None)


def _lineage(folder: Path) -> list[Path]:
    return [folder.absolute(), *folder.absolute().parents]


def require_shared(folder: Path, comm: MPI.Comm, place: Path | None = None) -> None:
    """Collective."""
    if blind := unshared(folder, comm):
        raise InputError(
            f"{place or folder}: all ranks write there, but {blind} does not see the folder that rank 0 does. "
            "Name one on a shared file system"
        )


def require_shared_output(path: Path, comm: MPI.Comm) -> None:
    """Of a file or folder that all ranks fill, under the name that it has for rank 0. Collective."""
    require_shared(on_root(comm, path.resolve).parent, comm, path)


@contextmanager
def shared_writer(path: Path, comm: MPI.Comm) -> Iterator[Write]:
    """Open an existing file on every rank, to write disjoint parts of it. The body must not communicate.

    An NFS client extends a plain write to whole pages, and would undo its neighbour's. MPI-IO locks what it writes, and
    MPICH's aborts the job if it cannot. So where there are no locks, the ranks take turns.
    """
    with agreed(comm):
        # MPI's open may hang, or hide the cause, if it fails on some ranks only.
        has_locks = _has_locks(path)
    if comm.size == 1 or anywhere(comm, not has_locks):
        with agreed(comm), _in_turn(comm), path.open("r+b") as plain:
            yield partial(_write_plainly, plain)
            plain.flush()
            os.fsync(plain.fileno())
        return
    with ExitStack() as stack:
        with agreed(comm):
            name = _plain_name(path, stack)
        with agreed(comm), _as_system_error():
            file = MPI.File.Open(comm, name, MPI.MODE_RDWR)
        try:
            with agreed(comm):
                yield partial(_write_at, file, path)
            with agreed(comm), _as_system_error():
                file.Sync()
        finally:
            file.Close()


def _has_locks(path: Path) -> bool:
    with path.open("r+b") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
        except OSError as error:
            return error.errno in (errno.EACCES, errno.EAGAIN)
    return True


@contextmanager
def _in_turn(comm: MPI.Comm) -> Iterator[None]:
    """Run the body on one rank after another. NFS shows each what the others wrote before they closed the file."""
    for _ in range(comm.rank):
        comm.Barrier()
    try:
        yield
    finally:
        for _ in range(comm.rank, comm.size - 1):
            comm.Barrier()


def _plain_name(path: Path, stack: ExitStack) -> str:
    """A link, if the path is long or has a colon, which ROMIO takes for the end of a file system's name."""
    name = str(path.absolute())
    if ":" not in name and len(os.fsencode(name)) <= _LONGEST_PATH:
        return name
    link = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "file"
    link.symlink_to(name)
    return str(link)


@contextmanager
def _as_system_error() -> Iterator[None]:
    try:
        yield
    except MPI.Exception as error:
        raise OSError(f"MPI-IO failed ({error.Get_error_string()})") from None


def _as_bytes(data: np.ndarray | bytes) -> np.ndarray:
    return np.frombuffer(data, np.uint8) if isinstance(data, bytes) else np.ascontiguousarray(data).view(np.uint8)


def _write_plainly(file: BinaryIO, offset: int, data: np.ndarray | bytes) -> None:
    file.seek(offset)
    file.write(_as_bytes(data).data)


def _write_at(file: MPI.File, path: Path, offset: int, data: np.ndarray | bytes) -> None:
    octets, status = _as_bytes(data), MPI.Status()
    for start in range(0, len(octets), _PIECE):
        piece = octets[start : start + _PIECE]
        with suppress(MPI.Exception):
            file.Write_at(offset + start, [piece, MPI.BYTE], status)
            if status.Get_count(MPI.BYTE) == len(piece):
                continue
        # Open MPI does not pass on why a write fell short, and a plain one raises the cause.
        with path.open("r+b") as plain:
            _write_plainly(plain, offset + start, piece)
        raise OSError("MPI-IO wrote less than it was given")


def write_columns(write: Write, offset: int, block: np.ndarray, start: int, height: int) -> None:
    """Write rows start... of an array of the given height that is stored by columns from `offset`."""
    for k, column in enumerate(block.T):
        write(offset + (k * height + start) * block.itemsize, column)
