"""A netlist's cards, sorted into its subcircuits."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from parkrylov.errors import InputError
from parkrylov.formats.spice.cards import DSPF_PIN, Card
from parkrylov.formats.spice.values import split_options

GROUND = "0"
_DEEPEST_NESTING = 100
_TOO_DEEP = f"subcircuits are nested more deeply here than the limit of {_DEEPEST_NESTING} levels"


@dataclass(eq=False)
class Definition:
    """A subcircuit, or without a header the top level. Its faults are raised only if it is used."""

    header: Card | None = None
    parent: "Definition | None" = None
    elements: list[Card] = field(default_factory=list)
    directives: list[Card] = field(default_factory=list)
    children: dict[str, "Definition"] = field(default_factory=dict)
    twin: "Definition | None" = None  # a later one of the same name

    @cached_property
    def pins(self) -> list[str]:
        return split_options(self.header)[0][2:] if self.header else []

    @cached_property
    def defaults(self) -> dict[str, str]:
        return split_options(self.header)[1] if self.header else {}

    def find(self, name: str) -> "Definition | None":
        return self.children.get(name) or (self.parent.find(name) if self.parent else None)

    def descendants(self) -> Iterator["Definition"]:
        """Itself and all that are defined within it."""
        yield self
        for child in self.children.values():
            yield from child.descendants()

    @cached_property
    def fault(self) -> InputError | None:
        if self.twin and self.twin.header and self.words() != self.twin.words():
            return self.twin.header.error("a subcircuit needs a name of its own")
        if self.header and len(set(self.pins)) < len(self.pins):
            return self.header.error("a subcircuit needs pins that differ")
        seen: dict[str, Card] = {}
        for card in self.elements:
            name = card.words[0]
            if seen.setdefault(name, card) is not card and name[0] != "k":
                return card.error(f"the name {name} is taken already, in line {seen[name].line}")
        return None

    @cached_property
    def _instances_by_pin(self) -> dict[str, str]:
        pins = (card.words for card in self.directives if card.words[0] == DSPF_PIN)
        return {words[1]: words[2] for words in pins if len(words) > 2}

    def is_parasitic(self, card: Card) -> bool:
        """Whether an element is an R, L, C or K, and none that a DSPF lists as a device with pins."""
        name = card.words[0]
        instances = {self._instances_by_pin.get(node) for node in card.words[1:3]} if self._instances_by_pin else set()
        # An extractor may put the element's letter before the instance's name.
        is_device = name in instances or (len(instances) == 1 and name[1:] in instances)
        return name[0] in "rlck" and not is_device

    def words(self) -> list[list[str]]:
        return [card.words for card in (self.header, *self.elements, *self.directives) if card]

    def call(self, card: Card) -> "Call":
        """What an X card of this definition says."""
        words, options = split_options(card)
        # A word with a $ after the subcircuit's name starts a comment.
        for end in (*(k for k, word in enumerate(words) if word[0] == "$"), len(words)):
            called = self.find(words[end - 1]) if end > 1 else None
            if called and len(called.pins) == end - 2:
                return Call(called, words[1 : end - 1], options)
        if called is None:
            raise card.error(f"there is no subcircuit {words[-1]!r}")
        raise card.error(f"{words[-1]} has {len(called.pins)} pins, but {len(words) - 2} nodes are given")


@dataclass(frozen=True)
class Call:
    called: Definition
    nodes: list[str]
    options: dict[str, str]


def nest(cards: Iterable[Card]) -> Definition:
    """The top level."""
    current, depth = Definition(), 0
    for card in cards:
        keyword = card.words[0]
        if keyword[0] not in ".*":
            current.elements.append(card)
        elif keyword in (".subckt", ".macro"):
            if len(card.words) < 2:
                raise card.error("a subcircuit needs a name")
            if depth > _DEEPEST_NESTING:
                raise card.error(_TOO_DEEP)
            child = Definition(card, current)
            first = current.children.setdefault(card.words[1], child)
            if first is not child:
                first.twin = child
            current, depth = child, depth + 1
        elif keyword in (".ends", ".eom"):
            if current.parent is None:
                raise card.error(".ends has no .subckt")
            current, depth = current.parent, depth - 1
        else:
            current.directives.append(card)
    if current.header:
        raise current.header.error("this subcircuit has no .ends; is the file cut short?")
    return current


def expanded_size(definition: Definition, known: dict[Definition, int | None], depth: int = 0) -> int:
    """The number of cards once every subcircuit is expanded, found without expanding any."""
    known[definition] = None
    size = len(definition.elements)
    for card in definition.elements:
        if card.words[0][0] == "x":
            called = definition.call(card).called
            if known.get(called, 0) is None:
                raise card.error(f"the subcircuit {called.header.words[1] if called.header else ''} calls itself")
            if depth > _DEEPEST_NESTING:
                raise card.error(_TOO_DEEP)
            size += known.get(called) or expanded_size(called, known, depth + 1)
    known[definition] = size
    return size
