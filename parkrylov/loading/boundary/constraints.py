"""Unknowns that are held at zero or moved by an input. Every function is collective.

They keep their rows, with a stiffness and nothing else, so that rows are still counted as in the files.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.loading.boundary.ports import Port, columns_of, mask_of, require_none_at
from parkrylov.loading.draft import Draft
from parkrylov.parallel.collectives import anywhere, largest
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.phrases import counted
from parkrylov.systems.building.built_in import Hold
from parkrylov.systems.building.given import Given
from parkrylov.systems.description import MOTIONS
from parkrylov.systems.factors.laurent import power_factor

# Abaqus holds an unknown by 1e36 on the diagonal, and moves it by a load of 1e36 times the displacement.
_PENALTY = 0.99e36
_LEAST_MOTION = 1e-18  # a smaller quotient of load and penalty is an ordinary force on a support


class Constraints(NamedTuple):
    """The masks are of this rank's rows. An unknown that is moved is held too."""

    is_held: np.ndarray
    is_penalised: np.ndarray
    is_absent: np.ndarray  # held only because no matrix mentions it
    motions: dict[int, Rows]  # a column for each input: the displacements are s^-k times these
    is_moved_by_loads: bool = False

    @property
    def is_moved(self) -> np.ndarray:
        return np.any([np.zeros_like(self.is_held), *(~is_empty(motion) for motion in self.motions.values())], axis=0)

    @property
    def is_still(self) -> np.ndarray:
        return self.is_held & ~self.is_moved

    def holds(self, earlier: np.ndarray | None) -> np.ndarray:
        """Return a Hold for each of this rank's rows, beside those that its matrices had already."""
        causes = [self.is_moved, self.is_absent, self.is_held]
        others = Hold.FREE if earlier is None else earlier
        return np.select(causes, [Hold.MOVED, Hold.ABSENT, Hold.FIXED], others).astype(np.int8)


def no_constraints(draft: Draft) -> Constraints:
    nothing = np.zeros(draft.layout.local_size, bool)
    return Constraints(nothing, nothing, nothing, {})


def constraints_in_matrices(draft: Draft, *, has_penalties: bool) -> Constraints:
    """Those unknowns that a penalty holds, or that no matrix mentions."""
    comm, stiffness = draft.layout.comm, draft.square("P0")
    is_penalised = (np.abs(stiffness.diagonal()) >= _PENALTY) & has_penalties
    is_absent = is_empty(stiffness)
    for role in draft.roles("P"):
        if anywhere(comm, is_absent.any()):
            is_absent &= is_empty(draft.square(role))
    motions = {}
    if "B" in draft.given and anywhere(comm, is_penalised.any()):
        motion = _scaled_rows(draft.tall("B"), is_penalised / np.where(is_penalised, stiffness.diagonal(), 1))
        motion = motion.with_values(motion.local.data * (np.abs(motion.local.data) > _LEAST_MOTION))
        motions = {0: motion} if motion.count_nonzero() else {}
    found = Constraints(is_penalised | is_absent, is_penalised, is_absent, motions, bool(motions))
    _note(draft, is_penalised & ~found.is_moved, "held by 1e36")
    _note(draft, found.is_moved, "moved by a load")
    _note(draft, is_absent, "held, being in no matrix")
    return found


def with_supports(draft: Draft, found: Constraints, fixed: Sequence[Port], moves: Sequence[Port]) -> Constraints:
    """Each move becomes a further input."""
    layout, motions = draft.layout, found.motions
    is_moved = mask_of(moves, layout)
    _note(draft, mask_of(fixed, layout) & ~is_moved, "fixed")
    _note(draft, is_moved, "moved")
    if moves:
        is_loose = is_uncoupled(draft.square("P0"))
        for port in moves:
            if layout.fetch(is_loose, port.rows).all():
                raise InputError(f"{port.place}: the stiffness couples it to nothing, so it would move nothing")
        inputs = max((draft.tall(role).shape[1] for role in draft.roles("B")), default=0)
        for role in draft.roles("B"):
            draft.put(role, draft.tall(role).widened(0, len(moves)))
        motions = {k: motion.widened(0, len(moves)) for k, motion in motions.items()}
        for k in sorted({MOTIONS.index(port.kind) for port in moves}):
            own = columns_of(moves, [port.kind == MOTIONS[k] for port in moves], layout, inputs)
            motions[k] = Rows(layout, own.local + motions[k].local) if k in motions else own
    is_named = is_moved | mask_of(fixed, layout)
    return found._replace(is_held=found.is_held | is_named, is_absent=found.is_absent & ~is_named, motions=motions)


