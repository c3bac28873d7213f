"""Which cards of a netlist are plain parasitics, and the connected pieces that they form.

Each subcircuit is taken by itself. A node is a port if any other card might mean it; a needless port costs only size.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError, warn
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.spice.cards import DSPF_PIN, INCLUDING, Card, included_file, read_cards
from parkrylov.formats.spice.elements import Context, Element, read_element
from parkrylov.formats.spice.hierarchy import GROUND, Definition, nest
from parkrylov.formats.spice.values import Scope, is_number
from parkrylov.loading.circuits.topology import components

# A piece's replacement has an element or two for each pair of ports, and takes their cube to find.
MOST_PORTS = 100
# Blocks whose cards are not always in force, by the keywords that open and close them.
_BLOCKS = {".control": ".endc", ".if": ".endif", ".data": ".enddata", ".alter": "", ".end": ""}
_NAME_IN_AN_EXPRESSION = re.compile(r"""[^\s=(),{}'"*+^?@]+""")
_SEPARATOR = re.compile(r"[.:/]")
_GROUNDS = {GROUND, "gnd", "gnd!", "ground"}


@dataclass
class Piece:
    elements: list[Element]
    terminals: list[str]

    @property
    def cards(self) -> list[Card]:
        return list({id(element.card): element.card for element in self.elements}.values())

    @property
    def may_shrink(self) -> bool:
        ports = len(self.terminals) - 1
        return 0 < ports <= MOST_PORTS and len(self.elements) > ports * (ports + 1) / 2 + ports + 2


@dataclass
class Findings:
    pieces: list[Piece] = field(default_factory=list)
    parasitics: int = 0  # R, L, C and K cards
    open_capacitors: list[Card] = field(default_factory=list)  # of value 0
    kept_as_written: int = 0  # those with options, parameters or models, or that another card names
    names: set[str] = field(default_factory=set)  # every word of the netlist
    notes: list[str] = field(default_factory=list)


def find_pieces(cards: list[Card], subcircuit: str | None) -> Findings:
    """From the cards of one file. With a `subcircuit`, in that one only."""
    steady, conditional = _split_off_blocks(cards)
    top, findings, context = nest(steady), Findings(), Context(Scope())
    definitions = list(top.descendants())
    if subcircuit is not None and subcircuit.lower() not in top.children:
        raise InputError(f"{cards[0].file}: there is no subcircuit {subcircuit!r}")
    included = {definition: list(_included_cards(definition.directives)) for definition in definitions}
    everywhere = _GROUNDS | _mentioned(conditional) | _mentioned(_included_cards(conditional))
    for definition in definitions:
        others = [*included[definition], *definition.directives]
        everywhere |= _mentioned(card for card in others if card.words[0] == ".global")
        paths = _paths_into_instances(definition)
        devices = (card for card in definition.elements if not _is_plain(card))
        everywhere |= paths | _inner_names(paths | _mentioned([*others, *conditional, *devices]))
    findings.names = {word for card in cards for word in card.words} | everywhere
    for definition in definitions if subcircuit is None else top.children[subcircuit.lower()].descendants():
        candidates = [card for card in definition.elements if definition.is_parasitic(card)]
        findings.parasitics += len(candidates)
        if definition is top and len(candidates) == len(top.elements) and not included[top]:
            # Such a file is a fragment to be included, and only its user knows which nodes are ports.
            findings.kept_as_written += len(candidates)
            continue
        elements, touched = _plain_elements(definition, everywhere | _mentioned(included[definition]), context)
        findings.kept_as_written += len(candidates) - len({id(element.card) for element in elements})
        findings.open_capacitors += [element.card for element in elements if _is_open(element)]
        findings.pieces += _pieces([element for element in elements if not _is_open(element)], touched)
    findings.notes += context.scope.shared.notes
    if any(card.words[0][0] in "rlc" and _is_plain(card) for card in conditional):
        findings.notes.append("parasitics inside .if, .lib or .alter blocks are left alone, and not counted")
    if any(card.words[0][0] in "rlc" for cards in included.values() for card in cards):
        findings.notes.append("parasitics in included files are left alone, and not counted")
    return findings


def _split_off_blocks(cards: list[Card]) -> tuple[list[Card], list[Card]]:
    """Those that are always in force, and the others."""
    steady, conditional, closers = list[Card](), list[Card](), list[str]()
    has_sections = any(card.words[0] == ".endl" for card in cards)
    for card in cards:
        keyword = card.words[0]
        if keyword in _BLOCKS:
            closers.append(_BLOCKS[keyword])
        elif keyword == ".lib" and has_sections and len(card.words) == 2 and card.words[1].isidentifier():
            closers.append(".endl")
        (conditional if closers else steady).append(card)
        if closers and keyword == closers[-1]:
            closers.pop()
    return steady, conditional


def _included_cards(directives: Iterable[Card]) -> Iterator[Card]:
    """What the files that these cards include add to their scope, and every .global of them."""
    for card in directives:
        if card.words[0] in INCLUDING and not (
            card.words[0] == ".lib" and card.words[-1].isidentifier() and len(card.words) == 2
        ):
            try:
                path, section = included_file(card)
                top = nest(read_cards(InputFile(path, MPI.COMM_SELF), [], section, callers=(card.file,)))
            except InputError as error:
                warn(f"{error}; if that file connects to nodes which nothing here touches, those are lost")
                continue
            yield from top.elements
            yield from (card for card in top.directives if card.words[0] != ".model")
            yield from (card for child in top.descendants() for card in child.directives if card.words[0] == ".global")


def _mentioned(cards: Iterable[Card]) -> set[str]:
    """Every word that could be the name of a node or element, as in M1 d g s b, {v(a)-v(b)} or @r1[i]."""
    names: set[str] = set()
    for card in cards:
        if card.words[0] != DSPF_PIN:
            found = _NAME_IN_AN_EXPRESSION.findall(card.text.lower())
            names.update(card.words[1:], found[1:], (name.partition("[")[0] for name in found[1:] if "[" in name))
    return names


def _inner_names(names: set[str]) -> set[str]:
    """What a hierarchical name, such as x1.x2.n5 or r.x1.r1, may mean inside a subcircuit."""
    paths = (name for name in names if name.startswith("x") or ".x" in name)
    return {path[separator.end() :] for path in paths for separator in _SEPARATOR.finditer(path)}


def _paths_into_instances(definition: Definition) -> set[str]:
    """The parasitics' nodes that start with an instance's name. A flat netlist has many that only look so."""
    instances = {card.words[0] for card in definition.elements if card.words[0][0] == "x"}
    nodes = {word for card in definition.elements if card.words[0][0] in "rlc" for word in card.words[1:3]}
    return {
        node
        for node in nodes
        if node[0] == "x" and any(node[: separator.start()] in instances for separator in _SEPARATOR.finditer(node))
    }


def _is_plain(card: Card) -> bool:
    """Whether it is a parasitic whose value is just a number, so that nothing can change it."""
    words = card.words
    has_its_form = len(words) == 4 if words[0][0] in "rlc" else words[0][0] == "k" and "=" not in words
    return has_its_form and is_number(words[-1])


def _is_open(element: Element) -> bool:
    return element.kind == "c" and not element.value


def _plain_elements(definition: Definition, touched: set[str], context: Context) -> tuple[list[Element], set[str]]:
    """Those that may be replaced, and the names that the rest mentions."""
    plain, rest = [], [*definition.directives, *([definition.header] if definition.header else [])]
    for card in definition.elements:
        elements = read_element(card, context) if _is_plain(card) and definition.is_parasitic(card) else []
        # Simulators differ on a resistor or inductor of 0, and a negative value may make a piece unstable by itself.
        if elements and (elements[0].kind == "k" or elements[0].value > 0 or _is_open(elements[0])):
            plain += elements
        else:
            rest.append(card)
    touched = touched | _mentioned(rest)
    while True:
        inductors = {element.name for element in plain if element.kind == "l"}
        named = [
            e.card
            for e in plain
            if e.name in touched or (e.kind == "k" and not inductors.issuperset(e.card.words[1:-1]))
        ]
        if not named:
            return plain, touched
        touched |= _mentioned(named)
        dropped = set(map(id, named))
        plain = [element for element in plain if id(element.card) not in dropped]


def _pieces(elements: list[Element], ports: set[str]) -> Iterator[Piece]:
    """Where nets that capacitors couple have too many ports together, each net is a piece, less those capacitors."""
    for piece in _connected(elements, ports):
        if piece.may_shrink:
            yield piece
            continue
        conductors = _connected([element for element in piece.elements if element.kind != "c"], ports)
        nets = {end: k for k, net in enumerate(conductors) for element in net.elements for end in element.ends}
        inner = (e for e in piece.elements if e.kind == "c" and not any(_is_port(end, ports) for end in e.ends))
        coupled = {end for e in inner if nets.get(e.ends[0]) != nets.get(e.ends[1]) for end in e.ends}
        yield from _connected(piece.elements, ports | coupled) if coupled else [piece]


def _connected(elements: list[Element], ports: set[str]) -> list[Piece]:
    """Elements belong together if they share a node that is no port, or are coupled."""
    numbers: dict[tuple[str, str], int] = {}
    links = []
    for k, element in enumerate(elements):
        keys = [("inductor", name) for name in element.ends] if element.kind == "k" else []
        if element.kind == "l":
            keys.append(("inductor", element.name))
        if element.kind != "k":
            keys += [("node", end) for end in element.ends if not _is_port(end, ports)]
        links += [(k, numbers.setdefault(key, k)) for key in keys]
    labels = components(len(elements), np.array(links, np.int64).reshape(-1, 2)) if elements else np.zeros(0, int)
    groups: list[list[Element]] = [[] for _ in range(labels.max(initial=-1) + 1)]
    for label, element in zip(labels, elements, strict=True):
        groups[label].append(element)
    return [
        Piece(group, list(dict.fromkeys(end for e in group if e.kind != "k" for end in e.ends if _is_port(end, ports))))
        for group in groups
    ]


def _is_port(node: str, ports: set[str]) -> bool:
    return node in ports or node.startswith("$g_")
