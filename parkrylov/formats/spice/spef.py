"""SPEF (IEEE 1481), as the cards of one SPICE subcircuit whose pins are the nets' connections.

Only detailed nets (*D_NET) hold elements. Of three corners min:typ:max the typical one is read.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.spice.cards import Card
from parkrylov.formats.spice.hierarchy import GROUND
from parkrylov.phrases import counted, listing, suggestion

_START = re.compile(rb"(?:\s|//[^\n]*\n|/\*(?:(?!\*/).)*\*/)*\*SPEF\b", re.DOTALL | re.IGNORECASE)
_COMMENT = re.compile(r'"[^"\n]*"|\\.|//[^\n]*|/\*.*?\*/', re.DOTALL)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_ESCAPE = re.compile(r"\\(.)")
_INDEX = re.compile(r"(?<!\\)\*\d+")
_UNITS = {
    "*C_UNIT": ("c", {"F": 1.0, "UF": 1e-6, "NF": 1e-9, "PF": 1e-12, "FF": 1e-15}),
    "*R_UNIT": ("r", {"OHM": 1.0, "KOHM": 1e3}),
    "*L_UNIT": ("l", {"HENRY": 1.0, "MH": 1e-3, "UH": 1e-6, "NH": 1e-9, "PH": 1e-12}),
}
_ELEMENT_SECTIONS = {"*CAP": "c", "*RES": "r", "*INDUC": "l"}
_OTHER_SECTIONS = ("*NAME_MAP", "*PORTS", "*PHYSICAL_PORTS", "*CONN", "*POWER_NETS", "*GROUND_NETS")
_REFUSED = ("*R_NET", "*R_PNET", "*DEFINE", "*PDEFINE", "*VARIATION_PARAMETERS")
_HEADER = (
    "*SPEF",
    "*DATE",
    "*VENDOR",
    "*PROGRAM",
    "*VERSION",
    "*DESIGN_FLOW",
    "*T_UNIT",
    "*V",
    "*N",
)


def is_spef(source: InputFile) -> bool:
    return bool(_START.match(source.head))


@dataclass(frozen=True)
class _Entry:
    kind: str
    ends: tuple[str, str]
    value: float
    line: int


@dataclass
class _Net:
    name: str
    delimiter: str  # between its name and the number of an inner node
    capacitance: float  # the total
    line: int
    pins: list[str] = field(default_factory=list)
    entries: list[_Entry] = field(default_factory=list)

    def nodes(self) -> list[str]:
        """Return those that are certainly its own. Either end of a coupling capacitor may be another net's."""
        nodes = list(self.pins)
        for entry in self.entries:
            is_coupling = entry.kind == "c" and GROUND not in entry.ends
            nodes += [end for end in entry.ends if not is_coupling or self._is_named_after_it(end)]
        return [node for node in dict.fromkeys(nodes) if node != GROUND]

    def _is_named_after_it(self, node: str) -> bool:
        owner, _, number = node.rpartition(self.delimiter)
        return node == self.name or (owner == self.name and number.isdecimal())


def spef_cards(source: InputFile, net: str | None, notes: list[str]) -> list[Card]:
    """Of all nets, or of one. A capacitor to a net that is not among them goes to the ground."""
    reader = _Reader(source)
    nets, name = reader.nets, reader.design
    if net is not None:
        chosen = nets.get(net) or next((own for own in nets.values() if _unescaped(own.name) == net), None)
        if chosen is None:
            held = f"it has {listing(list(nets), 30)}{suggestion(net, list(nets)[:5000])}"
            raise InputError(f"{source}: there is no net {net!r}; {held}")
        nets, name = {chosen.name: chosen}, net
    known = {GROUND}.union(*(own.nodes() for own in nets.values()))
    spelled = _spice_names(sorted(known, key=lambda node: (_unescaped(node), len(node), node)), notes)
    pins = list(dict.fromkeys(pin for own in nets.values() for pin in own.pins))
    if not pins:
        raise InputError(f"{source}: it has no *D_NET with a connection")

    def card(line: int, *words: str) -> Card:
        return Card(source.path, line, line, " ".join(words), [word.lower() for word in words])

    cards = [card(1, ".subckt", re.sub(r"\W", "_", name, flags=re.ASCII), *(spelled[pin] for pin in pins))]
    grounded = 0
    entries = list(_without_second_mentions(source, nets))
    entries += _lumped_capacitors(nets, entries, notes) + _ideal_wires(nets, notes)
    for number, entry in enumerate(entries, 1):
        grounded += not known.issuperset(entry.ends)
        ends = (spelled.get(end, GROUND) for end in entry.ends)
        cards.append(card(entry.line, f"{entry.kind.upper()}{number}", *ends, repr(entry.value)))
    if grounded:
        notes.append(f"{counted(grounded, 'capacitor')} to other nets, taken to the ground")
    notes += reader.notes
    return [*cards, card(1, ".ends")]


