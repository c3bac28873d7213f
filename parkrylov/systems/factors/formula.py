"""A factor that is given as text. The text is parsed into a tree, and never run as code."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.expressions import BadExpression, Call, Expression, Name, Number, parse_expression
from parkrylov.phrases import suggestion
from parkrylov.systems.factors import dielectric
from parkrylov.systems.factors.factor import OVER_S, Factor
from parkrylov.systems.factors.parameters import Box
from parkrylov.systems.factors.table import Table

_LONGEST, _DEEPEST = 4000, 150
_HIGHEST_POWER = 16  # beyond which a power of s is not expanded
_STEPS_OFF_THE_AXIS = 24
_REMEMBERED_VALUES = 2**14
_NUMBER = re.compile(r"(?i)[\d.]+(e[+-]?\d+)?j?")
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
}
_TRIGONOMETRIC = [name + kind for name in ("sin", "cos", "tan") for kind in ("", "h")]
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    **{name: getattr(np, name) for name in _TRIGONOMETRIC},
    **{prefix + name: getattr(np, f"arc{name}") for name in _TRIGONOMETRIC for prefix in ("a", "arc")},
}
_QUOTE_A_TABLE = 'a table is named in quotes, as in table("modulus.csv")'
_HINTS = {r"table\s*\(\s*[^\s'\"]": _QUOTE_A_TABLE, r"\b(np|numpy|c?math)\.": "write sqrt, not np.sqrt"}
_DEBYE = "wideband_debye"  # not reserved, as only a call means it and a parameter may have had the name
_BRANCHED = ("sqrt", "log", "log10")
RESERVED_NAMES = (*OVER_S, "pi", "table", *_BRANCHED, *_FUNCTIONS)

Powers = dict[int, complex]


@dataclass(frozen=True)
class Formula(Factor):
    """Its branches are the principal ones on the right of the imaginary axis, and are continued to its left."""

    text: str
    known_tables: tuple[Table, ...] = ()

    @classmethod
    def of(cls, text: str, box: Box, tables: Mapping[str, Table]) -> "Formula":
        nominal = {parameter.name: parameter.nominal for parameter in box.parameters}
        names = [node.text for node in _nodes(_parsed(text)) if isinstance(node, Name)]
        for name in names:
            if not _is_quoted(name) and name not in (known := [*nominal, *OVER_S, "pi"]):
                hint = "; the imaginary unit is 1j" if name in ("i", "j") else suggestion(name, known)
                raise InputError(f"{_named(text)}: {name} is not s, omega, f, pi or a declared parameter{hint}")
        for name in table_names(text):
            if name not in tables:
                raise InputError(f"{_named(text)}: there is no table {name!r}{suggestion(name, tables)}")
        values = tuple(item for item in nominal.items() if item[0] in names)
        formula = cls(values, text.strip(), tuple(tables[name] for name in table_names(text)))
        for node in _nodes(formula._tree):
            if isinstance(node, Call) and node.function == _DEBYE and (fault := formula._fault_of_debye(node)):
                raise InputError(f"{_named(text)}: {_DEBYE} {fault}")
        return formula

    @property
    def tables(self) -> tuple[Table, ...]:
        return self.known_tables

    @cached_property
    def _tree(self) -> Expression:
        return parse_expression(self.text, takes_quotes=True)

    def __str__(self) -> str:
        return " ".join(self.text.split())

    def text_with(self, names: Mapping[str, str]) -> str:
        """With its tables under other names."""
        return re.sub(r"""(["']).*?\1""", lambda quoted: f'"{names[quoted[0][1:-1]]}"', self.text)

    def __call__(self, s: Any) -> Any:
        # Small models are factored at the same points again and again, and for them the tree takes as long.
        return _value_at(self, s) if isinstance(s, np.complex128) else super().__call__(s)

    def _evaluate(self, s: np.ndarray) -> np.ndarray:
        if not (s.real < 0).any():
            return self._value(self._tree, s[None])[-1]
        shares = np.linspace(0, 1, _STEPS_OFF_THE_AXIS).reshape(-1, *[1] * s.ndim)
        start = np.where(s.real < 0, 1e-30 * np.abs(s) + 1j * s.imag, s)
        return self._value(self._tree, start + shares * (s - start))[-1]

    def _value(self, node: Expression, path: np.ndarray) -> np.ndarray:
        """Along a path, which is the first axis."""
        if isinstance(node, Name) and node.text in OVER_S:
            return OVER_S[node.text] * path
        if not isinstance(node, Call):
            return np.full((1,) * path.ndim, self._constant(node))
        if node.function == "table":
            return next(table for table in self.tables if table.name == _table_name(node))(path)
        if node.function == _DEBYE:
            return self._debye(node, path)
        return _applied(node.function, [self._value(argument, path) for argument in node.arguments])

    def _debye(self, call: Call, path: np.ndarray) -> np.ndarray:
        if self._fault_of_debye(call):
            return np.nan * path
        arguments = [self._value(argument, path).real.item() for argument in call.arguments]
        at_infinity, strength = dielectric.law_through(*arguments)
        return at_infinity + strength * _applied("log", [dielectric.relaxation_ratio(path)])

    @np.errstate(all="ignore")
    def _fault_of_debye(self, call: Call) -> str | None:
        arguments = [self._powers(argument) or {} for argument in call.arguments]
        if any(list(powers) != [0] for powers in arguments):
            return "takes numbers and parameters, not s, omega, f or tables"
        return dielectric.fault_of(*(powers[0] for powers in arguments))

    def _constant(self, node: Number | Name) -> complex:
        return complex(node.text if isinstance(node, Number) else dict(self.values).get(node.text, np.pi))

    @np.errstate(all="ignore")
    def powers(self) -> Powers | None:
        found = self._powers(self._tree)
        return found if found and np.isfinite(list(found.values())).all() else None

    def _powers(self, node: Expression) -> Powers | None:
        if not isinstance(node, Call):
            return {1: complex(OVER_S[node.text])} if node.text in OVER_S else {0: self._constant(node)}
        parts = [] if node.function in ("table", _DEBYE) else [self._powers(argument) for argument in node.arguments]
        known = [part for part in parts if part is not None]
        if not known or len(known) < len(parts):
            return None
        if all(list(part) == [0] for part in known):
            return {0: complex(_applied(node.function, [np.array([part[0]]) for part in known])[0])}
        return _combined(node.function, known[0], known[-1])


@lru_cache(maxsize=_REMEMBERED_VALUES)
def _value_at(formula: Formula, s: np.complex128) -> Any:
    return formula(np.asarray(s))


def table_names(text: str) -> list[str]:
    calls = (node for node in _nodes(_parsed(text)) if isinstance(node, Call) and node.function == "table")
    return list(dict.fromkeys(map(_table_name, calls)))


def _table_name(call: Call) -> str:
    [name] = call.arguments
    assert isinstance(name, Name)
    return name.text[1:-1]


def _is_quoted(name: str) -> bool:
    return name[0] in "'\""


def _named(text: str) -> str:
    return f"factor {text if len(text) < 70 else text[:67] + '...'!r}"


def _parsed(text: str) -> Expression:
    try:
        if len(text) > _LONGEST:
            raise BadExpression(f"it is longer than the limit of {_LONGEST} characters")
        tree = parse_expression(text.strip(), takes_quotes=True)
        _check(tree, 0)
    except (BadExpression, RecursionError) as error:
        too_deep = "its brackets are nested too deeply, or a product has too many parts"
        cause = too_deep if isinstance(error, RecursionError) else str(error)
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, text))
        cause = cause or f"this is not arithmetic; {next(hints, 'is a bracket or a * missing?')}"
        raise InputError(f"{_named(text)}: {cause}") from None
    return tree


