"""What `poles` and `field` share to put shapes on a mesh."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parkrylov.errors import InputError

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_mesh(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mesh",
        type=Path,
        metavar="FILE",
        help="a deck of Abaqus or CalculiX, Nastran's bulk data or Gmsh's mesh, with the model's node numbers",
    )


def matched_mesh(arguments: Namespace, job: "Job", model: Any) -> Any:
    """Of a full model, or of a reduced one with its basis."""
    from parkrylov.export.on_mesh import MatchedMesh
    from parkrylov.formats.input_file import InputFile
    from parkrylov.loading.matrices.finder import MatrixFinder
    from parkrylov.systems.dense import DenseModel

    rows = model.basis if isinstance(model, DenseModel) else model
    if rows is None:
        raise InputError("a reduced model's shapes need its --basis, from reduce --save-basis")
    labels = rows.labels
    if isinstance(model, DenseModel) and arguments.dof_map:
        labels = MatrixFinder(job.comm).dof_map(arguments.dof_map, rows.layout.size)
    job.has_read([arguments.mesh])
    matched = MatchedMesh(InputFile(arguments.mesh, job.comm), labels, rows.layout)
    for note in matched.notes:
        job.console.summary(f"note: {note}")
    return matched


def will_write_vtu(job: "Job", path: Path | None) -> None:
    from parkrylov.export.on_mesh import check_available
    from parkrylov.parallel.collectives import on_root

    job.will_write(path, (".vtu",))
    if path is not None:
        on_root(job.comm, check_available)


def write_shapes(
    job: "Job", matched: Any, block: Any, titles: dict[str, str], vtu: Path | None, plot: Path | None
) -> None:
    """`titles` has the name and the caption of each column."""
    from parkrylov.export.on_mesh import write_vtu
    from parkrylov.export.shape_plots import MOST_SHAPES, plot_shapes

    shapes = matched.at_points(block)
    job.write(vtu, lambda path: write_vtu(path, matched.mesh, dict(zip(titles, shapes, strict=True))))
    if plot and len(titles) > MOST_SHAPES:
        job.console.summary(f"note: the plot shows the first {MOST_SHAPES} shapes")
    captions = list(titles.values())[:MOST_SHAPES]
    job.write(plot, lambda path: plot_shapes(path, matched.mesh, dict(zip(captions, shapes, strict=False))))
