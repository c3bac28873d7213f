#!/usr/bin/env python
"""Size, memory, and the parts of the cost model.

Usage: .venv/bin/python scripts/benchmarks/scale.py [STUDY ...]
Prints each study's figures and writes them to build/benchmarks. Run it on an idle machine with 20 GB free.
"""

import json
import shutil
import sys
import time
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from common import COMMAND, RESULTS, launch, record, reduce, worker

Figures = dict[str, Any]
_KEPT = (
    "unknowns",
    "size",
    "basis_size",
    "factorizations",
    "error_estimate",
    "process",
    "floor",
    "gigabytes",
    "seconds",
)


def orthogonalisation() -> Figures:
    return {f"{ranks} rank(s)": worker(ranks, "orthogonalise", 110_700, 240) for ranks in (1, 2)}


def memory() -> Figures:
    return {f"order {order}": worker(2, "basis_memory", order, 200_000, 120)["ratio"] for order in (2, 4, 8)}


def counts() -> Figures:
    return {f"{ranks} rank(s)": worker(ranks, "counts", 6000) for ranks in (1, 2, 4, 8)}


def thin_plates() -> Figures:
    """One plate on two meshes, of about 1e5 and 1e6 unknowns."""
    figures, folder = {}, RESULTS / "thin"
    for cells in ((130, 50, 4), (416, 160, 4)):
        made = worker(2, "generate", folder, "plate", *cells, 4.16, 1.6, 0.04)
        report = reduce(2, folder, "--band", "1:400", "--tol", 1e-6)
        figures[str(made["unknowns"])] = {key: report[key] for key in _KEPT} | {"generation": made}
        figures[str(made["unknowns"])] |= worker(2, "true_errors", folder)
    shutil.rmtree(folder / "model")
    return figures


def iterative() -> Figures:
    """A steel cube of 300,000 unknowns up to 3 kHz, by both solvers; the tighter direct model judges the other."""
    folder, figures, responses = RESULTS / "cube", {}, []
    worker(2, "generate", folder, "plate", 46, 46, 46, 0.5, 0.5, 0.5)
    for solver, tol in (("direct", 1e-6), ("iterative", 1e-4)):
        report = reduce(2, folder, "--band", "10:3kHz", "--tol", tol, "--solver", solver)
        figures[solver] = {key: report[key] for key in (*_KEPT, "counts")}
        launch(1, COMMAND, "sweep", folder / "rom.npz", "--points", 60_000, "-o", folder / "H.npz", "--quiet")
        responses.append(np.load(folder / "H.npz")["H"])
    shutil.rmtree(folder / "model")
    sizes, gaps = (np.linalg.norm(H, 2, axis=(1, 2)) for H in (responses[0], responses[0] - responses[1]))
    return figures | {"error": (gaps / np.maximum(sizes, 1e-3 * np.median(sizes))).max()}


def dense_work() -> Figures:
    """Models whose small dense problems take most of the time: two rooms and a flow."""
    folder, figures = RESULTS / "dense", {}
    for recipe, options in (
        (("room", 18, 14, 11), ("--band", "20:360", "--tol", 1e-3)),
        (("room", 28, 23, 16), ("--band", "20:540", "--tol", 1e-3)),
        (("heat", 240, 121), ("--band", "0:100", "--tol", 1e-4)),
    ):
        worker(2, "generate", folder, *recipe)
        report = reduce(2, folder, *options)
        figures[" ".join(map(str, recipe))] = {key: report[key] for key in _KEPT}
    return figures


def ordering() -> Figures:
    """The most that repartitioning could save: a plate in its natural numbering, and in a random one."""
    folder = RESULTS / "shuffled"
    worker(2, "generate", folder, "plate", 60, 24, 6, 1.0, 0.4, 0.1)
    natural = reduce(2, folder, "--shift", 9425, "--size", 220)["seconds"]
    worker(2, "shuffle", folder)
    return {"natural": natural, "random": reduce(2, folder, "--shift", 9425, "--size", 220)["seconds"]}


def reading() -> Figures:
    """A banded Matrix Market file of 20 million entries, stored by columns."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    path, size, rng = RESULTS / "large.mtx", 800_000, np.random.default_rng(0)
    scipy.io.mmwrite(path, sp.dia_matrix((rng.standard_normal((25, size)), np.arange(-12, 13)), (size, size)).tocsc())
    started = time.perf_counter()
    scipy.io.mmread(path)
    figures = {"scipy_seconds": time.perf_counter() - started}
    figures |= {f"{ranks} rank(s)": worker(ranks, "read", path) for ranks in (1, 2, 4)}
    path.unlink()
    return figures


STUDIES = {
    study.__name__: study
    for study in (orthogonalisation, memory, counts, ordering, reading, thin_plates, iterative, dense_work)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        record(name, figures := STUDIES[name]())
        print(name, json.dumps(figures), flush=True)
