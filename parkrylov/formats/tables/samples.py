"""Samples of an input in time, and values against frequency, from a sheet of columns."""

from collections.abc import Mapping, Sequence

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.tables.columns import Column, Sheet
from parkrylov.formats.tables.signals import input_signals
from parkrylov.systems.frequencies import steps_apart

_PREFIXES = {"": 1, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9, "p": 1e-12, "pico": 1e-12}
_PREFIXES |= dict.fromkeys(("u", "micro", "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"), 1e-6)
_SECONDS = {prefix + name: scale for prefix, scale in _PREFIXES.items() for name in ("s", "sec", "second", "seconds")}
_SECONDS |= {"min": 60, "minutes": 60, "h": 3600, "hours": 3600}
# Of the two that differ only in case, the later one counts for "mhz" and "MHZ".
_HERTZ = {"Hz": 1, "hertz": 1, "mHz": 1e-3, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12, "rpm": 1 / 60}
_HERTZ |= dict.fromkeys(("rad/s", "rad/sec"), 1 / (2 * np.pi))

_SAME_AXIS = 1e-3  # a file may give it twice, to different digits

# How headings start, in any case.
_PRIME = "['\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}]"
_TIME, _ANGULAR = r"(t|time|zeit|temps)(?![a-z0-9])", r"angular|omega|ω|w(?![a-z0-9])"
_FREQUENCY = rf"f(?![a-z0-9])|fr[eé]q|[(\[]?[kmgt]?hz|{_ANGULAR}"
_REAL = rf"re?(?![a-z0-9])|real|storage|speicher|\w+{_PRIME}(?!{_PRIME})|.*[ _.]re(al)?(?![a-z])"
_IMAGINARY = (
    rf"-? ?((im|x)(?![a-z0-9])|imag|loss.?mod|verlustmod)|.*[ _.]im(ag)?(?![a-z])"
    rf'|.*\w({_PRIME}{{2}}|["\N{{DOUBLE PRIME}}\N{{RIGHT DOUBLE QUOTATION MARK}}])'
)
_LOSS_FACTOR = r"loss.?(factor|tan)|verlustfa|tan.?(d|δ)|(eta|df|d?lf)(?![a-z])|η"
# These are the headings of the measures of damping.
_RATIO = r".*(damp|dämpf|ratio|zeta|ζ|crit|%|verlust)"
_QUALITY = r"q(?![a-z0-9])|quality"
_TWICE_THE_RATIO = rf".*(loss|structural|\beta\b|η)|{_LOSS_FACTOR}"
_DECREMENT = r".*(de[ck]rement|log.{0,2}de[ck])"
_PERCENT = r".*(%|per ?cent|prozent|pour ?cent|(?<![a-z])(pct|perc|pc)(?![a-z]))"
_NEITHER = r".*(phase|angle|magnitude|damping|[|*°θφδ]|(?<![a-z])(mag|abs|deg|db|theta|phi|delta)(?![a-z]))"
_CONDITION = r"temp|time|zeit|strain|t(?![a-z0-9])"


