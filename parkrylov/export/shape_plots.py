"""Pictures of deformed meshes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parkrylov.analysis.eigen.shapes import turned_real
from parkrylov.export.plots import save_figure
from parkrylov.extras import require
from parkrylov.formats.meshes.mesh import Mesh

MOST_SHAPES = 12
# By their corners. A triangle repeats its last one.
_FACES = {
    "tetra": [(0, 1, 2, 2), (0, 1, 3, 3), (1, 2, 3, 3), (0, 2, 3, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4, 4), (1, 2, 4, 4), (2, 3, 4, 4), (3, 0, 4, 4)],
    "wedge": [(0, 1, 2, 2), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    "triangle": [(0, 1, 2, 2)],
    "quad": [(0, 1, 2, 3)],
}
_EXAGGERATED = 0.1  # the largest displacement, over the mesh's diagonal
_FACE_ON = ((0, 0), (0, -90), (90, -90))  # elevation and azimuth, to look along x, y and z
_MOST_FACES_WITH_EDGES = 4000


def _surface(mesh: Mesh) -> np.ndarray:
    """The faces that only one cell has."""
    faces = [
        own[:, _FACES[name]].reshape(-1, 4)
        for kind, own in mesh.cells.items()
        if (name := kind.rstrip("0123456789")) in _FACES
    ]
    every = np.concatenate([np.zeros((0, 4), int), *faces])
    keys = np.sort(np.column_stack([every[:, :3], np.where(every[:, 2] == every[:, 3], -1, every[:, 3])]), axis=1)
    _, firsts, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    return every[firsts[counts == 1]]


def _segments(mesh: Mesh) -> np.ndarray:
    pairs = {"line": [(0, 1)], "line3": [(0, 2), (2, 1)]}
    found = [own[:, pairs[kind]].reshape(-1, 2) for kind, own in mesh.cells.items() if kind in pairs]
    return np.concatenate([np.zeros((0, 2), int), *found])


def plot_shapes(path: Path, mesh: Mesh, shapes: Mapping[str, np.ndarray]) -> None:
    """A panel for each title, at the instant of its largest motion and coloured by that. Grey lines are at rest."""
    columns = min(len(shapes), 2 if len(shapes) <= 4 else 3)
    rows = -(len(shapes) // -columns)
    size = 7 if len(shapes) == 1 else 4.2
    figure = require("matplotlib.figure", "a plot").Figure(figsize=(size * columns, 0.72 * size * rows))
    figure.subplots_adjust(0.02, 0.02, 0.98, 1 - 0.08 / rows, 0.05, 0.15)
    faces, segments = _surface(mesh), _segments(mesh)
    for number, (title, shape) in enumerate(shapes.items(), 1):
        panel = figure.add_subplot(rows, columns, number, projection="3d", proj_type="ortho", computed_zorder=False)
        panel.set_title(title, fontsize="medium", parse_math=False)
        _draw(panel, mesh, faces, segments, shape)
    save_figure(figure, path)


def _draw(panel: Any, mesh: Mesh, faces: np.ndarray, segments: np.ndarray, shape: np.ndarray) -> None:
    art = require("mpl_toolkits.mplot3d.art3d", "a plot")
    shown = shape[:, :3] if shape[:, :3].any() else shape[:, 6:]
    sizes, span = np.linalg.norm(shown, axis=1), np.linalg.norm(np.ptp(mesh.points, axis=0)) or 1.0
    motion = turned_real(shape[:, :3], np.sum(shape[:, :3] ** 2)).real
    points = mesh.points + _EXAGGERATED * span / (np.linalg.norm(motion, axis=1).max() or 1.0) * motion
    colors = require("matplotlib", "a plot").colormaps["viridis"](sizes / (sizes.max() or 1.0))
    width = 0.2 if len(faces) <= _MOST_FACES_WITH_EDGES else 0
    if len(faces):
        panel.add_collection3d(
            art.Poly3DCollection(mesh.points[faces], facecolors="none", edgecolors="0.8", linewidths=width)
        )
        own = colors[faces].mean(axis=1)
        panel.add_collection3d(art.Poly3DCollection(points[faces], facecolors=own, edgecolors="0.2", linewidths=width))
    if len(segments):
        panel.add_collection3d(art.Line3DCollection(mesh.points[segments], colors="0.8", linewidths=1))
        panel.add_collection3d(
            art.Line3DCollection(points[segments], colors=colors[segments].mean(axis=1), linewidths=2)
        )
    if not (len(faces) or len(segments)):
        panel.scatter(*points.T, c=colors)
    both = np.vstack([mesh.points, points])
    middle, sides = (both.min(axis=0) + both.max(axis=0)) / 2, np.maximum(np.ptp(both, axis=0), span / 20)
    panel.set(
        **{f"{axis}lim": (own - side / 2, own + side / 2) for axis, own, side in zip("xyz", middle, sides, strict=True)}
    )
    panel.set_box_aspect(sides, zoom=1.0)
    panel.set_axis_off()
    is_flat = np.ptp(both, axis=0) < 1e-6 * span
    if is_flat.any():
        panel.view_init(*_FACE_ON[int(np.flatnonzero(is_flat)[-1])])
    for collection in panel.collections:
        collection.set_clip_on(False)
    corner = both.min(axis=0) - span / 25
    for axis, step in zip("xyz", np.eye(3) * span / 10, strict=True):
        if is_flat.sum() == 1 and step[is_flat].any():
            continue
        panel.plot(*np.column_stack([corner, corner + step]), color="black", linewidth=0.8, clip_on=False)
        panel.text(*(corner + 1.2 * step), axis, fontsize="small", ha="center", va="center")
