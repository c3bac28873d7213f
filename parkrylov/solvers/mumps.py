"""What is particular to MUMPS: its orderings, status codes, counts of work and memory, and block solves.

The numbers of ICNTL, INFOG and RINFOG are those of the MUMPS users' guide.
"""

import functools
import os
import resource
import shutil
import tempfile
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from parkrylov.errors import OutOfMemory, SingularMatrix, SolverError, warn
from parkrylov.parallel.collectives import agreed, on_root, tell
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.memory import Node, node_name, nodes
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.runtime import SCALAR, PETSc, by_narrow_blocks, dense_matrix, user_option
from parkrylov.parallel.sparse import to_petsc

# Values of INFOG(1).
_SINGULAR = (-6, -10)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_DISK_FAILED = -90
_LARGEST_FILE = 1.8e9  # bytes, beyond which MUMPS begins another
_WAY_TO_MORE_DISK = "Set TMPDIR or -mat_mumps_ooc_tmpdir to a folder with more room"
# Values of ICNTL(7).
_AMF = 2
_PORD = 4
# PORD has crashed on a graph of a million nodes.
_LARGEST_FOR_PORD = 400_000
# The INFO that estimates a rank's megabytes, by whether the factor is of low rank and whether it is on disk.
_ESTIMATES = {(False, False): 15, (False, True): 17, (True, False): 30, (True, True): 31}
# MUMPS chooses its ordering by size, and this is past its threshold for small matrices.
_PROBE_SIZE = 20_000

WORKSPACE_MARGINS = (100, 400, 2000, 20000)  # in percent, to be tried in turn
WAYS_TO_SAVE_MEMORY = (
    "Use more nodes, keep the factor on disk (-mat_mumps_icntl_22 1), or solve without one (--solver iterative)"
)


def ordering_options(layout: Layout, node_size: int) -> dict[str, Any]:
    """Order nodes instead of unknowns, and keep PORD from large graphs. Collective."""
    options = {"mat_mumps_icntl_15": -node_size} if node_size > 1 else {}
    if layout.size > _LARGEST_FOR_PORD * node_size and on_root(layout.comm, _default_ordering) == _PORD:
        options["mat_mumps_icntl_7"] = _AMF
    return options


@functools.cache
def _default_ordering() -> int:
    """Return the one that MUMPS chooses for a sizeable matrix, which depends on the libraries it was built with."""
    layout = Layout.even(MPI.COMM_SELF, _PROBE_SIZE)
    matrix = to_petsc(Rows.from_replicated(layout, sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (layout.size,) * 2)), layout)
    probe = PETSc.PC().create(MPI.COMM_SELF)
    probe.setOptionsPrefix("parkrylov_probe_")
    probe.setOperators(matrix)
    probe.setType("cholesky")
    probe.setFactorSolverType("mumps")
    probe.setUp()
    factor = probe.getFactorMatrix()
    ordering = factor.getMumpsInfog(7)
    for held in (factor, probe, matrix):
        held.destroy()
    return int(ordering)


def workspace_options(margin: int) -> dict[str, Any]:
    return {"mat_mumps_icntl_14": margin}


def out_of_core_options(comm: MPI.Comm, prefix: str) -> dict[str, Any]:
    """Name the folder for a factor on disk, if the user has asked for one. MUMPS itself ignores TMPDIR. Collective."""
    if user_option(prefix, "mat_mumps_icntl_22") in (None, "0"):
        return {}
    named = os.environ.get("MUMPS_OOC_TMPDIR") or os.environ.get("TMPDIR")
    folder = user_option(prefix, "mat_mumps_ooc_tmpdir") or named or tempfile.gettempdir()
    with agreed(comm):
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = f"{folder} cannot take the factor on {node_name()}: {error.strerror}"
            raise SolverError(f"{cause}. Set TMPDIR or -mat_mumps_ooc_tmpdir to another folder") from None
        free = shutil.disk_usage(folder).free
    tell(comm, f"the factor goes to {folder}, where {free / 1e9:.3g} GB are free; TMPDIR chooses the folder")
    return {"mat_mumps_ooc_tmpdir": folder}


def _entries(count: int) -> float:
    """A count that is too large for an integer is given in millions, negated."""
    return count if count >= 0 else -1e6 * count


