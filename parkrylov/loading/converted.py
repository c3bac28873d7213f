"""Building on a converted folder, whose matrices already include its supports, damping and constant terms.

What outer layers add must give the model that one build from the original files would. Where the folder has lost
what that takes, it is refused. Every function is collective.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError, warn
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.loading.boundary.constraints import Constraints, is_empty, is_uncoupled, no_constraints
from parkrylov.loading.boundary.named_ports import NamedPorts
from parkrylov.loading.boundary.ports import mask_of, require_none_at
from parkrylov.loading.draft import Draft
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.rows import Rows
from parkrylov.storage.manifest import Manifest
from parkrylov.systems.building.built_in import BuiltIn, Hold
from parkrylov.systems.building.given import Given
from parkrylov.systems.description import MOTIONS, Description
from parkrylov.systems.factors.factor import Factor

_REMEDY = "Convert the original files without"


def resume_building(
    finder: MatrixFinder,
    draft: Draft,
    folder: Manifest,
    spec: ModelSpec,
    roles: Mapping[str, FileMatrix],
    ports: NamedPorts,
) -> Constraints:
    """Give the draft the folder's record, and return the supports that added matrices have yet to be cut by."""
    added = [role for role in roles if role in draft.given and roles[role].place not in folder.own_files]
    record = folder.built_in or {}
    holds = _holds(finder, draft, folder, added)
    draft.built_in = BuiltIn(
        holds,
        has_folded_supports=bool(spec.folded_supports),
        has_losses=record.get("losses", False) and "P0" not in added,
        has_mixed_matrices=record.get("mixed_matrices", False),
    )
    _check_damping(draft, is_recorded=folder.built_in is not None)
    if spec.folded_supports:
        _check_folded_supports(draft, spec, added, holds)
    _check_ports(draft, ports, holds)

    has_no_support = np.isin(holds, (Hold.ABSENT, Hold.UNKNOWN)) & ~mask_of(ports.fixed, draft.layout)
    for role in added:
        if role[0] == "P" and _touches(draft, role, has_no_support):
            raise InputError(
                f"{draft.given[role].name} acts on an unknown that the folder holds, perhaps as a support or because "
                "no matrix had it. Name it with --fix, or convert the original files together with this matrix"
            )
    if not any(role[0] in "PB" for role in added) or spec.folded_supports:
        return no_constraints(draft)
    return no_constraints(draft)._replace(
        is_held=np.isin(holds, (Hold.FIXED, Hold.ABSENT)), is_absent=holds == Hold.ABSENT
    )


def _holds(finder: MatrixFinder, draft: Draft, folder: Manifest, added: list[str]) -> np.ndarray:
    """Return a Hold for each of this rank's rows."""
    layout = draft.layout
    holds = np.zeros(layout.local_size, np.int8)
    if folder.built_in is not None:
        if "holds" in folder.built_in:
            stored = finder.one(folder.built_in["holds"])
            if stored.shape != (layout.size, 1):
                raise InputError(f"{stored.place}: it is not for a model of {layout.size} unknowns")
            holds[:] = Given(stored.place, stored.read(), layout.comm).rows(layout).block()[:, 0].real
        return holds

    # Before version 4 nothing was recorded. A held unknown has a stiffness of its own, and perhaps Rayleigh's share.
    own = [role for role in draft.roles("P") if role not in added and draft.given[role].shape == (layout.size,) * 2]
    if "P0" not in own:
        return holds
    is_held = is_uncoupled(draft.square("P0")) & ~is_empty(draft.square("P0"))
    for role in own:
        if role != "P0" and anywhere(layout.comm, is_held.any()):
            is_held &= (is_uncoupled if role == "P1" and draft.order == 2 else is_empty)(draft.square(role))
    holds[is_held] = Hold.UNKNOWN
    return holds


