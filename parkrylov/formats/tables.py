"""Results as CSV, .npz or .mat, and samples of an input from CSV."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parkrylov.analysis.poles import Poles
from parkrylov.analysis.simulate import TimeResponse
from parkrylov.errors import InputError
from parkrylov.formats.numbers import pieces
from parkrylov.formats.reduced_file import write_arrays
from parkrylov.formats.source import Source
from parkrylov.parallel.files import atomic
from parkrylov.systems.reduced import Model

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


def write_sweep(path: Path, model: Model, frequencies: np.ndarray, H: np.ndarray) -> None:
    if path.suffix.lower() != ".csv":
        write_arrays(path, {"freq": frequencies, "H": H} | _names(model))
        return
    pairs = [f"H[{output} <- {source}]" for output in model.output_names for source in model.input_names]
    headings = [f"{part} {pair}" for pair in pairs for part in ("re", "im")]
    _write_csv(
        path,
        ["frequency_hz", *headings],
        [frequencies, np.ascontiguousarray(H).reshape(len(H), -1).view(float)],
    )


def write_time_response(path: Path, model: Model, response: TimeResponse) -> None:
    if path.suffix.lower() != ".csv":
        write_arrays(
            path,
            {"t": response.t, "y": response.y} | _names(model) | ({} if response.x is None else {"x": response.x}),
        )
        return
    parts = ("re y", "im y") if np.iscomplexobj(response.y) else ("y",)
    headings = [f"{part}[{name}]" for name in model.output_names for part in parts]
    _write_csv(path, ["time_s", *headings], [response.t, np.ascontiguousarray(response.y).view(float)])


def pole_columns(poles: Poles) -> dict[str, np.ndarray]:
    return {
        "frequency_hz": poles.frequency_hz,
        "damping_ratio": poles.damping_ratio,
        "q": poles.q,
        "real": poles.s.real,
        "imag": poles.s.imag,
        "backward_error": poles.backward_error,
    }


def write_poles(path: Path, poles: Poles) -> None:
    columns = pole_columns(poles)
    if path.suffix.lower() == ".csv":
        _write_csv(path, list(columns), list(columns.values()))
    else:
        write_arrays(path, columns)


def read_samples(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the inputs at them, from columns under an optional line of headings. On rank 0."""
    start, _, line = next(
        (entry for k, entry in enumerate(source.lines()) if k or not _is_heading(entry[2])), (0, 0, b"")
    )
    if not line:
        raise InputError(f"{source}: it holds no samples")
    delimiter = ";" if b";" in line else "," if b"," in line and not re.search(rb"[\d.]\s+[-+.\d]", line) else None
    width = len(line.rstrip(b",").split(delimiter.encode() if delimiter else None))
    if width < 2:
        raise source.error_at(start, "expected a time and at least one value")
    tables, last = [], -np.inf
    for piece in pieces(source, start):
        tables.append(piece.table(width, delimiter))
        times = np.r_[last, tables[-1][:, 0]]
        piece.require(np.diff(times) > 0, "the times must rise")
        last = times[-1]
    table = np.vstack(tables)
    return table[:, 0], table[:, 1:]


def _is_heading(line: bytes) -> bool:
    return not re.match(rb'"?[-+.\d]', line)
