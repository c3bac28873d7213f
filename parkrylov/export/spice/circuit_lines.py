"""The SPICE cards of an RC network, or of a first-order form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parkrylov.analysis.realization import Realization
from parkrylov.export.spice.rc_form import RcForm
from parkrylov.formats.spice.hierarchy import GROUND

# A row of A below this part of the median is that of a pole at the origin, and is not scaled up further.
_LEAST_ROW = 1e-14


@dataclass(frozen=True)
class Terminals:
    """For a network, a node for each port. For signals, one for each input and then one for each output."""

    nodes: Sequence[str]
    reference: str
    prefix: str  # of the names of inner nodes and elements


def rc_lines(form: RcForm, terminals: Terminals) -> Iterator[str]:
    prefix, ports = terminals.prefix, len(terminals.nodes)
    nodes = [*terminals.nodes, *(f"{prefix}z{k + 1}" for k in range(len(form.conductances) - ports))]
    for letter, admittances in (("R", form.conductances), ("C", form.capacitances)):
        for a, b in np.argwhere(np.triu(admittances)):
            value = 1 / admittances[a, b] if letter == "R" else admittances[a, b]
            other = terminals.reference if a == b else nodes[b]
            yield f"{letter}{prefix}{a + 1}_{b + 1} {nodes[a]} {other} {value:.17g}"


def network_lines(form: Realization, z0: float, terminals: Terminals) -> Iterator[str]:
    prefix, ground = terminals.prefix, terminals.reference
    waves = [f"{prefix}b{k + 1}" for k in range(len(terminals.nodes))]
    for k, (node, wave) in enumerate(zip(terminals.nodes, waves, strict=True), 1):
        yield f"R{prefix}p{k} {node} {ground} {z0:.17g}"
        yield f"G{prefix}p{k} {ground} {node} {wave} {ground} {2 / z0:.17g}"
    incident = [f"{node} {wave}" for node, wave in zip(terminals.nodes, waves, strict=True)]
    yield from _state_lines(form, incident, waves, terminals)


def signal_lines(form: Realization, terminals: Terminals) -> Iterator[str]:
    prefix, ground, inputs = terminals.prefix, terminals.reference, form.D.shape[1]
    sums = [f"{prefix}y{k + 1}" for k in range(len(form.D))]
    # The sums are scaled to volts, whatever the units of the outputs.
    gains = np.abs(np.hstack([form.D, _balanced(form).C])).max(axis=1)
    gains = np.where(gains > 0, gains, 1.0)
    for k, (node, total, gain) in enumerate(zip(terminals.nodes[inputs:], sums, gains, strict=True), 1):
        yield f"E{prefix}q{k} {node} {ground} {total} {ground} {gain:.17g}"
    scaled = replace(form, C=form.C / gains[:, None], D=form.D / gains[:, None])
    yield from _state_lines(scaled, [f"{node} {ground}" for node in terminals.nodes[:inputs]], sums, terminals)


def _state_lines(form: Realization, inputs: list[str], outputs: list[str], terminals: Terminals) -> Iterator[str]:
    """Each state and output is the voltage of a node, at which its equation is Kirchhoff's current law.

    States are against node 0. On a reference pin, the rounding of a slow state's large capacitor would swamp
    the pin's own current.
    """
    form, prefix = _balanced(form), terminals.prefix
    assert form.E is not None
    states = [f"{prefix}z{k + 1}" for k in range(len(form.A))]
    controls = [*inputs, *(f"{state} {GROUND}" for state in states)]

    def currents_into(node: str, ground: str, weights: np.ndarray) -> Iterator[str]:
        for k in np.flatnonzero(weights):
            yield f"G{node}_{k + 1} {ground} {node} {controls[k]} {weights[k]:.17g}"

    for k, node in enumerate(states):
        # The resistor gives the node a path to ground. Unless it is the state's own loss, a source makes up for it.
        row = np.r_[form.B[k], form.A[k]]
        conductance = -form.A[k, k] if form.A[k, k] < 0 else 1.0
        row[len(inputs) + k] += conductance
        yield f"R{node} {node} {GROUND} {1 / conductance:.17g}"
        if form.E[k, k]:
            yield f"C{node} {node} {GROUND} {form.E[k, k]:.17g}"
        yield from currents_into(node, GROUND, row)
    for node, row in zip(outputs, np.hstack([form.D, form.C]), strict=True):
        yield f"R{node} {node} {terminals.reference} 1"
        yield from currents_into(node, terminals.reference, row)


def _balanced(form: Realization) -> Realization:
    """Conductances near 1 S and states near 1 V, far above a simulator's gmin and its absolute tolerances."""
    E = np.eye(len(form.A)) if form.E is None else form.E
    if not len(E):
        return replace(form, E=E)
    sizes = np.abs(form.A).max(axis=1)
    rows = 1 / np.maximum(sizes, _LEAST_ROW * np.median(sizes) or 1.0)[:, None]
    B = rows * form.B
    # States that A couples share a scale, so that A stays as it is.
    gains = ((form.A != 0) | np.eye(len(E), dtype=bool)) * np.abs(B).max(axis=1)
    gains = gains.max(axis=1) if form.E is None else np.full(len(E), gains.max())
    gains = np.where(gains > 0, gains, 1.0)
    return Realization(rows * form.A, B / gains[:, None], form.C * gains, form.D, rows * E)
