"""How much memory this job has used, and how much it may still take."""

import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI


def peak_bytes() -> int:
    # After a fork, Linux's ru_maxrss starts from the parent's peak; VmHWM does not.
    with suppress(OSError, KeyError):
        return _kilobyte_table("/proc/self/status")["VmHWM"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def available_bytes(comm: MPI.Comm) -> float:
    """The free memory of the communicator's nodes, within the job's limits. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), available_here()))).values())


def available_here() -> float:
    limits = [float("inf")]
    with suppress(OSError, KeyError):
        limits.append(_kilobyte_table("/proc/meminfo")["MemAvailable"])
    with suppress(OSError, IndexError):
        # SLURM and containers confine a job through its control group or one of that group's parents.
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split("0::")[1].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError, KeyError):
                used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                limits.append(int((folder / "memory.max").read_text()) - int(used["anon"]))
    with suppress(KeyError, ValueError):
        limits.append(2**20 * int(os.environ["SLURM_MEM_PER_NODE"]) or float("inf"))
    return min(limits)


def _kilobyte_table(path: str) -> dict[str, int]:
    rows = (line.split() for line in Path(path).read_text().splitlines() if line.endswith("kB"))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows}
