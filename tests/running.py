"""Running the command, and the other programs that it is compared with."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
COMMAND = Path(sys.executable).with_name("parkrylov")
# Taken before any test starts MPI, whose own variables would mislead a new mpirun.
ENVIRONMENT = dict(os.environ, OMPI_MCA_orte_execute_quiet="1")


def words(*parts, ranks=1, program=(COMMAND,)):
    """Strings are split at spaces; paths are not."""
    split = [word for part in parts for word in (part.split() if isinstance(part, str) else [part])]
    return [str(word) for word in (*([ROOT / "scripts/mpi", ranks] if ranks > 1 else []), *program, *split)]


def run(*parts, code=0, environment=None, **options):
    done = subprocess.run(
        words(*parts, **options), env=ENVIRONMENT | (environment or {}), capture_output=True, text=True, timeout=280
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert code == 1 or "Traceback" not in done.stderr, done.stderr
    return done


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def ngspice_ac(circuit, probes, low, high):
    """Frequencies, and the value of each probe at them."""
    control = f".control\nset numdgt=15\nset wr_singlescale\nac dec 4 {low} {high}\n"
    control += f"wrdata ac.txt {' '.join(probes)}\nquit\n.endc\n.end\n"
    Path("ac.cir").write_text(f"{circuit}\n.options noopac\n{control}")
    Path("ac.txt").unlink(missing_ok=True)
    done = subprocess.run(["ngspice", "-b", "ac.cir"], capture_output=True, text=True, timeout=100)
    assert Path("ac.txt").exists(), done.stdout + done.stderr
    table = np.loadtxt("ac.txt")
    return table[:, 0], table[:, 1::2] + 1j * table[:, 2::2]