def _without_second_mentions(source: InputFile, nets: dict[str, _Net]) -> Iterator[_Entry]:
    """Each of two nets may list the capacitors between them."""
    first_mentions: dict[frozenset[str], tuple[str, float]] = {}
    for name, net in nets.items():
        couplings: dict[frozenset[str], _Entry] = {}
        for entry in net.entries:
            if entry.kind != "c" or GROUND in entry.ends:
                yield entry
            else:
                before = couplings.get(key := frozenset(entry.ends))
                couplings[key] = _Entry("c", entry.ends, entry.value + (before.value if before else 0), entry.line)
        for key, entry in couplings.items():
            other, value = first_mentions.setdefault(key, (name, entry.value))
            if other == name:
                yield entry
            elif abs(entry.value - value) > 1e-3 * abs(value):
                raise InputError(f"{source}, line {entry.line}: the net {other} gives this capacitor another value")


def _lumped_capacitors(nets: dict[str, _Net], entries: list[_Entry], notes: list[str]) -> list[_Entry]:
    """Spread the total of each net that lists no capacitors over its nodes, less what other nets couple to it."""
    lacking = [net for net in nets.values() if net.capacitance and all(entry.kind != "c" for entry in net.entries)]
    coupled: dict[str, float] = defaultdict(float)
    for entry in entries if lacking else ():
        for end in entry.ends if entry.kind == "c" else ():
            coupled[end] += entry.value
    added = []
    for net in lacking:
        nodes = net.nodes()
        rest = net.capacitance - sum(coupled[node] for node in nodes)
        added += [_Entry("c", (node, GROUND), rest / len(nodes), net.line) for node in nodes if rest > 0]
    if lacking:
        names = listing([net.name for net in lacking], 10)
        notes.append(f"a net without *CAP has its total capacitance spread evenly over its nodes: {names}")
    return added


def _ideal_wires(nets: dict[str, _Net], notes: list[str]) -> list[_Entry]:
    """Join the nodes of each net that has neither resistors nor inductors."""
    added = []
    names = []
    for net in nets.values():
        if all(entry.kind == "c" for entry in net.entries) and len(nodes := net.nodes()) > 1:
            added += [_Entry("r", (nodes[0], node), 0.0, net.line) for node in nodes[1:]]
            names.append(net.name)
    if names:
        notes.append(f"a net without *RES is one node, whose pins are joined with no resistance: {listing(names, 10)}")
    return added


def _unescaped(name: str) -> str:
    return _ESCAPE.sub(r"\1", name) if "\\" in name else name


def _spice_names(nodes: list[str], notes: list[str]) -> dict[str, str]:
    """SPEF tells letter case and escapes apart, and allows any character. SPICE does none of that."""
    spelled = {GROUND: GROUND}
    taken = {GROUND, "gnd"}
    renamed = []
    for node in nodes:
        if node not in spelled:
            name = re.sub(r"[^\w:/.\[\]<>!-]", "_", _unescaped(node), flags=re.ASCII)
            is_taken = name.lower() in taken
            while name.lower() in taken:
                name += "_"
            spelled[node] = name
            taken.add(name.lower())
            renamed += [f"{node} is {name}"] if is_taken else []
    if renamed:
        notes.append(f"names that SPICE would not tell apart end in _: {listing(renamed, 10)}")
    return spelled