def _check_damping(draft: Draft, *, is_recorded: bool) -> None:
    if not draft.damping.needs_stiffness:
        return
    if draft.built_in.has_mixed_matrices:
        raise InputError(
            "the folder was converted with terms or a loss that can no longer be told from K and M, to which further "
            f"damping applies alone. {_REMEDY} those, or with this damping"
        )
    if not is_recorded and "P0" in draft.given and not draft.square("P0").is_real:
        warn("this folder does not say if its complex K includes a loss factor, which further damping would multiply")


def _check_folded_supports(draft: Draft, spec: ModelSpec, added: list[str], holds: np.ndarray) -> None:
    has_moves = anywhere(draft.layout.comm, np.isin(holds, (Hold.MOVED, Hold.UNKNOWN)).any())
    changes_inputs = any(role[0] == "B" and (has_moves or _touches(draft, role, holds != Hold.FREE)) for role in added)
    if draft.damping or spec.fix or spec.move or changes_inputs or any(role[0] == "P" for role in added):
        raise InputError(
            "this model was converted with moving supports or their reactions, which further damping would not reach, "
            "nor further supports or terms. Add them to the original files"
        )
    if not (draft.roles("L") or spec.outputs):
        # B^T would be no displacement.
        draft.put("L0", Rows(draft.layout, sp.csr_matrix((draft.layout.local_size, 0))), "the outputs")


def _check_ports(draft: Draft, ports: NamedPorts, holds: np.ndarray) -> None:
    is_still = np.isin(holds, (Hold.FIXED, Hold.ABSENT))
    motions = [port for port in ports.outputs if port.kind in MOTIONS]
    reactions = [port for port in ports.outputs if port.kind not in MOTIONS]
    require_none_at(ports.forces, is_still | (holds == Hold.MOVED), draft.layout, "that unknown is constrained")
    require_none_at(motions, is_still, draft.layout, "that unknown is constrained")
    cause = f"the folder was converted with this support, and lacks its rows of the matrices. {_REMEDY} the support"
    require_none_at([*reactions, *ports.moves], holds != Hold.FREE, draft.layout, cause)


def _touches(draft: Draft, role: str, chosen: np.ndarray) -> bool:
    """Whether a matrix of P or B has an entry in one of the chosen rows, or one of P in such a column."""
    layout = draft.layout
    if not anywhere(layout.comm, chosen.any()):
        return False
    if role[0] == "B":
        return anywhere(layout.comm, (chosen & ~is_empty(draft.tall(role))).any())
    if draft.given[role].shape != (layout.size,) * 2:
        raise InputError(f"{draft.given[role].shape_text()}, but the system has {layout.size} unknowns")
    matrix = draft.square(role)
    in_columns = layout.fetch(chosen, matrix.local.indices[matrix.local.data != 0])
    return anywhere(layout.comm, in_columns.any() or (chosen & ~is_empty(matrix)).any())


class Moves(NamedTuple):
    """The inputs of a folder that move its supports. They stay when named inputs take the place of the others."""

    terms: list[tuple[Factor, Rows]]
    kinds: tuple[str, ...]
    units: tuple[str, ...]

    @classmethod
    def of(cls, draft: Draft, spec: ModelSpec, description: Description) -> "Moves":
        kinds = description.input_kinds if spec.folded_supports and spec.inputs else ()
        count = sum(kind in MOTIONS for kind in kinds)
        if not count:
            return cls([], (), ())
        terms = [
            (draft.factor_of(role), Rows(draft.layout, draft.tall(role).local[:, -count:])) for role in draft.roles("B")
        ]
        return cls(terms, kinds[-count:], description.input_units[-count:])

    def restored(self, draft: Draft, description: Description) -> Description:
        """Put them after the named inputs, and return the description of all."""
        if not self.kinds:
            return description
        forces = draft.tall("B")
        count = forces.shape[1]
        draft.put("B", forces.widened(0, len(self.kinds)))
        for factor, tall in self.terms:
            draft.add_term("B", factor, tall.widened(count, 0), "the motion")
        return replace(
            description,
            input_names=description.input_names + tuple(f"in{count + k + 1}" for k in range(len(self.kinds))),
            input_kinds=description.input_kinds + self.kinds,
            input_units=description.input_units + self.units,
        )
