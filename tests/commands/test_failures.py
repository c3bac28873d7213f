"""Signals, kills, and faults on one rank of three: the right exit code, one message, and no hang."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import kills
import numpy as np
import pytest
from running import COMMAND, ENVIRONMENT, needs, run, words

FAULTY_COMMAND = """
import os, resource, sys
from mpi4py import MPI
from parkrylov.cli.main import main
from parkrylov.krylov import arnoldi
if MPI.COMM_WORLD.rank == 1:
    {fault}
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        ("os.chdir('/')", 2, "B.petsc: cannot read: No such file"),
        ("arnoldi.padded = lambda *anything: bytearray(2**60)", 4, "rank 1: out of memory"),
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))", 2, "W.npy: cannot write: File too large"),
    ],
    ids=["a missing file", "no memory", "a full disk"],
)
def test_a_fault_on_one_rank_ends_all(plate, fault, code, message):
    Path("faulty.py").write_text(FAULTY_COMMAND.format(fault=fault))
    Path("plate").symlink_to(plate)
    line = "reduce plate --shift 100 --size 8 -o rom.npz --save-basis W.npy"
    stderr = run(line, ranks=3, program=(sys.executable, "faulty.py"), code=code).stderr
    assert stderr.count("parkrylov:") == 1
    assert message in stderr
    assert not [name for name in os.listdir() if name.startswith((".partial", "W"))]


def test_an_exception_in_a_users_function_ends_all():
    Path("user.py").write_text(
        "import numpy, parkrylov\nfrom mpi4py import MPI\n"
        "M = [lambda X: X * (1 / (MPI.COMM_WORLD.rank - 1))]\n"
        "pair = parkrylov.CaseI(c=[1], Sigma=[[0]], M=M, R=numpy.eye(9, 2))\n"
        "parkrylov.block_krylov(pair, blocks=3)\n"
    )
    assert "ZeroDivisionError" in run(ranks=3, program=(sys.executable, "user.py"), code=1).stderr


def start(plate, *options, ranks=1):
    """A reduction that has just made its first factorisation."""
    line = words("reduce", plate, "--band 10:6kHz -o rom.npz", *options, ranks=ranks)
    job = subprocess.Popen(line, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert "shift 1" in job.stderr.readline()
    return job


@pytest.mark.long
def test_sigusr1_stops_all_ranks_and_the_same_command_resumes(plate):
    job = start(plate, "--checkpoint saved", ranks=2)
    job.send_signal(signal.SIGUSR1)
    assert "stopped on request" in job.communicate(timeout=60)[1]
    assert (job.returncode, os.listdir()) == (75, ["saved"])
    assert (
        "resuming from saved"
        in run("reduce", plate, "--band 10:6kHz -o rom.npz --checkpoint saved --verify 1", ranks=3).stderr
    )


def test_sigterm_leaves_a_checkpoint_even_if_none_was_asked_for(plate):
    job = start(plate)
    job.terminate()
    job.communicate(timeout=60)
    assert (job.returncode, os.listdir()) == (75, ["rom.npz.checkpoint"])
    assert "resuming" in run("reduce", plate, "--band 10:6kHz -o rom.npz").stderr
    assert os.listdir() == ["rom.npz"]


def test_the_time_limit_exits_75(plate):
    assert "time limit" in run("reduce", plate, "--band 10:1kHz -o rom.npz --time-limit 0", ranks=2, code=75).stderr


def test_ctrl_c_ends_without_a_traceback(plate):
    job = start(plate)
    job.send_signal(signal.SIGINT)
    assert "Traceback" not in job.communicate(timeout=60)[1]
    assert job.returncode == -signal.SIGINT


def test_a_closed_pipe_is_no_crash(plate):
    job = start(plate)
    job.stdout.close()
    job.stderr.close()
    assert job.wait(timeout=60) == 0
    assert np.load("rom.npz")["converged"]


@needs("pgrep")
@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.long
def test_a_killed_run_resumes_within_tolerance(tmp_path, seed):
    assert kills.trial(seed, tmp_path)[0] <= kills.TOL


@pytest.mark.parametrize("command", ["doctor", "info absent"])
def test_a_launcher_of_another_mpi_is_noticed(command):
    assert "each is rank 0 of 1" in run(command, environment={"PMI_RANK": "0", "PMI_SIZE": "4"}, code=2).stderr


def test_the_doctor_solves_on_all_ranks():
    assert "on 2 rank(s)" in run("doctor", ranks=2).stdout.splitlines()[-1]


def test_a_disk_that_has_no_room_for_the_factor_is_named(plate):
    # No file may grow past 200 kB.
    limited = ("bash", "-c", 'ulimit -f 200; exec "$@"', "-", COMMAND)
    done = run("sweep", plate, "--at 100 -o H.npz -mat_mumps_icntl_22 1", code=4, program=limited)
    assert "cannot keep the factor on disk" in done.stderr
    assert "no file may exceed 0.000205 GB" in done.stderr
