"""Columns of numbers, as spreadsheets and instruments save them.

Above the numbers there may be a `sep=` line, titles, headings and a row of units. Beside them there may be empty
columns, text and a row index.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from parkrylov.errors import InputError, warn
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.tables.cells import (
    DECIMAL_COMMA,
    LINES_TO_JUDGE_BY,
    STARTS_AS_A_NUMBER,
    Line,
    numbers_in,
    split_lines,
)
from parkrylov.phrases import counted

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_INDEX = re.compile(r"(?i)|#|index|unnamed.*|n[or]?\.?|row|sample|point|step")
_MOST_HEADING_ROWS = 4
_UNIT_CELL = re.compile(r"|[(\[].*[)\]]|[-1%°]|(\(.*\)|[a-zA-Zµμ°]{1,4})[²2]?([/*·^]\S{1,6})*")
_PREFIXED_UNIT = re.compile(r"[(\[ _/]([kMGmµu](Pa|N|Ohm|Ω|H|F|S|V|A)\b[^)\]]*|%)")


@dataclass(frozen=True, eq=False)
class Column:
    """`values` is NaN where a cell holds no number."""

    place: int
    heading: str  # with its unit, if a row of those follows
    values: np.ndarray

    def __str__(self) -> str:
        return repr(self.heading[:40]) if self.heading else f"number {self.place + 1}"

    @property
    def name(self) -> str:
        """The heading without a unit in brackets."""
        return re.split(r"[(\[]", self.heading)[0].strip()

    @property
    def bracketed(self) -> list[str]:
        return re.findall(r"[(\[<]\s*([^)\]>]+?)\s*[)\]>]", self.heading)

    @property
    def counts_rows(self) -> bool:
        return self.values[0] in (0, 1) and len(self.values) > 2 and bool((np.diff(self.values) == 1).all())

    def unit(self, units: Mapping[str, float]) -> str | None:
        """That of these which the heading ends in, or has in brackets."""
        words = self.bracketed + re.findall(r"(?:^|(?<!\d)[-_ /:,{])(rad/s(?:ec)?|[^\W\d_]+)}?$", self.heading)
        loose = {unit.lower(): unit for unit in units}
        return next((word if word in units else loose[word.lower()] for word in words if word.lower() in loose), None)


class Sheet:
    """The columns that hold numbers, and `notes` on what was guessed or dropped. On rank 0."""

    def __init__(self, source: InputFile, fewest_columns: int = 2) -> None:
        self.source, self.notes = source, list[str]()
        lines, delimiter = split_lines(source)
        # Under a single heading, a comma can only be a decimal mark.
        if fewest_columns == 1 and all(len(line.cells) == 1 for line in lines if line.is_text):
            lines, delimiter = split_lines(source, ";")
        places = _numeric_places([line for line in lines if not line.is_comment], fewest_columns)
        if len(places) < fewest_columns:
            cells = ((line.number, cell) for line in lines for cell in line.cells if STARTS_AS_A_NUMBER.match(cell))
            faults = (f"; line {number} has {cell[:40]!r}" for number, cell in cells if np.isnan(numbers_in([cell])[0]))
            raise InputError(
                f"{source}: it does not hold {counted(fewest_columns, 'column')} of numbers{next(faults, '')}"
            )
        above, self._rows = self._body(lines, places, places if fewest_columns == 1 else places[:1])
        self._last_above = " ".join(above[-1].cells) if above else ""
        headings, self._titles = _headings(above, places, len(self._rows[0].cells) if delimiter == " " else None)
        self.columns = [Column(k, headings.get(k, ""), numbers_in([row.cell(k) for row in self._rows])) for k in places]
        self._check_decimal_marks(places, delimiter)
        others = {k for row in self._rows for k, cell in enumerate(row.cells) if cell} - set(places)
        if others:
            self.notes.append(f"{source}: column {min(others) + 1} is not used, as it is not filled with numbers")
        first = self.columns[0]
        is_whole = (first.values % 1 == 0).all() and (np.diff(first.values) > 0).all()
        if len(places) > 2 and is_whole and self.columns[1].heading and _INDEX.fullmatch(first.heading):
            self.leave_out([self.columns.pop(0)])

    def _body(self, lines: list[Line], places: list[int], keys: list[int]) -> tuple[list[Line], list[Line]]:
        """The lines above the numbers, and the rows: those where a key starts as a number, however faulty."""
        fewest = min(len(places), 2)

        def has_a_key(line: Line) -> bool:
            return any(STARTS_AS_A_NUMBER.match(line.cell(k)) for k in keys)

        def is_row(line: Line) -> bool:
            return not line.is_comment and sum(map(bool, line.cells)) >= fewest and has_a_key(line)

        def has_numbers(line: Line) -> bool:
            return is_row(line) and sum(np.isfinite(numbers_in([line.cell(k) for k in places]))) >= fewest

        start = next((k for k, line in enumerate(lines) if has_numbers(line)), None)
        if start is None:
            raise InputError(f"{self.source}: it holds no row of numbers")
        while start and is_row(lines[start - 1]):
            start -= 1
        start = self._with_incomplete_rows(lines, start, places)
        rows = [line for line in lines[start:] if not line.is_comment]
        stop = 1 + max(k for k, row in enumerate(rows) if has_a_key(row))
        if stop < len(rows):
            self.notes.append(f"{self.source}: the text from line {rows[stop].number} on is not used")
        return lines[:start], rows[:stop]

    def _with_incomplete_rows(self, lines: list[Line], start: int, places: list[int]) -> int:
        """Move the start up over rows that lack a cell, which are then reported and not taken for headings."""
        first = start
        while first and _is_incomplete_row(lines[first - 1], places):
            first -= 1
        if first and lines[first - 1].is_text and len(lines[first - 1].cells) > places[-1]:
            return first
        # pandas numbers the columns that have no names, and leaves the index without one.
        cells = lines[start - 1].cells if first < start else []
        if cells and cells != ["", *map(str, range(len(cells) - 1))]:
            warn(f"{self.source}, line {lines[start - 1].number}: it lacks a number, so it is read as the headings")
        return start

    def _check_decimal_marks(self, places: list[int], delimiter: str) -> None:
        cells = [(row.number, row.cell(k).rstrip("% ")) for row in self._rows for k in places]
        commas = [item for item in cells if DECIMAL_COMMA.fullmatch(item[1])]
        points = [item for item in cells if "." in item[1] and STARTS_AS_A_NUMBER.match(item[1])]
        # Where semicolons part the columns, a comma is the usual decimal mark, and elsewhere a point.
        unusual = points if delimiter == ";" else commas
        may_part_thousands = bool(unusual) and all(_THOUSANDS.fullmatch(cell) for _, cell in unusual)
        if commas and (points or may_part_thousands):
            number, cell = unusual[0]
            raise InputError(
                f"{self.source}, line {number}: the mark in {cell[:40]!r} may part thousands; save the numbers "
                "without such marks, and with one kind of decimal mark"
            )
        if commas or may_part_thousands:
            self.notes.append(f"{self.source}: {'commas' if commas else 'points'} are read as decimal marks")

    def headed(self, pattern: str, among: list[Column] | None = None) -> Column | None:
        """The first whose heading starts so, in any case."""
        columns = self.columns if among is None else among
        return next((column for column in columns if re.match(pattern, column.heading, re.IGNORECASE)), None)

    def has_percent_signs(self, column: Column) -> bool:
        """If so, its values are fractions already."""
        return any(row.cell(column.place).endswith("%") for row in self._rows)

    def finite(self, column: Column) -> np.ndarray:
        if not np.isfinite(column.values).all():
            row = self._rows[np.argmin(np.isfinite(column.values))]
            cell = row.cell(column.place)[:40]
            fault = f"{cell!r} is not a finite number" if cell else f"column {column.place + 1} is empty"
            raise InputError(f"{self.source}, line {row.number}: {fault}")
        return column.values

    @np.errstate(over="ignore")
    def axis(
        self, column: Column, units: Mapping[str, float], what: str, *, may_fall: bool = False, may_step: bool = False
    ) -> np.ndarray:
        """Its values in the first of the units. They must rise, or if that is allowed fall, throughout.

        A step lists its value twice.
        """
        unit = column.unit(units)
        words = re.findall(r"(?<!\d) [(\[]?([\w/]+)", f" {self._last_above}")
        if not column.heading and (stray := [word for word in words if units.get(word, 1) != 1]):
            raise InputError(f"{self.source}: {stray[0]} may be a unit, but the headings do not fit the columns")
        if not unit and (unknown := [word for word in column.bracketed if word != "-"]):
            raise InputError(f"{self.source}: the {what} are in {unknown[-1][:40]!r}, which is no unit that is known")
        if not unit:
            self.assume_unit(column, next(iter(units)), lambda word: units.get(word, 1) != 1)
        elif units[unit] != 1:
            self.notes.append(f"{self.source}: the {what} are read in {unit}")
        values = self.finite(Column(column.place, "", column.values * units.get(unit or "", 1)))
        sign = -1 if may_fall and values[-1] < values[0] else 1
        rises = sign * np.diff(values)
        is_step = may_step & (rises == 0) & np.r_[True, rises[:-1] != 0]
        if not (is_in_order := (rises > 0) | is_step).all():
            advice = "; give a jump a short ramp" if rises[np.argmin(is_in_order)] == 0 and not may_step else ""
            raise InputError(
                f"{self.source}, line {self._rows[np.argmin(is_in_order) + 1].number}: the {what} must rise{advice}"
            )
        return values

    def guess(self, column: Column, meaning: str) -> None:
        """Say what a column is taken for by its place, unless it stands bare."""
        if self._last_above or (column.counts_rows and len(self.columns) > 2):
            self.notes.append(f"{self.source}: the column {column} is read as {meaning}")

    def assume_unit(self, column: Column, unit: str, is_another_unit: Callable[[str], bool]) -> None:
        """Say that a column is read in this one, with a warning if a line above the headings may state another."""
        assumed = f"{self.source}: the column {column} has no unit, so it is read in {unit}"
        for line in self._titles[-LINES_TO_JUDGE_BY:]:
            # After a number, a unit belongs to that number.
            words = re.findall(r"(?<!\d)[ :=]([^ :=]+)", f" {' '.join(line.cells)}")
            if other := next(filter(is_another_unit, words), None):
                warn(f"{assumed}, though line {line.number} says {other}; put the unit in its heading")
                return
        if column.heading:
            self.notes.append(assumed)

    def note_units(self, columns: Iterable[Column]) -> None:
        for column in columns:
            if unit := _PREFIXED_UNIT.search(column.heading):
                self.notes.append(f"{self.source}: the numbers under {column} are not converted from {unit[1]}")

    def leave_out(self, columns: list[Column]) -> None:
        self.notes += [f"{self.source}: the column {column} is not used" for column in columns]


def _is_incomplete_row(line: Line, places: list[int]) -> bool:
    filled = [line.cell(k) for k in places if line.cell(k)]
    is_wide_enough = not line.is_comment and len(line.cells) > places[-1]
    return is_wide_enough and 0 < len(filled) < len(places) and not np.isnan(numbers_in(filled)).any()


def _numeric_places(lines: list[Line], fewest: int) -> list[int]:
    """The columns that hold a number in at least half of the lines that have `fewest` numbers."""
    marks = [np.flatnonzero(~np.isnan(numbers_in(line.cells))) for line in lines[-10 * LINES_TO_JUDGE_BY :]]
    marks = [own for own in marks if len(own) >= fewest]
    counts = np.bincount(np.concatenate([np.zeros(0, int), *marks]))
    return [int(k) for k in np.flatnonzero(2 * counts >= len(marks))]


def _headings(above: list[Line], places: list[int], width: int | None) -> tuple[dict[int, str], list[Line]]:
    """From the last line above the numbers, or a row of units and the headings around it. Also the lines before those.

    Between blanks they must be as many as the `width` of a row.
    """

    def fits(line: Line, fewest: int = 2) -> bool:
        is_wide_enough = len(line.cells) > places[-1] and width in (None, len(line.cells))
        return is_wide_enough and sum(bool(line.cell(k)) for k in places) >= min(len(places), fewest)

    def holds_units(line: Line) -> bool:
        # Further up, a line such as "Unit,ms" tells of the file and not of each column.
        axes = places if line is above[-1] else places[:1]
        has_a_unit = _has_a_unit(line, axes) or (line is above[-1] and is_continued)
        return all(_UNIT_CELL.fullmatch(line.cell(k)) for k in places) and has_a_unit

    # A last line that leaves the first column's heading to the line above belongs with that, unless that holds units.
    follows_units = len(above) > 2 and fits(above[-3]) and _has_a_unit(above[-2], places[:1])
    leaves_the_first = len(above) > 1 and bool(above[-2].cell(places[0])) and not above[-1].cell(places[0])
    is_continued = leaves_the_first and fits(above[-2]) and fits(above[-1], 1) and not follows_units
    for row in reversed(range(len(above))[-_MOST_HEADING_ROWS:]):
        if holds_units(above[row]) and all(fits(line, 1) for line in above[row + 1 :]):
            first = row - 1 if row and fits(above[row - 1]) else row
            if naming := above[first:row] + above[row + 1 :]:
                names = [_with_merged_cells(line, places) for line in naming]
                return {k: _heading([own[k] for own in names], above[row].cell(k)) for k in places}, above[:first]
    if is_continued:
        upper = _with_merged_cells(above[-2], places)
        return {k: _heading([upper[k], above[-1].cell(k)], "") for k in places}, above[:-2]
    if above and fits(above[-1]):
        return {k: above[-1].cell(k) for k in places}, above[:-1]
    return {}, above


def _with_merged_cells(line: Line, places: list[int]) -> dict[int, str]:
    """A heading that spans several columns is saved in the first of them. That of the first column spans no others."""
    cells = {k: line.cell(k) for k in places}
    for left, k in pairwise(places[1:]):
        cells[k] = cells[k] or cells[left]
    return cells


def _heading(names: list[str], unit: str) -> str:
    bare = unit[1:-1] if re.fullmatch(r"\[.*]|\((?:[^()]|\([^()]*\))*\)", unit) else unit
    return " ".join(filter(None, [*names, bare and f"[{bare}]"]))


def _has_a_unit(line: Line, places: list[int]) -> bool:
    """Of time or frequency, which tells a row of units from one of short headings."""
    return any(re.fullmatch(r"(?i)[(\[]?([kmgt]?hz|rad/s|1/s|[munpµμ]?s(ec)?|min)[)\]]?", line.cell(k)) for k in places)
