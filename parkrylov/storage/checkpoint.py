"""A reduction's progress on disk, from which any number of ranks can go on.

    lock              held by the job that is using the folder
    stopped           there if the last job stopped early and saved all, whatever exit code its launcher reports
    basis-K.bin       the orthonormal columns of basis K, one after another; it grows, unless the space starts afresh
    scale.bin         the diagonal scaling of the bases
    state.npz         the sequences, and the number and checksums of the columns that count

state.npz is replaced last and atomically, so a kill at any moment leaves the previous checkpoint whole. Its keys
call a Krylov sequence a leg. Version 2 adds runs of residuals, and version 3 the values of the parameters at each.
A checkpoint is written in the lowest version that holds it.
"""

import errno
import fcntl
import json
import time
import zipfile
import zlib
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import IO, Any

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError, warn
from parkrylov.krylov.arnoldi import ArnoldiState
from parkrylov.krylov.space import KrylovSequence, KrylovSpace, ResidualRun
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.collectives import agreed, anywhere, on_root, tell
from parkrylov.parallel.files import (
    PathLike,
    atomic,
    named_errors,
    read_columns,
)
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.shared import require_shared, shared_writer, unshared, write_columns
from parkrylov.storage.checksums import column_checksums, fingerprint

FORMAT_VERSION = 3
_BATCH = 16
_STOPPED = "stopped"
# A POSIX lock does not exclude its own process, and closing any descriptor of the file would release it.
_locked_here: set[Path] = set()


