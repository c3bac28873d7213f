"""One loader for every kind of model."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.formats.matrices.readers import holds_matrices
from parkrylov.formats.matrices.unusable import why_unusable
from parkrylov.loading.boundary.port_names import OwnPorts, with_stated_names
from parkrylov.loading.layers import Layers, read_layers
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.files import PathLike, named_errors
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.storage.basis import read_basis
from parkrylov.storage.reduced_model import is_reduced, read_reduced
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Description
from parkrylov.systems.models import Model


@dataclass(frozen=True)
class Loaded:
    model: Model
    files: list[Path]
    roles: dict[str, FileMatrix] = field(default_factory=dict)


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
    """Import a full model's reader only when it is needed, as that takes longer than sweeping a small model."""
    spec = layers.spec
    if spec.model is not None and not on_root(finder.comm, Path(spec.model).is_dir):
        source = finder.source(spec.model)
        if is_netlist(source):
            from parkrylov.loading.circuits.system import system_from_netlist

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
    from parkrylov.loading.matrix_system import system_from_matrices

    system, roles = system_from_matrices(finder, layers)
    return Loaded(system, finder.files, roles)


def _renamed(model: Model, layers: Layers) -> Description:
    """Return the description of a netlist or a reduced model, with any names that a manifest gives its ports."""
    outputs, inputs = model.D.shape
    own = OwnPorts(0 if layers.spec.inputs else inputs, 0 if layers.spec.outputs else outputs)
    return with_stated_names(model.description, layers, own, lambda text: [text]).completed(inputs, outputs)


def is_netlist(source: InputFile) -> bool:
    return source.is_text and not holds_matrices(source) and why_unusable(source) is None
