"""The near-null space that algebraic multigrid needs for a structure."""

import numpy as np

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import total
from parkrylov.parallel.layout import Layout
from parkrylov.systems.building.given import Given


def rigid_body_modes(coordinates: Given, layout: Layout) -> tuple[np.ndarray, int]:
    """This rank's rows of the rigid motions of a solid, and the number of unknowns at each node. Collective."""
    nodes, dimension = coordinates.shape
    if dimension not in (2, 3) or nodes * dimension != layout.size:
        raise InputError(
            f"{coordinates.shape_text()}, but needs a row of x, y (and z) for each node of a solid with "
            f"{layout.size} unknowns, numbered node by node. For other meshes give near_null_space"
        )
    node, direction = np.divmod(np.arange(layout.start, layout.stop), dimension)
    given = coordinates.rows()
    points = given.layout.fetch(given.block().real, node)
    points -= total(layout.comm, points.sum(axis=0)) / layout.size
    planes = [(a, b) for b in range(dimension) for a in range(b)]
    translations = [direction == axis for axis in range(dimension)]
    rotations = [(direction == b) * points[:, a] - (direction == a) * points[:, b] for a, b in planes]
    return np.column_stack(translations + rotations), 1 if (layout.offsets % dimension).any() else dimension
