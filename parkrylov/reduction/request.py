"""What a caller asks of a reduction, and when the run is to save its progress or to stop."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError, Interrupted
from parkrylov.parallel.collectives import agreed, anywhere
from parkrylov.parallel.files import PathLike
from parkrylov.parallel.ledger import Ledger
from parkrylov.reduction.at_shifts.methods import METHODS
from parkrylov.reduction.grow.choice import EXPANSIONS
from parkrylov.storage.checkpoint import Checkpoint
from parkrylov.systems.frequencies import Band, checked_band

_DEFAULT_TOLERANCE = 1e-6
_REPORTED = ("band", "tol", "max_size", "verify", "size", "method", "z0", "expansion", "each_entry", "solver")


@dataclass(frozen=True)
class Request:
    """The fields are the arguments of `parkrylov.reduce`."""

    band: Band | None = None
    tol: float | None = None
    max_size: int | None = None
    verify: int = 0
    shifts: complex | Sequence[complex] | None = None
    size: int | None = None
    method: str = "galerkin"
    initial_state: Sequence[Any] | None = None
    keep_basis: bool = False
    solver: str = "direct"
    options_prefix: str = ""
    z0: float | None = None
    expansion: str = "auto"
    each_entry: bool = False

    def checked(self) -> "Request":
        """Refuse what does not fit together, and give a band its default tolerance."""
        self._check_combination()
        self._check_values()
        if self.band is None:
            return self
        return replace(self, band=checked_band(self.band), tol=float(self.tol or _DEFAULT_TOLERANCE))

    def _check_combination(self) -> None:
        has_band = self.band is not None
        has_shifts = self.shifts is not None
        if has_band == has_shifts or has_shifts != (self.size is not None):
            raise InputError("give either a band, or shifts and a size")
        if has_shifts and (self.tol is not None or self.max_size is not None or self.verify or self.each_entry):
            raise InputError(
                "a tolerance, a largest size, verification and each entry's accuracy go with a band, not with shifts"
            )
        z0 = self.z0
        if z0 is not None and not (has_band and isinstance(z0, int | float | np.number) and 0 < z0 < np.inf):
            raise InputError(f"z0 goes with a band, and is one positive number of ohms, unlike {z0!r}")
        if self.method not in METHODS or (has_band and self.method != "galerkin"):
            raise InputError(f"the method is one of {', '.join(METHODS)}; with a band it is galerkin")
        if self.expansion not in EXPANSIONS or (has_shifts and self.expansion == "residual"):
            raise InputError(f"the expansion is one of {', '.join(EXPANSIONS)}; at given shifts it is krylov")

    def _check_values(self) -> None:
        if not isinstance(self.each_entry, int | np.bool_):
            raise InputError(f"each_entry is True or False, not {self.each_entry!r}")
        if self.solver not in ("direct", "iterative"):
            raise InputError(f"the solver is 'direct' or 'iterative', not {self.solver!r}")
        if self.tol is not None and not (isinstance(self.tol, float | np.floating) and 0 < self.tol < 1):
            raise InputError(f"the tolerance must lie between 0 and 1, and is {self.tol!r}")
        for name, least in (("size", 1), ("max_size", 1), ("verify", 0)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= least):
                raise InputError(f"{name} must be a whole number of at least {least}, and is {value!r}")

    @property
    def as_reported(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _REPORTED}


@dataclass(frozen=True)
class Supervision:
    """The fields are the arguments of `parkrylov.reduce`."""

    checkpoint: PathLike | None = None
    checkpoint_interval: float = 300.0
    time_limit: float | None = None
    should_stop: Callable[[], bool] | None = None

    def between_steps(self, comm: MPI.Comm, store: Checkpoint | None, ledger: Ledger) -> Callable[[], None]:
        """Start the clock, and return a collective function that saves or stops the run when that is due."""
        deadline = np.inf if self.time_limit is None else time.monotonic() + self.time_limit

        def save_or_stop() -> None:
            with agreed(comm):
                is_asked = self.should_stop is not None and self.should_stop()
            if anywhere(comm, is_asked or time.monotonic() >= deadline):
                cause = "on request" if anywhere(comm, is_asked) else "at the time limit"
                raise Interrupted(f"stopped {cause}; {_save_to_stop(store, ledger)}")
            if store and store.is_due():
                store.save_if_possible()

        return save_or_stop


def _save_to_stop(store: Checkpoint | None, ledger: Ledger) -> str:
    """Save the checkpoint if there is one, and say how to go on."""
    if not (store and store.save_to_stop()):
        return "there is no checkpoint to resume from"
    advice = f"run it again to resume from {store.folder}"
    if ledger.counts["block steps"]:
        return advice
    return f"{advice}. This run finished no step of the basis, so give the next one more time"
