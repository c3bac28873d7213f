"""Compute the response in time.

parkrylov simulate rom.npz --step --duration 20ms -o step.csv --plot step.png
parkrylov simulate grid.sp -o waveforms.csv
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parkrylov.cli import values
from parkrylov.cli.parser import add_model, add_output, add_plot, add_setting
from parkrylov.errors import InputError

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, "OUT", "the outputs, as .csv, .npz or .mat", required=False)
    group = parser.add_argument_group("the input; by default a netlist's own sources, or none")
    add = group.add_mutually_exclusive_group().add_argument
    add("--step", action="store_const", const="step", dest="signal")
    add("--impulse", action="store_const", const="impulse", dest="signal")
    add("--sine", type=values.frequency, metavar="HZ")
    add(
        "--samples",
        type=Path,
        metavar="FILE.csv",
        help="columns of time, and of one signal or one for each input",
    )
    add = parser.add_argument
    add("--from-first-sample", action="store_true", help="start at the time of the first sample, and not at 0")
    add("--amplitudes", type=values.numbers, metavar="A1,A2,...", help="one for each input; all 1 by default")
    add(
        "--duration",
        type=values.duration,
        metavar="TIME",
        help="as in 0.5 or 20ns; by default that of .tran or the samples",
    )
    add(
        "--points", type=values.whole(2), metavar="N", help="times at which to report; by default enough for every peak"
    )
    add(
        "--tol",
        type=values.fraction,
        default=1e-6,
        metavar="T",
        help="of the time steps, against the peak; 1e-6 by default",
    )
    add(
        "--initial-state",
        action="append",
        metavar="FILE[:VARIABLE]",
        help="a full model's x(0); repeated for x'(0) and so on",
    )
    add_plot(parser, "the outputs")
    add_setting(parser)


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.export import tables
    from parkrylov.export.plots import plot_time_response

    if not (arguments.out or arguments.plot):
        raise InputError("name an output with -o, or a picture with --plot")
    if arguments.from_first_sample and not arguments.samples:
        raise InputError("--from-first-sample needs --samples")
    job.will_write(arguments.out, tables.SUFFIXES)
    model = job.fixed(job.whole_model())
    response = _response(arguments, job, model)
    job.console.summary(f"{len(response.t)} times; the steps' error is about {response.error_estimate:.0e} of the peak")
    job.tell_of_fits(response.fit_error)
    job.console.summary(_peak_table(model, response))
    job.write(arguments.out, tables.write_time_response, model, response)
    job.write(arguments.plot, plot_time_response, model, response)


def _peak_table(model: Any, response: Any) -> str:
    units = model.description.output_units or ("",) * len(model.output_names)
    lines = [f"{'peak':>13}{'at_s':>13}  output"]
    for name, unit, peak, time in zip(model.output_names, units, response.peak, response.peak_time, strict=True):
        lines.append(f"{peak:13.5g}{time:13.6g}  {name}" + (f" ({unit})" if unit else ""))
    return "\n".join(lines)


def _response(arguments: Namespace, job: "Job", model: Any) -> Any:
    import numpy as np

    from parkrylov.formats.tables.samples import samples_in_time
    from parkrylov.interface.analysis import simulate
    from parkrylov.interface.models import wrap
    from parkrylov.parallel.collectives import on_root
    from parkrylov.systems.dense import DenseModel

    signal, duration, state = arguments.signal, arguments.duration, job.vectors(arguments.initial_state)
    start = 0.0

    def sine(t: np.ndarray) -> np.ndarray:
        return np.sin(2 * np.pi * arguments.sine * t)

    if arguments.sine is not None:
        signal = sine
    elif arguments.samples:
        units = model.description.input_units
        times, samples = job.sheet(arguments.samples, lambda sheet: samples_in_time(sheet, model.input_names, units))
        start = times[0] if arguments.from_first_sample else 0.0
        signal, duration = (times - start, samples), duration or times[-1] - start
        if duration <= 0:
            raise InputError(
                f"{arguments.samples}: no sample lies after the start; see --from-first-sample and --duration"
            )
        if duration > times[-1] - start and samples[-1].any():
            job.console.summary(f"note: the last sample, which is not zero, holds from {times[-1]:g} s on")
    if signal is None and not (model.description.transient or state) and getattr(model, "initial_state", None) is None:
        raise InputError("nothing would move; give --step, --impulse, --sine or --samples")
    options = {name: getattr(arguments, name) for name in ("points", "amplitudes", "tol")} | {"duration": duration}
    if not isinstance(model, DenseModel):
        response = simulate(wrap(model), signal, initial_state=state, **options)
    elif state:
        raise InputError("a reduced model starts from the state that was given to reduce --initial-state")
    else:
        response = on_root(job.comm, lambda: simulate(wrap(model), signal, **options))
    assert response.peak_time is not None
    return replace(response, t=start + response.t, peak_time=start + response.peak_time)
