"""A square power plane: a mesh of series R-L branches, parallel neighbours coupled, with capacitors at the junctions.

Each junction is followed by the middle nodes of its two branches, so that neighbours share a rank. The
capacitance matrix is singular, and the inverse of the inductance matrix is dense.
"""

import numpy as np
from mpi4py import MPI

from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.systems.building.assembly import assemble
from parkrylov.systems.building.given import Given
from parkrylov.systems.description import Description
from parkrylov.systems.full import FullSystem

_TOTAL_CAPACITANCE, _BRANCH_INDUCTANCE, _BRANCH_RESISTANCE, _COUPLING, _LOAD = 400e-12, 1e-9, 0.3, 0.2, 50.0
_PORTS = ((0.1, 0.2), (0.85, 0.4), (0.45, 0.9))


def network(size: int, comm: MPI.Comm) -> FullSystem:
    side = max(round(np.sqrt(size / 3)), 3)
    junctions = Layout.even(comm, side**2)
    nodes, branches = Layout(comm, 3 * junctions.offsets), Layout(comm, 2 * junctions.offsets)
    here = np.arange(junctions.start, junctions.stop)
    x, y = np.divmod(here, side)
    spread = 1 + 0.2 * junctions.random(3, seed=7)
    entries: dict[str, list[tuple[np.ndarray, ...]]] = {"P0": [], "F1": [], "G": []}

    def add(name: str, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float) -> None:
        entries[name].append((rows, columns, np.broadcast_to(values, rows.shape)))

    for direction, (along, across, stride, sideways) in enumerate(((x, y, side, 1), (y, x, 1, side))):
        tail, middle, branch = 3 * here, 3 * here + 1 + direction, 2 * here + direction
        conductance = spread[:, direction] / _BRANCH_RESISTANCE
        for a, b, sign in ((tail, tail, 1), (middle, middle, 1), (tail, middle, -1), (middle, tail, -1)):
            add("P0", a, b, sign * conductance)
        # At the plane's far edges a branch closes on its own junction, as an eddy-current loop.
        add("F1", middle, branch, 1.0)
        add("F1", np.where(along < side - 1, tail + 3 * stride, tail), branch, -1.0)
        add("G", branch, branch, _BRANCH_INDUCTANCE)
        coupled = branch[across < side - 1]
        add(
            "G",
            np.r_[coupled, coupled + 2 * sideways],
            np.r_[coupled + 2 * sideways, coupled],
            _COUPLING * _BRANCH_INDUCTANCE,
        )
    ports = 3 * np.round(np.array(_PORTS) * (side - 1)).astype(int) @ (side, 1)
    mine = np.flatnonzero((ports >= nodes.start) & (ports < nodes.stop))
    add("P0", ports[mine], ports[mine], 1 / _LOAD)
    shapes = {"P0": (nodes, nodes.size), "F1": (nodes, branches.size), "G": (branches, branches.size)}
    roles = {
        name: Rows.from_entries(*shapes[name], *map(np.concatenate, zip(*parts, strict=True)))
        for name, parts in entries.items()
    }
    roles["P1"] = Rows.from_entries(nodes, nodes.size, 3 * here, 3 * here, spread[:, 2] * _TOTAL_CAPACITANCE / side**2)
    roles["B"] = roles["L0"] = Rows.from_entries(nodes, len(ports), ports[mine], mine, np.ones(len(mine)))
    names = tuple(f"port {k + 1}" for k in range(len(ports)))
    given = {role: Given(role, value, comm) for role, value in roles.items()}
    return assemble(given, order=1, form="inverse", description=Description(names, names, "impedance"))