class Checkpoint:
    """A context manager that locks the folder and fills the space from it. Every method is collective."""

    def __init__(self, folder: PathLike, space: KrylovSpace, task: str, interval: float) -> None:
        self.folder, self._space, self._task, self._interval = Path(folder), space, task, interval
        self._layout, self._comm = space.system.layout, space.system.comm
        self._checksums: dict[str, list[int]] = {}
        self._lock: IO[bytes] | None = None
        self._fingerprint, self._restarts = "", 0
        self._obstacle: str | None = None

    def __enter__(self) -> "Checkpoint":
        self._saved_at = time.monotonic()
        if not np.isfinite(self._interval) and not on_root(self._comm, self.folder.exists):
            self._obstacle = _why_unfit(self.folder, self._comm)
            if self._obstacle:
                warn(f"an interruption will leave no checkpoint, as {self._obstacle}")
        else:
            require_shared(self.folder, self._comm)
            try:
                self._open()
                if stored := on_root(self._comm, self._read_state):
                    self._restore(*stored)
            except BaseException:
                self.__exit__()
                raise
        return self

    @phase("checkpoint")
    def _open(self) -> None:
        on_root(self._comm, self._acquire)
        self._fingerprint = fingerprint(self._space.system, self._space.initial_state)

    def __exit__(self, *error: object) -> None:
        if self._lock:
            self._lock.close()
            _locked_here.discard(self._key)
            self._lock = None

    def _acquire(self) -> None:
        with named_errors(self.folder, "use as a checkpoint"):
            self.folder.mkdir(parents=True, exist_ok=True)
            names = {path.name for path in self.folder.iterdir() if not path.name.startswith(".")}
            if names and "lock" not in names and "state.npz" not in names:
                raise InputError(f"{self.folder}: it holds other files, and no checkpoint; name a new or empty folder")
            self._key, in_use = (
                self.folder.resolve(),
                InputError(f"{self.folder}: another job is using this checkpoint"),
            )
            if self._key in _locked_here:
                raise in_use
            self._lock = (self.folder / "lock").open("ab")
            _locked_here.add(self._key)
            try:
                # The kernel drops the lock when its holder dies. Unlike flock, it reaches other nodes on GPFS.
                fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    raise in_use from None
                warn(f"{self.folder}: this file system has no locks, so see that only one job uses the checkpoint")
            (self.folder / _STOPPED).unlink(missing_ok=True)

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.folder}: the checkpoint is damaged: {cause}. Move it away to start afresh")

    def _read_state(self) -> tuple[dict[str, Any], list[KrylovSequence], list[ResidualRun]] | None:
        path = self.folder / "state.npz"
        if not path.exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                if header["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{path}: a later parkrylov wrote this checkpoint; upgrade to resume it")
                if header["task"] != self._task:
                    raise InputError(f"{self.folder}: this checkpoint is for {header['task']}, not for {self._task}")
                if header["model"] != self._fingerprint:
                    raise InputError(f"{self.folder}: this is the checkpoint of another model; name another folder")
                sequences = [
                    KrylovSequence(
                        complex(*sequence["shift"]),
                        sequence["side"],
                        sequence["basis"],
                        sequence["rate"],
                        _arnoldi_state(stored, k),
                    )
                    for k, sequence in enumerate(header["legs"])
                ]
                runs = [
                    ResidualRun(
                        complex(*run["shift"]),
                        bool(run["real_part"]),
                        int(run["steps"]),
                        int(run["size_before"]),
                        self._space.system.description.box.checked(dict(run.get("setting", ()))),
                    )
                    for run in header.get("runs", [])
                ]
        except InputError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            NotImplementedError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            raise self._damaged("state.npz cannot be read") from None
        return header, sequences, runs

    def _restore(self, header: dict[str, Any], sequences: list[KrylovSequence], runs: list[ResidualRun]) -> None:
        self._checksums = header["checksums"]
        scale = self._read_columns("scale.bin", np.dtype("<f8"), 0, 1)[:, 0]
        for k, is_real in enumerate(header["real_bases"]):
            basis = TallBasis(self._layout, is_real=is_real, scale=scale, fields=self._space.fields)
            name = f"basis-{k}.bin"
            for start in range(0, len(self._checksums[name]), _BATCH):
                stop = min(start + _BATCH, len(self._checksums[name]))
                basis.append(self._read_columns(name, basis.dtype.newbyteorder("<"), start, stop))
            self._space.bases.append(basis)
        self._space.sequences, self._space.runs = sequences, runs
        tell(self._comm, f"resuming from {self.folder} with {self._space.W.size} basis vectors")

    def _read_columns(self, name: str, dtype: np.dtype, start: int, stop: int) -> np.ndarray:
        height = self._layout.size
        try:
            with agreed(self._comm):
                offset = start * height * dtype.itemsize
                block = read_columns(self.folder / name, offset, (height, stop - start), dtype, self._layout.owned)
        except InputError as error:
            raise self._damaged(str(error)) from None
        if column_checksums(self._layout, block) != self._checksums[name][start:stop]:
            raise self._damaged(f"{name} does not match its checksums")
        return block

    def is_due(self) -> bool:
        return anywhere(self._comm, time.monotonic() - self._saved_at >= self._interval)

    def save_if_possible(self) -> None:
        """For work that goes on, or is done, whether the disk has room or not."""
        if np.isfinite(self._interval) and self._space.bases and self._space.W.size:
            try:
                self.save()
            except InputError as error:
                warn(f"the checkpoint was not brought up to date: {error}")
                self._saved_at = time.monotonic()

    def save_to_stop(self) -> bool:
        """Whether there is a checkpoint now."""
        if self._obstacle:
            return False
        self.save()
        with named_errors(self.folder, "write"):
            on_root(self._comm, (self.folder / _STOPPED).touch)
        return True

    @phase("checkpoint")
    def save(self) -> None:
        space = self._space
        if not self._fingerprint:
            self._open()
            if on_root(self._comm, (self.folder / "state.npz").exists):
                raise InputError(f"{self.folder}: another job has written its checkpoint here meanwhile")
        if self._restarts != space.restarts:
            # The state goes first, as the columns that it counts are about to be overwritten.
            on_root(self._comm, lambda: (self.folder / "state.npz").unlink(missing_ok=True))
            self._checksums, self._restarts = {}, space.restarts
        if "scale.bin" not in self._checksums:
            self._append("scale.bin", space.W.scale)
        for k, size in enumerate(space.progress.sizes):
            name = f"basis-{k}.bin"
            for start in range(len(self._checksums.setdefault(name, [])), size, _BATCH):
                self._append(name, space.bases[k].orthonormal_columns(start, min(start + _BATCH, size)))
        on_root(self._comm, self._write_state)
        self._saved_at = time.monotonic()

    def _append(self, name: str, block: np.ndarray) -> None:
        path, checksums, height = self.folder / name, self._checksums.get(name, []), self._layout.size
        with named_errors(path, "write"):
            on_root(self._comm, path.touch)
            with shared_writer(path, self._comm) as write:
                stored = block.astype(block.dtype.newbyteorder("<"), copy=False)
                write_columns(write, len(checksums) * height * block.itemsize, stored, self._layout.start, height)
        self._checksums[name] = checksums + column_checksums(self._layout, block)

    def _write_state(self) -> None:
        _, sequences, runs = self._space.progress
        header = {
            "format_version": 3 if any(run.setting for run in runs) else 2 if runs else 1,
            "model": self._fingerprint,
            "task": self._task,
            "real_bases": [basis.is_real for basis in self._space.bases],
            "checksums": self._checksums,
            "legs": [
                {
                    "shift": [sequence.shift.real, sequence.shift.imag],
                    "side": sequence.side,
                    "basis": sequence.basis,
                    "rate": sequence.rate,
                }
                for sequence in sequences
            ],
        }
        if runs:
            header["runs"] = [asdict(run) | {"shift": [run.shift.real, run.shift.imag]} for run in runs]
        arrays = {
            f"leg{k}_{name}": value
            for k, sequence in enumerate(sequences)
            for name, value in vars(sequence.state).items()
        }
        for abandoned in self.folder.glob(".partial-*.npz"):
            abandoned.unlink()
        with atomic(self.folder / "state.npz") as draft:
            np.savez(draft, header=json.dumps(header), **arrays)


def _why_unfit(folder: Path, comm: MPI.Comm) -> str | None:
    try:
        blind = unshared(folder, comm)
    except InputError as error:
        return str(error)
    return blind and f"{blind} does not see the folder of {folder}"


def remove_checkpoint(folder: Path) -> None:
    """Its own files only, and the folder if that leaves it empty."""
    with suppress(OSError):
        for name in ("state.npz", "scale.bin", "basis-0.bin", "basis-1.bin", _STOPPED, "lock"):
            (folder / name).unlink(missing_ok=True)
        folder.rmdir()


def _arnoldi_state(stored: Any, sequence: int) -> ArnoldiState:
    return ArnoldiState(**{field.name: stored[f"leg{sequence}_{field.name}"] for field in fields(ArnoldiState)})