def samples_in_time(sheet: Sheet, inputs: Sequence[str], units: Sequence[str] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Times, and one signal or one for each input. Time is the first column, unless the headings name another."""
    clock = _axis(sheet, _TIME, "the time")
    times = sheet.axis(clock, _SECONDS, "times")
    return times, input_signals(sheet, _beside(sheet, clock, _TIME, _SECONDS), inputs, units)


def values_by_frequency(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Hertz and complex values. The columns are frequency, real and imaginary part, unless the headings differ."""
    frequencies, others = _frequencies(sheet)
    real, imaginary, loss = _parts(sheet, others)
    values = sheet.finite(real) + 0j
    if imaginary:
        values += (-1j if imaginary.heading.startswith("-") else 1j) * sheet.finite(imaginary)
    elif loss:
        values *= 1 + 1j * sheet.finite(loss) / (100 if _is_in_percent(sheet, loss) else 1)
        sheet.notes.append(f"{sheet.source}: the column {loss} is read as the imaginary part over the real one")
    else:
        sheet.notes.append(f"{sheet.source}: it has no imaginary parts, so they are zero")
    sheet.leave_out([column for column in others if column not in (real, imaginary or loss)])
    sheet.note_units(column for column in (real, imaginary) if column)
    order = np.argsort(frequencies)
    return frequencies[order], values[order]


def ratios_by_frequency(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Hertz and ratios of critical damping, from a column of those, of percentages, of loss factors or of Q."""
    frequencies, others = _frequencies(sheet, may_step=True)
    column = sheet.headed("|".join([_RATIO, _QUALITY, _TWICE_THE_RATIO, _DECREMENT]), others) or others[0]
    if len(frequencies) > 2 and np.array_equal(frequencies, np.arange(len(frequencies)) + 1) and not column.heading:
        raise InputError(f"{sheet.source}: its first column counts modes; give their frequencies, under the heading Hz")
    sheet.leave_out([other for other in others if other is not column])
    ratios = _ratios(sheet, column)
    if ratios.max() >= 1:
        raise InputError(
            f"{sheet.source}: the column {column} reaches a ratio of {ratios.max():g}, but 1 is critical damping; "
            "head it with % or Q if it holds those"
        )
    return frequencies, ratios


def _ratios(sheet: Sheet, column: Column) -> np.ndarray:
    values, place = sheet.finite(column), f"{sheet.source}: the column {column}"
    if sheet.headed(_QUALITY, [column]):
        sheet.notes.append(f"{place} is read as 1 over twice the ratio")
        return np.divide(0.5, values, out=np.full(len(values), np.inf), where=values != 0)
    if is_in_percent := _is_in_percent(sheet, column):
        sheet.notes.append(f"{place} is read as percentages")
        values = values / 100
    if sheet.headed(_TWICE_THE_RATIO, [column]):
        sheet.notes.append(f"{place} is read as twice the ratio")
        return values / 2
    if sheet.headed(_DECREMENT, [column]):
        sheet.notes.append(f"{place} is read as logarithmic decrements")
        return values / np.hypot(2 * np.pi, values)
    if not is_in_percent:
        sheet.guess(column, f"ratios of critical damping, up to {100 * values.max():.3g}%")
    return values


def spectra_by_frequency(sheet: Sheet, inputs: Sequence[str], units: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Hertz, and one power spectral density or one for each input."""
    frequencies, others = _frequencies(sheet, may_step=True)
    slopes = [column for column in others if sheet.headed(r".*(slope|db)", [column])]
    if not (levels := [column for column in others if column not in slopes]):
        raise InputError(f"{sheet.source}: the column {slopes[0]} is no density; list the level of every break point")
    if misfit := sheet.headed(r".*(/ *\(?rad|√|sqrt|rt\.? ?hz|hz *\^? *\(?-?(0?\.5|1/2))", levels):
        raise InputError(f"{sheet.source}: the column {misfit} must be a square per hertz")
    sheet.leave_out(slopes)
    order = np.argsort(frequencies)
    return frequencies[order], input_signals(sheet, levels, inputs, units, is_density=True)[order]


def _is_in_percent(sheet: Sheet, column: Column) -> bool:
    return bool(sheet.headed(_PERCENT, [column])) and not sheet.has_percent_signs(column)


def _frequencies(sheet: Sheet, *, may_step: bool = False) -> tuple[np.ndarray, list[Column]]:
    """In hertz, and the other columns."""
    axis = _axis(sheet, _FREQUENCY, "the frequency")
    if sheet.headed(_ANGULAR, [axis]) and not axis.unit(_HERTZ):
        raise InputError(f"{sheet.source}: the column {axis} needs its unit, rad/s or Hz, in the heading")
    others = _beside(sheet, axis, _FREQUENCY, _HERTZ)
    hertz = sheet.axis(axis, _HERTZ, "frequencies", may_fall=True, may_step=may_step)
    return steps_apart(hertz), others


def _axis(sheet: Sheet, pattern: str, meaning: str) -> Column:
    if named := sheet.headed(pattern):
        return named
    first = sheet.columns[0]
    if first.heading and first.counts_rows and not first.bracketed:
        raise InputError(f"{sheet.source}: the column {first} only counts the rows, and none is headed as {meaning}")
    sheet.guess(first, meaning)
    return first


def _beside(sheet: Sheet, axis: Column, pattern: str, units: Mapping[str, float]) -> list[Column]:
    """Return the other columns, less those that repeat the axis. Signals that each have their own are refused."""

    def scaled(column: Column) -> np.ndarray:
        return column.values * units.get(column.unit(units) or "", 1)

    def is_an_axis(column: Column) -> bool:
        has_its_name = bool(axis.name) and column.name.rstrip("0123456789. _") == axis.name.rstrip("0123456789. _")
        return bool(sheet.headed(pattern, [column])) and (has_its_name or bool(column.unit(units)))

    others = [column for column in sheet.columns if column is not axis]
    repeats = [column for column in others[1:-1] if is_an_axis(column)]
    for column in repeats:
        if not np.allclose(scaled(column), scaled(axis), rtol=_SAME_AXIS, atol=0):
            raise InputError(
                f"{sheet.source}: column {column.place + 1}, {column}, gives the next one other points than {axis} "
                "does; put all signals on the same points"
            )
    return [column for column in others if column not in repeats]


def _parts(sheet: Sheet, columns: list[Column]) -> tuple[Column, Column | None, Column | None]:
    """The real one, the imaginary one and the loss factor."""
    imaginary = sheet.headed(_IMAGINARY, columns)
    real, loss = (sheet.headed(own, [one for one in columns if one is not imaginary]) for own in (_REAL, _LOSS_FACTOR))
    unknown = [own for own in columns if own not in (real, imaginary, loss) and not sheet.headed(_CONDITION, [own])]
    if not (real and (imaginary or loss)) and (other := sheet.headed(_NEITHER, unknown)):
        raise InputError(
            f"{sheet.source}: the column {other} is not a real or an imaginary part, or a loss factor; convert it"
        )
    if not (real or unknown):
        raise InputError(f"{sheet.source}: it needs columns of frequency, real part and imaginary part")
    if not real:
        sheet.guess(real := unknown.pop(0), "the real part")
    if unknown and not (imaginary or loss):
        sheet.guess(imaginary := unknown.pop(0), "the imaginary part")
    return real, imaginary, loss
