"""Pictures, drawn by Matplotlib without a display."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parkrylov.analysis.eigen.poles import Poles
from parkrylov.extras import require
from parkrylov.parallel.files import atomic
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting, varied_names
from parkrylov.systems.models import Model

if TYPE_CHECKING:
    from parkrylov.analysis.random_vibration import RandomResponse
    from parkrylov.analysis.simulate import TimeResponse

SUFFIXES = (".png", ".svg", ".pdf")
_MOST_CURVES = 20
_LEGEND_WIDTH = 32  # characters
_UNITS = {
    "impedance": "Ω",
    "admittance": "S",
    "Z": "Ω",
    "Y": "S",
}
_UNITS |= dict.fromkeys(("S", "scattering"), "wave out per wave in")
_MOST_PANELS = 4
_UNDAMPED = 1e-7  # a damping ratio that rounding may give


def check_available() -> None:
    require("matplotlib.figure", "a plot")


def _figure(panels: int, *, share_x: bool = True) -> tuple[Any, list[Any]]:
    figure = require("matplotlib.figure", "a plot").Figure(figsize=(9, 2 + 2 * panels), layout="constrained")
    axes = list(figure.subplots(panels, sharex=share_x, squeeze=False)[:, 0])
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.set_prop_cycle(color=_colors())
    return figure, axes


def _colors() -> Any:
    colors = require("matplotlib", "a plot").colormaps["tab20"].colors
    return colors[0::2] + colors[1::2]


def save_figure(figure: Any, path: Path) -> None:
    with atomic(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=120)


def _label_axis(axis: Any, name: str, unit: str) -> None:
    axis.set_label_text(name)
    ticker = require("matplotlib.ticker", "a plot")
    axis.set_major_formatter(ticker.EngFormatter(unit=unit))
    if axis.get_scale() == "linear":
        # Labels with a unit are wide.
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))


def _frequency_axis(panel: Any, frequencies: np.ndarray, log: bool) -> None:
    if log:
        panel.set_xscale("log", nonpositive="mask")
    panel.margins(x=0 if len(frequencies) > 20 else 0.05)
    _label_axis(panel.xaxis, "frequency", "Hz")


def _legend(figure: Any, lines: Sequence[Any], names: Sequence[str], title: str | None) -> None:
    wrapped = [textwrap.fill(name, _LEGEND_WIDTH, max_lines=2, placeholder="...") for name in names]
    legend = figure.legend(lines, wrapped, loc="outside right upper", title=title, fontsize="small", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


class View(NamedTuple):
    """How a response is to be drawn."""

    log: bool = False  # the frequency axis
    decibels: bool = False
    entries: tuple[tuple[int, int], ...] = ()  # output and input; by default the plot chooses


def _unit_of_entry(model: Model, letter: str, row: int, column: int) -> str:
    description = model.description
    if known := _UNITS.get(description.immittance or "" if letter == "H" else letter):
        return known
    output, source = (
        (units[k] if units else "") or side
        for units, k, side in ((description.output_units, row, "output"), (description.input_units, column, "input"))
    )
    return f"{output} per {source}"


def _draw_magnitudes(
    panel: Any, frequencies: np.ndarray, curves: np.ndarray, letter: str, unit: str, view: View
) -> Any:
    if not view.decibels:
        panel.set_yscale("log" if curves.any() else "linear")
        panel.set_ylabel(f"|{letter}| ({unit})")
        return panel.plot(frequencies, np.abs(curves), linewidth=1)
    output, _, source = unit.partition(" per ")
    is_ratio = output == source or unit == _UNITS["S"]
    panel.set_ylabel(f"|{letter}| (dB)" if is_ratio else f"|{letter}| (dB re 1\n{unit})")
    return panel.plot(frequencies, 20 * np.log10(np.where(curves == 0, np.nan, np.abs(curves))), linewidth=1)


def _by_unit(units: Sequence[str]) -> dict[str, list[int]]:
    """A panel's curves for each. Too many units share one panel."""
    groups = {unit: [k for k, own in enumerate(units) if own == unit] for unit in dict.fromkeys(units)}
    return groups if len(groups) <= _MOST_PANELS else {"mixed units": list(range(len(units)))}


def _recoloured(lines: dict[int, Any]) -> list[Any]:
    """In their order, with the colours that one panel would give them."""
    colors = _colors()
    for k, line in lines.items():
        line.set_color(colors[k % len(colors)])
    return [lines[k] for k in sorted(lines)]


