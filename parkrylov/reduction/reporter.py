"""What a user is told while a basis grows."""

import time

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.collectives import tell
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.gauge import most_digits
from parkrylov.reduction.compress.budget import HUGE

# A forecast is shown once the one before it has put the end at the same time, to this share of what is left.
_AGREEMENT = 0.25
_FURTHEST_FORECAST = 3  # times the seconds so far, as the pace mostly changes before then


class Reporter:
    """It tells the digits gained, and the time that growing will still take unless that is only a guess."""

    def __init__(self, comm: MPI.Comm, tol: float) -> None:
        self._comm = comm
        self._most_digits = most_digits(tol)
        self._started = time.monotonic()
        self._expected_end = np.inf
        self.history: list[tuple[int, float]] = []  # the basis's size, and its largest estimated error

    def report(self, size: int, findings: Findings, seconds_left: float = np.inf) -> None:
        error = float(findings.worst.errors.max())
        self.history.append((size, min(error, HUGE)))
        most = self._most_digits
        done = most - findings.digits_left
        message = f"basis {size}: {done:.1f} of {most:.1f} digits"
        if self._is_borne_out(seconds_left):
            message += f", {seconds_left:.0f} s left to grow"
        tell(self._comm, f"{message}, estimate {error:.0e}", transient=True, done=done / most)

    def _is_borne_out(self, seconds_left: float) -> bool:
        earlier_end = self._expected_end
        now = time.monotonic()
        self._expected_end = now + seconds_left
        is_near = seconds_left <= _FURTHEST_FORECAST * (now - self._started)
        return bool(is_near and abs(self._expected_end - earlier_end) < _AGREEMENT * seconds_left)
