"""Which rank owns which rows."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.collectives import exchange, send_runs
from parkrylov.parallel.messages import gathered_everywhere


@dataclass(frozen=True, eq=False)
class Layout:
    """Rank k owns rows offsets[k] to offsets[k + 1], which may be none."""

    comm: MPI.Comm
    offsets: np.ndarray

    @classmethod
    def even(cls, comm: MPI.Comm, size: int) -> "Layout":
        """Equal shares that never part a node's three or six unknowns, as multigrid needs."""
        unit = next(k for k in (6, 3, 2, 1) if k == 1 or (size % k == 0 and size >= 100))
        return cls(comm, unit * -(np.arange(comm.size + 1) * -(size // unit) // comm.size))

    @classmethod
    def on_root(cls, comm: MPI.Comm, size: int) -> "Layout":
        return cls(comm, np.array([0] + [size] * comm.size))

    @classmethod
    def from_local_size(cls, comm: MPI.Comm, local_size: int) -> "Layout":
        return cls(comm, np.cumsum([0, *comm.allgather(local_size)]))

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def start(self) -> int:
        return int(self.offsets[self.comm.rank])

    @property
    def stop(self) -> int:
        return int(self.offsets[self.comm.rank + 1])

    @property
    def local_size(self) -> int:
        return self.stop - self.start

    @property
    def owned(self) -> slice:
        return slice(self.start, self.stop)

    def matches(self, other: "Layout") -> bool:
        return np.array_equal(self.offsets, other.offsets)

    def owners(self, rows: np.ndarray) -> np.ndarray:
        """The rank that owns each row, in the narrowest type that holds it, which sorts fastest."""
        dtype = np.int16 if len(self.offsets) <= np.iinfo(np.int16).max else np.int32
        return np.searchsorted(self.offsets[1:], rows, side="right").astype(dtype)

    def gather(self, block: np.ndarray) -> np.ndarray:
        """All rows on all ranks; for small things only. Collective."""
        return np.concatenate(gathered_everywhere(self.comm, block))

    def fetch(self, block: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """block[rows], for global row numbers that any rank may own. Collective."""
        if self.comm.size == 1:
            return block[rows]
        is_remote = (rows < self.start) | (rows >= self.stop)
        wanted, positions = np.unique(rows[is_remote], return_inverse=True)
        asked, askers = exchange(
            self.comm, self.owners(wanted), wanted.astype(np.int64), np.full(len(wanted), self.comm.rank)
        )
        answers = send_runs(self.comm, np.bincount(askers, minlength=self.comm.size), block[asked - self.start])
        places = rows - self.start
        places[is_remote] = self.local_size + positions
        return np.concatenate([block, answers])[places]

    def random(self, columns: int, seed: int = 0) -> np.ndarray:
        """A block of uniform noise with unit variance that does not depend on the number of ranks."""
        rows = np.arange(self.start, self.stop, dtype=np.uint64)
        streams = scramble(np.arange(columns, dtype=np.uint64) + np.uint64(seed << 20))
        bits = scramble(streams[:, None] + rows).T
        return np.sqrt(12) * ((bits >> np.uint64(11)) * 2.0**-53 - 0.5)


def scramble(keys: np.ndarray) -> np.ndarray:
    """Hash 64-bit integers, by the finaliser of Steele, Lea and Flood's SplitMix64."""
    bits = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
