"""A model's unknowns on the user's own mesh, matched by their labels, and as VTU for ParaView."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.extras import require
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.labels import positions, unpack
from parkrylov.formats.meshes.mesh import Mesh
from parkrylov.formats.meshes.readers import read_mesh
from parkrylov.parallel.collectives import agreed, on_root
from parkrylov.parallel.files import atomic
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.messages import gathered_at_root
from parkrylov.parallel.rows import scatter
from parkrylov.phrases import counted
from parkrylov.systems.labels import NO_LABEL, Labels

_COMPLEX = 1e-6  # an imaginary part below this share is rounding


class MatchedMesh:
    """Only rank 0 has the `mesh`. Every method is collective."""

    def __init__(self, source: InputFile, labels: Labels | None, layout: Layout) -> None:
        if labels is None:
            raise InputError("nodes are matched to the mesh by their labels, and this model has none; give --dof-map")
        self._layout = layout
        with agreed(layout.comm):
            if layout.comm.rank == 0:
                self.mesh = read_mesh(source)
                self._match(source, labels.codes)
        self.notes = on_root(layout.comm, lambda: self.mesh.notes)

    def _match(self, source: InputFile, codes: np.ndarray) -> None:
        mesh, (nodes, dofs) = self.mesh, unpack(codes)
        places, is_known = positions(mesh.nodes, nodes), codes != NO_LABEL
        if not (rows := np.flatnonzero(is_known & (places >= 0))).size:
            raise InputError(f"{source}: it has none of the model's nodes")
        # A column for each node's translations and rotations, and one for what else it has, such as a pressure.
        slots = np.where((dofs >= 1) & (dofs <= 6), dofs - 1, 6)
        targets = 7 * places[rows] + slots[rows]
        # CalculiX expands the node of a shell or a beam into several, whose mean is its own motion.
        weights = 1 / np.bincount(targets)[targets]
        self._to_points = sp.csr_matrix((weights, (targets, rows)), (7 * len(mesh.nodes), len(codes)))
        self._directions = np.where(is_known & (places >= 0), slots, -1)
        if len(np.unique(dofs[rows][slots[rows] == 6])) > 1:
            mesh.notes.append("unknowns of several other kinds than motion are left out")
            self._to_points = sp.diags(np.arange(7 * len(mesh.nodes)) % 7 < 6, dtype=float) @ self._to_points
        if absent := len(np.unique(nodes[is_known & (places < 0)])):
            mesh.notes.append(f"left out {counted(absent, 'node')} that the mesh lacks, as it does internal ones")
        if still := len(mesh.nodes) - len(np.unique(places[rows])):
            mesh.notes.append(
                f"{counted(still, 'node')} of the mesh have no unknowns, being fixed or tied, and are drawn at rest"
            )

    def translations(self) -> np.ndarray:
        """This rank's rows of the rigid motions along x, y and z."""
        comm = self._layout.comm
        whole = sp.csr_matrix(self._directions[:, None] == np.arange(3)) if comm.rank == 0 else None
        return scatter(comm, whole).moved_to(self._layout).block()

    def at_points(self, block: np.ndarray) -> np.ndarray:
        """On rank 0, shaped (column, point, 7): three translations, three rotations and any other unknown."""
        comm, columns = self._layout.comm, []
        for column in block.T:
            if parts := gathered_at_root(comm, column):
                columns.append((self._to_points @ np.concatenate(parts)).reshape(-1, 7))
        return np.array(columns)


def check_available() -> None:
    require("meshio", "a VTU file")


def write_vtu(path: Path, mesh: Mesh, shapes: Mapping[str, np.ndarray]) -> None:
    """The shapes are as `at_points` gives them. Each becomes the arrays of its parts that are not zero."""
    arrays = {"node": mesh.nodes}
    for name, shape in shapes.items():
        for suffix, part in (("", shape[:, :3]), ("_rotation", shape[:, 3:6]), ("_scalar", shape[:, 6])):
            if part.any() or not suffix:
                arrays[name + suffix] = np.ascontiguousarray(part.real)
            if np.abs(part.imag).max() > _COMPLEX * np.abs(part).max():
                arrays[f"{name}{suffix}_imag"] = np.ascontiguousarray(part.imag)
    with atomic(path) as draft:
        require("meshio", "a VTU file").Mesh(mesh.points, mesh.cells, arrays).write(draft, "vtu")
