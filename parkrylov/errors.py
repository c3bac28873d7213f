"""What can go wrong. Each error is raised on every rank of the communicator."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Error(Exception):
    """Base of the errors that parkrylov raises."""


class InputError(Error, ValueError):
    """A file, matrix or argument cannot be used; the message names the place and the cause."""


class SolverError(Error, RuntimeError):
    """A factorisation, solve or projection failed; the message says what to try."""


class SingularMatrix(SolverError):
    """A matrix is singular to working precision."""


class OutOfMemory(SolverError):
    """A factorisation does not fit."""


class ToleranceError(Error):
    """The tolerance is out of reach. `model` is the best reduced model that was found."""

    def __init__(self, message: str, model: Any = None) -> None:
        super().__init__(message)
        self.model = model


class Interrupted(Error):
    """The run stopped early, on request or at its time limit. `model` is a finished model, if there was one by then."""

    model: Any = None


class ModelWarning(UserWarning):
    """A result is delivered, but it may not be what the caller expects."""


@contextmanager
def placed(place: str) -> Iterator[None]:
    """Begin the message of an InputError with this place."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn(message: str) -> None:
    """Issue a ModelWarning that points at the line of the caller's own code which led to it."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("parkrylov."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)
