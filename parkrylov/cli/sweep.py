"""Compute the frequency response of a reduced or full model.

parkrylov sweep rom.npz --band 10:10kHz -o response.csv --plot response.png
parkrylov sweep rom.npz --band 1GHz:16GHz --points 2001 --z0 50 -o cavity.s2p
parkrylov sweep panel.npz --set layer=0.1:1:7 --plot family.png
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from parkrylov.cli import values
from parkrylov.cli.parser import add_family, add_model, add_output, add_plot
from parkrylov.errors import InputError, SolverError
from parkrylov.phrases import counted, listing

if TYPE_CHECKING:
    from parkrylov.cli.job import Job

_FULL_POINTS = 51
_POINTS_OF_A_RANGE, _POINTS_OF_A_FAMILY, _SETTINGS_WITH_PEAKS = 7, 601, 25


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, "OUT", "the response, as .npz, .mat, .csv, or Touchstone's .sNp or .ts", required=False)
    add = parser.add_argument
    add("--band", type=values.band, metavar="LO:HI", help="by default that of the reduced model")
    add(
        "--points",
        type=values.whole(2),
        metavar="N",
        help=f"by default enough for every peak, or {_FULL_POINTS} for a full model",
    )
    add(
        "--at",
        type=values.frequency,
        action="append",
        default=[],
        metavar="HZ",
        help="repeated: single frequencies, alone or beside those of --band",
    )
    add("--log", action="store_true", help="space the points logarithmically")
    add("--derivatives", action="store_true", help="also those of a reduced model's H by each parameter")
    add_plot(parser, "magnitude and phase, or a family's magnitudes")
    add("--db", action="store_true", help="plot magnitudes in decibels, as those of S always are")
    add(
        "--entry",
        type=values.entry,
        action="append",
        default=[],
        metavar="OUTPUT,INPUT",
        help="repeated: plot only these entries, counted from 1",
    )
    add_family(parser)
    add = parser.add_argument_group("for Touchstone").add_argument
    add("--immittance", choices=("impedance", "admittance", "scattering"), help="what H is, if the model does not say")
    add(
        "--parameter",
        choices=("S", "Y", "Z"),
        type=str.upper,
        default="S",
        help="what to write, and to plot of a network; S by default",
    )
    add(
        "--z0",
        type=values.numbers,
        metavar="OHMS[,...]",
        help="the reference, or one for each port; by default the model's, or 50",
    )


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.cli.family import chosen_family
    from parkrylov.export import tables, touchstone
    from parkrylov.systems.dense import DenseModel
    from parkrylov.systems.frequencies import MOST_POINTS, hertz_text
    from parkrylov.systems.models import fixed_at

    if not (arguments.out or arguments.plot):
        raise InputError("name an output with -o, or a picture with --plot")
    if arguments.points and arguments.points > MOST_POINTS:
        raise InputError(f"--points {arguments.points:,} is above the limit of {MOST_POINTS:,}; ask for fewer")
    is_network = arguments.out is not None and touchstone.is_touchstone(arguments.out)
    job.will_write(arguments.out, () if is_network else (*tables.SUFFIXES, ".sNp"))
    model = job.whole_model()
    family = chosen_family(arguments, job, model.description.box, _POINTS_OF_A_RANGE)
    for output, source in arguments.entry:
        if output >= model.D.shape[0] or source >= model.D.shape[1]:
            raise InputError(f"--entry {output + 1},{source + 1}: H is {model.D.shape[0]} x {model.D.shape[1]}")
    if not isinstance(model, DenseModel) and model.modal_damping:
        ends = [*(arguments.band or ()), *arguments.at]
        if not ends or not max(ends):
            raise InputError("this model has no band of its own; give --band LO:HI, or --at HZ")
        model = job.reduced(model, (min(*ends, 0.9 * max(ends)), max(ends)))
    if arguments.derivatives and not (isinstance(model, DenseModel) and model.description.box.free and arguments.out):
        raise InputError("--derivatives needs a reduced model with parameters, and an output")
    if is_network and (arguments.derivatives or not family.is_single):
        raise InputError("a Touchstone file holds one response; write a family or derivatives as .npz, .mat or .csv")
    singular: dict[float, str] = {}
    if is_network or not model.description.has_response:
        with fixed_at(model, family.settings[0]) as fixed:
            _sweep_network(arguments, job, fixed, singular, is_network=is_network)
    else:
        _sweep_family(arguments, job, model, family, singular)
    if singular:
        places = listing([hertz_text(frequency) for frequency in singular], 5)
        raise SolverError(f"all frequencies are written but {places}: {next(iter(singular.values()))}")


def _sweep_family(arguments: Namespace, job: "Job", model: Any, family: Any, singular: dict[float, str]) -> None:
    import numpy as np

    from parkrylov.export import tables
    from parkrylov.export.plots import plot_family
    from parkrylov.parallel.collectives import agreed, on_root
    from parkrylov.systems.factors.derivatives import response_derivatives
    from parkrylov.systems.models import fixed_at
    from parkrylov.systems.sweeps import swept_to_root

    def responses_at(setting: Any) -> dict[str, Any]:
        with fixed_at(model, setting) as fixed:
            responses = {"H": swept_to_root(fixed, frequencies, job.comm, singular)}
        with agreed(job.comm):
            if arguments.derivatives and job.comm.rank == 0:
                slopes = response_derivatives(model, frequencies, setting)
                responses |= {f"dH_{name}": values for name, values in slopes.items()}
        return responses

    frequencies = on_root(job.comm, lambda: _frequencies(arguments, model, family.settings, has_s=False))
    count = counted(len(frequencies), "frequency", "frequencies")
    job.console.summary(count if family.is_single else f"{count} at {counted(len(family.settings), 'setting')}")
    found = [responses_at(setting) for setting in family.settings]
    found = [{name: _solved(values, frequencies, singular) for name, values in one.items()} for one in found]
    frequencies = _solved(frequencies, frequencies, singular)
    if family.is_single:
        job.write(arguments.out, tables.write_sweep, model, frequencies, found[0])
        job.write(arguments.plot, _plot_single, model, frequencies, found[0]["H"], arguments)
    else:
        stacked = {name: np.array([one[name] for one in found]) for name in found[0]}
        job.write(arguments.out, tables.write_sweep, model, frequencies, stacked, family.settings)
        job.write(arguments.plot, plot_family, model, frequencies, stacked["H"], family.settings, _view(arguments))


def _solved(values: Any, frequencies: Any, singular: dict[float, str]) -> Any:
    """Leave out the values at singular frequencies, on a rank that has any."""
    from parkrylov.systems.full import is_solved

    return values[is_solved(frequencies, singular)] if singular and len(values) else values


def _view(arguments: Namespace) -> Any:
    from parkrylov.export.plots import View

    return View(arguments.log, arguments.db, tuple(arguments.entry))


def _plot_single(path: Any, model: Any, frequencies: Any, H: Any, arguments: Namespace) -> None:
    """A network's S, unless --parameter asks for H as it is."""
    from parkrylov.export.checks import checked_network
    from parkrylov.export.plots import plot_response
    from parkrylov.systems.network import DEFAULT_Z0, scattering_of

    immittance, letter = model.description.immittance, "H"
    if immittance in ("impedance", "admittance") and H.shape[1] == H.shape[2] and arguments.parameter == "S":
        references = checked_network(model, None, arguments.z0 or model.description.z0 or DEFAULT_Z0)[1]
        H, letter = scattering_of(H, immittance, references), "S"
    plot_response(path, model, frequencies, H, _view(arguments), letter)


