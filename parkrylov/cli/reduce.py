"""Make a small model for a band and a tolerance, or at given shifts.

mpirun -n 2 parkrylov reduce plate --band 10:10kHz --tol 1e-6 --verify 3 -o rom.npz
parkrylov reduce --matrix K=K.mtx --matrix M=M.mtx --input 17 --shift 9425 --size 60 -o rom.npz
parkrylov reduce extracted.sp --band 0:20GHz --tol 1e-3 -o smaller.sp
"""

import json
import signal
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parkrylov.cli import values
from parkrylov.cli.parser import NETLIST_SUFFIXES, add_model, add_output, add_plot, add_setting
from parkrylov.cli.verify import error_table
from parkrylov.errors import InputError, SolverError, ToleranceError
from parkrylov.phrases import counted, listing

if TYPE_CHECKING:
    from parkrylov.cli.job import Job

_WORTH_NAMING = 10  # an entry whose own error is this many times the tolerance
_signals: list[int] = []


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, "ROM", "the reduced model, as .npz or .mat; or as .sp, the netlist with its parasitics reduced")
    add = parser.add_argument_group("for a band").add_argument
    add("--band", type=values.band, metavar="LO:HI", help="in Hz or with units, as in 10:2.5kHz")
    add(
        "--tol",
        type=values.fraction,
        metavar="T",
        help="the largest relative error in the band; 1e-6 by default",
    )
    add("--each-entry", action="store_true", help="every entry of H keeps the tolerance by itself, however small")
    add("--max-size", type=values.whole(1), metavar="N", help="the most states that the model may have")
    add(
        "--verify",
        type=values.whole(0),
        default=0,
        metavar="N",
        help="check the N most doubtful frequencies by true solves",
    )
    add("--z0", type=values.number, metavar="OHMS", help="a network's S keeps the tolerance at this; 50 for a netlist")
    add("--expansion", choices=("auto", "krylov", "residual"), default="auto", help="how the basis grows")
    add = parser.add_argument_group("at given shifts").add_argument
    add(
        "--shift",
        type=values.shift,
        action="append",
        metavar="S0",
        help="repeated; in rad/s, as in 100 or 6.3e3j",
    )
    add("--size", type=values.whole(1), metavar="N", help="the number of states")
    add("--method", choices=("galerkin", "two-sided", "pade-type", "pade"), default="galerkin")
    add = parser.add_argument
    add("--solver", choices=("direct", "iterative"), default="direct", help="iterative is CG with multigrid")
    add(
        "--initial-state",
        action="append",
        metavar="FILE[:VARIABLE]",
        help="x(0) to build in; repeated for x'(0) and so on",
    )
    add(
        "--report",
        type=Path,
        metavar="FILE.json",
        help="sizes, times, memory, shifts, deflations and versions",
    )
    add(
        "--save-basis",
        type=Path,
        metavar="FILE.npy",
        help="the basis, from which the field command rebuilds the full state",
    )
    add("--checkpoint", type=Path, metavar="DIR", help="save progress here, and resume from it")
    add("--checkpoint-interval", type=values.wall_time, default=300.0, metavar="TIME", help="5m by default")
    add(
        "--time-limit",
        type=values.wall_time,
        metavar="TIME",
        help="stop with a checkpoint after 90, 45m, 2h or 1:30:00",
    )
    add_plot(parser, "error and convergence")
    add_setting(parser, "the tolerance holds for all values of the others")


def catch_signals() -> None:
    """From the very start, so that a warning of the time limit never kills the job."""
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, lambda caught, frame: _signals.append(caught))


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.export.plots import plot_errors
    from parkrylov.interface.files import save
    from parkrylov.interface.models import unwrap, wrap
    from parkrylov.interface.reduction import reduce
    from parkrylov.parallel.collectives import on_root
    from parkrylov.parallel.ledger import recording
    from parkrylov.parallel.memory import peak_bytes
    from parkrylov.reduction.request import Request
    from parkrylov.storage import reduced_model
    from parkrylov.storage.checkpoint import remove_checkpoint

    options = {
        name: getattr(arguments, name)
        for name in ("band", "tol", "max_size", "verify", "size", "method", "solver", "z0", "expansion", "each_entry")
    }
    Request(shifts=arguments.shift, **options).checked()
    if arguments.out.suffix.lower() in (*NETLIST_SUFFIXES, ".dspf", ".spf"):
        from parkrylov.cli.parasitics import reduce_parasitics, require_all_reached

        report = reduce_parasitics(arguments, job, lambda: bool(_signals))
        job.write(arguments.report, _write_report, report)
        require_all_reached(report, arguments.out)
        return
    if arguments.plot and not arguments.band:
        raise InputError("a model at given shifts has no error estimate to plot; use verify --band LO:HI --plot")
    job.will_write(arguments.out, reduced_model.SUFFIXES)
    job.will_write(arguments.report)
    job.will_write(arguments.save_basis, (".npy",), by_all=True)
    # Without --checkpoint one is written only on an interruption, and removed once it has served.
    checkpoint, miss = arguments.checkpoint or Path(f"{arguments.out}.checkpoint"), None
    with recording() as ledger, _written_at_once(arguments.out, job):
        system = wrap(job.model())
        try:
            model = reduce(
                system,
                shifts=arguments.shift,
                initial_state=job.vectors(arguments.initial_state),
                keep_basis=arguments.save_basis is not None,
                checkpoint=checkpoint,
                checkpoint_interval=arguments.checkpoint_interval if arguments.checkpoint else float("inf"),
                time_limit=None if arguments.time_limit is None else arguments.time_limit - ledger.timings()["total"],
                should_stop=lambda: bool(_signals),
                comm=job.comm,
                **options,
            )
        except ToleranceError as error:
            model, miss = error.model, error
        save(model, arguments.out, basis=arguments.save_basis, comm=job.comm)
        if not arguments.checkpoint:
            on_root(job.comm, lambda: remove_checkpoint(checkpoint))
        report = model.report | {
            "seconds": ledger.timings(),
            "peak_memory_bytes": job.comm.allgather(peak_bytes()),
        }
    if not arguments.quiet:
        job.console.summary(on_root(job.comm, lambda: _summary(unwrap(model), report)))
    for path in filter(None, (arguments.out, arguments.save_basis)):
        job.console.summary(f"wrote {path}")
    report["options"] = json.loads(json.dumps(vars(arguments), default=str))
    job.write(arguments.report, _write_report, report)
    verified: list[dict[str, float]] = model.report.get("verification", [])
    job.write(arguments.plot, plot_errors, unwrap(model), [(row["frequency"], row["error"]) for row in verified])
    if miss:
        raise miss
    if "verification_failure" in report:
        raise SolverError(f"{arguments.out} is written, but true solves failed; verify can check it on more nodes")


