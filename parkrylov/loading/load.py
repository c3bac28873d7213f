"""One loader for every kind of model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.formats.matrices.readers import holds_matrices
from parkrylov.formats.matrices.unusable import why_unusable
from parkrylov.interface.models import ReducedModel, System, wrap
from parkrylov.loading.boundary.port_names import OwnPorts, with_stated_names
from parkrylov.loading.circuits.system import system_from_netlist
from parkrylov.loading.layers import Layers, read_layers
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrix_system import system_from_matrices
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.files import PathLike, named_errors
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.storage.basis import read_basis
from parkrylov.storage.reduced_model import is_reduced, read_reduced
from parkrylov.systems.building.given import communicator
from parkrylov.systems.dense import DenseModel, Model
from parkrylov.systems.description import Description


@dataclass(frozen=True)
class Loaded:
    model: Model
    files: list[Path]
    roles: dict[str, FileMatrix] = field(default_factory=dict)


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
    """So that specs can be compared."""
    return (
        os.fspath(ratios)
        if isinstance(ratios, os.PathLike)
        else ratios.tolist()
        if hasattr(ratios, "tolist")
        else ratios
    )


@phase("read")
def load_spec(spec: ModelSpec, comm: Any, basis: PathLike | None = None) -> Loaded:
    if spec.model is None and not spec.matrices:
        raise InputError("name a model, or its matrices with --matrix NAME=FILE")
    finder = MatrixFinder(comm)
    with one_blas_thread(), named_errors(spec.model or "the matrices", "read"):
        loaded = _read(finder, read_layers(finder, spec))
    if basis is None:
        return loaded
    if not isinstance(loaded.model, DenseModel):
        raise InputError(f"{spec.model}: a basis belongs to a reduced model, and this is a full one")
    model = replace(loaded.model, basis=read_basis(Path(basis), loaded.model, comm))
    return Loaded(model, [*loaded.files, Path(basis)])


def _read(finder: MatrixFinder, layers: Layers) -> Loaded:
    spec = layers.spec
    if spec.model is not None and not on_root(finder.comm, Path(spec.model).is_dir):
        source = finder.source(spec.model)
        if is_netlist(source):
            if spec.terms or layers.description.parameters:
                raise InputError(f"{source}: terms cannot be added to a netlist; convert it to a folder of matrices")
            circuit, included = system_from_netlist(source, spec)
            circuit.description = _renamed(circuit, layers)
            return Loaded(circuit, finder.files + included)
        if is_reduced(finder.contents(spec.model)):
            if spec != ModelSpec(spec.model):
                raise InputError(
                    f"{spec.model}: a reduced model's matrices, damping and ports cannot be changed; reduce anew"
                )
            model = read_reduced(spec.model, finder.contents(spec.model))
            return Loaded(replace(model, description=_renamed(model, layers)), finder.files)
    if spec.subcircuit is not None:
        raise InputError("a subcircuit can be named only for a netlist")
    system, roles = system_from_matrices(finder, layers)
    return Loaded(system, finder.files, roles)


def _renamed(model: Model, layers: Layers) -> Description:
    """Return the description of a netlist or a reduced model, with any names that a manifest gives its ports."""
    outputs, inputs = model.D.shape
    own = OwnPorts(0 if layers.spec.inputs else inputs, 0 if layers.spec.outputs else outputs)
    return with_stated_names(model.description, layers, own, lambda text: [text]).completed(inputs, outputs)


def is_netlist(source: InputFile) -> bool:
    return source.is_text and not holds_matrices(source) and why_unusable(source) is None
