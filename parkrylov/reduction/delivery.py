"""Hands a finished model over before the steps that may still fail, or be killed: verification and checkpoints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from parkrylov.errors import Interrupted
from parkrylov.systems.dense import DenseModel

_receivers: list[Callable[[DenseModel], None]] = []


@contextmanager
def receiving(receive: Callable[[DenseModel], None]) -> Iterator[None]:
    """`receive` is collective, and gets each model that would be the result if nothing followed."""
    _receivers.append(receive)
    try:
        yield
    finally:
        _receivers.pop()


def deliver(model: DenseModel) -> None:
    for receive in _receivers:
        receive(model)


@contextmanager
def kept_if_interrupted() -> Iterator[None]:
    """Give an interruption the last model that was delivered."""
    delivered: list[DenseModel] = []
    try:
        with receiving(delivered.append):
            yield
    except Interrupted as error:
        if not delivered:
            raise
        stopped = Interrupted(f"{error}. The model was finished, and only its further checks were cut short")
        stopped.model = delivered[-1].with_witnessed_functions()
        raise stopped from None