@contextmanager
def _written_at_once(path: Path, job: "Job") -> Iterator[None]:
    """The model is on disk as soon as there is one, so that no later failure or kill costs it."""
    from parkrylov.interface.files import save
    from parkrylov.interface.models import wrap
    from parkrylov.reduction.delivery import receiving

    is_written = False

    def write(model: Any) -> None:
        nonlocal is_written
        save(wrap(model), path, comm=job.comm)
        is_written = True

    try:
        with receiving(write):
            yield
    except Exception:
        if is_written:
            job.console.result(f"wrote {path} before this")
        raise


def _summary(model: Any, report: dict[str, Any]) -> str:
    from parkrylov.cli.info import describe_reduced
    from parkrylov.reduction.verify import what_was_checked
    from parkrylov.systems.frequencies import hertz_text

    lines = [describe_reduced(model)]
    worst = report.get("worst_entry")
    # A model that misses the tolerance as a whole has no use for a stricter one.
    if model.converged and worst and worst["error"] >= _WORTH_NAMING * model.tolerance:
        lines.append(
            f"worst entry: {model.entry_name(worst['output'], worst['input'])} is off by about {worst['error']:.1e} "
            f"of itself at {hertz_text(worst['frequency'])}; --each-entry holds every entry to the tolerance"
        )
    lines += _too_sharp(model) if model.band else []
    if model.converged:
        lines.append(_confirmed(model, report["confirmation"]["points"]))
    if checked := report.get("verification"):
        lines.append(error_table(checked))
        lines += [f"note: {note}"] if (note := what_was_checked(model)) else []
    work = f"{report['factorizations']} factorisation(s), {report['basis_size']} basis vectors"
    work += f" in {report['fields']} fields" if report["fields"] > 1 else ""
    seconds, gigabytes = report["seconds"]["total"], sum(report["peak_memory_bytes"]) / 1e9
    cost = f"{seconds:.1f} s and {gigabytes:.2f} GB on {report['ranks']} rank(s)"
    return "\n".join([*lines, f"work: {work}, {cost}"])


def _too_sharp(model: Any) -> list[str]:
    from parkrylov.analysis.accuracy import SHARPEST
    from parkrylov.analysis.evaluation.evaluator import features_of
    from parkrylov.analysis.targets import promised_targets
    from parkrylov.parallel.runtime import one_blas_thread
    from parkrylov.systems.frequencies import hertz_text

    with one_blas_thread():
        promised = promised_targets(model.description)[0].of(model)
        frequencies = features_of(promised, model.band, zeros=False).sharp_resonances()
    if not len(frequencies):
        return []
    places = listing([hertz_text(frequency) for frequency in frequencies], 4)
    return [
        f"too sharp: {counted(len(frequencies), 'resonance')} with a Q above {0.5 / SHARPEST:,.0f}, at {places}; "
        f"the tolerance does not hold within {SHARPEST:.2%} of such a frequency"
    ]


def _confirmed(model: Any, points: list[dict[str, Any]]) -> str:
    from parkrylov.systems.frequencies import hertz_text

    lowest, highest = (hertz_text(points[place]["frequency"]) for place in (0, -1))
    largest = max(point["error"] for point in points)
    places = f"at {lowest}" if lowest == highest else f"{lowest} to {highest}"
    line = f"confirmed: the error is at most {largest:.1e} in {counted(len(points), 'true solve')}, {places}"
    if model.description.modal_damping:
        return f"{line}, with a lighter Rayleigh damping in place of the modal one"
    return line


def _write_report(path: Path, report: dict[str, Any]) -> None:
    from parkrylov.parallel.files import atomic

    with atomic(path) as draft:
        draft.write_text(json.dumps(report, indent=1) + "\n")
