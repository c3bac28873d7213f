"""Where the time goes and how often things happen. Phases also appear in PETSc's -log_view."""

import functools
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from parkrylov.parallel.runtime import PETSc


@dataclass
class Ledger:
    """Seconds by phase, with nested phases left out of their parents, and counts by event."""

    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    counts: Counter[str] = field(default_factory=Counter)
    started: float = field(default_factory=time.perf_counter)

    def timings(self) -> dict[str, float]:
        total = time.perf_counter() - self.started
        return {**self.seconds, "other": total - sum(self.seconds.values()), "total": total}


_ledgers: list[Ledger] = []
_phases: list[str] = []
_event = functools.cache(lambda name: PETSc.Log.Event(f"PK {name}"))


@contextmanager
def recording() -> Iterator[Ledger]:
    _ledgers.append(Ledger())
    try:
        yield _ledgers[-1]
    finally:
        _ledgers.pop()


@contextmanager
def phase(name: str) -> Iterator[None]:
    _phases.append(name)
    _event(name).begin()
    start = time.perf_counter()
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        _event(name).end()
        _phases.pop()
        for ledger in _ledgers:
            ledger.seconds[name] += elapsed
            if _phases:
                ledger.seconds[_phases[-1]] -= elapsed


def count(event: str, times: int = 1) -> None:
    for ledger in _ledgers:
        ledger.counts[event] += times
