"""Rotations that CalculiX keeps at another node.

It has no degrees of freedom 4 to 6. A rigid body, and a knot where beams or shells meet at an angle, has a reference
node for its translations and a second node whose degrees of freedom 1 to 3 are its rotations. The matrices show which
that is: it has the same neighbours, and its mass ties it to their motion across its axes, but not along them.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.formats.labels import pack, unpack
from parkrylov.loading.boundary.ports import Port
from parkrylov.loading.draft import Draft
from parkrylov.parallel.collectives import anywhere, on_root
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.phrases import counted, listing
from parkrylov.systems.labels import Labels

_ROUNDING = 1e-9  # of an entry of the mass, against the geometric mean of those on the diagonal


def with_rotations(draft: Draft, labels: Labels | None, fixed: Sequence[Port]) -> list[Port]:
    """Return the supports with the rows of those rotations which they name, and which another node has. Collective."""
    lacking = np.concatenate([np.zeros(0, np.int64), *(port.lacking_rotations for port in fixed)])
    if labels is None or not len(lacking) or "P2" not in draft.given:
        return list(fixed)
    partners = _partners(draft, labels, np.unique(unpack(lacking)[0]))
    if not partners:
        return list(fixed)

    ports = []
    for port in fixed:
        nodes, dofs = unpack(port.lacking_rotations)
        has_partner = np.isin(nodes, list(partners))
        wanted = pack(np.array([partners[node] for node in nodes[has_partner]]), dofs[has_partner] - 3)
        rows, _ = labels.rows_of(wanted)
        ports.append(port._replace(rows=np.union1d(port.rows, rows)))
    pairs = [f"{node} at {partner}" for node, partner in partners.items()]
    count = counted(len(pairs), "knot or rigid body", "knots or rigid bodies")
    draft.notes.append(f"the rotations of {count} are held at the nodes that have them: {listing(pairs, 3)}")
    return ports


def _partners(draft: Draft, labels: Labels, nodes: np.ndarray) -> dict[int, int]:
    """Return, for each of these nodes that has one, the node of its rotations."""
    layout = draft.layout
    comm = layout.comm
    stiffness = draft.square("P0")
    mass = draft.square("P2")
    own_nodes, own_dofs = unpack(
        Layout.on_root(comm, labels.size).fetch(labels.codes, np.arange(layout.start, layout.stop))
    )

    # A solid's mass never ties two directions, so most models end here.
    rows, columns, values = mass.entries()
    rows = rows - layout.start
    is_across = (layout.fetch(own_dofs, columns) != own_dofs[rows]) & (values != 0)
    ties_directions = np.bincount(rows[is_across], minlength=layout.local_size) > 0
    if not anywhere(comm, ties_directions.any()):
        return {}

    rows, columns, _ = stiffness.entries()
    is_near = np.isin(own_nodes, nodes)[rows - layout.start] & layout.fetch(ties_directions, columns)
    near = np.concatenate([own_nodes[rows[is_near] - layout.start], layout.fetch(own_nodes, columns[is_near])])
    is_chosen = np.isin(own_nodes, np.concatenate(comm.allgather(np.unique(near))))
    pieces = comm.gather([_only(matrix, is_chosen) for matrix in (stiffness, mass)])

    def search() -> dict[int, int]:
        chosen_stiffness, chosen_mass = (sp.vstack(parts, format="csr") for parts in zip(*pieces or (), strict=True))
        return _matched(labels.codes, chosen_stiffness, chosen_mass, nodes)

    return on_root(comm, search)


def _only(matrix: Rows, is_chosen: np.ndarray) -> sp.csr_matrix:
    chosen = sp.diags(is_chosen.astype(float)) @ abs(matrix.local)
    chosen.eliminate_zeros()
    return chosen


def _matched(codes: np.ndarray, stiffness: sp.csr_matrix, mass: sp.csr_matrix, nodes: np.ndarray) -> dict[int, int]:
    """The matrices are the sizes of the entries, in the rows of the nodes in question and of their neighbours."""
    all_nodes, dofs = unpack(codes)
    rows_of: dict[int, list[int]] = {}
    for row in np.flatnonzero(np.diff(stiffness.indptr)).tolist():
        rows_of.setdefault(int(all_nodes[row]), []).append(row)
    # CalculiX expands an ordinary node of a shell or a beam into several with one label.
    rows_of = {node: rows for node, rows in rows_of.items() if len(set(dofs[rows])) == len(rows)}
    alike: dict[frozenset[int], list[int]] = {}
    for node, rows in rows_of.items():
        alike.setdefault(frozenset(all_nodes[stiffness[rows].indices].tolist()), []).append(node)
    diagonal = mass.diagonal()

    def moves_with(node: int, other: int) -> bool:
        pairs = [(i, j) for i in rows_of[node] for j in rows_of[other] if dofs[i] == dofs[j]]
        return any(mass[i, j] > _ROUNDING * np.sqrt(diagonal[i] * diagonal[j]) for i, j in pairs)

    partners = {}
    for group in alike.values():
        for node in set(group) & set(nodes.tolist()):
            # A knot has a third node for its swelling, with fewer rows.
            others = [other for other in group if other != node and len(rows_of[other]) > 1]
            turning = sorted(other for other in others if not moves_with(node, other))
            leading = sorted({node, *others} - set(turning))
            if not turning:
                continue
            if len(turning) != len(leading):
                raise InputError(
                    f"node {node} has no rotations of its own. If it is a knot or leads a rigid body, they are degrees "
                    f"of freedom 1 to 3 of node {turning[0]}, and stay free unless you fix those. Name {node}:1-3 alone"
                )
            # Knots on one edge of an element have the same neighbours, and CalculiX numbers their nodes in order.
            partners[node] = turning[leading.index(node)]
    return partners
