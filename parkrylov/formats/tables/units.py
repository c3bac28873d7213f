"""Mechanical units in the headings of columns, and the factors that turn them into a model's own."""

import math
import re
import unicodedata
from typing import NamedTuple

from parkrylov.errors import InputError, warn
from parkrylov.formats.tables.columns import Column, Sheet


class Unit(NamedTuple):
    size: float  # in SI
    powers: tuple[int, ...]  # of length, time, force and angle

    def times(self, other: "Unit", exponent: int = 1) -> "Unit":
        powers = tuple(own + exponent * theirs for own, theirs in zip(self.powers, other.powers, strict=True))
        return Unit(self.size * other.size**exponent, powers)


GRAVITY = Unit(9.80665, (1, -2, 0, 0))
_ONE, _SECOND, _POUND = Unit(1, (0, 0, 0, 0)), Unit(1, (0, 1, 0, 0)), 0.45359237 * GRAVITY.size
_SIZES: dict[tuple[int, ...], dict[str, float]] = {
    (1, 0, 0, 0): {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "in": 0.0254, "inch": 0.0254, "ft": 0.3048}
    | {"km": 1e3, "mil": 2.54e-5, "mils": 2.54e-5},
    (0, 1, 0, 0): {"s": 1, "sec": 1, "h": 3600},
    (0, -1, 0, 0): {"Hz": 1},
    (0, 0, 1, 0): {"N": 1, "mN": 1e-3, "daN": 10, "kN": 1e3, "MN": 1e6, "kgf": GRAVITY.size}
    | {"lbf": _POUND, "lb": _POUND, "lbs": _POUND, "kip": 1e3 * _POUND},
    (1, 0, 1, 0): {"Nm": 1, "Nmm": 1e-3, "mNm": 1e-3, "kNm": 1e3},
    (0, 0, 0, 1): {"rad": 1, "mrad": 1e-3, "deg": math.pi / 180, "°": math.pi / 180},
    (1, -1, 0, 0): {"ips": 0.0254},
    GRAVITY.powers: dict.fromkeys(("g", "gn", "gs", "g's"), GRAVITY.size) | {"mg": GRAVITY.size / 1e3, "Gal": 1e-2},
}
_NAMED = {name: Unit(size, powers) for powers, sizes in _SIZES.items() for name, size in sizes.items()}
_LOOSE = {name.lower(): unit for name, unit in _NAMED.items() if name.lower() not in ("mn", "mnm", "nm")}
# A model whose units were not given has only these words for its ports.
_KINDS = {"displacement": "m", "velocity": "m/s", "acceleration": "m/s2", "force": "N", "moment": "N m"}
_FACTOR = re.compile(r"\s*([-/*.·]?)\s*(?:\(([^()]*)\)|((?:[^\W\d_]|['°])+))(-?[1-4])?")
_LONGEST = 60  # characters of a unit


def parsed_unit(text: str) -> Unit | None:
    """Such as `kN`, `m s^-2`, `lbf-in`, `Grms²/Hz` or `(m/s^2)^2/Hz`."""
    if re.fullmatch(r"in\d", text):
        return None  # the default name of an input, and no power of an inch
    text = re.sub(r"(?i)(?<=2)_hz$", "/Hz", unicodedata.normalize("NFKC", text))
    text = text.replace("\N{MINUS SIGN}", "-").replace("_", " ")
    text = re.sub(r"(?i)\^|\*\*|[ -]?(rms|peak|pk)(?![a-z])", "", text).replace(" per ", "/")
    text, unit, start = re.sub(r"ms(?=-\d)", "m s", text).strip(), _ONE, 0
    while start < len(text) <= _LONGEST and (found := _FACTOR.match(text, start)):
        mark, inner, name, exponent = found.groups()
        if not (factor := _NAMED.get(name) or _LOOSE.get(name.lower()) if name else parsed_unit(inner)):
            return None
        unit, start = unit.times(factor, int(exponent or 1) * (-1 if mark == "/" else 1)), found.end()
    return unit if text and start == len(text) else None