def _sweep_network(
    arguments: Namespace, job: "Job", model: Any, singular: dict[float, str], *, is_network: bool
) -> None:
    """To Touchstone, or to a picture of S where there is no H."""
    from parkrylov.export import touchstone
    from parkrylov.export.checks import checked_network
    from parkrylov.export.plots import plot_response
    from parkrylov.parallel.collectives import on_root
    from parkrylov.systems.network import DEFAULT_Z0

    z0 = arguments.z0 or model.description.z0 or DEFAULT_Z0
    if is_network:
        immittance, references = on_root(
            job.comm,
            lambda: touchstone.checked_touchstone(arguments.out, model, arguments.immittance, z0, arguments.parameter),
        )
    else:
        if arguments.out:
            model.description.require_response()
        immittance = "impedance"
        references = checked_network(model, None, z0)[1]
    frequencies = on_root(
        job.comm, lambda: _frequencies(arguments, model, [()], has_s=is_network and arguments.parameter == "S")
    )
    job.console.summary(counted(len(frequencies), "frequency", "frequencies"))
    parameter = arguments.parameter if is_network else "S"
    values = touchstone.network_parameters(model, frequencies, immittance, references, parameter, job.comm, singular)
    values = _solved(values, frequencies, singular)
    frequencies = _solved(frequencies, frequencies, singular)
    if is_network:
        job.write(arguments.out, touchstone.write_touchstone, model, frequencies, values, references, parameter)
        if parameter == "S" and model.description.z0 and (references != model.description.z0).any():
            job.console.summary(f"note: S keeps the tolerance at {model.description.z0:g} ohms; see reduce --z0")
    job.write(arguments.plot, plot_response, model, frequencies, values, _view(arguments), parameter)


