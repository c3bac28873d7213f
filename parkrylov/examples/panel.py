"""A clamped steel panel with a rubber pad under one free corner, shaken at the other.

The rubber follows a fractional Zener law. The parameter `pad` is its static stiffness in N/m: too soft a pad takes up
no energy, and too stiff a one does not move.
"""

import numpy as np
from mpi4py import MPI

from parkrylov.examples.structure import Plate
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.systems.building.assembly import assemble, term_role
from parkrylov.systems.building.damping import Damping
from parkrylov.systems.building.given import Given
from parkrylov.systems.description import Description
from parkrylov.systems.factors.declared import declared_box, declared_factor
from parkrylov.systems.full import FullSystem

_EDGES, _RAYLEIGH = (0.5, 0.3, 0.02), (2.0, 1e-7)
_RUBBER = "pad * (1 + 50 * (1e-5 * s)**0.6) / (1 + (1e-5 * s)**0.6)"


def panel(size: int, comm: MPI.Comm) -> FullSystem:
    plate = Plate.of_size(size, _EDGES)
    layout = Layout.even(comm, plate.size)
    shaker, pad = (plate.forces(layout, [(corner, 2)]) for corner in ((1, 0, 1), (1, 1, 0)))
    roles = {"P0": plate.matrix(layout, stiffness=1), "P2": plate.matrix(layout, mass=1), "B": shaker, "L1": shaker}
    roles[term_role("P", 0)] = Rows.diagonal_matrix(layout, np.asarray(pad.local.sum(axis=1)).ravel())
    box = declared_box({"pad": {"range": (1e3, 1e8), "log": True}})
    return assemble(
        {
            role: Given(role, value, comm)
            for role, value in (roles | {"coordinates": plate.coordinates(layout)}).items()
        },
        order=2,
        damping=Damping(_RAYLEIGH),
        description=Description(("force",), ("velocity",), parameters=box.parameters),
        factors={term_role("P", 0): declared_factor(_RUBBER, box, {})},
    )
