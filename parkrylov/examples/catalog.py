"""The examples by name."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

from parkrylov.examples.cavity import cavity
from parkrylov.examples.network import network
from parkrylov.examples.panel import panel
from parkrylov.examples.structure import Plate
from parkrylov.examples.waveguide import waveguide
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
