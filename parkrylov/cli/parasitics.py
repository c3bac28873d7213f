"""What `reduce` does when its output is a netlist."""

import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from parkrylov.cli.job import Job
from parkrylov.errors import InputError, Interrupted
from parkrylov.export.parasitics.replacement import NOT_REACHED, Accuracy
from parkrylov.export.parasitics.rewrite import Outcome, rewrite_netlist
from parkrylov.formats.input_file import InputFile
from parkrylov.loading.load import is_netlist
from parkrylov.parallel.collectives import on_root
from parkrylov.phrases import counted

_FOR_ONE_MODEL = (
    "matrix",
    "input",
    "output",
    "dof_map",
    "rayleigh",
    "loss_factor",
    "viscous_at",
    "damping_ratio",
    "fix",
    "move",
    "units",
    "form",
    "max_size",
    "verify",
    "each_entry",
    "shift",
    "initial_state",
    "save_basis",
    "checkpoint",
    "plot",
    "set",
)


def reduce_parasitics(arguments: Namespace, job: Job, is_signalled: Callable[[], bool]) -> dict[str, Any]:
    """Returns the report."""
    for name in _FOR_ONE_MODEL:
        if getattr(arguments, name):
            raise InputError(f"--{name.replace('_', '-')} is for one model, and an output that is a netlist has many")
    job.will_write(arguments.out)
    job.will_write(arguments.report)
    is_file = arguments.model is not None and not on_root(job.comm, Path(arguments.model).is_dir)
    if not is_file or not is_netlist(source := InputFile(arguments.model, job.comm)):
        raise InputError(f"{arguments.out}: only a netlist is reduced to a netlist; write a .npz, and export that")
    started = time.monotonic()

    def should_stop() -> bool:
        return is_signalled() or (
            arguments.time_limit is not None and time.monotonic() - started > arguments.time_limit
        )

    accuracy = Accuracy(arguments.band, arguments.tol, arguments.z0)
    outcome = rewrite_netlist(source, arguments.out, accuracy, arguments.subcircuit, should_stop)
    job.console.summary(f"{_summary(outcome)}\nwrote {arguments.out}")
    if outcome.parasitics_after == outcome.parasitics_before:
        job.console.warning("nothing was reduced, so the output is no smaller than the original")
    return asdict(outcome) | {"ranks": job.comm.size, "seconds": {"total": time.monotonic() - started}}


def require_all_reached(report: dict[str, Any], out: Path) -> None:
    if left := report["pieces_left"].get(NOT_REACHED):
        raise Interrupted(
            f"stopped early. {out} is a whole netlist, with {counted(left, 'piece')} as they were; there is no "
            "checkpoint, so a run with more time or more ranks starts afresh"
        )


def _summary(outcome: Outcome) -> str:
    reduced = counted(outcome.pieces_reduced, "piece")
    before = counted(outcome.parasitics_before, "element")
    lines = [f"parasitics: {before} became {outcome.parasitics_after:,}; {reduced} reduced"]
    lines += [f"left alone: {counted(number, 'piece')} that {cause}" for cause, number in outcome.pieces_left.items()]
    if outcome.kept_as_written:
        kept = counted(outcome.kept_as_written, "element")
        lines.append(f"left alone: {kept} with options, parameters or a value of 0 or less, or whose use is not known")
    return "\n".join([*lines, *(f"note: {note}" for note in outcome.notes)])
