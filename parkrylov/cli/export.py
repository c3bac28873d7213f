"""Write a reduced model for SPICE, MATLAB, Nastran or any reader of Matrix Market.

parkrylov export rom.npz -o plane.sp --immittance impedance
parkrylov export rom.npz -o statespace.mat
parkrylov export rom.npz --format matrix-market -o matrices
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from parkrylov.cli import values
from parkrylov.cli.parser import NETLIST_SUFFIXES, add_output, add_setting
from parkrylov.errors import InputError

if TYPE_CHECKING:
    from parkrylov.cli.job import Job

_FORMATS = {
    "spice": NETLIST_SUFFIXES,
    "state-space": (".mat", ".npz"),
    "dmig": (".pch", ".bdf", ".dmig"),
    "matrix-market": ("",),
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="ROM", help="the reduced model")
    add_output(parser, "OUT", "a file, or for Matrix Market a folder")
    add("--format", choices=_FORMATS, help="by default told by OUT: .sp or .cir, .mat, .pch, or no suffix")
    add(
        "--immittance",
        choices=("impedance", "admittance", "signal"),
        help="what the pins of a subcircuit are, if the model does not say",
    )
    add("--name", help="of the subcircuit; by default that of the original, or of the file")
    add(
        "--first-point",
        type=values.whole(1),
        default=1,
        metavar="ID",
        help="DMIG's first scalar point; 1 by default",
    )
    add_setting(parser)


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.analysis.eigen.stability import warn_if_unstable
    from parkrylov.export.checks import ONLY_REDUCED, exportable, real_only
    from parkrylov.export.dmig import holds_as_it_is, write_dmig
    from parkrylov.export.matrices import write_matrix_market, write_state_space
    from parkrylov.export.spice.subcircuit import write_subcircuit
    from parkrylov.loading.spec import ModelSpec
    from parkrylov.parallel.collectives import on_root
    from parkrylov.systems.dense import DenseModel

    out = arguments.out
    chosen = arguments.format or next((name for name in _FORMATS if out.suffix.lower() in _FORMATS[name]), None)
    if chosen is None:
        raise InputError(f"{out}: its suffix names no format; give --format, or for Touchstone use sweep")
    job.will_write(out, _FORMATS[chosen] if chosen == "state-space" else (), is_folder=chosen == "matrix-market")
    fixed = job.fixed(job.introduced(job.read(ModelSpec(arguments.model)).model))
    if not isinstance(fixed, DenseModel):
        raise InputError(ONLY_REDUCED)
    if chosen == "dmig" and holds_as_it_is(fixed):
        model = fixed
    else:
        model, fit_error, *_ = on_root(job.comm, lambda: exportable(fixed, is_checked_later=chosen == "spice"))
        job.tell_of_fits(fit_error)
    if chosen == "spice":
        on_root(job.comm, lambda: real_only(model, "a SPICE subcircuit"))
    on_root(job.comm, lambda: warn_if_unstable(model))
    if chosen == "spice":
        job.write(out, write_subcircuit, model, arguments.immittance, arguments.name)
    elif chosen == "dmig":
        job.write(out, write_dmig, model, arguments.first_point)
    else:
        job.write(out, write_state_space if chosen == "state-space" else write_matrix_market, model)
