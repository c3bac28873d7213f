"""Folders that appear whole or not at all."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.files import named_errors
from parkrylov.parallel.shared import require_shared_output

MARKER = ".parkrylov"  # lists the files that were written, so that no others are ever replaced


def check_folder(folder: Path) -> None:
    """A folder may be replaced only if it is empty, or holds just what an earlier run wrote into it."""
    with named_errors(folder, "write"):
        names = {path.name for path in folder.iterdir()} if folder.exists() else set()
        ours = {MARKER, *(folder / MARKER).read_text().split()} if MARKER in names else set()
        nearest = next((parent for parent in folder.absolute().parents if parent.exists()), folder)
        tempfile.TemporaryFile(dir=nearest).close()
    if names - ours:
        raise InputError(f"{folder}: it holds {min(names - ours)}, which would be lost; name a new or empty folder")


@contextmanager
def atomic_folder(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """An empty folder to fill, which takes the place of `folder` only if all goes well. Collective."""
    target = Path(os.path.realpath(folder))

    def create() -> Path:
        check_folder(folder)
        draft = target.with_name(f".partial-{uuid.uuid4().hex[:8]}")
        draft.mkdir(parents=True)
        return draft

    def publish() -> None:
        (draft / MARKER).write_text("".join(f"{path.name}\n" for path in sorted(draft.iterdir())))
        old = draft.with_name(f"{draft.name}-old")
        if target.exists():
            target.rename(old)
        draft.rename(target)
        shutil.rmtree(old, ignore_errors=True)

    require_shared_output(folder, comm)
    with named_errors(folder, "write"):
        draft = on_root(comm, create)
        try:
            yield draft
            on_root(comm, publish)
        finally:
            if comm.rank == 0:
                shutil.rmtree(draft, ignore_errors=True)
