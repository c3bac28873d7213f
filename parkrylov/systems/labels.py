"""The labels of a model's unknowns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.collectives import agreed, on_root

NO_LABEL = 0  # marks a held unknown in folders before version 4; no program has a node 0


@dataclass(frozen=True, eq=False)
class Labels:
    """One for each row or column. A label repeats where CalculiX has expanded a shell's or a beam's node.

    Only rank 0 holds the `codes`; on the others that array is empty. Every method is collective.
    """

    comm: MPI.Comm
    size: int
    codes: np.ndarray

    @classmethod
    def made(cls, comm: MPI.Comm, make: Callable[[], np.ndarray]) -> "Labels":
        with agreed(comm):
            codes = make() if comm.rank == 0 else np.zeros(0, np.int64)
        return cls(comm, comm.bcast(len(codes)), codes)

    def equals(self, other: "Labels") -> bool:
        return self is other or on_root(self.comm, lambda: np.array_equal(self.codes, other.codes))

    def rows_of(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that have any of these labels, and for each label whether a row has it."""

        def find() -> tuple[np.ndarray, np.ndarray]:
            rows = np.flatnonzero(np.isin(self.codes, wanted) & (self.codes != NO_LABEL))
            return rows, np.isin(wanted, self.codes[rows])

        return on_root(self.comm, find)
