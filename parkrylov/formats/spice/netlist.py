"""A netlist as a flat list of elements, with subcircuits expanded and parameters worked out."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from parkrylov.errors import InputError
from parkrylov.formats.spice.cards import DSPF_GROUND, DSPF_PIN, Card
from parkrylov.formats.spice.elements import Context, Element, read_element
from parkrylov.formats.spice.hierarchy import GROUND, Definition, expanded_size, nest
from parkrylov.formats.spice.values import Formula, Scope, is_number
from parkrylov.phrases import counted, listing, suggestion

MOST_ELEMENTS = 20_000_000
_PARAMETERS = (".param", ".params", ".global_param", ".func")
# Cards that do not change a linear circuit, or that are read before the elements.
_IGNORED = re.compile(
    r"\.(title|opt\w*|op|ac|dc|tf|noise|pz|sens|four|fft|lin|net|sp|meas\w*|model|width|temp|nodeset|backanno|probe(64)?"
    r"|save|global|param|params|global_param|csparam|func|prot\w*|unprot\w*|wave|graph)|\*\|\w+"
)
OPTIONS_THAT_ADD_ELEMENTS = re.compile(r"\b(?:[rcg]shunt|rseries|cshdc|gshdc)\b")
_HSPICE_GROUNDS = ("gnd!", "ground")


@dataclass
class Netlist:
    """Of a subcircuit that is the model, `header` is the .subckt card, and `terminals` are its ways out."""

    elements: list[Element] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    header: Card | None = None
    pins: list[str] = field(default_factory=list)  # as written
    terminals: list[str] = field(default_factory=list)  # the nodes of those, then global ones and a DSPF's devices'
    global_nodes: list[str] = field(default_factory=list)  # those that it uses
    ground_pin: str | None = None  # the one that a DSPF calls its ground
    probes: list[tuple[str, Card]] = field(default_factory=list)
    tran: tuple[float, float] | None = None
    objection: InputError | None = None  # why the netlist's own transient run cannot be made
    aliases: dict[str, str] = field(default_factory=dict)  # the node outside, for the full name of a pin


def node_name(word: str) -> str:
    return GROUND if word == "gnd" else word


def flatten(cards: Iterable[Card], subcircuit: str | None, place: object) -> Netlist:
    """The top level, or else the subcircuit that is named or that no other one calls."""
    top = nest(cards)
    expander = _Expander(top)
    if subcircuit is None and (top.elements or not top.children):
        expander.expand_top()
    else:
        expander.expand_subcircuit(_chosen(top, subcircuit, place))
    netlist = expander.netlist
    netlist.notes += expander.context.scope.shared.notes
    _check_title(top, netlist)
    _note_ltspice_default(top, netlist)
    return netlist


def _chosen(top: Definition, name: str | None, place: object) -> Definition:
    names = list(top.children)
    if name is not None:
        if name.lower() not in top.children:
            held = f"the netlist has {listing(names, 30) or 'none'}{suggestion(name, names[:5000])}"
            raise InputError(f"{place}: there is no subcircuit {name!r}; {held}")
        return top.children[name.lower()]
    calls = (card for child in top.descendants() for card in child.elements if card.words[0][0] == "x")
    called = {word for card in calls for word in card.words[1:]}
    uncalled = [name for name in names if name not in called] or names
    if len(uncalled) > 1:
        raise InputError(
            f"{place}: it is a library of {counted(len(names), 'subcircuit')}; choose one with --subcircuit: "
            + listing(names, 100)
        )
    return top.children[uncalled[0]]


def _check_title(top: Definition, netlist: Netlist) -> None:
    title = next(iter(top.directives), None)
    if title is None or title.words[0] != ".title" or title.text.startswith("."):
        return
    words = title.words[1:]
    if len(words) >= 4 and words[0][0] in "rlcvix":
        nodes = {GROUND, *(end for element in netlist.elements for end in element.ends)}
        known = [node_name(word) in nodes for word in words[1:3]]
        if all(known) or (any(known) and is_number(words[3])):
            raise title.error("SPICE takes the first line as a title, but this is an element; put one above it")


def _note_ltspice_default(top: Definition, netlist: Netlist) -> None:
    if any(card.words[0] == ".backanno" for definition in top.descendants() for card in definition.directives):
        inductors = (element for element in netlist.elements if element.kind == "l")
        if any("rser" not in inductor.card.words for inductor in inductors):
            netlist.notes.append("an inductor without Rser has no resistance here; LTspice gives it 1 mohm by default")


@dataclass(frozen=True)
class _Instance:
    """One use of a definition."""

    context: Context
    prefix: str = ""  # of its names
    pins: dict[str, str] = field(default_factory=dict)
    copies: float = 1.0


class _Expander:
    def __init__(self, top: Definition) -> None:
        self.netlist, self._top = Netlist(), top
        directives = [card for definition in top.descendants() for card in definition.directives]
        self._globals = {node: node for card in directives if card.words[0] == ".global" for node in card.words[1:]}
        self._globals |= {GROUND: GROUND, "gnd": GROUND}
        self.context = _context_of(top, Context(Scope()))
        self._read_options(top.directives)
        self._note = self.context.scope.shared.note

    def _read_options(self, cards: list[Card]) -> None:
        context, scope = self.context, self.context.scope
        for card in cards:
            words = card.words
            if words[0] == ".temp":
                context.temperatures = tuple(scope.value(word, card) for word in words[1:] if word != "=")
            elif words[0].startswith(".opt"):
                if OPTIONS_THAT_ADD_ELEMENTS.search(card.text.lower()):
                    raise card.error(f"{card.text[:40]!r} is not supported, as it adds elements")
                options = {words[k - 1]: words[k + 1] for k in range(2, len(words) - 1) if words[k] == "="}
                if "temp" in options:
                    context.temperatures = (scope.value(options["temp"], card),)
                if "tnom" in options:
                    context.nominal_temperature = scope.value(options["tnom"], card)
                if "parhier" in options:
                    scope.shared.prefers_global = options["parhier"] == "global"
                context.has_scale |= "scale" in options or "scalm" in options

    def expand_top(self) -> None:
        self._expand_whole(self._top, _Instance(self.context))

    def expand_subcircuit(self, definition: Definition) -> None:
        netlist, header = self.netlist, definition.header
        assert header is not None
        device_pins = [card.words[1] for card in definition.directives if card.words[0] == DSPF_PIN and card.words[1:]]
        if device_pins:
            parasitics = [card for card in definition.elements if definition.is_parasitic(card)]
            devices = counted(len(definition.elements) - len(parasitics), "device")
            self._note(f"the DSPF's {devices} and their pin capacitances are left out, and their pins are ports")
            definition = replace(definition, elements=parasitics)
        self._expand_whole(definition, _Instance(_context_of(definition, self.context)))
        if definition.defaults:
            self._note(
                f"the subcircuit's parameters are fixed at their defaults: {listing(list(definition.defaults), 10)}"
            )
        netlist.header, netlist.pins = header, header.written_words[2 : 2 + len(definition.pins)]
        used = dict.fromkeys(end for element in netlist.elements if element.kind != "k" for end in element.ends)
        shared = [node for node in used if node != GROUND and self._is_global(node)]
        netlist.global_nodes = shared
        if shared := [node for node in shared if node not in definition.pins]:
            self._note(f"global nodes are ports too, after the pins: {listing(shared, 10)}")
        pins = [self._globals.get(pin, pin) for pin in definition.pins]
        netlist.terminals = list(dict.fromkeys([*pins, *shared, *device_pins]))
        netlist.ground_pin = next((node for node in _dspf_grounds(definition) if node in definition.pins), None)
        netlist.probes, netlist.tran = [], None

    def _is_global(self, node: str) -> bool:
        return node in self._globals or node.startswith("$g_")

    def _expand_whole(self, definition: Definition, instance: _Instance) -> None:
        sizes: dict[Definition, int | None] = {}
        if (size := expanded_size(definition, sizes)) > MOST_ELEMENTS:
            raise definition.elements[0].error(
                f"the netlist expands to {size:,} elements, and the limit is {MOST_ELEMENTS:,} elements"
            )
        self._find_hspice_ground(list(sizes))
        self._expand(definition, instance)

    def _find_hspice_ground(self, definitions: list[Definition]) -> None:
        """HSPICE's other names for the ground are ordinary nodes to ngspice, so they count only for want of 0."""
        found: set[str] = set()
        for definition in definitions:
            for card in definition.elements:
                found.update(word for word in card.words[1:3] if word in (GROUND, "gnd", *_HSPICE_GROUNDS))
        pins = {pin for definition in definitions for pin in definition.pins}
        for name in sorted(found.intersection(_HSPICE_GROUNDS) - pins):
            if found & {GROUND, "gnd"}:
                self._note(f"{name} is taken for an ordinary node; HSPICE takes it for the ground")
            else:
                self._globals[name] = GROUND
                self._note(f"{name} is taken for the ground, as by HSPICE")

    def _expand(self, definition: Definition, instance: _Instance) -> None:
        if definition.fault:
            raise definition.fault
        prefix, context, elements = instance.prefix, instance.context, self.netlist.elements
        grounds = dict.fromkeys((name for name in _dspf_grounds(definition) if name not in definition.pins), GROUND)
        outside = instance.pins | grounds | self._globals

        def node(word: str) -> str:
            return outside.get(word) or (word if word.startswith("$g_") else prefix + word)

        for card in definition.directives:
            if card.words[0] == ".connect" and len(card.words) == 3:
                ends = node(card.words[1]), node(card.words[2])
                elements.append(Element("r", f"{prefix}.connect", ends, 0.0, card))
            else:
                self._directive(card, context.scope)
        for card in definition.elements:
            if card.words[0][0] == "x":
                call = definition.call(card)
                self._expand(
                    call.called, self._called(card, instance, call.called, [*map(node, call.nodes)], call.options)
                )
                continue
            for element in read_element(card, context):
                first, second = element.ends
                element.name = prefix + element.name
                element.ends = (prefix + first, prefix + second) if element.kind == "k" else (node(first), node(second))
                if element.controls:
                    element.controls = tuple(
                        (gain, prefix + by if isinstance(by, str) else (node(by[0]), node(by[1])))
                        for gain, by in element.controls
                    )
                if instance.copies != 1:
                    _multiply(element, instance.copies)
                elements.append(element)

    def _called(
        self, card: Card, caller: _Instance, called: Definition, nodes: list[str], options: dict[str, str]
    ) -> _Instance:
        outer, prefix = caller.context.scope, f"{caller.prefix}{card.words[0]}."
        context, copies = _context_of(called, caller.context), caller.copies
        for name, text in options.items():
            if name == "m" and "m" not in called.defaults:
                copies *= outer.value(text, card)
                if not copies > 0:
                    raise card.error("the multiplier m must be positive")
            elif name in context.scope.parameters or _mentions(called, name):
                context.scope.parameters[name] = Formula(text, card, outer)
            else:
                raise card.error(f"{called.header.words[1] if called.header else ''} has no parameter {name}")
        pins = dict(zip(called.pins, nodes, strict=True))
        for pin, node in pins.items():
            self.netlist.aliases[prefix + pin] = self._globals.get(pin, node)
            if self._globals.get(pin, node) != node:
                self._note(f"the pin {pin} is a global node, as in ngspice, so what a call connects to it is not")
        return _Instance(context, prefix, pins, copies)

    def _directive(self, card: Card, scope: Scope) -> None:
        netlist, keyword, words = self.netlist, card.words[0], card.words[1:]
        if keyword == ".tran":
            flags = ("uic", "startup", "nodiscard", "noop", "skipbp")
            times = [scope.value(word, card) for word in words if word not in flags]
            if len(times) == 1:  # LTspice's short form
                times.insert(0, 0.0)
            if len(times) < 2 or times[1] <= 0 or not 0 <= times[0] <= times[1]:
                raise card.error(".tran needs a step and a later end time")
            netlist.tran = times[0] or times[1] / 1000, times[1]
        if keyword == ".ic" or (keyword == ".tran" and {"uic", "startup", "noop", "skipbp"} & set(words)):
            netlist.objection = card.error("initial conditions other than the operating point are not supported")
        elif keyword in (".print", ".plot"):
            found = re.findall(r"\b([vi])(?:m|p|r|i|db)?\s*\(([^()]*)\)", card.text.lower())
            netlist.probes += [(f"{kind}({''.join(inside.split())})", card) for kind, inside in found]
        elif keyword != ".tran" and not _IGNORED.fullmatch(keyword):
            raise card.error(f"{card.text[:40]!r} is not supported")