def _check(node: Expression, depth: int) -> None:
    if depth > _DEEPEST:
        raise RecursionError
    if isinstance(node, Number) and not _NUMBER.fullmatch(node.text):
        raise BadExpression(f"{node.text} is not a number, as 2.5e3 and 1j are; a product needs its *")
    if isinstance(node, Name) and _is_quoted(node.text):
        raise BadExpression(f"{node.text} may stand only in table({node.text})")
    if not isinstance(node, Call):
        return
    name, first = node.function, node.arguments[0] if len(node.arguments) == 1 else None
    if name == "table":
        if not (isinstance(first, Name) and _is_quoted(first.text)):
            raise BadExpression(_QUOTE_A_TABLE)
        return
    if name not in (*_OPERATORS, "**", *_BRANCHED, *_FUNCTIONS, _DEBYE):
        known = (*_BRANCHED, *_FUNCTIONS, "table", _DEBYE)
        raise BadExpression(f"it cannot use {name}{'; did you mean log?' if name == 'ln' else suggestion(name, known)}")
    if name == _DEBYE and len(node.arguments) != 3:
        raise BadExpression(f"{name} takes a permittivity, a loss tangent and the frequency in Hz at which they hold")
    if name != _DEBYE and name.isidentifier() and first is None:
        raise BadExpression(f"{name} takes one argument")
    for argument in node.arguments:
        _check(argument, depth + 1)


def _nodes(node: Expression) -> Iterator[Expression]:
    yield node
    for argument in node.arguments if isinstance(node, Call) else ():
        yield from _nodes(argument)


def _applied(function: str, arguments: list[np.ndarray]) -> np.ndarray:
    if function in _OPERATORS:
        return np.asarray(_OPERATORS[function](*arguments))
    # Adding zero removes the sign of a zero, which would choose the side of a cut.
    z, exponent = arguments[0] + 0.0, arguments[-1]
    if function in _FUNCTIONS:
        return np.asarray(_FUNCTIONS[function](z))
    if function == "**" and exponent.size == 1 and exponent == exponent.real.round():
        return np.asarray(z ** exponent.real.item())
    turns = 1j * (np.unwrap(np.angle(z), axis=0) - np.angle(z)) if len(z) > 1 else 0.0
    if function == "sqrt":
        return np.sqrt(z) * np.exp(turns / 2).real
    if function == "**":
        return z**exponent * np.exp(turns * exponent)
    return (np.log(z) + turns) / (np.log(10) if function == "log10" else 1)


def _combined(function: str, left: Powers, right: Powers) -> Powers | None:
    if function in ("+", "-"):
        return {k: _OPERATORS[function](left.get(k, 0j), right.get(k, 0j)) for k in sorted({*left, *right})}
    if function == "neg":
        return {k: -weight for k, weight in left.items()}
    if function == "*":
        return _product(left, right)
    if function == "/" and len(right) == 1:
        return _product(left, _inverse(right))
    if function == "**" and list(right) == [0] and right[0] in range(-_HIGHEST_POWER, _HIGHEST_POWER + 1):
        exponent = int(right[0].real)
        if exponent >= 0 or len(left) == 1:
            one: Powers | None = {0: 1 + 0j}
            return reduce(_product, [left if exponent >= 0 else _inverse(left)] * abs(exponent), one)
    return None


def _inverse(single: Powers) -> Powers:
    return {-k: complex(1 / np.complex128(weight)) for k, weight in single.items()}


def _product(left: Powers | None, right: Powers) -> Powers | None:
    if left is None:
        return None
    product: Powers = {}
    for j, first in left.items():
        for k, second in right.items():
            product[j + k] = product.get(j + k, 0j) + first * second
    return product if max(map(abs, product)) <= _HIGHEST_POWER else None
