"""Saving models so that `load` reads them back."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.interface.models import ReducedModel, System, unwrap_as_it_is
from parkrylov.parallel.collectives import agreed, on_root
from parkrylov.parallel.files import PathLike
from parkrylov.parallel.ledger import phase
from parkrylov.storage.basis import write_basis
from parkrylov.storage.model_folder import write_folder
from parkrylov.storage.reduced_model import SUFFIXES, write_reduced
from parkrylov.systems.building.given import communicator
from parkrylov.systems.dense import DenseModel


@phase("write")
def save(model: System | ReducedModel, path: PathLike, *, basis: PathLike | None = None, comm: Any = None) -> None:
    """Write a model so that `load` reads it back. It appears whole or not at all. Collective.

    Args:
        model: A full or reduced model.
        path: For a reduced model a .npz or .mat file, and for a full one a folder of PETSc binary files.
        basis: A .npy file for the basis of a model that was reduced with `keep_basis`.
        comm: For a reduced model, the communicator whose rank 0 writes. Without one, each path that a rank gives is
            written, and a model that fewer than all ranks reduced or loaded needs no others. A system has its own.

    Raises:
        InputError: The path cannot be written, has another suffix, or is a folder of other files.
    """
    inner, path = unwrap_as_it_is(model), Path(path)
    if not isinstance(inner, DenseModel):
        if basis is not None:
            raise InputError("only a reduced model has a basis")
        write_folder(inner, path)
        return
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a reduced model is saved as {' or '.join(SUFFIXES)}")
    if comm is None:
        _write_each_path(inner, path)
    else:
        on_root(communicator(comm), lambda: write_reduced(path, inner))
    if basis is not None:
        write_basis(Path(basis), inner)


def _write_each_path(model: DenseModel, path: Path) -> None:
    """Let the first rank that names a path write it. Groups of ranks may each save a model of their own."""
    world = MPI.COMM_WORLD
    # The other groups may not be saving at all, so they cannot be asked.
    comm = MPI.COMM_SELF if model.report.get("ranks", world.size) < world.size else world
    paths = comm.allgather(path.absolute())
    with agreed(comm):
        if paths.index(paths[comm.rank]) == comm.rank:
            write_reduced(path, model)
