"""The examples by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.examples.cavity import cavity
from parkrylov.examples.network import network
from parkrylov.examples.panel import panel
from parkrylov.examples.structure import Plate
from parkrylov.examples.waveguide import waveguide
from parkrylov.interface.models import System, wrap
from parkrylov.systems.building.given import communicator
from parkrylov.systems.full import FullSystem


class Example(NamedTuple):
    make: Callable[[int, MPI.Comm], FullSystem]
    band: str  # one that shows its resonances


EXAMPLES = {
    "structure": Example(lambda size, comm: Plate.of_size(size).system(comm), "10:10kHz"),
    "cavity": Example(cavity, "1GHz:16GHz"),
    "rcl": Example(network, "1MHz:2GHz"),
    "viscoelastic": Example(lambda size, comm: Plate.of_size(size).system(comm, (3e3, 3e4)), "10:5kHz"),
    "waveguide": Example(waveguide, "8.2GHz:12.4GHz"),
    "panel": Example(panel, "20:2kHz"),
}


def example(name: str, size: int = 10_000, *, comm: Any = None) -> System:
    """A generated model. Collective.

    Args:
        name: "structure", "cavity", "rcl", "viscoelastic", "waveguide" or "panel".
        size: About how many unknowns.
        comm: The communicator; MPI.COMM_WORLD by default.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: The name is unknown, or the size is no positive whole number.
    """
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(EXAMPLES)}")
    if not isinstance(size, int | np.integer) or size < 1:
        raise InputError(f"the size of an example is a whole number from 1, not {size!r}")
    return wrap(EXAMPLES[name].make(int(size), communicator(comm)))