class MumpsFactor:
    """A view of PETSc's factor matrix, which stays the caller's to destroy."""

    def __init__(self, factor: PETSc.Mat, layout: Layout) -> None:
        self._factor = factor
        self._layout = layout

    @property
    def is_short_of_workspace(self) -> bool:
        return self._factor.getMumpsInfog(1) in _SHORT_OF_WORKSPACE

    def check(self) -> None:
        """Raise the failure of the last analysis or factorisation, which PETSc only records."""
        status = self._factor.getMumpsInfog(1)
        if status in _SINGULAR:
            raise SingularMatrix("MUMPS met a zero pivot")
        if status in _OUT_OF_MEMORY + _SHORT_OF_WORKSPACE:
            raise OutOfMemory(f"MUMPS ran out of memory (INFOG(1) = {status}). {WAYS_TO_SAVE_MEMORY}")
        if status == _DISK_FAILED:
            raise SolverError(
                f"MUMPS could not keep the factor on disk (INFOG(1) = {status}), most likely as that is full or over "
                f"its quota. {_WAY_TO_MORE_DISK}"
            )
        if status < 0:
            raise SolverError(f"MUMPS failed with INFOG(1) = {status}; check the -mat_mumps options")

    @property
    def _is_low_rank(self) -> bool:
        return self._factor.getMumpsIcntl(35) in (1, 2)

    def predicted_needs(self) -> list[Node]:
        """Return what the analysis expects the factorisation to take on each node. Collective."""
        estimate = _ESTIMATES[self._is_low_rank, self._factor.getMumpsIcntl(22) != 0]
        return nodes(self._layout.comm, 10**6 * self._factor.getMumpsInfo(estimate))

    def check_that_it_fits(self) -> None:
        """Refuse what the analysis expects not to fit. A limit of the user's own is left to MUMPS. Collective."""
        needs = self.predicted_needs()
        node = max(needs, key=lambda node: node.needed - node.free)
        if node.needed <= node.free or self._factor.getMumpsIcntl(23):
            return
        place = f" on {node.name}" if len(needs) > 1 else ""
        shortage = f"will need about {node.needed / 1e9:.3g} GB{place}, and {node.free / 1e9:.3g} GB are free"
        if not self._is_low_rank:
            raise OutOfMemory(f"the factorisation {shortage}. {WAYS_TO_SAVE_MEMORY}")
        warn(f"by MUMPS's guess at its compression (-mat_mumps_icntl_38), the factorisation {shortage}")

    def check_that_it_fits_on_disk(self, folder: str) -> None:
        """Refuse a factor that the folder cannot take, as MUMPS may wait for ever once a write has failed. Collective.

        The size of a factor of low rank is not known beforehand.
        """
        if self._is_low_rank:
            return
        comm = self._layout.comm
        needed = _entries(self._factor.getMumpsInfo(24)) * np.dtype(SCALAR).itemsize
        on_the_node = next(node.needed for node in nodes(comm, needed) if node.name == node_name())
        refusal = f"MUMPS cannot keep the factor on disk: it takes {on_the_node / 1e9:.3g} GB on {node_name()}"
        with agreed(comm):
            free = shutil.disk_usage(folder).free
            if on_the_node > free:
                raise OutOfMemory(f"{refusal}, and {folder} has {free / 1e9:.3g} GB free. {_WAY_TO_MORE_DISK}")
            limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
            # L and U may each have a file.
            if limit != resource.RLIM_INFINITY and limit < min(needed / 2, _LARGEST_FILE):
                raise OutOfMemory(f"{refusal}, and no file may exceed {limit / 1e9:.3g} GB. Raise ulimit -f")

    def counts(self) -> tuple[float, float]:
        """Return the flops that the factorisation took, and the entries that it has."""
        return self._factor.getMumpsRinfog(3), _entries(self._factor.getMumpsInfog(29))

    def solve(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        """Return A^-1 X or A^-T X, for all columns in one pass over the factor. Collective."""
        return by_narrow_blocks(functools.partial(self._solve, transpose=transpose), block, self._layout.size)

    def _solve(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        size = self._layout.size
        comm = self._layout.comm
        result = np.zeros(block.shape, SCALAR, order="F")
        with dense_matrix(block, size, comm) as right, dense_matrix(result, size, comm) as solution:
            self._factor.setMumpsIcntl(9, 0 if transpose else 1)
            self._factor.matSolve(right, solution)
        # Ranks leave MUMPS at different times, and the wait belongs to the solve's time.
        comm.Barrier()
        return result