def add_reactions(draft: Draft, constraints: Constraints, outputs: Sequence[Port]) -> None:
    """The force of the supports on the structure is their rows of P x, less the loads on them. Before `cut_loose`."""
    layout, reactions = draft.layout, [port for port in outputs if port.kind == "reaction"]
    require_none_at(reactions, ~constraints.is_held, layout, "a reaction needs an unknown that is fixed or moved")
    lost = constraints.is_penalised & constraints.is_moved
    require_none_at(reactions, lost, layout, "1e36 has taken the place of its own stiffness; export it unconstrained")
    chosen = columns_of(outputs, [port.kind == "reaction" for port in outputs], layout)
    draft.add_damping()
    for role in draft.roles("P"):
        draft.add_term(
            "L", draft.factor_of(role), _summed_rows(draft.square(role), chosen).adjoint(layout), "reactions"
        )
    for role in draft.roles("B"):
        loads = chosen.adjoint_times(draft.tall(role).block())
        if loads.any() and role != "B":
            raise InputError(f"{reactions[0].place}: {draft.given[role].name} loads the support itself")
        if loads.any():
            draft.given["D"] = Given("the loads on the supports", -loads, layout.comm)


def _summed_rows(matrix: Rows, chosen: Rows) -> Rows:
    """chosen^T matrix, for a `chosen` of ones."""
    rows, ports, _ = chosen.entries()
    picked, layout = matrix.local[rows - chosen.layout.start].tocoo(), Layout.even(chosen.layout.comm, chosen.shape[1])
    return Rows.from_entries(layout, matrix.shape[1], ports[picked.row], picked.col, picked.data)


def cut_loose(draft: Draft, constraints: Constraints) -> None:
    """What the moving unknowns do to the free ones becomes part of B."""
    layout, is_held = draft.layout, constraints.is_held
    if constraints.motions:
        # The damping passes motion on too.
        draft.add_damping()
    typical = largest(layout.comm, draft.square("P0").diagonal()[~is_held]) or 1.0
    for role in draft.roles("B"):
        draft.put(role, _scaled_rows(draft.tall(role), ~is_held))
    for role in draft.roles("L"):
        draft.put(role, _scaled_rows(draft.tall(role), ~constraints.is_still))
    for k, motion in constraints.motions.items():
        draft.add_term("B", power_factor(-k), motion.with_values(typical * motion.local.data), "the motion")
    for role in draft.roles("P"):
        rows = _scaled_rows(draft.square(role), ~is_held)
        for k, motion in constraints.motions.items():
            forces = Rows(layout, sp.csr_matrix(-rows.times_precisely(motion.block(), layout)))
            draft.add_term("B", draft.factor_of(role, -k), forces, f"the forces of {draft.given[role].name}")
        local = rows.with_values(rows.local.data * ~layout.fetch(is_held, rows.local.indices)).local
        if role == "P0":
            local = local + Rows.diagonal_matrix(layout, typical * is_held).local
        draft.put(role, Rows(layout, local))


def _note(draft: Draft, chosen: np.ndarray, cause: str) -> None:
    if number := draft.layout.comm.allreduce(int(chosen.sum())):
        draft.notes.append(f"{counted(number, 'unknown')} {cause}")


def is_empty(matrix: Rows) -> np.ndarray:
    return np.asarray(abs(matrix.local).sum(axis=1)).ravel() == 0


def is_uncoupled(matrix: Rows) -> np.ndarray:
    """For each of this rank's rows, whether it is zero off the diagonal."""
    diagonal = Rows.diagonal_matrix(matrix.layout, matrix.diagonal())
    return is_empty(Rows(matrix.layout, matrix.local - diagonal.local))


def _scaled_rows(rows: Rows, weights: np.ndarray) -> Rows:
    scaled = rows.with_values(rows.local.data * np.repeat(weights, np.diff(rows.local.indptr))).local.copy()
    scaled.eliminate_zeros()
    return Rows(rows.layout, scaled)
