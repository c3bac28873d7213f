"""What a user is told while a basis grows."""

import time

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.collectives import tell
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.compress.budget import HUGE

# A forecast is shown once the one before it has put the end at the same time, to this share of what is left.
_AGREEMENT = 0.25


class Reporter:
    """It tells the digits gained, and the time that growing will still take unless that is only a guess."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._most_digits_left = 0.0
        self._expected_end = np.inf
        self.history: list[tuple[int, float]] = []  # the basis's size, and its largest estimated error

    def report(self, size: int, findings: Findings, seconds_left: float = np.inf) -> None:
        error = float(findings.worst.errors.max())
        self.history.append((size, min(error, HUGE)))
        self._most_digits_left = max(self._most_digits_left, findings.digits_left)
        most = self._most_digits_left
        done = most - findings.digits_left
        message = f"basis {size}: {done:.1f} of {most:.1f} digits"
        if self._is_borne_out(seconds_left):
            message += f", {seconds_left:.0f} s left to grow"
        tell(self._comm, f"{message}, estimate {error:.0e}", transient=True, done=done / most if most else 1.0)

    def _is_borne_out(self, seconds_left: float) -> bool:
        earlier_end = self._expected_end
        self._expected_end = time.monotonic() + seconds_left
        return bool(np.isfinite(seconds_left) and abs(self._expected_end - earlier_end) < _AGREEMENT * seconds_left)
