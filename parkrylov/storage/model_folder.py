"""A full model as a folder: a PETSc binary file for each matrix, a CSV file for each table, and a manifest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import warn
from parkrylov.formats.matrices.dof_maps import write_dof_map
from parkrylov.formats.matrices.petsc_binary import write_petsc_binary
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.folders import atomic_folder
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.storage.checksums import checksum_of_bytes, checksum_of_entries
from parkrylov.storage.manifest import MANIFEST_NAME, StatedTerm, write_manifest
from parkrylov.systems.factored import FactoredMatrix
from parkrylov.systems.factors.declared import formula_of
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import factors_in
from parkrylov.systems.factors.table import Table
from parkrylov.systems.full import FullSystem
from parkrylov.systems.terms import ONE, power_name

_LABELS = "labels.npy"
_HOLDS = "holds.petsc"


def write_folder(system: FullSystem, folder: Path) -> None:
    if system.description.circuit:
        warn(
            "a folder holds only a netlist's summed matrices: a model reduced from it "
            "has no pins, and is not exact at 0 Hz"
        )
    layout = system.layout
    built_in = system.built_in
    description = system.description
    form = None
    makers: dict[str, Callable[[], Rows]] = {
        f"P{system.order}": lambda: Rows(layout, sp.csr_matrix((layout.local_size, layout.size)))
    }
    for k, term in system.P.powers().items():
        if isinstance(term, FactoredMatrix):
            form = "inverse" if term.is_inverse else "product"
            makers |= {"F1": term.F1.rows, "G": term.G.rows} | ({} if term.F2 is term.F1 else {"F2": term.F2.rows})
        else:
            makers[power_name("P", k)] = term.rows
    if system.D.shape[1] and ONE in system.B:
        makers["B"] = lambda: system.B[ONE]
    # Outputs that are B^T by default stay so, whatever inputs are later put on top.
    if built_in.has_default_outputs and description.output_names == description.input_names:
        description = replace(description, output_names=())
    if system.D.shape[0] and not built_in.has_default_outputs:
        makers |= {f"L{j}": LH.adjoint for j, LH in system.LH.powers().items()}
    if system.D.any():
        makers["D"] = lambda: Rows.from_replicated(layout.even(system.comm, len(system.D)), system.D)
    if system.near_null_space is not None:
        makers["near_null_space"] = lambda: Rows(layout, sp.csr_matrix(system.near_null_space))
    if system.fields is not None:
        makers["fields"] = lambda: Rows(layout, sp.csr_matrix(np.asarray(system.fields)[:, None]))
    files = {name: f"{name}.petsc" for name in sorted(makers)}
    used = dict.fromkeys(table for factor in system.factors for table in factor.tables)
    tables = {table: f"table{k}.csv" for k, table in enumerate(used)}
    terms, term_makers = _further_terms(system, tables)
    if (holds := built_in.holds) is not None:
        term_makers[_HOLDS] = lambda: Rows(layout, sp.csr_matrix(holds[:, None], dtype=float))
    with atomic_folder(folder, system.comm) as draft:
        checksums = {}
        for file, make in ({files[name]: makers[name] for name in files} | term_makers).items():
            write_petsc_binary(draft / file, rows := make())
            checksums[file] = checksum_of_entries(rows)
            del rows
        settings: dict[str, Any] = {
            "form": form,
            "dof_map": system.labels and _LABELS,
            "folded_supports": built_in.has_folded_supports,
            "damping_ratio": system.modal_damping,
            "units": built_in.units,
        }
        record = {
            "holds": holds is not None and _HOLDS,
            "losses": built_in.has_losses,
            "mixed_matrices": built_in.has_mixed_matrices,
        }

        def write_the_rest() -> None:
            _write_tables(draft, tables)
            if system.labels:
                write_dof_map(draft / _LABELS, system.labels.codes)
            small = {path.name: checksum_of_bytes(path) for path in sorted(draft.iterdir()) if path.suffix != ".petsc"}
            write_manifest(draft / MANIFEST_NAME, files, settings, description, terms, checksums | small, record)

        on_root(system.comm, write_the_rest)


def _further_terms(
    system: FullSystem, tables: dict[Table, str]
) -> tuple[list[StatedTerm], dict[str, Callable[[], Rows]]]:
    """As the manifest states them, and what makes the matrix of each file."""
    square = {f: term for f, term in system.P.items() if isinstance(term, SparseMatrix)}
    found: list[tuple[str, Factor, Callable[[], Rows]]] = [("P", f, square[f].rows) for f in factors_in(square)]
    found += [("B", f, partial(system.B.__getitem__, f)) for f in factors_in(system.B)]
    if not system.built_in.has_default_outputs:
        found += [("L", f, system.LH[f].adjoint) for f in factors_in(system.LH)]
    terms, makers = [], {}
    for k, (letter, factor, make) in enumerate(found):
        text = formula_of(factor).text_with({table.name: file for table, file in tables.items()})
        terms.append(StatedTerm(letter, f"term{k}.petsc", text))
        makers[terms[-1].matrix] = make
    return terms, makers


def _write_tables(folder: Path, tables: dict[Table, str]) -> None:
    for table, file in tables.items():
        np.savetxt(folder / file, table.columns, "%.17g", ",", header="frequency_hz,real,imag", comments="")
