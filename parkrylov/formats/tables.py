"""Results as CSV, .npz or .mat, and samples of an input from CSV."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parkrylov.analysis.poles import Poles
from parkrylov.analysis.simulate import TimeResponse
from parkrylov.errors import InputError
from parkrylov.formats.numbers import floats, normalized
from parkrylov.formats.reduced_file import write_arrays
from parkrylov.formats.source import COMMENT, Source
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
    """Times, and the inputs at them. Time is the first column, unless the headings name another. On rank 0."""
    rows = _cells(source)
    headings = rows.pop(0)[1] if rows and not any(re.match(r"[-+.\d]", cell) for cell in rows[0][1]) else []
    if not rows:
        raise InputError(f"{source}: it holds no samples")
    width = len(headings or rows[0][1])
    for number, cells in rows:
        if len(cells) != width or width < 2:
            raise InputError(f"{source}, line {number}: expected a time and {max(width - 1, 1)} value(s)")
    table = floats(np.array([[normalized(cell.encode()[:100]) for cell in cells] for _, cells in rows], bytes))
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        cell = rows[row][1][column][:40]
        hint = "; a decimal mark must be a point" if "," in cell else ""
        raise InputError(f"{source}, line {rows[row][0]}: {cell!r} is not a finite number{hint}")
    clock = next((k for k, heading in enumerate(headings) if re.match(r"(?i)(t|time)(?![a-z0-9])", heading)), 0)
    for row in np.flatnonzero(np.diff(table[:, clock]) <= 0)[:1]:
        raise InputError(f"{source}, line {rows[row + 1][0]}: the times must rise")
    return table[:, clock], np.delete(table, clock, axis=1)


def _cells(source: Source) -> list[tuple[int, list[str]]]:
    """The number and cells of each line that holds any, whichever mark parts them."""
    numbered = enumerate((line.strip() for line in source.text().split("\n")), 1)
    lines = {number: line for number, line in numbered if line.strip(",;\t \x1a") and not COMMENT.match(line.encode())}
    delimiter = next((mark for mark in ";\t," if all(mark in line for line in lines.values())), " ")
    rows = []
    for number, line in lines.items():
        try:
            cells = next(csv.reader([line.rstrip(delimiter)], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise InputError(f"{source}, line {number}: {error}") from None
        rows.append((number, [cell.strip() for cell in cells]))
    return rows