class _Reader:
    def __init__(self, source: InputFile) -> None:
        self.design, self.nets, self.notes = "design", dict[str, _Net](), dict[str, None]()
        self._source, self._line = source, 0
        self._names: dict[str, str] = {}
        self._units: dict[str, float] = {}
        self._marks = {"*DIVIDER": "/", "*DELIMITER": ":", "*BUS_DELIMITER": "[]"}
        self._section = ""
        self._net: _Net | None = None
        text = _COMMENT.sub(
            lambda found: "\n" * found[0].count("\n") if found[0][0] == "/" else found[0], source.text()
        )
        for self._line, line in enumerate(text.split("\n"), 1):
            if words := line.strip("\x1a").split():
                self._read(words)
        if self._net is not None:
            raise self._error("the last net has no *END; is the file cut short?")

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._source}, line {self._line}: {cause}")

    def _read(self, words: list[str]) -> None:
        keyword = words[0].upper()
        if keyword in _REFUSED or "*SC" in words:
            raise self._error(f"{keyword} is not supported here; extract flat detailed nets, without sensitivities")
        if keyword in _UNITS:
            kind, units = _UNITS[keyword]
            if len(words) != 3 or words[2].upper() not in units or not self._number(words[1]) > 0:
                raise self._error(f"{keyword} takes a positive number and one of {', '.join(units)}")
            self._units[kind] = self._number(words[1]) * units[words[2].upper()]
        elif keyword in self._marks:
            self._marks[keyword] = "".join(words[1:]) or self._marks[keyword]
        elif keyword == "*DESIGN":
            self.design = " ".join(words[1:]).strip('"') or self.design
        elif keyword in ("*D_NET", "*D_PNET"):
            if self._net is not None or len(words) < 3 or self._name(words[1]) in self.nets:
                raise self._error("a net needs a name of its own and a capacitance, and must follow an *END")
            total = self._number(words[2]) * self._units.get("c", 0.0)
            self._net = _Net(self._name(words[1]), self._marks["*DELIMITER"], total, self._line)
            self.nets[self._net.name] = self._net
            self._section = keyword
        elif keyword == "*END":
            self._section, self._net = "", None
        elif keyword in _ELEMENT_SECTIONS or keyword in _OTHER_SECTIONS:
            self._section = keyword
            if words[1:] and keyword not in ("*POWER_NETS", "*GROUND_NETS"):
                self._read(words[1:])
        elif keyword not in _HEADER:
            self._read_in_section(words)

    def _read_in_section(self, words: list[str]) -> None:
        if self._section == "*NAME_MAP" and len(words) == 2 and _INDEX.fullmatch(words[0]):
            self._names[words[0]] = words[1]
        elif self._section == "*CONN" and self._net and words[0].upper() in ("*P", "*I") and len(words) > 1:
            self._net.pins.append(self._name(words[1]))
            loads = [words[k + 1] for k in range(len(words) - 1) if words[k] == "*L"]
            if any(map(self._number, loads)):
                self.notes["the loads of the pins (*L) belong to their cells, and are left out"] = None
        elif self._section in _ELEMENT_SECTIONS and self._net:
            self._net.entries.append(self._entry(_ELEMENT_SECTIONS[self._section], words))
        elif self._section == "*CONN" and words[0] in ("*C", "*S", "*D", "*L"):
            pass  # the attributes of a pin, on a line of their own
        elif self._section not in ("*PORTS", "*PHYSICAL_PORTS", "*POWER_NETS", "*GROUND_NETS") and words[0][0] != '"':
            raise self._error(f"{' '.join(words)[:60]!r} is not expected here")

    def _entry(self, kind: str, words: list[str]) -> _Entry:
        if not words[0].isdecimal() or len(words) not in ((3, 4) if kind == "c" else (4,)):
            raise self._error("expected an element's number, its nodes and its value")
        if kind not in self._units:
            raise self._error(f"the header gives no *{kind.upper()}_UNIT")
        ends = self._name(words[1]), self._name(words[2]) if len(words) == 4 else GROUND
        return _Entry(kind, ends, self._number(words[-1]) * self._units[kind], self._line)

    def _number(self, word: str) -> float:
        corners = word.split(":")
        if len(corners) not in (1, 3) or not all(map(_NUMBER.fullmatch, corners)):
            raise self._error(f"{word[:40]!r} is not a number")
        if len(corners) == 3:
            self.notes["of each min:typ:max, the typical value is read"] = None
        return float(corners[len(corners) // 2])

    def _name(self, word: str) -> str:
        def mapped(index: re.Match[str]) -> str:
            if index[0] not in self._names:
                raise self._error(f"{index[0]} is not in the name map")
            return self._names[index[0]]

        name = _INDEX.sub(mapped, word) if "*" in word else word
        if "\\" not in name:
            return name
        # An escape changes a name only where the character has a meaning: r[0] is a bit of a bus, and r\[0\] is not.
        marks = "".join(self._marks.values()) + "\\"
        return _ESCAPE.sub(lambda escape: escape[0] if escape[1] in marks else escape[1], name)
