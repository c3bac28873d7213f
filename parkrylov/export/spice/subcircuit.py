"""A reduced model as a SPICE subcircuit. That of a netlist's subcircuit has its name and pins, and can replace it."""

import re
from collections.abc import Iterable
from pathlib import Path

from parkrylov.errors import InputError, warn
from parkrylov.export.checks import checked_network, real_only
from parkrylov.export.spice.circuit_lines import Terminals
from parkrylov.export.spice.synthesis import Synthesis, synthesize
from parkrylov.export.tables import one_line
from parkrylov.formats.spice.hierarchy import GROUND
from parkrylov.parallel.files import atomic
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Subcircuit
from parkrylov.systems.frequencies import Band, hertz_text

_MEANINGS = {
    "impedance": "Each pin is a port against {}: H is the impedance matrix.",
    "admittance": "Each pin is a port against {}: H is the admittance matrix.",
    "signal": "Inputs and outputs are voltages against {}. The inputs draw no current.",
}
# Above a frequency F, each corner of a ramp of length T holds 1 / (2 pi^2 F T) of its height, and a model may get all
# of that wrong. With so many periods in an edge, the four corners of a pulse hold 1%.
PERIODS_IN_AN_EDGE = 20
# What no simulator takes for the end of a name, or for the start of a comment.
_NAME = re.compile(r"""[^\s=(),;{}'"\x00-\x1f\x7f]+""")


def write_subcircuit(path: Path, model: DenseModel, kind: str | None, name: str | None) -> None:
    """`kind` is "impedance", "admittance" or "signal"."""
    model = real_only(model, "a SPICE subcircuit")
    kind = _checked_kind(model, kind)
    facts = model.description.circuit
    own = facts.subcircuit if facts and kind != "signal" else None
    outline = own or _plain_outline(path, model, kind)
    name = name or outline.name
    for word in (name, *outline.pins, *outline.ports, outline.reference, *outline.global_nodes):
        if not _NAME.fullmatch(word):
            raise InputError(f"a subcircuit's name and pins have no blanks, brackets or quotes, unlike {word!r}")
    terminals = Terminals(outline.ports, outline.reference, unused_prefix([*outline.pins, *outline.global_nodes]))
    circuit = synthesize(model, kind, terminals)
    reference = "ground" if outline.reference == GROUND else outline.reference
    lines = ["* A reduced model written by parkrylov.", f"* {_MEANINGS[kind].format(reference)}"]
    if model.band:
        lines += [f"* {line}" for line in _range_of_use(model.band)]
    if circuit.is_active:
        lines.append("* It is active: in that band it generates energy, as the full model does.")
    if circuit.hazard:
        lines.append(f"* Warning: it {circuit.hazard}.")
    lines += [f"* note: {one_line(note)[:200]}" for note in model.description.notes if own]
    if own is None:
        names = (*model.input_names, *model.output_names)
        lines += [f"* pin {pin}: {one_line(port)[:200]}" for pin, port in zip(outline.pins, names, strict=False)]
    lines += [f".global {node}" for node in outline.global_nodes]
    lines += [f".subckt {name}", *(f"+ {pin}" for pin in outline.pins), *circuit.lines, f".ends {name}"]
    _warn_of_shortcomings(model, circuit)
    with atomic(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _range_of_use(band: Band) -> list[str]:
    edge = PERIODS_IN_AN_EDGE / band[1]
    return [
        f"It was reduced for {hertz_text(band[0])} to {hertz_text(band[1])}.",
        f"In time, edges faster than {edge:.2g} s may be off by more than 1% at their corners.",
    ]


def unused_prefix(names: Iterable[str]) -> str:
    """For inner nodes and elements, so that they are none of these."""
    lowered, prefix = {name.lower() for name in names}, "pk"
    while any(name.startswith(prefix) or name[1:].startswith(prefix) for name in lowered):
        prefix += "_"
    return prefix


def _checked_kind(model: DenseModel, kind: str | None) -> str:
    (outputs, inputs), description = model.D.shape, model.description
    if (kind or description.immittance) == "scattering":
        raise InputError("wave ports have no pins; give --immittance signal, or sweep the model to Touchstone")
    if kind is None and not description.immittance:
        if outputs == inputs and not description.transient:
            raise InputError(
                "the model does not say what its ports are; give --immittance impedance, admittance or signal"
            )
        kind = "signal"
    return "signal" if kind == "signal" else checked_network(model, kind, 1.0)[0]


def _plain_outline(path: Path, model: DenseModel, kind: str) -> Subcircuit:
    pins = [f"p{k + 1}" for k in range(len(model.input_names))]
    if kind == "signal":
        pins += [f"q{k + 1}" for k in range(len(model.output_names))]
    return Subcircuit(re.sub(r"[^A-Za-z0-9_]", "_", path.stem), tuple(pins), tuple(pins), GROUND)


def _warn_of_shortcomings(model: DenseModel, circuit: Synthesis) -> None:
    facts = model.description.circuit
    if not circuit.is_accurate:
        warn(f"rounding makes the subcircuit differ from the model by about {circuit.error:.0e}; try a narrower band")
    if circuit.hazard:
        warn(f"the subcircuit {circuit.hazard}. No repair was found that keeps the tolerance")
    if not circuit.is_sparse:
        warn("the model has no accurate form by poles, so the subcircuit is dense, and slow to simulate")
    if circuit.is_wrong_at_dc:
        warn("at 0 Hz the subcircuit is not what the model tends to, so operating points will be wrong")
    if facts is None:
        return
    if len(circuit.lines) >= facts.elements:
        warn(
            f"the subcircuit has {len(circuit.lines):,} elements, so it is not smaller than the original's "
            f"{facts.elements:,}; a looser tolerance or a narrower band gives fewer"
        )
    if facts.has_other_sources:
        warn(
            "the netlist's own sources are not in the subcircuit, so what they drive is missing; "
            "to keep them, give reduce an output that ends in .sp"
        )
    if model.at_dc is None:
        warn("this model is not exact at 0 Hz, so operating points may be wrong; reduce the netlist with --band")
