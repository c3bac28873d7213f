"""A netlist as a distributed system. Rank 0 parses it and builds its matrices, and then deals out their rows."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.spice.cards import read_cards
from parkrylov.formats.spice.netlist import Netlist, flatten
from parkrylov.formats.spice.spef import is_spef, spef_cards
from parkrylov.loading.circuits.circuit import Circuit, circuit_of
from parkrylov.loading.circuits.nodal import Branches, NodalMatrices
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import agreed
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.messages import scattered
from parkrylov.parallel.rows import scatter
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.building.assembly import assemble
from parkrylov.systems.building.given import Deferred, Given
from parkrylov.systems.circuits.branches import BranchMatrix
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.description import Description
from parkrylov.systems.factored import FactoredMatrix
from parkrylov.systems.terms import Power, Terms


def system_from_netlist(source: InputFile, spec: ModelSpec) -> tuple[CircuitSystem, list[Path]]:
    """The system, and the files that the netlist includes. Collective."""
    if spec.fix or spec.move or spec.units or spec.damping_ratio is not None:
        raise InputError(f"{source}: supports, modal damping and units are for structures, and this is a netlist")
    if spec.matrices or spec.dof_map or spec.form or spec.rayleigh or spec.loss_factor or spec.viscous_at:
        raise InputError(f"{source}: a netlist takes ports and a subcircuit, but no matrices, labels or damping")
    comm, included, circuit = source.comm, list[Path](), None
    with agreed(comm):
        if comm.rank == 0:
            with without_garbage_collection(), np.errstate(all="ignore"):
                circuit = circuit_of(_read_netlist(source, spec.subcircuit, included), spec, source)
    return distributed_circuit(circuit, source, comm), comm.bcast(included)


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Python would search millions of new cards for cycles again and again, which doubles the time to read them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read_netlist(source: InputFile, subcircuit: str | None, included: list[Path]) -> Netlist:
    if not is_spef(source):
        return flatten(read_cards(source, included), subcircuit, source)
    notes: list[str] = []
    netlist = flatten(spef_cards(source, subcircuit, notes), None, source)
    return replace(netlist, notes=notes + netlist.notes)


def distributed_circuit(circuit: Circuit | None, place: object, comm: MPI.Comm) -> CircuitSystem:
    """Of the circuit that rank 0 has. Collective."""
    description, has_bias = comm.bcast(circuit and (circuit.description, circuit.bias is not None))
    if has_bias:
        with _distributed(circuit.bias if circuit else None, Description(), place, comm) as at_rest:
            offsets = at_rest.sweep([0.0], options_prefix="dc_")[0, :, 0].real
        description = replace(description, transient=replace(description.transient, offsets=tuple(offsets.tolist())))
    return _distributed(circuit.matrices if circuit else None, description, place, comm)


def _distributed(nodal: NodalMatrices | None, description: Description, place: object, comm: MPI.Comm) -> CircuitSystem:
    matrices: dict[str, Any] = {}
    with agreed(comm):
        if nodal:
            matrices = {f"P{k}": branches.summed() for k, branches in nodal.branches.items()} | nodal.others
    roles = {
        name: Given(f"{name} of {place}", Deferred(shape, partial(scatter, comm, matrices.get(name))), comm)
        for name, shape in comm.bcast({name: matrix.shape for name, matrix in matrices.items()}).items()
    }
    system = assemble(roles, order=1, form="inverse" if "G" in roles else None, description=description)
    P = Terms(system.P)
    for k, summed in system.P.by_power().items():
        if isinstance(summed, SparseMatrix):
            P[Power(k)] = BranchMatrix(summed, _scattered(nodal.branches[k] if nodal else None, system.layout))
    edges = scattered(comm, np.array_split(nodal.edges, comm.size) if nodal else [])
    return CircuitSystem(**vars(replace(system, P=P)), edges=edges)


def _scattered(branches: Branches | None, layout: Layout) -> FactoredMatrix:
    comm = layout.comm
    weights = scatter(comm, branches and branches.weights)
    inner = weights.layout
    left = right = SparseMatrix.from_rows(scatter(comm, branches and branches.left), inner)
    if comm.bcast(branches is not None and branches.right is not None):
        right = SparseMatrix.from_rows(scatter(comm, branches and branches.right), inner)
    return FactoredMatrix(left, SparseMatrix.from_rows(weights, inner), right, is_inverse=False)
