"""Harwell-Boeing and Rutherford-Boeing files (Duff, Grimes and Lewis), as ANSYS's HBMAT writes them too."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.file_matrix import MAIN, Contents, FileMatrix, Parsed, check_shape, from_root, mirrored
from parkrylov.formats.numbers import check_ending, floats, normalized, quoted

_TYPE_LINE = re.compile(rb"\s*([rcpiq][suhzr][ae])\s+(\d+)\s+(\d+)\s+(\d+)(?:\s+\d+)?\s*", re.IGNORECASE)
_FORMAT = re.compile(
    rb"\(\s*(?:([+-]?\d+)\s*P\s*,?)?\s*\d*\s*\(?\s*(I|E[SN]?|D|F|G)(\d{1,3})[^()]*\)?\s*\)", re.IGNORECASE
)
_ANSYS_TITLE = re.compile(rb"\s*(stiffness|mass|damping) matrix from ANSYS", re.IGNORECASE)
_ANSYS_NAMES = {b"stiffness": "K", b"mass": "M", b"damping": "damping"}
_SYMMETRIES = {b"s": "symmetric", b"h": "hermitian", b"z": "skew-symmetric"}


def is_harwell_boeing(source: InputFile) -> bool:
    return _type_line(source.head) is not None


def _type_line(head: bytes) -> re.Match[bytes] | None:
    lines = [line for line in head.split(b"\n")[:12] if line.strip()]
    return next((match for line in lines[1:3] if (match := _TYPE_LINE.fullmatch(line))), None)


def name_in_title(source: InputFile) -> str | None:
    title = _ANSYS_TITLE.match(source.head)
    return _ANSYS_NAMES[title[1].lower()] if title else None


def read_harwell_boeing(source: InputFile) -> Contents:
    """The matrix, and as `rhs` any full right-hand sides."""
    contents = from_root(source, "Harwell-Boeing", lambda: _parse(source))
    kind, stored = _type_line(source.head), contents[MAIN]
    assert kind is not None
    assert isinstance(stored, FileMatrix)
    if symmetry := _SYMMETRIES.get(kind[1][1:2].lower()):
        contents[MAIN] = replace(
            stored,
            format=f"Harwell-Boeing, {symmetry}",
            read=lambda: mirrored(source, stored.read(), symmetry),
        )
    return contents


class _Cards:
    """The lines that are not blank, taken section by section."""

    def __init__(self, source: InputFile) -> None:
        self._source = source
        numbered = [
            (number, line) for number, line in enumerate(source.read().split(b"\n"), 1) if line.strip(b" \t\r\x1a")
        ]
        first = next(k for k, (_, line) in enumerate(numbered) if k and _TYPE_LINE.fullmatch(line)) - 1
        self._numbers, self._lines = zip(*numbered[first:], strict=True)
        self._next = self._taken = 0

    def error(self, cause: str, later: int = 0) -> InputError:
        return InputError(
            f"{self._source}, line {self._numbers[min(self._taken + later, len(self._lines) - 1)]}: {cause}"
        )

    def take(self, count: int) -> tuple[bytes, ...]:
        self._taken, self._next = self._next, self._next + count
        if self._next > len(self._lines):
            raise self.error("the file ends before all that its header announces; is it cut short?", count)
        return self._lines[self._taken : self._next]

    def numbers(self, cards: int, count: int, form: re.Match[bytes], *, more_may_follow: bool = False) -> np.ndarray:
        """Split at blanks if that gives the right count, as writers often break their own format; else by width."""
        lines = self.take(cards)
        fields = normalized(b" ".join(lines)).split()
        if len(fields) != count:
            width = max(int(form[3]), 1)
            padded = b"".join(line.rstrip().ljust(-(len(line.rstrip()) // -width) * width) for line in lines)
            fields = normalized(b" ".join(np.frombuffer(padded, f"S{width}").tolist())).split()
        if len(fields) < count or (len(fields) > count and not more_may_follow):
            raise self.error(f"{count} numbers should start here, but there are {len(fields)}")
        if form[1] and int(form[1]) and form[2].upper() == b"F":
            raise self.error("a scale factor on an F format is ambiguous; write the values with exponents")
        values = floats(np.array(fields[:count], bytes))
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            raise self.error(f"expected finite numbers, not {quoted(fields[at])}", at // -(count // -max(cards, 1)))
        return values


def _parse(source: InputFile) -> dict[str, Any]:
    check_ending(source)
    cards = _Cards(source)
    words = cards.take(1)[0].split()
    if len(words) not in (4, 5) or not all(word.isdigit() and len(word) < 19 for word in words):
        raise cards.error("expected the numbers of lines in the file's sections")
    pointer_cards, index_cards, value_cards, rhs_cards = [*map(int, words[1:]), 0][:4]
    kind = _TYPE_LINE.fullmatch(cards.take(1)[0])
    assert kind is not None
    code, (height, width, entries) = kind[1].lower(), (int(size[:19]) for size in kind.groups()[1:])
    if code.endswith(b"e") or code.startswith(b"q"):
        raise cards.error(f"type {quoted(kind[1])} holds elements or no values; export the assembled matrix")
    if entries + width > source.size:
        raise cards.error(f"{entries} entries in {width} columns are more than the file can hold")
    check_shape(source, (height, width), 1)
    is_pattern, is_complex = code.startswith(b"p"), code.startswith(b"c")
    forms = list(_FORMAT.finditer(cards.take(1)[0]))
    if len(forms) < (2 if is_pattern else 3):
        raise cards.error("expected the Fortran formats of the pointers, indices and values")
    rhs_words = cards.take(1)[0].split() if rhs_cards else []

    def values(count: int, lines: int, form: re.Match[bytes], **options: bool) -> np.ndarray:
        numbers = cards.numbers(lines, 2 * count if is_complex else count, form, **options)
        return numbers.view(complex) if is_complex else numbers

    pointers = cards.numbers(pointer_cards, width + 1, forms[0]) - 1
    if pointers[0] != 0 or pointers[-1] != entries or (np.diff(pointers) < 0).any() or (pointers % 1).any():
        raise cards.error(f"the column pointers must rise from 1 to {entries + 1}")
    rows = cards.numbers(index_cards, entries, forms[1]) - 1
    if len(bad := np.flatnonzero((rows < 0) | (rows >= height) | (rows % 1 != 0))):
        raise cards.error(f"row {rows[bad[0]] + 1:g} is not within 1 to {height}", bad[0] // -(entries // -index_cards))
    data = np.ones(entries) if is_pattern else values(entries, value_cards, forms[2])
    matrix = sp.csc_matrix((data, rows.astype(np.int64), pointers.astype(np.int64)), (height, width))
    found: dict[str, Any] = {MAIN: Parsed(matrix, own_name=name_in_title(source))}
    if len(rhs_words) > 1 and rhs_words[0].upper().startswith(b"F") and rhs_words[1].isdigit() and height:
        columns = int(rhs_words[1][:19])
        found["rhs"] = values(height * columns, rhs_cards, forms[-1], more_may_follow=True).reshape(columns, height).T
    return found