def _frequencies(arguments: Namespace, model: Any, settings: list[Any], *, has_s: bool) -> Any:
    import numpy as np

    if arguments.at and not (arguments.band or arguments.points):
        return np.unique(arguments.at)
    return np.union1d(_grid(arguments, model, settings, has_s), arguments.at)


def _grid(arguments: Namespace, model: Any, settings: list[Any], has_s: bool) -> Any:
    import numpy as np

    from parkrylov.analysis.evaluation.evaluator import features_of
    from parkrylov.analysis.evaluation.features import Features
    from parkrylov.analysis.targets import promised_targets
    from parkrylov.systems.dense import DenseModel
    from parkrylov.systems.factors.parameters import Box
    from parkrylov.systems.factors.survey import require_band
    from parkrylov.systems.frequencies import lowest_positive

    band = arguments.band or getattr(model, "band", None)
    if band is None:
        raise InputError("this model has no band of its own; give --band LO:HI, or --at HZ")
    model.description.require_motion(np.array(band))
    require_band([factor.at(settings[0]) for factor in model.factors], band, Box())
    if isinstance(model, DenseModel) and not arguments.points and len(settings) > 1:
        some = settings[:: 1 + (len(settings) - 1) // _SETTINGS_WITH_PEAKS]
        peaks = [features_of(model.at(setting), band, zeros=False).peaks() for setting in some]
        even = (
            np.geomspace(lowest_positive(band), band[1], _POINTS_OF_A_FAMILY)
            if arguments.log
            else np.linspace(band[0], band[1], _POINTS_OF_A_FAMILY)
        )
        return np.unique(np.concatenate([even, *peaks]))
    if isinstance(model, DenseModel) and not arguments.points:
        spectra = [
            features_of(target.of(model.at(settings[0])), band) for target in promised_targets(model.description)
        ]
        grid = Features.joined(spectra).resolving_grid(arguments.log)
        is_infinite_at_dc = model.at_dc is not None and model.at_dc.H is None and not has_s
        return grid[grid > 0] if is_infinite_at_dc else grid
    if arguments.log and not band[0]:
        raise InputError("logarithmic points need a band that starts above 0 Hz")
    return (np.geomspace if arguments.log else np.linspace)(band[0], band[1], arguments.points or _FULL_POINTS)
