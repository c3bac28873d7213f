"""Check the installation, and make a small parallel solve.

mpirun -n 2 parkrylov doctor
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parkrylov.errors import InputError, SolverError

if TYPE_CHECKING:
    from parkrylov.cli.job import Job

_SOLVERS = ("mumps", "superlu_dist", "hypre")
_EXTRAS = ("h5py", "pyyeti", "meshio", "matplotlib", "scikit-rf", "control", "pymor")


def add_arguments(parser: ArgumentParser) -> None:
    """It takes none of its own."""


def run(arguments: Namespace, job: "Job") -> None:
    import threadpoolctl
    from mpi4py import MPI

    from parkrylov.parallel.memory import available_bytes
    from parkrylov.parallel.runtime import has_package, versions

    nodes = len(set(job.comm.allgather(MPI.Get_processor_name())))
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    facts = versions() | {
        "slepc": _slepc_version(),
        "ranks": f"{job.comm.size} on {nodes} node(s), with {available_bytes(job.comm) / 1e9:.1f} GB free",
        "folder": _folder(job),
        "solvers": ", ".join([*filter(has_package, _SOLVERS), "gamg"]),
        "blas": "; ".join(map(_blas, pools)) or "unknown",
        "extras": ", ".join(f"{name} {_installed(name)}" for name in _EXTRAS),
    }
    job.console.result("\n".join(f"{name:14}{value}" for name, value in facts.items()))
    if not has_package("mumps"):
        job.console.warning("this PETSc has no MUMPS, so factorisations will be slower and larger")
    if not pools:
        job.console.warning("no optimised BLAS was found; install OpenBLAS or MKL")
    job.console.result(f"{'solve':14}{_solve(job.comm)}")


def _folder(job: "Job") -> str:
    from parkrylov.parallel.shared import unshared

    try:
        blind = unshared(Path(), job.comm)
    except InputError as error:
        return f"not tested, as {error}"
    if blind:
        job.console.warning(f"{blind} does not see this folder; models, bases and checkpoints need a shared one")
    return f"{Path.cwd()} is {'NOT ' if blind else ''}shared by all ranks"


def _blas(pool: dict[str, Any]) -> str:
    kernels = f" for {pool['architecture']}" if pool.get("architecture") else ""
    return f"{pool['internal_api']} {pool['version']}{kernels} on {pool['num_threads']} thread(s)"


def _installed(name: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "(missing)"


def _slepc_version() -> str:
    try:
        from slepc4py import SLEPc
    except ImportError:
        return "(missing), which the poles of a full model need"
    return ".".join(map(str, SLEPc.Sys.getVersion()))


def _solve(comm: Any) -> str:
    """A chain of unit masses and springs between two walls, whose response at its end has a closed form."""
    import numpy as np
    import scipy.sparse as sp

    from parkrylov.interface.constructors import second_order

    size, s = 50 * comm.size + 150, 2j * np.pi * 0.1
    M, K = sp.identity(size), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
    with second_order(M=M, K=K, damping=M, B=np.eye(size, 1), comm=comm) as chain:
        computed = chain.sweep([0.1])[0, 0, 0]
    decay = np.exp(-np.arccosh(1 + (s + s**2) / 2))
    error = abs(computed * (1 - decay ** (2 * size + 2)) / (decay * (1 - decay ** (2 * size))) - 1)
    if not error < 1e-10:
        raise SolverError(f"a solve with a known answer is wrong by {error:.1e}; this PETSc, MPI or BLAS is faulty")
    return f"ok: {size} unknowns on {comm.size} rank(s), error {error:.0e}"
