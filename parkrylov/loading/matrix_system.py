"""A system from the matrix files of a spec."""

from dataclasses import replace

import numpy as np

from parkrylov.errors import InputError, warn
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.loading.boundary.constraints import Constraints, constraints_in_matrices, no_constraints
from parkrylov.loading.boundary.loads import spare_ports
from parkrylov.loading.boundary.named_ports import NamedPorts, connect, described, in_units
from parkrylov.loading.boundary.port_names import OwnPorts, stated_immittance, with_stated_names
from parkrylov.loading.boundary.rotations import with_rotations
from parkrylov.loading.converted import Moves, resume_building
from parkrylov.loading.damping import modal_ratios, rayleigh_coefficients
from parkrylov.loading.draft import Draft
from parkrylov.loading.factors import read_factors
from parkrylov.loading.layers import Layers
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrices.maps import Maps
from parkrylov.loading.matrices.numbering import Numbering, aligned, common_numbering, is_square_role
from parkrylov.loading.matrices.search import Found, search
from parkrylov.loading.matrices.tables import settled
from parkrylov.loading.matrices.triangles import completed
from parkrylov.loading.roles import assign_roles
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.phrases import listing
from parkrylov.storage.manifest import IDENTITY
from parkrylov.systems.building.damping import Damping
from parkrylov.systems.building.given import Deferred, Given
from parkrylov.systems.description import Description, ratios_text
from parkrylov.systems.full import FullSystem

_STRUCTURES_WORDS = {"P0": "K", "P1": "damping", "P2": "M", "L0": "Cp", "L1": "Cv", "D": "feedthrough"}


def system_from_matrices(finder: MatrixFinder, layers: Layers) -> tuple[FullSystem, dict[str, FileMatrix]]:
    """Build the system of these layers. Return it, and the matrix that took each role in it. Collective."""
    spec = layers.spec
    factors = read_factors(finder, spec.terms, layers.description.box)
    found, added = _found_with_terms(finder, spec, list(factors))
    names, order = assign_roles(spec, found, has_terms=any(map(is_square_role, added)))
    is_structure = names.get("P0") == "K"
    roles, numbering = _in_one_numbering(
        finder, spec, found, {role: found.named[names[role]] for role in sorted(names)} | added
    )
    roles |= completed(
        {role: m for role, m in roles.items() if is_square_role(role) or role == "G"}, is_structure=is_structure
    )
    names |= {role: f"term {number}" for number, role in enumerate(added, 1)}
    draft = Draft(
        Layout.even(finder.comm, numbering.size),
        {
            role: Given(f"{names.get(role, role)} ({m.place})", Deferred(m.shape, m.read), finder.comm)
            for role, m in roles.items()
        },
        factors,
        order,
        Damping(rayleigh_coefficients(spec.rayleigh), spec.loss_factor or 0.0, viscous_at=spec.viscous_at),
        layers.description.box.free,
    )
    # Only the draft may hold entries from here on, so that each matrix is freed once PETSc has it.
    roles = {role: replace(matrix, read=_read_already, readings={}) for role, matrix in roles.items()}
    places, form = found.places, spec.form or (found.form if "G" in roles else None)
    del found, added

    ratios = modal_ratios(finder, spec.damping_ratio)
    description, constraints = _connected(finder, layers, draft, roles, numbering, is_structure=is_structure)
    if ratios and constraints.is_moved_by_loads:
        raise InputError("modal damping cannot tell a load's forces from its motion; move the supports by --move")
    words = names | (_STRUCTURES_WORDS if is_structure else {})
    unused = finder.unused(places, list(roles.values()))
    said = [
        _account(roles, words),
        *draft.notes,
        *([ratios_text(ratios)] if ratios else []),
        *finder.notes,
        *([f"not used: {listing(unused, 8)}"] if unused else []),
    ]
    system = draft.assembled(form, description.noting("; ".join(said)))
    system.labels = numbering.labels
    system.modal_damping = ratios
    return system, roles


def _connected(
    finder: MatrixFinder,
    layers: Layers,
    draft: Draft,
    roles: dict[str, FileMatrix],
    numbering: Numbering,
    *,
    is_structure: bool,
) -> tuple[Description, Constraints]:
    """Give the draft its supports and ports. Return their description, and all that is held."""
    spec = layers.spec
    folders_moves = Moves.of(draft, spec, layers.description)
    kept = len(folders_moves.kinds)
    own = OwnPorts(draft.port_count("B") - kept, draft.port_count("L"), kept)
    _drop_replaced_ports(draft, spec, roles)
    ports = NamedPorts.of(finder, spec, numbering)
    _check_supports(draft, ports)
    ports = ports._replace(fixed=with_rotations(draft, numbering.labels, ports.fixed))

    found = no_constraints(draft)
    if layers.converted:
        found = resume_building(finder, draft, layers.converted, spec, roles, ports)
    if "structural_damping" in draft.given:
        _add_structural_damping(draft)
    if "P0" in draft.given and not _misfits(draft) and (is_structure or roles["P0"].is_folded):
        found = constraints_in_matrices(draft, has_penalties=not roles["P0"].has_header)
    constraints = connect(draft, ports, found)

    holds = constraints.holds(draft.built_in.holds)
    draft.built_in = replace(
        draft.built_in,
        holds=holds if anywhere(finder.comm, holds.any()) else None,
        has_folded_supports=bool(spec.folded_supports or constraints.motions or ports.has_reactions),
        units=spec.units,
    )

    description = replace(layers.description, immittance=stated_immittance(layers, own))
    if spec.inputs or spec.outputs or spec.move:
        description = replace(description, transient=None)
    description = folders_moves.restored(draft, described(description, ports, spec, draft.order, own))
    description = with_stated_names(in_units(description, spec.units), layers, own)
    if ports.moves and not (description.output_names or own.outputs):
        description = replace(description, output_names=description.input_names[: draft.port_count("L")])
    return description, constraints


