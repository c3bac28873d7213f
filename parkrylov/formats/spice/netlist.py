"""A netlist as a flat list of elements, with subcircuits expanded and parameters worked out."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from parkrylov.errors import InputError
from parkrylov.formats.spice.cards import Card
from parkrylov.formats.spice.sources import Drive, parse_drive
from parkrylov.formats.spice.values import Scope, assignments, plain_number

GROUND = "0"
_MOST_ELEMENTS = 20_000_000
_DEEPEST_NESTING = 100
# Cards that do not change a linear circuit.
_IGNORED = re.compile(
    r"\.(title|opt\w*|op|ac|dc|tf|noise|pz|sens|four|meas\w*|model|width|temp|nodeset|backanno|probe|save)"
)


@dataclass(frozen=True, slots=True)
class Element:
    """`ends` are nodes, or for a coupling the names of inductors. A source's `value` is its multiplier."""

    kind: str
    name: str
    ends: tuple[str, str]
    value: float
    card: Card
    drive: Drive | None = None


@dataclass
class _Definition:
    header: Card | None
    parent: "_Definition | None"
    pins: list[str] = field(default_factory=list)
    defaults: dict[str, str] = field(default_factory=dict)
    cards: list[Card] = field(default_factory=list)
    children: dict[str, "_Definition"] = field(default_factory=dict)

    def find(self, name: str) -> "_Definition | None":
        return self.children.get(name) or (self.parent.find(name) if self.parent else None)


def _split_options(card: Card) -> tuple[list[str], dict[str, str]]:
    """The words before the first NAME=VALUE, and those pairs."""
    if "=" not in card.words:
        return [word for word in card.words if word != "params:"], {}
    first = re.search(r"[a-z_]\w*\s*=", card.text.lower())
    words = [word for word in card.words[: max(card.words.index("=") - 1, 1)] if word != "params:"]
    return words, assignments(card.text.lower()[first.start() :] if first else "=", card)


def node_name(word: str) -> str:
    return GROUND if word == "gnd" else word


