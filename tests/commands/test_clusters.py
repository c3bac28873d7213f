"""Many ranks, launchers, SLURM's scripts, and what each rank holds."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from dense import chain, promised_error
from running import COMMAND, ENVIRONMENT, ROOT, run

import parkrylov


@pytest.mark.long
def test_a_reduction_on_twelve_ranks():
    full, grid = chain(130), np.linspace(0.002, 0.02, 20)
    scipy.io.savemat("model.mat", dict(zip("KCM", full.P, strict=True)) | {"B": full.B})
    run("reduce model.mat --band 0.002:0.02 --verify 1 --checkpoint saved --save-basis W.npy -o rom.npz", ranks=12)
    model = parkrylov.load("rom.npz", basis="W.npy")
    assert promised_error(full.response(grid), model.sweep(grid)) < 1e-6


LATE_FAULT = """
import os, sys
from parkrylov.cli.main import main
from parkrylov.errors import OutOfMemory
from parkrylov.reduction import in_band
def fail(*arguments):
    {fault}
in_band.verify_with = fail
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("fault", "code"),
    [("raise OutOfMemory('too large')", 4), ("raise MemoryError", 4), ("os.kill(os.getpid(), 9)", -9)],
)
@pytest.mark.long
def test_the_model_is_written_before_it_is_verified(plate, fault, code):
    Path("faulty.py").write_text(LATE_FAULT.format(fault=fault))
    done = run(
        "reduce", plate, "--band 10:1kHz --verify 1 -o rom.npz", program=(sys.executable, "faulty.py"), code=code
    )
    assert parkrylov.load("rom.npz").converged
    assert code < 0 or "wrote rom.npz" in done.stdout


def test_runs_of_their_own_inside_one_launch():
    Path("each.sh").write_text(
        f'exec "{COMMAND}" example rcl --size 100 -o "own$OMPI_COMM_WORLD_RANK$PMI_RANK" --alone'
    )
    assert run(ranks=2, program=("bash", "each.sh")).stdout.count("wrote") == 2
    step = {"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "4"}
    assert "3 inputs" in run("info own1 --alone", environment=step).stdout


TRACED = """
import tracemalloc
import parkrylov
from mpi4py import MPI
from parkrylov.formats import numbers
# These are imported on first use, and their code is no array.
import scipy.io, parkrylov.loading.matrix_system, parkrylov.loading.circuits.system
numbers._PIECE = 2**16
tracemalloc.start()
with parkrylov.load("model", inputs=["5:1"], outputs=["900:1"]) as system:
    parkrylov.save(system, "converted")
    parkrylov.save(parkrylov.reduce(system, shifts=1.0, size=2, keep_basis=True), "rom.npz", basis="W.npy")
peaks = MPI.COMM_WORLD.gather(tracemalloc.get_traced_memory()[1])
if peaks:
    print(peaks)
"""


@pytest.mark.long
@pytest.mark.timeout(400)  # eight ranks are slow beside another job
def test_the_arrays_of_ranks_other_than_0_shrink_as_ranks_are_added():
    size = 240_000
    Path("model").mkdir()
    for name, matrix, order in (("K", sp.diags([-1, 2.0, -1], [-1, 0, 1], (size,) * 2), 1), ("M", sp.eye(size), -1)):
        scipy.io.mmwrite(f"model/{name}.mtx", matrix)
        Path(f"model/{name}.dof").write_text("".join(f"{node}.1\n" for node in range(1, size + 1)[::order]))
    Path("traced.py").write_text(TRACED)
    few, many = (max(json.loads(run(ranks=n, program=(sys.executable, "traced.py")).stdout)[1:]) for n in (2, 8))
    # What does not shrink is less than 4 bytes for each unknown.
    assert (4 * many - few) / 3 < 4 * size


@pytest.mark.parametrize(
    ("script", "words", "checkpoint"),
    [
        ("reduce", "model -o rom.npz", "checkpoint-7"),
        ("reduce", "model --checkpoint mine -o rom.npz", "mine"),
        ("array", "jobs.txt", "rom.checkpoint"),
    ],
)
@pytest.mark.parametrize("has_stopped", [True, False])
def test_slurms_scripts_tell_a_stop_from_a_kill(script, words, checkpoint, has_stopped):
    Path("jobs.txt").write_text("model 1:2 rom.npz\n")
    Path(checkpoint).mkdir()
    Path(checkpoint, "stopped").touch()
    mocks = {"srun": f"touch {checkpoint}/stopped; exit 137" if has_stopped else "exit 137", "scontrol": ""}
    for name, body in mocks.items():
        Path(name).write_text(f'#!/bin/sh\necho "$@" >{name}.log\n{body}\n')
        Path(name).chmod(0o755)
    job = {f"SLURM_{name}": "7" for name in ("JOB_ID", "ARRAY_JOB_ID", "CPUS_PER_TASK")} | {"SLURM_ARRAY_TASK_ID": "1"}
    environment = job | {"PATH": f"{Path.cwd()}:{os.defpath}"}
    run(
        words, program=("bash", ROOT / f"hpc/{script}.sbatch"), environment=environment, code=75 if has_stopped else 137
    )
    assert Path("scontrol.log").exists() == has_stopped
    assert {"--kill-on-bad-exit=1", "--cpus-per-task=7"} <= set(Path("srun.log").read_text().split())


def test_the_default_petsc_is_never_debians_of_64_bits():
    script = "from petsc4py import PETSc; print(PETSc.__file__)"
    plain = {name: value for name, value in ENVIRONMENT.items() if name != "PETSC_DIR"}
    assert "petsc64-" not in subprocess.check_output([sys.executable, "-c", script], env=plain, text=True)
