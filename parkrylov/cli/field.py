"""Rebuild the full state from a reduced model and its basis.

parkrylov field rom.npz --basis basis.npy --frequency 440 -o shape.npy
parkrylov field rom.npz --basis basis.npy --state step.npz --time 5ms -o shape.npy
parkrylov field rom.npz --basis basis.npy --frequency 440 --mesh bracket.inp -o shape.vtu --plot shape.png
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parkrylov.cli import values
from parkrylov.cli.parser import add_output, add_plot, add_setting
from parkrylov.cli.shapes import add_mesh, matched_mesh, will_write_vtu, write_shapes
from parkrylov.errors import InputError

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="ROM", help="the reduced model")
    parser.add_argument("--basis", type=Path, required=True, metavar="FILE", help="from reduce --save-basis")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--frequency", type=values.frequency, metavar="HZ", help="gives a column for each input")
    add("--time", type=values.instant, metavar="TIME", help="one of the times in --state")
    parser.add_argument(
        "--state", type=Path, metavar="FILE", help="the .npz or .mat that simulate wrote for this model"
    )
    add_output(
        parser, "OUT", "the full state as .npy, with a row for each unknown; or on the mesh as .vtu", required=False
    )
    add_mesh(parser)
    parser.add_argument("--dof-map", metavar="FILE", help="the labels of the rows, if the basis has none")
    add_plot(parser, "the deformed mesh")
    add_setting(parser)


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.interface.analysis import reconstruct
    from parkrylov.interface.models import wrap
    from parkrylov.loading.spec import ModelSpec
    from parkrylov.storage.basis import write_tall

    if (arguments.time is None) != (arguments.state is None):
        raise InputError("--time and --state go together")
    is_vtu = arguments.out is not None and arguments.out.suffix.lower() == ".vtu"
    if not (arguments.out or arguments.plot):
        raise InputError("name an output with -o, or a picture with --plot")
    if bool(is_vtu or arguments.plot) != bool(arguments.mesh):
        raise InputError("--mesh goes with a .vtu output or --plot, and they with it")
    will_write_vtu(job, arguments.out if is_vtu else None)
    job.will_write(None if is_vtu else arguments.out, (".npy", ".vtu"), by_all=True)
    model: Any = job.fixed(job.introduced(job.read(ModelSpec(arguments.model), arguments.basis).model))
    state = None if arguments.state is None else _state_at(arguments, job)
    matched = arguments.mesh and matched_mesh(arguments, job, model)
    block = reconstruct(wrap(model), frequency=arguments.frequency, state=state)
    if arguments.out and not is_vtu:
        write_tall(arguments.out, model.basis.layout, block)
        job.console.summary(f"wrote {arguments.out}")
    if matched:
        write_shapes(job, matched, block, _titles(arguments, model), arguments.out if is_vtu else None, arguments.plot)


def _titles(arguments: Namespace, model: Any) -> dict[str, str]:
    from parkrylov.systems.frequencies import hertz_text

    if arguments.frequency is None:
        return {"displacement": f"at {arguments.time:g} s"}
    names, place = model.input_names, hertz_text(arguments.frequency)
    return {
        f"displacement{f'_{k}' * (len(names) > 1)}": f"{place}, from input {k}: {name}"
        for k, name in enumerate(names, 1)
    }


def _state_at(arguments: Namespace, job: "Job") -> Any:
    times, states = (
        rows.gather().toarray() for rows in job.vectors([f"{arguments.state}:{name}" for name in "tx"]) or []
    )
    times = times.ravel()
    nearest = abs(times - arguments.time).argmin()
    if len(states) != len(times) or abs(times[nearest] - arguments.time) > 1e-6 * (times[-1] - times[0]):
        raise InputError(
            f"{arguments.state}: it has no state at {arguments.time:g} s; the nearest time is {times[nearest]:.9g} s"
        )
    return states[nearest][:, None]
