"""List poles with frequency, damping ratio, Q and backward error.

parkrylov poles rom.npz -o poles.csv
mpirun -n 2 parkrylov poles plate --near 2kHz --count 6
parkrylov poles rotor.npz --set rpm=0:12000:41 --plot campbell.png
parkrylov poles bracket --count 6 --mesh bracket.inp --shapes modes.vtu --plot modes.png
"""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parkrylov.cli import values
from parkrylov.cli.parser import add_family, add_model, add_output, add_plot
from parkrylov.cli.shapes import add_mesh, matched_mesh, will_write_vtu, write_shapes
from parkrylov.errors import InputError
from parkrylov.phrases import counted

if TYPE_CHECKING:
    from parkrylov.cli.job import Job

_POINTS_OF_A_RANGE = 21
_SHAPES = 10


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--near", type=values.frequency, default=0.0, metavar="HZ", help="0 by default")
    parser.add_argument(
        "--count",
        type=values.whole(1),
        metavar="N",
        help="besides rigid-body modes; by default 10, or all of a reduced model's",
    )
    add_output(parser, "FILE", "the table, as .csv, .npz or .mat", required=False)
    add_plot(parser, "damping against frequency, frequencies against a parameter, or with --mesh the shapes")
    add_mesh(parser)
    parser.add_argument("--shapes", type=Path, metavar="OUT.vtu", help="the mode shapes on the mesh, for ParaView")
    parser.add_argument("--basis", type=Path, metavar="FILE", help="a reduced model's, for its shapes")
    add_family(parser)


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.cli.family import chosen_family
    from parkrylov.export import tables
    from parkrylov.export.plots import plot_campbell, plot_poles
    from parkrylov.interface.analysis import poles
    from parkrylov.interface.models import wrap
    from parkrylov.parallel.sharing import shared_map
    from parkrylov.systems.dense import DenseModel
    from parkrylov.systems.factors.parameters import Setting, varied_names
    from parkrylov.systems.models import fixed_at

    def poles_at(setting: Setting) -> Any:
        with fixed_at(model, setting) as fixed:
            return poles(wrap(fixed), near=arguments.near, count=arguments.count)

    job.will_write(arguments.out, tables.SUFFIXES)
    will_write_vtu(job, arguments.shapes)
    if arguments.shapes and not arguments.mesh:
        raise InputError("--shapes needs the --mesh to put them on")
    model = job.whole_model(arguments.basis)
    settings, is_single = chosen_family(arguments, job, model.description.box, _POINTS_OF_A_RANGE)
    if arguments.plot and not is_single and len(varied_names(settings)) > 1:
        raise InputError("a Campbell diagram is drawn against one parameter; give the others one value each")
    if arguments.mesh:
        if not is_single:
            raise InputError("shapes are of one setting; give each parameter one value")
        with fixed_at(model, settings[0]) as fixed:
            _with_shapes(arguments, job, fixed)
        return
    found = shared_map(job.comm, poles_at, settings) if isinstance(model, DenseModel) else list(map(poles_at, settings))
    columns = tables.pole_columns(found[0]) if is_single else tables.family_pole_columns(settings, found)
    if is_single or not (arguments.out or arguments.plot):
        (job.console.summary if arguments.out else job.console.result)(_table(columns))
    _note(job, model, found)
    job.write(arguments.out, tables.write_columns, columns)
    if is_single:
        job.write(arguments.plot, plot_poles, found[0])
    else:
        job.write(arguments.plot, plot_campbell, model, settings, found)


def _with_shapes(arguments: Namespace, job: "Job", model: Any) -> None:
    import numpy as np

    from parkrylov.analysis.eigen.poles import poles_and_vectors
    from parkrylov.analysis.eigen.shapes import effective_masses, normal_modes, reduced_shapes
    from parkrylov.export import tables
    from parkrylov.parallel.collectives import on_root
    from parkrylov.systems.dense import DenseModel
    from parkrylov.systems.frequencies import hertz_text

    if not model.P.is_polynomial:
        raise InputError("mode shapes need a model whose P is a polynomial in s; field gives the shape at a peak")
    matched, masses = matched_mesh(arguments, job, model), {}
    if isinstance(model, DenseModel):
        found, x = on_root(job.comm, lambda: poles_and_vectors(model, arguments.near, arguments.count or _SHAPES))
        shapes = reduced_shapes(model, np.asarray(x))
    else:
        found, x = poles_and_vectors(model, arguments.near, arguments.count)
        shapes = normal_modes(model, np.asarray(x), np.abs(found.s), found.rigid_body_modes)
        if model.order == 2:
            effective, free = effective_masses(model, shapes, matched.translations())
            masses = {f"mass_{axis}": column for axis, column in zip("xyz", effective.T, strict=True)}
    columns = tables.pole_columns(found) | masses
    (job.console.summary if arguments.out else job.console.result)(_table(columns))
    if masses:
        shares = [
            f"{own.sum() / whole:.1%} of {whole:.6g} along {name[-1]}"
            for (name, own), whole in zip(masses.items(), free, strict=True)
            if whole > 0
        ]
        job.console.summary(f"note: these modes have {', '.join(shares)}, of the mass that is free to move")
    _note(job, model, [found])
    job.write(arguments.out, tables.write_columns, columns)
    captions = [
        "rigid" if rigid else hertz_text(f) for f, rigid in zip(found.frequency_hz, found.is_rigid, strict=True)
    ]
    titles = {f"mode_{k}": f"mode {k}: {caption}" for k, caption in enumerate(captions, 1)}
    write_shapes(job, matched, shapes, titles, arguments.shapes, arguments.plot)


def _note(job: "Job", model: Any, found: list[Any]) -> None:
    if modes := max(own.rigid_body_modes for own in found):
        hertz = max(abs(own.s[own.is_rigid]).max(initial=0) for own in found) / math.tau
        job.console.summary(f"note: {counted(modes, 'rigid-body mode')}, within {hertz:.1g} Hz of rest")
    if left_out := max(own.left_out for own in found):
        job.console.summary(
            f"note: left out {counted(left_out, 'unknown')} coupled to nothing, as a unit row holds one"
        )
    if band := getattr(model, "band", None):
        job.console.summary(
            f"note: only poles from {band[0]:g} to {band[1]:g} Hz that the ports see stand for the full model's"
        )


def _table(columns: dict[str, Any]) -> str:
    """With effective masses, the real and imaginary parts make room for them."""
    hidden = ("rigid_body", "real", "imag", "q") if "mass_x" in columns else ("rigid_body",)
    shown = {name: column for name, column in columns.items() if name not in hidden}
    lines = ["".join(f" {name:>14}" for name in shown)]
    for k, is_rigid in enumerate(columns["rigid_body"]):
        cells = (format(column[k], "15.1e" if name == "backward_error" else "15.7g") for name, column in shown.items())
        lines.append("".join(cells) + "  rigid body" * is_rigid)
    return "\n".join(lines)
