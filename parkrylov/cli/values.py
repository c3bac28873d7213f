"""Numbers as people type them."""

import cmath
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import NamedTuple

_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([A-Za-zµ]*)\s*")
_HERTZ = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "g": 9, "T": 12}
_SECONDS = {"": 0, "s": 0, "ms": -3, "us": -6, "µs": -6, "ns": -9, "ps": -12, "fs": -15}


def _parts(text: str, example: str) -> tuple[str, str]:
    match = _QUANTITY.fullmatch(text)
    if not match or not math.isfinite(float(match[1]) * 1e12):
        raise ArgumentTypeError(f"{text!r} is not a number from 0 up, as in {example}")
    return match[1], match[2]


def _scaled(digits: str, exponent: int) -> float:
    mantissa, _, own = digits.lower().partition("e")
    return float(f"{mantissa}e{int(own or 0) + exponent}")


def frequency(text: str) -> float:
    digits, unit = _parts(text, "250 or 2.5kHz")
    if unit == "mHz":
        return _scaled(digits, -3)
    prefix = re.sub("(?i)hz$", "", unit)
    if prefix not in _HERTZ:
        raise ArgumentTypeError(f"{unit!r} is not mHz, Hz, kHz, MHz, GHz or THz")
    return _scaled(digits, _HERTZ[prefix])


def band(text: str) -> tuple[float, float]:
    """A unit belongs to its own number: 10:2.5kHz starts at 10 Hz."""
    if text.count(":") != 1:
        raise ArgumentTypeError(f"{text!r} is not LO:HI, as in 10:2.5kHz")
    low, high = map(frequency, text.split(":"))
    if low >= high:
        raise ArgumentTypeError(f"LO must be below HI, but {text} is {low:g} Hz to {high:g} Hz")
    return low, high


def duration(text: str) -> float:
    digits, unit = _parts(text, "0.5 or 20ns")
    if unit not in _SECONDS:
        raise ArgumentTypeError(f"{unit!r} is not s, ms, us, ns, ps or fs")
    return _scaled(digits, _SECONDS[unit])


def instant(text: str) -> float:
    """A time, which may lie before a recording's trigger."""
    return -duration(text[1:]) if text.startswith("-") else duration(text)


def wall_time(text: str) -> float:
    """Seconds, a number with s, m, h or d, or [DAYS-]HH:MM:SS."""
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    digits, unit = _parts(text, "90, 45m, 2h or 1:30:00")
    units = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    if unit not in units:
        raise ArgumentTypeError(f"{unit!r} is not s, m, h or d")
    return float(digits) * units[unit]


def shift(text: str) -> complex:
    try:
        value = complex(re.sub(r"i$", "j", text.replace(" ", "")))
    except ValueError:
        value = complex("nan")
    if not cmath.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a point of the s-plane in rad/s, as in 100, 6.3e3j or 10+2e3j")
    return value


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number")


def numbers(text: str) -> tuple[float, ...]:
    return tuple(map(number, text.split(",")))


def ratio(text: str) -> float:
    return number(text.strip()[:-1]) / 100 if text.strip().endswith("%") else number(text)


def ratio_or_file(text: str) -> float | str:
    return ratio(text) if re.fullmatch(r"[-+.\deE% ]+", text) else text


def rayleigh(text: str) -> tuple[float, ...] | tuple[tuple[float, float], ...]:
    """ALPHA,BETA or RATIO@HZ,RATIO@HZ."""
    if "@" not in text:
        return numbers(text)
    parts = [part.partition("@") for part in text.split(",")]
    return tuple((frequency(hertz), ratio(own)) for own, _, hertz in parts)


def fraction(text: str) -> float:
    if not 0 < number(text) < 1:
        raise ArgumentTypeError(f"{text} is not between 0 and 1")
    return number(text)


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if number(text) % 1 or number(text) < least:
            raise ArgumentTypeError(f"{text} is not a whole number from {least} up")
        return int(number(text))

    return parse


def entry(text: str) -> tuple[int, int]:
    """Counted from 0."""
    if text.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is not OUTPUT,INPUT, as in 2,1")
    output, source = map(whole(1), text.split(","))
    return output - 1, source - 1


def assignment(text: str) -> tuple[str, str]:
    name, _, place = text.partition("=")
    if not (name and place):
        raise ArgumentTypeError(f"{text!r} is not NAME=FILE[:VARIABLE]")
    return name, place


class Choice(NamedTuple):
    """What --set says of a parameter: its values, or the ends of a row of them, which may be its range's."""

    name: str
    values: tuple[float, ...]
    points: int | None = None  # in a row, or 0 for the command's own number

    @property
    def is_single(self) -> bool:
        return len(self.values) == 1


def one_value(text: str) -> Choice:
    if ":" in text or "," in text or "=" not in text:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE; only sweep and poles take several values")
    return several_values(text)


def several_values(text: str) -> Choice:
    """NAME=VALUE, NAME=A,B,C, NAME=LO:HI[:N], or NAME for its whole range."""
    name, is_given, said = (part.strip() for part in text.partition("="))
    if not name or said.count(":") > 2:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, NAME=A,B,C or NAME=LO:HI:N")
    if not is_given or ":" not in said:
        return Choice(name, numbers(said)) if is_given else Choice(name, (), 0)
    low, high, *count = said.split(":")
    return Choice(name, (number(low), number(high)), whole(2)(count[0]) if count else 0)
