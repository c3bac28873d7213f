"""A full model as a folder: a PETSc binary file for each matrix, and a manifest."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import warn
from parkrylov.formats.petsc_binary import write_petsc_binary
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.folders import atomic_folder
from parkrylov.parallel.rows import Rows
from parkrylov.storage.manifest import MANIFEST_NAME, write_manifest
from parkrylov.systems.factored import FactoredMatrix
from parkrylov.systems.full import FullSystem
from parkrylov.systems.terms import power_name


def write_folder(system: FullSystem, folder: Path) -> None:
    if system.description.circuit:
        warn(
            "a folder holds only a netlist's summed matrices: a model reduced from it "
            "has no pins, and is not exact at 0 Hz"
        )
    layout, form = system.layout, None
    makers: dict[str, Callable[[], Rows]] = {
        f"P{system.order}": lambda: Rows(layout, sp.csr_matrix((layout.local_size, layout.size)))
    }
    for k, term in system.P.by_power().items():
        if isinstance(term, FactoredMatrix):
            form = "inverse" if term.is_inverse else "product"
            makers |= {"F1": term.F1.rows, "G": term.G.rows} | ({} if term.F2 is term.F1 else {"F2": term.F2.rows})
        else:
            makers[power_name("P", k)] = term.rows
    if system.D.shape[1]:
        makers["B"] = system.B.constant
    if system.D.shape[0]:
        makers |= {f"L{j}": LH.adjoint for j, LH in system.LH.by_power().items()}
    if system.D.any():
        makers["D"] = lambda: Rows.from_replicated(layout.even(system.comm, len(system.D)), system.D)
    if system.near_null_space is not None:
        makers["near_null_space"] = lambda: Rows(layout, sp.csr_matrix(system.near_null_space))
    if system.fields is not None:
        makers["fields"] = lambda: Rows(layout, sp.csr_matrix(np.asarray(system.fields)[:, None]))
    files = {name: f"{name}.petsc" for name in sorted(makers)}
    with atomic_folder(folder, system.comm) as draft:
        for name, file in files.items():
            write_petsc_binary(draft / file, makers[name]())
        on_root(system.comm, lambda: write_manifest(draft / MANIFEST_NAME, files, form, system.description))