def _read_already() -> Rows:
    raise AssertionError("the matrix is now part of a system")


def _found_with_terms(finder: MatrixFinder, spec: ModelSpec, roles: list[str]) -> tuple[Found, dict[str, FileMatrix]]:
    """The named matrices, and those of the terms by these roles."""
    found, places = search(finder, spec), {role: term.matrix for role, term in zip(roles, spec.terms, strict=True)}
    matrices = settled(found.named | {role: finder.one(place) for role, place in places.items() if place != IDENTITY})
    size = max((max(matrix.shape) for matrix in matrices.values()), default=1)
    layout = Layout.even(finder.comm, size)
    identity = FileMatrix(
        "the identity", "identity", (size, size), lambda: Rows.diagonal_matrix(layout, np.ones(layout.local_size))
    )
    matrices |= {name: identity for name, place in (spec.matrices | places).items() if place == IDENTITY}
    added = {role: matrices.pop(role) for role in places}
    return replace(found, named=matrices), added


def _in_one_numbering(
    finder: MatrixFinder, spec: ModelSpec, found: Found, roles: dict[str, FileMatrix]
) -> tuple[dict[str, FileMatrix], Numbering]:
    maps = Maps(finder, roles, spec.dof_map)
    roles = {role: maps.labelled(role, matrix) for role, matrix in roles.items()}
    numbering = common_numbering(roles)
    roles = {role: aligned(role, matrix, numbering) for role, matrix in roles.items()}
    if not (spec.inputs or spec.move) and not any(role[0] in "AB" for role in roles):
        roles |= spare_ports(finder, found, roles, maps, numbering)
    return roles, numbering


def _drop_replaced_ports(draft: Draft, spec: ModelSpec, roles: dict[str, FileMatrix]) -> None:
    """Named ports take the place of the model's own."""
    for letter, side, ports in (("B", "input", spec.inputs), ("L", "output", spec.outputs)):
        for role in draft.roles(letter) if ports else ():
            draft.drop(role)
            roles[role] = roles[role].noting(f"replaced by the named {side}s")
    if (spec.inputs or spec.outputs or spec.move) and "D" in draft.given and draft.drop("D").rows().count_nonzero():
        side = "outputs" if spec.outputs and not spec.inputs else "inputs"
        raise InputError(f"{side} cannot be named for a model with a feedthrough D, which belongs to its own ports")


def _misfits(draft: Draft) -> list[Given]:
    return [draft.given[role] for role in draft.roles("P") if draft.given[role].shape != (draft.layout.size,) * 2]


def _check_supports(draft: Draft, ports: NamedPorts) -> None:
    if not (ports.fixed or ports.moves or ports.has_reactions):
        return
    if "P0" not in draft.given or "G" in draft.given:
        raise InputError("supports need a model with a constant stiffness, K or P0, and no factored Pm1")
    if misfits := _misfits(draft):
        raise InputError(f"{misfits[0].shape_text()}, but the system has {draft.layout.size} unknowns")
    if ports.moves and draft.damping.rayleigh and draft.damping.rayleigh[0]:
        warn("Rayleigh's alpha damps the absolute motion, so it drags on a moving support; --damping-ratio does not")


def _add_structural_damping(draft: Draft) -> None:
    """It is added at once, so that supports cut it as they do the other matrices."""
    stiffness = draft.given["P0"]
    losses = draft.drop("structural_damping")
    for matrix in (losses, *_misfits(draft)):
        if matrix.shape != stiffness.shape or stiffness.shape != (draft.layout.size,) * 2:
            raise InputError(f"{matrix.shape_text()}, but {stiffness.shape_text()}")
    draft.damping = replace(draft.damping, structural=losses)
    draft.add_damping()


def _account(roles: dict[str, FileMatrix], words: dict[str, str]) -> str:
    def taken(role: str, matrix: FileMatrix) -> str:
        remarks = f" ({', '.join(matrix.notes)})" if matrix.notes else ""
        return f"{words.get(role, role)} from {matrix.short_place}{remarks}"

    order = sorted(roles, key=lambda role: not is_square_role(role))
    return f"read {', '.join(taken(role, roles[role]) for role in order)}"
