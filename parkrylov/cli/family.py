"""The settings of the parameters that --set and --settings ask for."""

import itertools
import math
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parkrylov.cli.job import Job
from parkrylov.cli.values import Choice
from parkrylov.errors import InputError, placed
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.tables.columns import Sheet
from parkrylov.parallel.collectives import on_root
from parkrylov.systems.factors.parameters import Box, Setting

_MOST_SETTINGS = 10_000


class Family(NamedTuple):
    """`is_single` unless a list, a range or a table was given, even one of a single row."""

    settings: list[Setting]
    is_single: bool


def chosen_family(arguments: Namespace, job: Job, box: Box, points: int) -> Family:
    """Every row of the table with every combination of --set. A range has so many `points` unless it says otherwise."""
    rows = _rows(arguments.settings, job, box) if arguments.settings else [()]
    names = [name for name, _ in rows[0]] + [choice.name for choice in arguments.set]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"parameter {repeated[0]} is set twice")
    counts = [len(choice.values) if choice.points is None else choice.points or points for choice in arguments.set]
    if (total := len(rows) * math.prod(counts)) > _MOST_SETTINGS:
        raise InputError(f"these are {total:,} settings, and the limit is {_MOST_SETTINGS:,}")
    axes = [_values(choice, box, count) for choice, count in zip(arguments.set, counts, strict=True)]
    family = Family(
        [row + chosen for row in rows for chosen in itertools.product(*axes)],
        not arguments.settings and all(choice.is_single for choice in arguments.set),
    )
    job.tell_of_nominal_values(box, names)
    return family


def _values(choice: Choice, box: Box, count: int) -> list[tuple[str, float]]:
    parameter = box.named(choice.name)
    values = [parameter.checked(value) for value in choice.values] or [parameter.low, parameter.high]
    if choice.points is not None:
        values = (np.geomspace if parameter.log else np.linspace)(values[0], values[1], count).tolist()
    return [(choice.name, parameter.checked(value)) for value in values]


def _rows(path: Path, job: Job, box: Box) -> list[Setting]:
    def read() -> tuple[list[Setting], list[str]]:
        sheet, names = Sheet(source, fewest_columns=1), [parameter.name for parameter in box.parameters]
        columns = {column.name: column for column in sheet.columns if column.name in names}
        if not columns:
            raise InputError(f"{source}: no column is headed by a parameter, which are: {', '.join(names) or 'none'}")
        sheet.leave_out([column for column in sheet.columns if column not in columns.values()])
        sheet.note_units(columns.values())
        rows = np.transpose([sheet.finite(column) for column in columns.values()]).tolist()
        with placed(str(source)):
            return [box.checked(dict(zip(columns, row, strict=True))) for row in rows], sheet.notes

    source = InputFile(path, job.comm)
    job.has_read([path])
    rows, notes = on_root(job.comm, read)
    for note in notes:
        job.console.summary(f"note: {note}")
    return rows
