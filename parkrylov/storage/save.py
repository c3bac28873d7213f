"""Saving models so that `load` reads them back."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import agreed, on_root
from parkrylov.parallel.files import PathLike
from parkrylov.parallel.ledger import phase
from parkrylov.storage.basis import write_basis
from parkrylov.storage.model_folder import write_folder
from parkrylov.storage.reduced_model import SUFFIXES, write_reduced
from parkrylov.systems.building.given import communicator
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.models import Model


@phase("write")
def save_model(model: Model, path: Path, basis: PathLike | None = None, comm: Any = None) -> None:
    """Write a model atomically. The arguments are those of `parkrylov.save`. Collective."""
    if not isinstance(model, DenseModel):
        if basis is not None:
            raise InputError("only a reduced model has a basis")
        write_folder(model, path)
        return
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a reduced model is saved as {' or '.join(SUFFIXES)}")
    if comm is None:
        _write_each_path(model, path)
    else:
        on_root(communicator(comm), lambda: write_reduced(path, model))
    if basis is not None:
        write_basis(Path(basis), model)


def _write_each_path(model: DenseModel, path: Path) -> None:
    """Let the first rank that names a path write it. Groups of ranks may each save a model of their own."""
    world = MPI.COMM_WORLD
    # The other groups may not be saving at all, so they cannot be asked.
    comm = MPI.COMM_SELF if model.report.get("ranks", world.size) < world.size else world
    paths = comm.allgather(path.absolute())
    with agreed(comm):
        if paths.index(paths[comm.rank]) == comm.rank:
            write_reduced(path, model)
