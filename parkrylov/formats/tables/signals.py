"""Which of a sheet's columns drives which input."""

import re
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from parkrylov.errors import InputError, warn
from parkrylov.formats.tables.columns import Column, Sheet
from parkrylov.formats.tables.units import input_factor, is_of_another_kind

# The lines that a shaker's controller adds to its reference.
_LIMIT = r".*(?<![a-z])(abort|alarm|tol(erance)?)(?![a-z])"


def input_signals(
    sheet: Sheet, columns: list[Column], inputs: Sequence[str], units: Sequence[str], *, is_density: bool = False
) -> np.ndarray:
    """One, or one for each input, in the inputs' units."""
    units = units or [""] * len(inputs)
    misfits = [
        column
        for column in columns
        if sheet.headed(_LIMIT, [column])
        or all(is_of_another_kind(column, unit, is_density=is_density) for unit in set(units))
    ]
    signals = _assigned(sheet, columns, misfits, inputs)
    sheet.leave_out([column for column in columns if column not in signals])
    ports = zip(cycle(signals), inputs, units)
    factors = [input_factor(sheet, column, name, unit, is_density=is_density) for column, name, unit in ports]
    values = np.column_stack([sheet.finite(column) for column in signals])
    return values * (factors if len(set(factors)) > 1 else factors[0])


def _assigned(sheet: Sheet, columns: list[Column], misfits: list[Column], inputs: Sequence[str]) -> list[Column]:
    """By name if all inputs are named, and otherwise in order. Misfits are passed over if enough others remain."""
    fitting = [column for column in columns if column not in misfits]
    candidates = fitting if len(fitting) >= len(inputs) else columns
    exact = {column: _exact_name(column, inputs) for column in (*candidates, *columns)}
    names = {column: name or _mentioned_name(column, inputs) for column, name in exact.items()}
    for known in (exact, names):
        by_name = {name: column for column, name in reversed(known.items())}
        if all(name in by_name for name in inputs):
            return [by_name[name] for name in inputs]
    signals = candidates[: len(inputs)]
    if len(signals) not in (1, len(inputs)):
        raise InputError(f"{sheet.source}: it holds {len(signals)} signals, but needs one, or {len(inputs)}")
    if len(signals) == 1:
        if named := names[signals[0]]:
            warn(f"{sheet.source}: the column {signals[0]} drives all inputs, not only {named}; give each a column")
        return signals
    for column, name in zip(signals, inputs, strict=True):
        if names[column] not in (None, name):
            raise InputError(
                f"{sheet.source}: the column {column} stands in the place of the input {name}; head each input's "
                "column with its name"
            )
        if not names[column]:
            sheet.guess(column, f"the input {name}")
    return signals


def _exact_name(column: Column, inputs: Sequence[str]) -> str | None:
    """The input that heads the column, but for a unit. Names may differ in case alone."""
    heading = column.heading.lower()
    starting = [name for name in inputs if heading.startswith(name.lower())]
    found = [name for name in starting if re.fullmatch(r"(\s*[(\[].*)?", heading[len(name) :])]
    return max(found, key=lambda name: (len(name), column.heading.startswith(name)), default=None)


def _mentioned_name(column: Column, inputs: Sequence[str]) -> str | None:
    """Return the only input that the heading has among its words, with or without its kind."""
    words = set(re.split(r"[\s()\[\]]", column.heading.lower()))
    # A number may be anything else, and a letter in brackets a unit.
    letters = [word for word in re.split(r"[\s_-]", column.name.lower()) if len(word) == 1 and word.isalpha()]
    telling = [name for name in inputs if len(name) > 1 and not name.isdigit()]
    found = [name for name in telling if {name.lower(), re.sub(r"(?<=:\d):[a-z]+$", "", name.lower())} & words]
    found += [name for name in inputs if name.lower() in letters or (name.isupper() and name in column.bracketed[1:])]
    return found[0] if len(found) == 1 else None
