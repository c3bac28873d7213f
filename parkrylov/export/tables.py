"""Results as CSV, .npz or .mat."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parkrylov.analysis.eigen.poles import Poles
from parkrylov.formats.arrays import write_arrays
from parkrylov.parallel.files import atomic
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.models import Model

if TYPE_CHECKING:
    from parkrylov.analysis.random_vibration import RandomResponse
    from parkrylov.analysis.simulate import TimeResponse

SUFFIXES = (".npz", ".mat", ".csv")


def one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _write_csv(path: Path, headings: Sequence[str], columns: Sequence[np.ndarray]) -> None:
    """Headings start with a word of ours, so that a spreadsheet takes no port's name for a formula."""
    with atomic(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(one_line(heading).replace(";", " ") for heading in headings)
        writer.writerows(np.column_stack(columns).tolist())


def _names(model: Model) -> dict[str, np.ndarray]:
    return {"input_names": np.array(model.input_names), "output_names": np.array(model.output_names)}


def _setting_columns(settings: Sequence[Setting], rows: Sequence[int] | int) -> dict[str, np.ndarray]:
    """With each setting repeated for its rows. The prefix keeps a parameter's name apart from ours."""
    values = np.repeat([[value for _, value in setting] for setting in settings], rows, axis=0)
    return {f"set_{name}": column for (name, _), column in zip(settings[0], values.T, strict=True)}


def write_sweep(
    path: Path,
    model: Model,
    frequencies: np.ndarray,
    responses: Mapping[str, np.ndarray],
    family: Sequence[Setting] = (),
) -> None:
    """`responses` are H and its derivatives by their names. For a family, each has a first axis for the settings."""
    if path.suffix.lower() != ".csv":
        settings = _setting_columns(family, 1) if family else {}
        write_arrays(path, {"freq": frequencies, **responses} | settings | _names(model))
        return
    columns = (_setting_columns(family, len(frequencies)) if family else {}) | {
        "frequency_hz": np.tile(frequencies, len(family) or 1)
    }
    pairs = [f"[{output} <- {source}]" for output in model.output_names for source in model.input_names]
    headings = [f"{part} {name}{pair}" for name in responses for pair in pairs for part in ("re", "im")]
    parts = [np.ascontiguousarray(values, complex).reshape(-1, len(pairs)).view(float) for values in responses.values()]
    _write_csv(path, [*columns, *headings], [*columns.values(), *parts])


def write_time_response(path: Path, model: Model, response: "TimeResponse") -> None:
    if path.suffix.lower() != ".csv":
        arrays = {"t": response.t, "y": response.y} | _names(model)
        for name in ("x", "peak", "peak_time"):
            if (values := getattr(response, name)) is not None:
                arrays[name] = values
        write_arrays(path, arrays)
        return
    parts = ("re y", "im y") if np.iscomplexobj(response.y) else ("y",)
    headings = [f"{part}[{name}]" for name in model.output_names for part in parts]
    _write_csv(path, ["time_s", *headings], [response.t, np.ascontiguousarray(response.y).view(float)])


def write_random_response(path: Path, model: Model, response: "RandomResponse") -> None:
    if path.suffix.lower() != ".csv":
        write_arrays(path, {"freq": response.frequencies, "psd": response.psd, "rms": response.rms} | _names(model))
        return
    headings = [f"{part}[{name}]" for part in ("psd", "rms") for name in model.output_names]
    columns = [response.frequencies, response.psd, np.broadcast_to(response.rms, response.psd.shape)]
    _write_csv(path, ["frequency_hz", *headings], columns)


def pole_columns(poles: Poles) -> dict[str, np.ndarray]:
    return {
        "frequency_hz": poles.frequency_hz,
        "damping_ratio": poles.damping_ratio,
        "q": poles.q,
        "real": poles.s.real,
        "imag": poles.s.imag,
        "backward_error": poles.backward_error,
        "rigid_body": poles.is_rigid.astype(int),
    }


def family_pole_columns(settings: Sequence[Setting], found: Sequence[Poles]) -> dict[str, np.ndarray]:
    columns = [pole_columns(poles) for poles in found]
    joined = {name: np.concatenate([own[name] for own in columns]) for name in columns[0]}
    return _setting_columns(settings, [len(poles.s) for poles in found]) | joined


def write_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    if path.suffix.lower() == ".csv":
        _write_csv(path, list(columns), list(columns.values()))
    else:
        write_arrays(path, columns)