def plot_response(
    path: Path, model: Model, frequencies: np.ndarray, H: np.ndarray, view: View, letter: str = "H"
) -> None:
    """A panel for each unit. Unless entries are chosen: all if they are few, and else the diagonal or the largest."""
    pairs, title = list(view.entries or np.ndindex(H.shape[1:])), "output ← input"
    if len(pairs) > 9 and H.shape[1] == H.shape[2] and not view.entries:
        pairs, title = [(k, k) for k in range(H.shape[1])], f"diagonal of {letter}"
    if len(pairs) > _MOST_CURVES:
        pairs = sorted(sorted(pairs, key=lambda pair: -np.abs(H[:, pair[0], pair[1]]).max())[:_MOST_CURVES])
        title = f"the {_MOST_CURVES} largest"
    groups = _by_unit([_unit_of_entry(model, letter, *pair) for pair in pairs])
    drawn: dict[int, Any] = {}
    figure, (*magnitudes, phase) = _figure(len(groups) + 1)
    curves = np.column_stack([H[:, row, column] for row, column in pairs])
    view = view._replace(decibels=view.decibels or _unit_of_entry(model, letter, 0, 0) == _UNITS["S"])
    for panel, (unit, own) in zip(magnitudes, groups.items(), strict=True):
        drawn |= dict(zip(own, _draw_magnitudes(panel, frequencies, curves[:, own], letter, unit, view), strict=True))
    lines = _recoloured(drawn)
    phase.plot(frequencies, np.degrees(np.angle(curves)), linewidth=0.7)
    phase.set(ylabel="phase (degrees)", yticks=range(-180, 181, 90))
    _frequency_axis(phase, frequencies, view.log)
    _legend(
        figure,
        lines,
        [f"{model.output_names[row]} ← {model.input_names[column]}" for row, column in pairs],
        title,
    )
    save_figure(figure, path)


def plot_family(
    path: Path, model: Model, frequencies: np.ndarray, H: np.ndarray, settings: Sequence[Setting], view: View
) -> None:
    """A panel for each of the largest entries, with a curve for each setting. H is shaped (setting, frequency, ...)."""
    pairs = list(view.entries or np.ndindex(H.shape[2:]))
    pairs = sorted(sorted(pairs, key=lambda pair: -np.abs(H[:, :, pair[0], pair[1]]).max())[:_MOST_PANELS])
    figure, panels = _figure(len(pairs))
    varied = varied_names(settings)
    colors = require("matplotlib", "a plot").colormaps["viridis"](np.linspace(0, 0.9, len(settings)))
    for panel, (row, column) in zip(panels, pairs, strict=True):
        panel.set_prop_cycle(color=colors)
        unit = _unit_of_entry(model, "H", row, column)
        view = view._replace(decibels=view.decibels or unit == _UNITS["S"])
        lines = _draw_magnitudes(panel, frequencies, H[:, :, row, column].T, "H", unit, view)
        title = f"{model.output_names[row]} ← {model.input_names[column]}"
        panel.set_title(title, loc="left", fontsize="medium", parse_math=False)
    _frequency_axis(panels[-1], frequencies, view.log)
    shown = np.unique(np.linspace(0, len(settings) - 1, min(len(settings), 6 * len(pairs) + 6)).round().astype(int))
    names = [", ".join(f"{dict(settings[k])[name]:.4g}" for name in varied) for k in shown]
    _legend(figure, [lines[k] for k in shown], names, ", ".join(varied))
    save_figure(figure, path)


def plot_campbell(path: Path, model: Model, settings: Sequence[Setting], found: Sequence[Poles]) -> None:
    """The frequencies of the poles against one parameter, coloured by their damping. Those that grow are crosses."""
    [name] = varied_names(settings)
    values = np.repeat([dict(setting)[name] for setting in settings], [len(own.s) for own in found])
    poles = Poles(np.concatenate([own.s for own in found]), np.concatenate([own.backward_error for own in found]))
    low, high = getattr(model, "band", None) or (0, np.inf)
    is_shown, grows = (poles.frequency_hz >= low) & (poles.frequency_hz <= high), poles.damping_ratio < -_UNDAMPED
    figure, (panel,) = _figure(1)
    figure.set_figheight(6)
    dots, crosses = is_shown & ~grows, is_shown & grows
    if dots.any():
        ratios = np.maximum(poles.damping_ratio[dots], _UNDAMPED)
        marks = panel.scatter(values[dots], poles.frequency_hz[dots], 14, ratios, norm="log", cmap="viridis")
        figure.colorbar(marks, label="damping ratio")
    if crosses.any():
        panel.plot(values[crosses], poles.frequency_hz[crosses], "x", color="red", label="unstable")
        panel.legend(fontsize="small")
    panel.set(xlabel=name, xscale="log" if model.description.box.named(name).log else "linear")
    _label_axis(panel.yaxis, "frequency", "Hz")
    save_figure(figure, path)


