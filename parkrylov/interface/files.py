"""The public functions that read, write and generate models."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.examples.catalog import EXAMPLES
from parkrylov.interface.models import ReducedModel, System, unwrap_as_it_is, wrap
from parkrylov.loading.load import load_spec
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.files import PathLike
from parkrylov.storage.save import save_model
from parkrylov.systems.building.given import communicator
from parkrylov.systems.dense import DenseModel


def load(
    path: PathLike | None = None,
    *,
    matrices: Mapping[str, PathLike] | None = None,
    inputs: Sequence[str | int] = (),
    outputs: Sequence[str | int] = (),
    dof_map: PathLike | None = None,
    rayleigh: tuple[float, float] | Sequence[tuple[float, float]] | None = None,
    loss_factor: float | None = None,
    form: str | None = None,
    subcircuit: str | None = None,
    basis: PathLike | None = None,
    comm: Any = None,
    fix: Sequence[str | int] = (),
    move: Sequence[str | int] = (),
    damping_ratio: float | Sequence[tuple[float, float]] | PathLike | None = None,
    units: str | None = None,
    viscous_at: float | None = None,
) -> System | ReducedModel:
    """A model from files. Collective.

    Args:
        path: A .mat or .npz file, a folder, a manifest or a netlist.
        matrices: Names such as "K", each with "FILE" or "FILE:VARIABLE", in place of the path or on top of it.
        inputs, outputs: Ports in place of the model's own: a row counted from 1, "NODE:DOF", or a netlist's node,
            "NODE,NODE" or source. A structure's output may end in ":velocity", ":acceleration" or ":reaction".
        dof_map: A file that labels the rows: an ANSYS .mapping or a CalculiX .dof.
        rayleigh: (alpha, beta) adds alpha M + beta K to the damping. Or two pairs of hertz and the ratio there.
        loss_factor: eta turns K into (1 + i eta) K.
        form: "product" or "inverse", for the factors of an integro-DAE.
        subcircuit: The one of a netlist to take, with its pins as ports.
        basis: The file in which a reduced model's basis was saved.
        comm: The communicator; MPI.COMM_WORLD by default.
        fix: Unknowns to hold at zero, named as ports are, or all that "@FILE" lists.
        move: Further inputs, each the displacement of some unknowns: "1:3,2:3", or "@FILE:3:acceleration".
        damping_ratio: That of every mode; or pairs of hertz and a ratio, or a file of them. `reduce` applies it.
        units: "SI", "mm" or "in", for plots.
        viscous_at: In Hz. A loss factor or structural damping becomes the viscous damping that equals it there.

    Returns:
        A ReducedModel if the file holds one, and else a System.

    Raises:
        InputError: A file cannot be read or understood; the message names the place and the cause.
    """
    if any(isinstance(ports, str | int) for ports in (inputs, outputs, fix, move)):
        raise InputError("inputs and outputs are lists, even of one port, and so are fix and move")
    spec = ModelSpec(
        None if path is None else os.fspath(path),
        {name: os.fspath(place) for name, place in (matrices or {}).items()},
        tuple(map(str, inputs)),
        tuple(map(str, outputs)),
        None if dof_map is None else os.fspath(dof_map),
        None if rayleigh is None else tuple(_plain(rayleigh)),
        loss_factor,
        form,
        subcircuit,
        fix=tuple(map(str, fix)),
        move=tuple(map(str, move)),
        damping_ratio=_plain(damping_ratio),
        units=units,
        viscous_at=viscous_at,
    )
    group = communicator(comm)
    model = load_spec(spec, group, basis).model
    if isinstance(model, DenseModel) and group.size < MPI.COMM_WORLD.size:
        # So that `save` does not wait for the other ranks.
        model = replace(model, report={"ranks": group.size})
    return wrap(model)


def _plain(ratios: Any) -> Any:
    """Return a path as text and an array as a list, so that specs can be compared."""
    if isinstance(ratios, os.PathLike):
        return os.fspath(ratios)
    return ratios.tolist() if hasattr(ratios, "tolist") else ratios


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
    save_model(unwrap_as_it_is(model), Path(path), basis, comm)


def example(name: str, size: int = 10_000, *, comm: Any = None) -> System:
    """A generated model. Collective.

    Args:
        name: "structure", "cavity", "rcl", "viscoelastic", "waveguide" or "panel".
        size: About how many unknowns.
        comm: The communicator; MPI.COMM_WORLD by default.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: The name is unknown, or the size is no positive whole number.
    """
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(EXAMPLES)}")
    if not isinstance(size, int | np.integer) or size < 1:
        raise InputError(f"the size of an example is a whole number from 1, not {size!r}")
    return wrap(EXAMPLES[name].make(int(size), communicator(comm)))
