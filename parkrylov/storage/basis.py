"""Tall arrays as .npy files that all ranks write at once.

A basis is followed by one line of JSON, which numpy.load ignores: its format version, its checksums,
and that of the reduced model that it belongs to. In version 2 the labels of the rows follow that line,
as little-endian 64-bit integers. A basis without labels is written as version 1.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.formats.matrices.numpy_files import read_npy_header
from parkrylov.parallel.collectives import agreed, on_root
from parkrylov.parallel.files import (
    atomic,
    named_errors,
    npy_header,
    read_columns,
)
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.shared import require_shared_output, shared_writer, write_columns
from parkrylov.storage.checksums import column_checksums
from parkrylov.systems.dense import DenseModel, FullBasis
from parkrylov.systems.labels import Labels
from parkrylov.systems.terms import ONE

FORMAT_VERSION = 2


def write_tall(path: Path, layout: Layout, block: np.ndarray, trailer: bytes = b"") -> None:
    """Collective."""
    header = npy_header((layout.size, block.shape[1]), block.dtype)
    require_shared_output(path, layout.comm)
    with atomic(path, layout.comm) as draft, shared_writer(draft, layout.comm) as write:
        write_columns(write, len(header), block, layout.start, layout.size)
        if layout.comm.rank == 0:
            write(0, header)
            write(len(header) + layout.size * block.shape[1] * block.itemsize, trailer)


def _signature(model: DenseModel) -> str:
    further = [term.matrix for term in model.further_terms if term.to != "L"]
    matrices = np.hstack([model.P[ONE], model.constant_inputs, *further])
    return hashlib.sha256(np.ascontiguousarray(matrices + 0j, "<c16").tobytes()).hexdigest()


def write_basis(path: Path, model: DenseModel) -> None:
    if model.basis is None:
        raise InputError("the model has no basis to save; reduce with keep_basis=True")
    layout, block = model.basis.layout, model.basis.block
    labels = model.basis.labels
    codes = labels.codes.astype("<i8").tobytes() if labels else b""
    facts = {
        "format_version": FORMAT_VERSION if labels else 1,
        "model": _signature(model),
        "checksums": column_checksums(layout, block),
    } | ({"labels": hashlib.sha256(codes).hexdigest()} if labels else {})
    write_tall(path, layout, block, json.dumps(facts).encode() + b"\n" + codes)


def read_basis(path: Path, model: DenseModel, comm: MPI.Comm) -> FullBasis:
    """Collective."""

    held: list[bytes] = []

    def inspect() -> tuple[int, tuple[int, int], np.dtype, list[int], bool]:
        with named_errors(path, "read"), path.open("rb") as file:
            try:
                (height, width), by_columns, dtype = read_npy_header(file)
                offset = file.tell()
                file.seek(offset + height * width * dtype.itemsize)
                facts, codes = json.loads(file.readline()), file.read()
                version, signature, checksums = (
                    facts["format_version"] + 0,
                    facts["model"],
                    facts["checksums"],
                )
            except (ValueError, KeyError, TypeError, OverflowError):
                raise InputError(f"{path}: this is no basis that parkrylov saved, or it is cut short") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: a later parkrylov wrote this basis; upgrade to read it")
        if signature != _signature(model) or width != model.size or not by_columns or dtype.kind not in "fc":
            raise InputError(f"{path}: this is the basis of another reduced model")
        if version >= 2 and hashlib.sha256(codes).hexdigest() != facts.get("labels"):
            raise InputError(f"{path}: the basis is damaged: its labels do not match their checksum")
        held.append(codes)
        return offset, (height, width), dtype, checksums, version >= 2

    offset, shape, dtype, checksums, has_labels = on_root(comm, inspect)
    layout = Layout.even(comm, shape[0])
    with agreed(comm):
        block = read_columns(path, offset, shape, dtype, layout.owned)
    if column_checksums(layout, block) != checksums:
        raise InputError(f"{path}: the basis is damaged: it does not match its checksums")
    labels = Labels.made(comm, lambda: np.frombuffer(held[0], "<i8")) if has_labels else None
    return FullBasis(layout, block, labels)
