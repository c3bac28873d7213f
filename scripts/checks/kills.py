#!/usr/bin/env python
"""Kill reductions with SIGKILL at seeded moments, resume them on other numbers of ranks, and measure the result.

Usage: .venv/bin/python scripts/checks/kills.py [RUNS]
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io
from random_systems import structure
from true_answers import poles_of, polynomial_form, true_response

MPI = str(Path(__file__).resolve().parents[1] / "mpi")
COMMAND = str(Path(sys.executable).with_name("parkrylov"))
TOL = 1e-6


def trial(seed: int, folder: Path) -> tuple[float, str]:
    """The true error after resuming, and what the kill hit. Odd seeds aim at a write."""
    rng = np.random.default_rng(seed)
    case, checkpoint = structure(rng), folder / "checkpoint"
    matrices = {f"P{k}": A for k, A in case.P.items()} | {f"L{j}": Lj for j, Lj in case.L.items()}
    scipy.io.savemat(folder / "model.mat", matrices | {"B": case.B})
    words = [COMMAND, "reduce", "model.mat", "--band", "{:.17g}:{:.17g}".format(*case.band), "-o", "rom.npz", "--quiet"]
    words += ["--tol", str(TOL), "--checkpoint", "checkpoint", "--checkpoint-interval", "0"]
    first, second = rng.permutation(3)[:2] + 1
    environment = dict(os.environ, TMPDIR=str(folder), OMPI_MCA_btl_vader_backing_directory=str(folder))
    job = subprocess.Popen([MPI, str(first), *words], cwd=folder, env=environment, stderr=subprocess.DEVNULL)
    while job.poll() is None and not (checkpoint / "lock").exists():
        time.sleep(0.002)
    ranks = [int(pid) for pid in subprocess.run(["pgrep", "-P", str(job.pid)], capture_output=True).stdout.split()]
    time.sleep(rng.uniform(0, 0.15))
    while seed % 2 and job.poll() is None and not any(checkpoint.glob(".partial-*")):
        pass
    was_running = job.poll() is None
    for pid in (*ranks, job.pid) if was_running else ():
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    job.wait()
    hit = "a write" if any(checkpoint.glob(".partial-*")) else "the work" if was_running else "nothing"
    subprocess.run([MPI, str(second), *words], cwd=folder, env=environment, check=True, timeout=120)

    peaks = poles_of(polynomial_form(case), case.band[1]).imag * 1.00011
    frequencies = np.r_[np.linspace(*case.band, 40), peaks[(peaks > case.band[0]) & (peaks < case.band[1])]]
    rom, H = dict(np.load(folder / "rom.npz")), true_response(case, frequencies)
    reduced = [
        sum(s**j * rom[f"L{j}"] for j in case.L) @ np.linalg.solve(sum(s**k * rom[f"P{k}"] for k in case.P), rom["B"])
        for s in 2j * np.pi * frequencies
    ]
    sizes = np.linalg.norm(H, 2, axis=(1, 2))
    errors = np.linalg.norm(H - reduced, 2, axis=(1, 2)) / np.maximum(sizes, 1e-3 * np.median(sizes[:40]))
    return float(errors.max()), hit


if __name__ == "__main__":
    results = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 50):
        with tempfile.TemporaryDirectory() as name:
            results.append(trial(seed, Path(name)))
        print("{:3}: error {:.1e} after a kill that hit {}".format(seed, *results[-1]), flush=True)
    errors, hits = zip(*results, strict=True)
    print(
        f"{len(hits)} runs, {hits.count('a write')} killed in a write, "
        f"{hits.count('nothing')} missed; worst error {max(errors):.1e}"
    )
    sys.exit(not max(errors) <= TOL or "nothing" in hits)
