"""Numbers with SPICE's suffixes, and the values of parameters and expressions."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from parkrylov.errors import InputError
from parkrylov.expressions import BadExpression, Expression, Name, Number, parse_expression
from parkrylov.formats.spice.cards import Card

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+))?(meg|mil|a(?!mp)|[tgxkmuµμnpf])?([a-zω]*)")
# As printed on a part: 4k7 or 4r7.
_MARKED_NUMBER = re.compile(r"([+-]?\d+)(meg|[tgkrmuµμnpf])(\d+)(?:ohms?|ω|[fh])?")
_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "x": 6, "k": 3, "m": -3, "mil": -6, "n": -9, "p": -12, "f": -15, "a": -18}
_EXPONENTS |= dict.fromkeys("uµμ", -6)
_MICRONS_IN_A_MIL = 25.4
_ASSIGNED_NAME = re.compile(r"(?<![\w$])([a-z_][\w$]*(?:\s*\([\w\s,]*\))?)\s*=(?!=)")
_MOST_OPERATIONS = 100_000  # for one value; functions that call each other could take for ever


def _power(base: float, exponent: float) -> float:
    if base < 0 and exponent % 2:
        raise ValueError("simulators differ on the sign of a negative number's power")
    return math.pow(base, exponent)


def _magnitude_power(base: float, exponent: float) -> float:
    if base < 0:
        raise ValueError("simulators differ on the sign of pwr of a negative number")
    return math.pow(base, exponent)


_FROM_MATH = "sqrt exp log log10 sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh hypot pow floor ceil"
_FUNCTIONS: dict[str, Callable[..., float]] = {name: getattr(math, name) for name in _FROM_MATH.split()} | {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": _power,
    "neg": operator.neg,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "!": operator.not_,
    **dict.fromkeys(("&", "&&"), lambda a, b: bool(a and b)),
    **dict.fromkeys(("|", "||"), lambda a, b: bool(a or b)),
    "ln": math.log,
    "arctan": math.atan,
    "abs": abs,
    "min": min,
    "max": max,
    "int": math.trunc,
    "sgn": lambda x: (x > 0) - (x < 0),
    "limit": lambda x, low, high: sorted((x, low, high))[1],
    "pwr": _magnitude_power,
    "pwrs": lambda x, y: math.copysign(abs(x) ** y, x),
}


class SuffixA(Enum):
    """What an `a` after a number means, which depends on where the value goes."""

    ATTO = "on a capacitor or inductor"
    AMPERE = "on anything else"
    UNKNOWN = "in the arithmetic of a capacitor or inductor"


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word) or _MARKED_NUMBER.fullmatch(word))


class Formula(NamedTuple):
    """A parameter or function as it was written, and the scope in which its names are found."""

    text: str
    card: Card
    scope: "Scope"
    arguments: tuple[str, ...] = ()


@dataclass
class Evaluation:
    """What all scopes of a netlist share."""

    notes: dict[str, None] = field(default_factory=dict)  # readings on which simulators differ, without repeats
    prefers_global: bool | None = None  # HSPICE's PARHIER, if the netlist sets it
    operations: int = 0

    def note(self, text: str) -> None:
        self.notes[text] = None


class Scope:
    """Parameters and functions by name. Each is worked out when first needed, so their order does not matter."""

    def __init__(self, parent: "Scope | None" = None) -> None:
        self.parent = parent
        self.shared: Evaluation = parent.shared if parent else Evaluation()
        self.outermost: Scope = parent.outermost if parent else self
        self.parameters: dict[str, Formula | float] = {}
        self.functions: dict[str, Formula] = {}
        self._values: dict[tuple[str, SuffixA], float] = {}
        self._pending: set[str] = set()

    def define(self, card: Card) -> None:
        """From a .param or .func card."""
        text = card.text[len(card.words[0]) :].lower()
        if card.words[0] == ".func":
            text = re.sub(r"\)\s*=?", ")=", text, count=1)
        for name, expression in assignments(text, card).items():
            function, bracket, arguments = name.rstrip(")").partition("(")
            if bracket:
                self.functions[function.strip()] = Formula(expression, card, self, tuple(re.findall(r"\w+", arguments)))
            else:
                self.parameters[name] = Formula(expression, card, self)

    def value(self, text: str, card: Card, suffix_a: SuffixA = SuffixA.AMPERE) -> float:
        """Of a number or an expression, in lower case."""
        try:
            if text[-1:].isdigit() and "_" not in text and text.isascii():
                number = float(text)
                if math.isfinite(number):
                    return number
        except ValueError:
            pass
        self.shared.operations = 0
        return self.evaluate_text(text, card, suffix_a)

    def value_of(self, part: Expression, text: str, card: Card) -> float:
        """Of a part of the expression `text`."""
        self.shared.operations = 0
        return self.evaluate_text(text, card, SuffixA.AMPERE, part)

    def evaluate_text(self, text: str, card: Card, suffix_a: SuffixA, part: Expression | None = None) -> float:
        try:
            expression = part or (Number(text) if is_number(text) else parse_expression(text.strip("'\"")))
            number = float(self._evaluate(expression, card, suffix_a))
            if not math.isfinite(number):
                raise OverflowError("it is not finite")
        except RecursionError:
            raise card.error(f"{text[:60]!r} has too many levels of brackets, products or parameters") from None
        except BadExpression as error:
            cause = f": {error}" if error.args else ""
            raise card.error(f"{text[:60]!r} is neither a number nor an expression{cause}") from None
        except InputError:
            raise
        except (ArithmeticError, TypeError, ValueError) as error:
            raise card.error(f"{text[:60]!r} has no value: {error}") from None
        return number

    def _number(self, text: str, suffix_a: SuffixA) -> float:
        if marked := _MARKED_NUMBER.fullmatch(text):
            whole, suffix, decimals = marked.groups()
            self.shared.note("a value such as 4k7 is read as 4.7k, as by LTspice; ngspice drops the last digits")
            return float(f"{whole}.{decimals}e{_EXPONENTS.get(suffix, 0)}")
        match = _NUMBER.fullmatch(text)
        if match is None:
            raise BadExpression
        digits, exponent, suffix, unit = match.groups()
        if suffix == "x":
            self.shared.note("the suffix x is read as mega, as by HSPICE and Xyce; ngspice ignores it")
        elif suffix == "a" and unit != "f" and suffix_a is SuffixA.AMPERE:
            suffix = None
        elif suffix == "a" and unit != "f" and suffix_a is SuffixA.UNKNOWN:
            raise ValueError(f"{text} may be atto or amperes; write it with an exponent")
        elif suffix == "a":
            self.shared.note("the suffix a on a capacitor or inductor is read as atto, as by HSPICE")
        value = float(f"{digits}e{int((exponent or '0')[:9]) + _EXPONENTS.get(suffix or '', 0)}")
        return _MICRONS_IN_A_MIL * value if suffix == "mil" else value

    def lookup(self, name: str, card: Card, suffix_a: SuffixA) -> float:
        if name not in self.parameters or (name in self._pending and self.parent and self.parent.knows(name)):
            # A default such as r={r} means the caller's r.
            if self.parent:
                return self.parent.lookup(name, card, suffix_a)
            if name == "pi":
                return math.pi
            raise card.error(f"{name!r} is not a number or a known parameter")
        formula = self.parameters[name]
        if not isinstance(formula, Formula):
            return formula
        if self.parent and name in self.outermost.parameters:
            if self.shared.prefers_global:
                return self.outermost.lookup(name, card, suffix_a)
            if self.shared.prefers_global is None:
                self.shared.note("a subcircuit's parameter hides the global one of its name; HSPICE does the reverse")
        if name in self._pending:
            raise card.error(f"the parameter {name} depends on itself")
        if (name, suffix_a) not in self._values:
            self._pending.add(name)
            self._values[name, suffix_a] = formula.scope.evaluate_text(formula.text, formula.card, suffix_a)
            self._pending.remove(name)
        return self._values[name, suffix_a]

    def knows(self, name: str) -> bool:
        return name in self.parameters or (self.parent is not None and self.parent.knows(name))

    def function(self, name: str) -> Formula | None:
        return self.functions.get(name) or (self.parent.function(name) if self.parent else None)

    def _evaluate(self, expression: Expression, card: Card, suffix_a: SuffixA) -> float:
        if isinstance(expression, Number):
            return self._number(expression.text, suffix_a)
        if isinstance(expression, Name):
            return self.lookup(expression.text, card, suffix_a)
        self.shared.operations += 1
        if self.shared.operations > _MOST_OPERATIONS:
            raise ValueError(f"it takes more than {_MOST_OPERATIONS:,} operations")
        name, inner = expression.function, SuffixA.UNKNOWN if suffix_a is SuffixA.ATTO else suffix_a
        if name in ("if", "ternary_fcn") and len(expression.arguments) == 3:
            condition, if_true, if_false = expression.arguments
            return self._evaluate(if_true if self._evaluate(condition, card, inner) else if_false, card, suffix_a)
        own = self.function(name)
        if own is None and name not in _FUNCTIONS:
            cause = "depends on a voltage or current, so it is not linear" if name in "vi" else "is not supported"
            raise card.error(f"the function {name} {cause}")
        arguments = [self._evaluate(argument, card, inner) for argument in expression.arguments]
        if own is None:
            if name == "log":
                self.shared.note("log is read as the natural logarithm; Xyce takes it to base 10")
            return float(_FUNCTIONS[name](*arguments))
        if len(arguments) != len(own.arguments):
            raise ValueError(f"{name} takes {len(own.arguments)} arguments")
        body = Scope(self)
        body.parameters.update(zip(own.arguments, arguments, strict=True))
        return body.evaluate_text(own.text, own.card, inner)


def assignments(text: str, card: Card) -> dict[str, str]:
    """The expressions in `a = 1  b = {2 * a}`."""
    before, *parts = _ASSIGNED_NAME.split(text.lower())
    if before.strip(" \t,()") or not all(part.strip() for part in parts):
        raise card.error("expected NAME=VALUE")
    return {name: expression.strip(" \t,") for name, expression in zip(parts[0::2], parts[1::2], strict=True)}


def split_options(card: Card) -> tuple[list[str], dict[str, str]]:
    """The words before the first NAME=VALUE, and those pairs."""
    words, options = card.words, {}
    if "=" in words:
        words = words[: max(words.index("=") - 1, 1)]
        text = re.sub(r"\bparams?:", " ", card.text.lower())
        first = re.search(r"(?<![\w$])[a-z_][\w$]*\s*=(?!=)", text)
        options = assignments(text[first.start() :] if first else "=", card)
    return [word for word in words if word not in ("params:", "param:")], options