def _context_of(definition: Definition, outer: Context) -> Context:
    """With the definition's models, defaults and parameters. A name that it lacks is the caller's."""
    scope = outer.scope if definition.header is None else Scope(outer.scope)
    for name, text in definition.defaults.items():
        assert definition.header is not None
        scope.parameters[name] = Formula(text, definition.header, scope)
    models = {}
    for card in definition.directives:
        if card.words[0] in _PARAMETERS:
            scope.define(card)
        elif card.words[0] == ".model" and len(card.words) > 1:
            models[card.words[1]] = card
    return replace(outer, scope=scope, models=outer.models | models if models else outer.models)


def _mentions(definition: Definition, name: str) -> bool:
    """LTspice lets a call give a parameter that the subcircuit uses without declaring it."""
    pattern = re.compile(rf"(?<![\w$]){re.escape(name)}(?![\w$])", re.IGNORECASE)
    return any(pattern.search(card.text) for card in (*definition.elements, *definition.directives))


def _dspf_grounds(definition: Definition) -> list[str]:
    own = [node for card in definition.directives if card.words[0] == DSPF_GROUND for node in card.words[1:]]
    return own or (_dspf_grounds(definition.parent) if definition.parent else [])


def _multiply(element: Element, copies: float) -> None:
    """Make it stand for so many copies in parallel. A sensed current is then that of all of them."""
    if element.kind in "rl":
        element.value /= copies
    elif element.kind in "ci":
        element.value *= copies
    elif element.kind in "gh":
        factor = copies if element.kind == "g" else 1 / copies
        element.controls = tuple((gain * factor, control) for gain, control in element.controls)
