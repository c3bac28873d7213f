"""The ports and supports that a spec names, and their kinds and units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.loading.boundary.constraints import Constraints, add_reactions, cut_loose, with_supports
from parkrylov.loading.boundary.port_names import OwnPorts
from parkrylov.loading.boundary.ports import Port, columns_of, named_port, one_for_each_dof, require_none_at
from parkrylov.loading.draft import Draft
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrices.numbering import Numbering
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.rows import Rows
from parkrylov.systems.description import MOTIONS, Description
from parkrylov.systems.factors.laurent import power_factor

UNITS = {"SI": ("m", "N"), "mm": ("mm", "N"), "in": ("in", "lbf")}  # of length and force, with seconds
_PER_TIME = ("", "/s", "/s²")


class NamedPorts(NamedTuple):
    forces: list[Port]
    outputs: list[Port]
    fixed: list[Port]
    moves: list[Port]

    @classmethod
    def of(cls, finder: MatrixFinder, spec: ModelSpec, numbering: Numbering) -> "NamedPorts":
        def named(option: str, texts: Sequence[str]) -> list[Port]:
            apart = texts if option == "fix" else [own for text in texts for own in one_for_each_dof(text)]
            return [named_port(finder, option, text, numbering) for text in apart]

        ports = cls(
            named("input", spec.inputs), named("output", spec.outputs), named("fix", spec.fix), named("move", spec.move)
        )
        ports._refuse_pinned_shells()
        return ports

    def _refuse_pinned_shells(self) -> None:
        clamped = frozenset[int]().union(*(port.nodes_with_rotations for port in self.fixed))
        for port in (*self.fixed, *self.moves):
            if pinned := port.expanded_nodes - clamped:
                raise InputError(
                    f"{port.place}: CalculiX has expanded node {min(pinned)} of a shell or beam, and holding its parts "
                    f"holds its rotations too. To clamp it, fix {min(pinned)}:1-6; to pin it, use the deck's *BOUNDARY"
                )

    @property
    def has_reactions(self) -> bool:
        return any(port.kind == "reaction" for port in self.outputs)


def connect(draft: Draft, ports: NamedPorts, found: Constraints) -> Constraints:
    """Give the draft these ports and supports, beside the constraints that its matrices have. Collective.

    A force is shared equally among the rows of its port, a motion is their mean, and a reaction their sum.
    """
    layout = draft.layout
    if ports.forces:
        draft.put("B", columns_of(ports.forces, [1 / len(port.rows) for port in ports.forces], layout), "the inputs")
    if ports.moves and not (ports.outputs or draft.roles("L") or found.motions):
        # The default outputs are those of the forces alone.
        for role in draft.roles("B"):
            forces = draft.tall(role)
            draft.add_term("L", draft.factor_of(role), forces.with_values(forces.local.data.conj()), "the outputs")
    constraints = with_supports(draft, found, ports.fixed, ports.moves)
    require_none_at(ports.forces, constraints.is_held, layout, "that unknown is constrained")
    motions = [port for port in ports.outputs if port.kind in MOTIONS]
    require_none_at(motions, constraints.is_still, layout, "that unknown is constrained")
    for k, kind in enumerate(MOTIONS):
        weights = [(port.kind == kind) / len(port.rows) for port in ports.outputs]
        if any(weights):
            draft.add_term("L", power_factor(k), columns_of(ports.outputs, weights, layout), "the outputs")
    if ports.has_reactions:
        add_reactions(draft, constraints, ports.outputs)
    if not draft.roles("L") and (constraints.motions or ports.outputs):
        # B^T would be no displacement.
        draft.put("L0", Rows(layout, sp.csr_matrix((layout.local_size, len(ports.outputs)))), "the outputs")
    if anywhere(layout.comm, constraints.is_held.any()):
        cut_loose(draft, constraints)
    return constraints


def described(description: Description, ports: NamedPorts, spec: ModelSpec, order: int, own: OwnPorts) -> Description:
    """Return the description with the names, kinds and units of the named ports."""
    if spec.units is not None and spec.units not in UNITS:
        raise InputError(f"the units are {', '.join(UNITS)}, and not {spec.units!r}")
    named = [*ports.forces, *ports.outputs]
    is_mechanical = order == 2 and any(port.dofs and port.dofs <= set(range(1, 7)) for port in named)
    is_mechanical |= bool(ports.fixed or ports.moves or spec.units or spec.damping_ratio is not None)
    is_mechanical |= any(port.kind not in ("force", MOTIONS[0]) for port in named) or bool(description.input_kinds)

    def facts(chosen: list[Port]) -> list[tuple[str, ...]]:
        units = tuple(_unit(port) for port in chosen if is_mechanical)
        return [tuple(port.name for port in chosen), tuple(port.kind for port in chosen if is_mechanical), units]

    if ports.forces:
        names, kinds, units = facts(ports.forces)
        description = replace(description, input_names=names, input_kinds=kinds, input_units=units)
    if ports.moves:
        count = len(ports.forces) or own.inputs
        names, kinds, units = facts(ports.moves)
        description = replace(
            description,
            input_names=(description.input_names or tuple(f"in{k + 1}" for k in range(count))) + names,
            input_kinds=(description.input_kinds or ("",) * count) + kinds,
            input_units=(description.input_units or ("",) * count) + units,
        )
    if ports.outputs:
        names, kinds, units = facts(ports.outputs)
        description = replace(description, output_names=names, output_kinds=kinds, output_units=units)
    elif ports.forces and not own.outputs:
        _, kinds, units = facts([port._replace(kind=MOTIONS[0]) for port in ports.forces])
        description = replace(description, output_kinds=kinds, output_units=units)
    return description


def in_units(description: Description, system: str | None) -> Description:
    """Return the description with the units of this system, where a port has only a word such as "force"."""
    if system is None:
        return description
    length, force = UNITS[system]
    known = {"force": force, "moment": f"{force} {length}"}
    known |= {kind: length + per_time for kind, per_time in zip(MOTIONS, _PER_TIME, strict=True)}
    return replace(
        description,
        input_units=tuple(known.get(unit, unit) for unit in description.input_units),
        output_units=tuple(known.get(unit, unit) for unit in description.output_units),
    )


def _unit(port: Port) -> str:
    """Without labels a row is taken for a translation. Empty where a port mixes them with rotations."""
    is_rotation = bool(port.dofs) and port.dofs <= {4, 5, 6}
    if not (is_rotation or port.dofs <= {1, 2, 3}):
        return ""
    if port.kind in MOTIONS:
        return "rad" + _PER_TIME[MOTIONS.index(port.kind)] if is_rotation else port.kind
    return "moment" if is_rotation else "force"
