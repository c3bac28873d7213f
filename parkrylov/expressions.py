"""The syntax of arithmetic, as a tree. Nothing here gives a name a meaning, and nothing is ever executed."""

import functools
import re
from typing import NamedTuple

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?[a-zµμω0-9]*)|(?P<name>(?:[^\W\d]|\$)[\w$]*)"
    r"""|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^(){},<>!?:&|])|(?P<quoted>"[^"]*"|'[^']*')|(?P<other>\S))""",
    re.IGNORECASE,
)
_SUMS = ("+", "-")
# Binary operators, from the loosest to the tightest. All of these group from the left.
_LEVELS = (("||", "|"), ("&&", "&"), ("==", "!="), ("<", ">", "<=", ">="), _SUMS, ("*", "/"))
_POWERS = ("**", "^")
_BRACKETS = {"(": ")", "{": "}"}


class Number(NamedTuple):
    text: str


class Name(NamedTuple):
    """It keeps its case, and its quotes if it has any."""

    text: str


class Call(NamedTuple):
    """Of a function, or of an operator under its sign. Negation is "neg", and `a ? b : c` is "if"."""

    function: str
    arguments: tuple["Expression", ...]


Expression = Number | Name | Call


class BadExpression(Exception):
    """Its text, if it has one, says what is wrong."""


@functools.lru_cache(maxsize=4096)
def parse_expression(text: str, *, takes_quotes: bool = False) -> Expression:
    parser = _Parser(text, ("number", "name", "quoted") if takes_quotes else ("number", "name"))
    expression = parser.choice()
    parser.expect("")
    return expression


def _balanced_sum(terms: list[tuple[str, Expression]]) -> Expression:
    """Add the halves of a sum, so that a long one makes no deep tree. The first term's sign stands outside."""
    if len(terms) == 1:
        return terms[0][1]
    middle = (len(terms) + 1) // 2
    operator = "+" if terms[middle][0] == terms[0][0] else "-"
    return Call(operator, (_balanced_sum(terms[:middle]), _balanced_sum(terms[middle:])))


class _Parser:
    def __init__(self, text: str, atoms: tuple[str, ...]) -> None:
        self._atoms = atoms
        self._tokens = [(match.lastgroup, match[match.lastgroup or 0]) for match in _TOKEN.finditer(text)]
        self._tokens.append(("sign", ""))
        self._position = 0

    def _take(self, *signs: str) -> str | None:
        kind, text = self._tokens[self._position]
        if kind != "sign" or text not in signs:
            return None
        self._position += 1
        return text

    def expect(self, sign: str) -> None:
        if self._take(sign) is None:
            raise BadExpression

    def choice(self) -> Expression:
        condition = self._binary(0)
        if not self._take("?"):
            return condition
        if_true = self.choice()
        self.expect(":")
        return Call("if", (condition, if_true, self.choice()))

    def _binary(self, level: int) -> Expression:
        if level == len(_LEVELS):
            return self._signed()
        operands = [("+", self._binary(level + 1))]
        while sign := self._take(*_LEVELS[level]):
            operands.append((sign, self._binary(level + 1)))
        if _LEVELS[level] == _SUMS:
            return _balanced_sum(operands)
        left = operands[0][1]
        for sign, right in operands[1:]:
            left = Call(sign, (left, right))
        return left

    def _signed(self, *, is_exponent: bool = False) -> Expression:
        if sign := self._take("+", "-", "!"):
            operand = self._signed(is_exponent=is_exponent)
            return operand if sign == "+" else Call("neg" if sign == "-" else "!", (operand,))
        base = self._atom()
        if not self._take(*_POWERS):
            return base
        if is_exponent:
            raise BadExpression("programs group a power of a power differently, so give it brackets")
        return Call("**", (base, self._signed(is_exponent=True)))

    def _atom(self) -> Expression:
        if opening := self._take(*_BRACKETS):
            inside = self.choice()
            self.expect(_BRACKETS[opening])
            return inside
        kind, text = self._tokens[self._position]
        if kind not in self._atoms:
            raise BadExpression
        self._position += 1
        if kind == "number":
            return Number(text)
        if not self._take("("):
            return Name(text)
        arguments = []
        if not self._take(")"):
            arguments.append(self.choice())
            while self._take(","):
                arguments.append(self.choice())
            self.expect(")")
        return Call(text, tuple(arguments))
