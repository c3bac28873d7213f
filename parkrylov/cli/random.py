"""Compute output spectra and RMS values from an input's power spectral density.

parkrylov random rom.npz --psd qualification.csv -o response.csv --plot response.png
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parkrylov.cli import values
from parkrylov.cli.parser import add_model, add_output, add_plot, add_setting
from parkrylov.errors import InputError
from parkrylov.phrases import listing

if TYPE_CHECKING:
    from parkrylov.cli.job import Job

_MOST_INPUTS = 6  # whose RMS is shown
_GOOD_ENOUGH = 1e-2  # for an RMS


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--psd",
        type=Path,
        required=True,
        metavar="FILE",
        help="columns of hertz, and of one density or one for each input; straight lines on logarithmic axes join them",
    )
    parser.add_argument("--band", type=values.band, metavar="LO:HI", help="the part of the spectrum that counts")
    add_output(parser, "OUT", "the spectra and RMS values, as .npz, .mat or .csv", required=False)
    add_plot(parser, "the spectra")
    add_setting(parser)


def run(arguments: Namespace, job: "Job") -> None:
    import numpy as np

    from parkrylov.analysis.random_vibration import Spectrum
    from parkrylov.export import tables
    from parkrylov.export.plots import plot_spectra
    from parkrylov.formats.tables.samples import spectra_by_frequency
    from parkrylov.interface.analysis import random_response
    from parkrylov.interface.models import wrap
    from parkrylov.parallel.collectives import on_root
    from parkrylov.systems.dense import DenseModel

    job.will_write(arguments.out, tables.SUFFIXES)
    model: Any = job.fixed(job.whole_model())
    if not isinstance(model, DenseModel):
        model.require_ports()
    units = model.description.input_units or ("",) * len(model.input_names)
    hertz, levels = job.sheet(arguments.psd, lambda sheet: spectra_by_frequency(sheet, model.input_names, units))
    if len(model.input_names) > 1:
        same = ", and all have the same spectrum" if levels.shape[1] == 1 else ""
        job.console.summary(f"note: the inputs are taken to be uncorrelated{same}")
    spectrum = Spectrum.of(hertz, levels, len(model.input_names))
    sizes = [_with_unit(rms, unit) for rms, unit in zip(spectrum.rms(arguments.band), units, strict=True)]
    job.console.summary(f"input: {listing(list(dict.fromkeys(sizes)), _MOST_INPUTS)} RMS")
    if not isinstance(model, DenseModel):
        # With inputs of one RMS, the entries of a row of H count as they do in that output.
        weights = spectrum.rms(arguments.band)
        if not weights.any():
            raise InputError(f"{arguments.psd}: the spectrum is zero, so nothing would move")
        band = spectrum.band_to_reduce(arguments.band, model.description)
        model = job.reduced(model.with_weighted_inputs(weights), band, _GOOD_ENOUGH)
        levels = spectrum.levels / np.where(weights > 0, weights, 1) ** 2
    response = on_root(job.comm, lambda: random_response(wrap(model), hertz, levels, band=arguments.band))
    (job.console.summary if arguments.out else job.console.result)(_table(model, response))
    job.write(arguments.out, tables.write_random_response, model, response)
    job.write(arguments.plot, plot_spectra, model, response)


def _with_unit(value: float, name: str) -> str:
    """An acceleration also in g, as specifications give it."""
    from parkrylov.formats.tables.units import GRAVITY, parsed_unit

    if not (unit := parsed_unit(name)):
        return f"{value:.4g}"
    in_g = f" ({value * unit.size / GRAVITY.size:.3g} g)" if unit.powers == GRAVITY.powers else ""
    return f"{value:.4g} {name}{in_g}"


def _table(model: Any, response: Any) -> str:
    units = model.description.output_units or ("",) * len(model.output_names)
    lines = [f"{'rms':>13}{'largest psd':>13}{'at_hz':>13}  output"]
    for name, unit, rms, psd in zip(model.output_names, units, response.rms, response.psd.T, strict=True):
        numbers = "".join(f"{value:13.6g}" for value in (rms, psd.max(), response.frequencies[psd.argmax()]))
        lines.append(f"{numbers}  {name}" + (f" ({unit})" if unit else ""))
    return "\n".join(lines)