def plot_errors(path: Path, model: DenseModel, true_errors: Sequence[tuple[float, float]]) -> None:
    """The estimated and true errors against the tolerance, and how the basis converged if that is known."""
    history = np.reshape(model.report.get("convergence", []), (-1, 2))
    figure, (errors, *others) = _figure(1 + bool(len(history)), share_x=False)
    estimated, true = np.reshape(model.doubtful, (-1, 2)), np.reshape(true_errors, (-1, 2))
    for points, style, name in ((estimated, ".", "estimated"), (true, "x", "true")):
        if len(points):
            errors.semilogy(points[:, 0], np.clip(points[:, 1], 1e-17, 1e6), style, label=name)
    errors.set_ylabel("error at the most\ndoubtful frequencies")
    low, high = model.band or (1, 1)
    _frequency_axis(errors, true, log=0 < 30 * low < high)
    for panel in others:
        panel.semilogy(history[:, 0], np.clip(history[:, 1], 1e-17, 1e12), ".-", label="estimate before compression")
        panel.set(xlabel="basis vectors", ylabel="largest error in the band")
    for panel in (errors, *others):
        if model.tolerance:
            panel.axhline(model.tolerance, color="black", linestyle="--", linewidth=1, label="tolerance")
        panel.legend(fontsize="small")
    save_figure(figure, path)


def plot_poles(path: Path, poles: Poles) -> None:
    figure, (panel,) = _figure(1)
    panel.plot(poles.frequency_hz, poles.damping_ratio, "x")
    panel.set_yscale("symlog", linthresh=1e-5)
    panel.set_ylabel("damping ratio")
    positive = poles.frequency_hz[poles.frequency_hz > 0]
    if len(positive) and positive.max() > 100 * positive.min():
        panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
    _label_axis(panel.xaxis, "frequency", "Hz")
    save_figure(figure, path)


def _output_panels(model: Model, axis: np.ndarray, curves: np.ndarray, sizes: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """The figure of the largest outputs, and its panel for each of their units."""
    shown, units = np.sort(np.argsort(-sizes)[:_MOST_CURVES]), model.description.output_units
    groups = _by_unit([(units[k] if units else "") or "output" for k in shown])
    drawn: dict[int, Any] = {}
    figure, panels = _figure(len(groups))
    figure.set_figheight(max(figure.get_figheight(), 5))
    for panel, own in zip(panels, groups.values(), strict=True):
        drawn |= dict(zip(own, panel.plot(axis, curves[:, shown[own]], linewidth=1), strict=True))
    title = f"the {_MOST_CURVES} largest" if len(shown) < len(sizes) else None
    _legend(figure, _recoloured(drawn), [model.output_names[k] for k in shown], title)
    return figure, dict(zip(groups, panels, strict=True))


def plot_time_response(path: Path, model: Model, response: "TimeResponse") -> None:
    figure, panels = _output_panels(model, response.t, response.y.real, np.ptp(response.y.real, axis=0))
    for unit, panel in panels.items():
        panel.margins(x=0)
        panel.set_ylabel(f"{unit}, real part" if np.iscomplexobj(response.y) else unit)
    _label_axis(panel.xaxis, "time", "s")
    save_figure(figure, path)


def plot_spectra(path: Path, model: Model, response: "RandomResponse") -> None:
    labels = zip(model.output_names, response.rms, strict=True)
    description = replace(model.description, output_names=tuple(f"{name[-24:]}: {rms:.4g} RMS" for name, rms in labels))
    figure, panels = _output_panels(
        replace(model, description=description), response.frequencies, response.psd, response.rms
    )
    for unit, panel in panels.items():
        panel.set(ylabel=f"({unit})² per Hz", yscale="log" if response.psd.any() else "linear")
    _frequency_axis(panel, response.frequencies, log=response.frequencies[0] > 0)
    save_figure(figure, path)
