"""Starting the measured processes. The benchmarks themselves start no MPI."""

import glob
import json
import os
import platform
import runpy
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
RESULTS = ROOT / "build" / "benchmarks"
COMMAND = str(Path(sys.executable).with_name("parkrylov"))
# The rivals get the BLAS kernels that the command chooses for itself.
KERNELS = runpy.run_path(str(ROOT / "parkrylov" / "_startup.py"))["openblas_kernels"]()


def complex_build() -> dict[str, str]:
    """Debian's, unless PETSC_COMPLEX_DIR and SLEPC_COMPLEX_DIR name another."""
    found = {
        name: sorted(glob.glob(f"/usr/lib/{name.lower()}dir/{name.lower()}[0-9].*/*-complex"))
        for name in ("PETSC", "SLEPC")
    }
    return {f"{name}_DIR": os.environ.get(f"{name}_COMPLEX_DIR") or paths[-1] for name, paths in found.items()}


def launch(ranks: int, *words: object, environment: dict[str, str] | None = None) -> tuple[float, str]:
    """The seconds that a whole MPI job takes, and what it prints."""
    started = time.perf_counter()
    command = [str(word) for word in (ROOT / "scripts" / "mpi", ranks, *words)]
    variables = KERNELS | os.environ | {"OMP_NUM_THREADS": "1"} | (environment or {})
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    return time.perf_counter() - started, done.stdout


def worker(ranks: int, task: str, *words: object, environment: dict[str, str] | None = None) -> dict[str, Any]:
    command = sys.executable, "-m", "mpi4py", HERE / "workers.py", task, *words
    _, output = launch(ranks, *command, environment=environment)
    return json.loads(output.splitlines()[-1])


def reduce(ranks: int, folder: Path, *options: object) -> dict[str, Any]:
    """The command's report, with the seconds of the whole process and the solver's share of them."""
    outputs = "-o", folder / "rom.npz", "--report", folder / "report.json"
    seconds = launch(ranks, COMMAND, "reduce", folder / "model", *options, *outputs, "--quiet")[0]
    report = json.loads((folder / "report.json").read_text())
    phases = report["seconds"]
    return report | {
        "process": seconds,
        "floor": phases["factorize"] + phases["solve"],
        "after_reading": phases["total"] - phases["read"],
        "gigabytes": sum(report["peak_memory_bytes"]) / 1e9,
    }


def record(name: str, results: dict[str, Any]) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    machine = {"cores": os.cpu_count(), "platform": platform.platform()}
    (RESULTS / f"{name}.json").write_text(json.dumps({"machine": machine} | results, indent=1) + "\n")