def _units_in(heading: str) -> dict[str, Unit]:
    """Whatever reads as one, in brackets or at the heading's end. The longest come first."""
    heading = heading[-2 * _LONGEST :]
    texts = ["".join(found) for found in re.findall(r"[\[<](.*?)[\]>]|\(((?:[^()]|\([^()]*\))*)\)", heading)]
    ends = [heading[found.end() :] for found in re.finditer(r"^|[ _,/:]", heading)]
    texts += [end for end in ends if end[1:-1] not in texts]
    return {text: unit for text in sorted(texts, key=len, reverse=True) if (unit := parsed_unit(text))}


def _may_be_a_subscript(heading: str, text: str) -> bool:
    """As in a_g for the ground's acceleration, or u_in for an input."""
    return bool(re.fullmatch(rf"(.+[ _]in|.{{1,2}}_{re.escape(text)})", heading)) and text.isalpha() and len(text) < 3


def _sizes_in(heading: str, port_unit: str, *, is_density: bool) -> dict[str, float]:
    """Of the heading's units that fit this input, in its own unit. A density's may lack its "per hertz"."""
    if not (own := parsed_unit(_KINDS.get(port_unit, port_unit))):
        return {}
    fitting = [own.times(own), own.times(own).times(_SECOND)] if is_density else [own]
    stated = _units_in(heading).items()
    return {text: unit.size / one.size for text, unit in stated for one in fitting if unit.powers == one.powers}


def _certain_units(column: Column) -> dict[str, Unit]:
    """A bare word that reads as a unit may be a name."""
    stated = _units_in(column.heading).items()
    return {text: unit for text, unit in stated if not text.isalpha() or text in column.bracketed}


def is_of_another_kind(column: Column, port_unit: str, *, is_density: bool) -> bool:
    return bool(
        port_unit and _certain_units(column) and not _sizes_in(column.heading, port_unit, is_density=is_density)
    )


def input_factor(sheet: Sheet, column: Column, name: str, port_unit: str, *, is_density: bool) -> float:
    """What turns the column into the unit of this input, or into its square per hertz."""
    if not (sizes := _sizes_in(column.heading, port_unit, is_density=is_density)):
        _tell_of_no_conversion(sheet, column, name, port_unit, is_density=is_density)
        return 1.0
    place, (fitting, factor) = f"{sheet.source}: the column {column}", next(iter(sizes.items()))
    if is_density and not any(power % 2 for power in _units_in(column.heading)[fitting].powers):
        warn(f"{place} is read as per hertz; a power spectrum must first be divided by its resolution")
    if math.isclose(factor, 1):
        return 1.0
    if port_unit in _KINDS:
        sheet.notes.append(f"{place} is not converted from {fitting}, as the model was given no --units")
        return 1.0
    if _may_be_a_subscript(column.heading, fitting):
        raise InputError(f"{place} may be in {fitting}; put its unit in brackets")
    target = _column_unit(port_unit, is_density=is_density)
    sheet.notes.append(f"{place} is converted to {target} for {name}, by a factor of {factor:.6g}")
    return factor


def _column_unit(port_unit: str, *, is_density: bool) -> str:
    return f"({port_unit})²/Hz" if is_density else port_unit


def _tell_of_no_conversion(sheet: Sheet, column: Column, name: str, port_unit: str, *, is_density: bool) -> None:
    place, certain = f"{sheet.source}: the column {column}", _certain_units(column)
    unknown = [text[:_LONGEST] for text in column.bracketed if not name.startswith(text)]

    def is_another_unit(word: str) -> bool:
        sizes = _sizes_in(word, port_unit, is_density=is_density)
        return word != "in" and not math.isclose(sizes.get(word, sizes.get(word[1:-1], 1)), 1)

    if certain and port_unit:
        misfit = f"{place} is in {next(iter(certain))}, which does not fit the input {name} ({port_unit})"
        if is_density:
            raise InputError(misfit)
        # Its amplitude may make up for that, as a mass does for an acceleration.
        warn(f"{misfit}, so it is not converted")
    elif port_unit and port_unit not in _KINDS:
        target = _column_unit(port_unit, is_density=is_density)
        if unknown:
            warn(f"{place} is read in {target}, as {unknown[0]!r} is no unit that is known")
        else:
            sheet.assume_unit(column, target, is_another_unit)
    elif unconverted := unknown if port_unit else [text for text, unit in certain.items() if unit.size != 1]:
        sheet.notes.append(f"{place} is not converted from {unconverted[0]}")
    else:
        sheet.note_units([column])