class Netlist:
    def __init__(self, cards: Iterable[Card], subcircuit: str | None) -> None:
        self.elements: list[Element] = []
        self.pins: list[str] = []
        self.probes: list[tuple[str, Card]] = []
        self.tran: tuple[float, float] | None = None
        self.objection: InputError | None = None  # why the netlist's own transient run cannot be made
        self._globals = {GROUND}
        self._title: Card | None = None
        top = self._nest(cards)
        scope = Scope()
        self._expand(top, scope, "", {}, 1.0, (), only_parameters=subcircuit is not None)
        if subcircuit is None and not self.elements and len(top.children) == 1:
            subcircuit = next(iter(top.children))
        if subcircuit is not None:
            definition = top.find(subcircuit.lower())
            if definition is None:
                raise InputError(
                    f"there is no subcircuit {subcircuit!r}; the netlist has {', '.join(top.children) or 'none'}"
                )
            self.pins, self.probes, self.tran = [pin for pin in definition.pins if pin != GROUND], [], None
            self._expand(definition, self._local_scope(definition, scope, {}), "", {}, 1.0, (definition,))
        self._check_title()

    @cached_property
    def nodes(self) -> dict[str, Element]:
        """Each node, in order of appearance, with the first element that touches it."""
        nodes: dict[str, Element] = {}
        for element in self.elements:
            for end in element.ends if element.kind != "k" else ():
                nodes.setdefault(end, element)
        return nodes

    def _nest(self, cards: Iterable[Card]) -> _Definition:
        current = _Definition(None, None)
        for card in cards:
            keyword = card.words[0]
            if keyword == ".subckt":
                words, defaults = _split_options(card)
                if len(words) < 2 or words[1] in current.children or len(set(words[2:])) < len(words[2:]):
                    raise card.error("a subcircuit needs a name of its own, and pins that differ")
                current.children[words[1]] = _Definition(card, current, list(map(node_name, words[2:])), defaults)
                current = current.children[words[1]]
            elif keyword == ".ends":
                if current.parent is None:
                    raise card.error(".ends has no .subckt")
                current = current.parent
            elif keyword == ".global":
                self._globals.update(card.words[1:])
            elif keyword == ".title" and not card.text.startswith("."):
                self._title = card
            else:
                current.cards.append(card)
        if current.header:
            raise current.header.error("this subcircuit has no .ends; is the file cut short?")
        return current

    def _check_title(self) -> None:
        words = self._title.words[1:] if self._title else []
        if self._title is None or len(words) < 4 or words[0][0] not in "rlcvix":
            return
        known = [node_name(word) in self.nodes or node_name(word) == GROUND for word in words[1:3]]
        if all(known) or (any(known) and plain_number(words[3]) is not None):
            raise self._title.error("SPICE takes the first line as a title, but this is an element; put one above it")

    def _local_scope(self, definition: _Definition, outer: Scope, given: dict[str, float]) -> Scope:
        scope = Scope(outer)
        for name, expression in definition.defaults.items():
            assert definition.header is not None
            scope.define(name, given.get(name, (expression, definition.header)))
        return scope

    def _expand(
        self,
        definition: _Definition,
        scope: Scope,
        prefix: str,
        pins: dict[str, str],
        copies: float,
        callers: tuple[_Definition, ...],
        only_parameters: bool = False,
    ) -> None:
        def node(word: str) -> str:
            word = node_name(word)
            return pins.get(word) or (word if word in self._globals else prefix + word)

        for card in definition.cards:
            if card.words[0] in (".param", ".params"):
                for name, expression in assignments(card.text[len(card.words[0]) :], card).items():
                    scope.define(name, (expression, card))
        for card in () if only_parameters else definition.cards:
            name, kind = card.words[0], card.words[0][0]
            if kind == ".":
                self._control(card, scope)
            elif kind == "x":
                words, options = _split_options(card)
                called = definition.find(words[-1]) if len(words) > 1 else None
                given = {key: scope.value(text, card) for key, text in options.items()}
                self._check_call(card, words, called, given, callers)
                assert called is not None
                inner = dict(zip(called.pins, map(node, words[1:-1]), strict=True))
                factor = 1.0 if "m" in called.defaults else _multiplier(given.get("m", 1.0), card)
                local = self._local_scope(called, scope, given)
                self._expand(called, local, f"{prefix}{name}.", inner, copies * factor, (*callers, called))
            elif kind not in "rlckvi":
                raise card.error(f"{name[:40]!r} is not supported; a netlist may hold R, L, C, K, V, I and X")
            elif len(card.words) < 3:
                raise card.error(f"{name} needs two {'inductors' if kind == 'k' else 'nodes'}")
            elif kind in "vi":
                ends = node(card.words[1]), node(card.words[2])
                drive = parse_drive(card.words[3:], card, scope)
                self.elements.append(Element(kind, prefix + name, ends, copies if kind == "i" else 1.0, card, drive))
            elif kind == "k":
                *inductors, value = card.words[1:]
                strength = scope.value(value, card)
                if len(inductors) < 2 or abs(strength) > 1:
                    raise card.error(f"{name} needs two inductors and a coupling from -1 to 1")
                pairs = [(prefix + a, prefix + b) for k, a in enumerate(inductors) for b in inductors[:k]]
                self.elements += [Element(kind, prefix + name, pair, strength, card) for pair in pairs]
            else:
                ends = node(card.words[1]), node(card.words[2])
                self.elements.append(Element(kind, prefix + name, ends, _passive_value(card, scope, copies), card))

    def _check_call(
        self,
        card: Card,
        words: list[str],
        called: _Definition | None,
        given: dict[str, float],
        callers: tuple[_Definition, ...],
    ) -> None:
        if called is None:
            raise card.error(f"there is no subcircuit {words[-1]!r}")
        if any(called is caller for caller in callers) or len(callers) > _DEEPEST_NESTING:
            raise card.error(f"the subcircuit {words[-1]} calls itself")
        if len(words) - 2 != len(called.pins):
            raise card.error(f"{words[-1]} has {len(called.pins)} pins, but {len(words) - 2} nodes are given")
        if unknown := given.keys() - called.defaults.keys() - {"m"}:
            raise card.error(f"{words[-1]} has no parameter {min(unknown)}")
        if len(self.elements) > _MOST_ELEMENTS:
            raise card.error(f"the subcircuits expand to more than {_MOST_ELEMENTS:,} elements")

    def _control(self, card: Card, scope: Scope) -> None:
        keyword, words = card.words[0], card.words[1:]
        if keyword == ".tran":
            times = [scope.value(word, card) for word in words if word != "uic"]
            if len(times) < 2 or times[1] <= 0 or not 0 <= times[0] <= times[1]:
                raise card.error(".tran needs a step and a later end time")
            self.tran = times[0] or times[1] / 1000, times[1]
        if keyword == ".ic" or (keyword == ".tran" and "uic" in words):
            self.objection = card.error("initial conditions other than the operating point are not supported")
        elif keyword in (".print", ".plot"):
            found = re.findall(r"\b([vi])(?:m|p|r|i|db)?\s*\(([^()]*)\)", card.text.lower())
            self.probes += [(f"{kind}({''.join(inside.split())})", card) for kind, inside in found]
        elif re.search(r"\b[rc]shunt\b", card.text.lower()) or not (
            _IGNORED.fullmatch(keyword) or keyword in (".param", ".params", ".tran")
        ):
            raise card.error(f"{card.text[:40]!r} is not supported")


def _multiplier(value: float, card: Card) -> float:
    if value <= 0:
        raise card.error("the multiplier m must be positive")
    return value


def _passive_value(card: Card, scope: Scope, copies: float) -> float:
    """In ohm, henry or farad, for all copies in parallel together."""
    kind, (words, options) = card.words[0][0], _split_options(card)
    values = words[3:] + ([options.pop(kind)] if kind in options else [])
    if len(values) != 1 or len(words) < 3:
        raise card.error(f"{card.words[0]} needs two nodes and one value; models are not supported")
    copies *= _multiplier(scope.value(options.pop("m", "1"), card), card)
    # Without UIC, SPICE ignores ic too.
    if unknown := options.keys() - {"ic"}:
        raise card.error(f"{card.words[0]}: the option {min(unknown)} is not supported")
    return scope.value(values[0], card) * (copies if kind == "c" else 1 / copies)
