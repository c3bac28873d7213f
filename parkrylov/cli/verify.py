"""Check a reduced model by true solves where it is most in doubt.

mpirun -n 2 parkrylov verify plate rom.npz --count 5
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parkrylov.cli import values
from parkrylov.cli.parser import add_model, add_plot, add_setting
from parkrylov.errors import InputError, ToleranceError

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("rom", metavar="ROM", help="the reduced model")
    parser.add_argument(
        "--count",
        type=values.whole(1),
        default=5,
        metavar="N",
        help="frequencies, at a factorisation each; 5 by default",
    )
    parser.add_argument("--band", type=values.band, metavar="LO:HI", help="by default that of the reduced model")
    parser.add_argument(
        "--tol", type=values.fraction, metavar="T", help="exit 3 above this; by default the reduced model's"
    )
    add_plot(parser, "the errors against the tolerance")
    add_setting(parser, "by default the most doubtful ones")


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.export.plots import plot_errors
    from parkrylov.interface.models import wrap
    from parkrylov.interface.reduction import verify
    from parkrylov.loading.spec import ModelSpec
    from parkrylov.reduction.verify import report_rows, what_was_checked
    from parkrylov.systems.dense import DenseModel

    reduced = job.read(ModelSpec(arguments.rom)).model
    if not isinstance(reduced, DenseModel):
        raise InputError(f"{arguments.rom}: this is no reduced model; the full one comes first")
    full = job.model()
    checked = verify(wrap(full), wrap(reduced), count=arguments.count, band=arguments.band)
    job.console.result(error_table(report_rows(checked)))
    if not isinstance(full, DenseModel) and (note := what_was_checked(reduced)):
        job.console.result(f"note: {note}")
    if reduced.exempt_entries is not None:
        job.console.result("the errors are those of the worst entry, against itself")
    tol = arguments.tol or reduced.tolerance
    job.write(
        arguments.plot,
        plot_errors,
        replace(reduced, tolerance=tol),
        list(zip(checked.frequencies, checked.errors, strict=True)),
    )
    if tol and checked.errors.max() > tol:
        raise ToleranceError(f"the true error reaches {checked.errors.max():.1e}, above the tolerance of {tol:g}")


def error_table(rows: list[dict[str, Any]]) -> str:
    lines = [f"{'frequency_hz':>14}{'true error':>12}{'estimated':>12}"]
    for row in rows:
        estimate = "-" if row["estimated"] is None else f"{row['estimated']:.1e}"
        values = ", ".join(f"{name} = {value:.6g}" for name, value in row.get("parameters", {}).items())
        lines.append(f"{row['frequency']:14.7g}{row['error']:12.1e}{estimate:>12}  {values}".rstrip())
    return "\n".join(lines)
