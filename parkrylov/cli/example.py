"""Generate a model of any size.

mpirun -n 2 parkrylov example structure --size 1e5 -o plate
"""

import shlex
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from parkrylov.cli import values
from parkrylov.cli.parser import add_output

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "name",
        choices=("structure", "cavity", "rcl", "viscoelastic", "waveguide", "panel"),
        help="a 3D elastic plate, a Maxwell cavity, an RCL mesh with mutual inductance, a plate of order 4, "
        "a filter with wave ports, or a panel on a rubber pad of any size",
    )
    parser.add_argument(
        "--size",
        type=values.whole(1),
        default=10_000,
        metavar="N",
        help="about this many unknowns; 10000 by default",
    )
    add_output(parser, "DIR", "the model's folder")


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.examples.catalog import EXAMPLES
    from parkrylov.interface.files import example, save
    from parkrylov.interface.models import unwrap
    from parkrylov.systems.full import summary

    job.will_write(arguments.out, is_folder=True, by_all=True)
    with example(arguments.name, arguments.size, comm=job.comm) as system:
        save(system, arguments.out)
        job.console.summary(f"model: {summary(unwrap(system))}\nwrote {arguments.out}")
    job.console.summary(
        f"next: parkrylov reduce {shlex.quote(str(arguments.out))} --band {EXAMPLES[arguments.name].band} -o rom.npz"
    )
