"""Tables of numbers in text: parsed by compiled code, a piece at a time, and never guessed at."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import scipy  # which imports scipy.io once that is used
import threadpoolctl

from parkrylov.errors import InputError
from parkrylov.formats.input_file import COMMENT, InputFile

_PIECE = 2**20
_NUMBER = re.compile(rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
# Fortran drops the E to make room for a third digit of the exponent.
_BARE_EXPONENT = re.compile(rb"(\.\d*)([+-]\d{3})(?![^\s,])")
# Old compilers print a blank for an exponent's plus sign, or for its leading zero.
_BLANK_IN_EXPONENT = re.compile(rb"(?<=[\d.][eE])([+-]?) {1,2}(?=\d)")
# NumPy would take the last four, ASCII's separators, for blanks.
_FORTRAN = bytes.maketrans(b"dD\t\r\x0c\x1a\x1c\x1d\x1e\x1f", b"ee    ????")


def normalized(data: bytes) -> bytes:
    return _BARE_EXPONENT.sub(rb"\1e\2", _BLANK_IN_EXPONENT.sub(rb"\1", data.translate(_FORTRAN)))


def quoted(token: bytes) -> str:
    return repr(token[:40].decode("utf-8", "replace"))


def shape_of_line(line: bytes) -> tuple[int, str | None]:
    """How many numbers it holds, and what parts them."""
    line = normalized(line).strip()
    delimiter = "," if b"," in line and not re.search(rb"[\d.]\s+[-+.\d]", line) else None
    return len(line.rstrip(b",").split(delimiter.encode() if delimiter else None)), delimiter


def floats(fields: np.ndarray) -> np.ndarray:
    """The values of an array of byte strings, with NaN for each that is no number."""
    with suppress(ValueError):
        if b"_" not in fields.tobytes():
            return fields.astype(float)
    values = [float(field) if _NUMBER.fullmatch(field) else np.nan for field in fields.ravel().tolist()]
    return np.reshape(values, fields.shape)


@dataclass(frozen=True)
class Piece:
    """Whole lines of a file, from byte `start`."""

    source: InputFile
    start: int
    data: bytes

    def _lines(self) -> Iterator[tuple[int, bytes]]:
        offset = self.start
        for line in self.data.split(b"\n"):
            if line.translate(_FORTRAN).strip() and not COMMENT.match(line):
                yield offset, line
            offset += len(line) + 1

    def require(self, holds: np.ndarray, cause: str) -> None:
        """Name the first row of the piece's table for which something does not hold."""
        if not holds.all():
            offset, line = next(entry for row, entry in enumerate(self._lines()) if row == np.argmin(holds))
            raise self.source.error_at(offset, f"{cause}: {quoted(line.strip())}")

    def table(self, width: int, delimiter: str | None = None) -> np.ndarray:
        """Finite numbers, `width` to a line."""
        data = COMMENT.sub(b"", self.data) if any(mark in self.data for mark in (b"%", b"#", b"*")) else self.data
        table = _load(data.translate(_FORTRAN), width, delimiter)
        if table is None:
            empty_ends = rb"(?m)^ +$|, *$" if delimiter == "," else rb"(?m)^ +$"
            table = _load(re.sub(empty_ends, b"", normalized(data)), width, delimiter)
        if table is None:
            raise self._first_fault(width, delimiter)
        self.require(np.isfinite(table).all(axis=1), "a value is not finite")
        return table

    def any_table(self) -> np.ndarray:
        """As wide as its first line."""
        first = next((line for _, line in self._lines()), None)
        return np.zeros((0, 0)) if first is None else self.table(*shape_of_line(first))

    def _first_fault(self, width: int, delimiter: str | None) -> InputError:
        for offset, line in self._lines():
            tokens = [token.strip() for token in normalized(line).split(delimiter.encode() if delimiter else None)]
            for token, written in zip(tokens, line.split(delimiter.encode() if delimiter else None), strict=False):
                if not _NUMBER.fullmatch(token):
                    hint = "; a decimal mark must be a point" if re.fullmatch(rb"[+-]?\d+,\d+\S*", token) else ""
                    return self.source.error_at(offset, f"{quoted(written)} is not a finite number{hint}")
            if len(tokens) != width:
                return self.source.error_at(offset, f"there are {len(tokens)} numbers where {width} belong")
        return self.source.error_at(self.start, "the lines from here on are not a table of numbers")

    def plain_entries(self, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Lines of `row column value` by SciPy's fast reader, if they hold nothing that it would misread."""
        lines = _count_plain_lines(self.data)
        if not lines:
            return None
        header = b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n" % (*shape, lines)
        try:
            matrix = scipy.io.mmread(io.BytesIO(header + self.data))
        except (ValueError, OverflowError):
            return None
        return (matrix.row, matrix.col, matrix.data) if np.isfinite(matrix.data).all() else None


@contextmanager
def parser_threads(ranks: int) -> Iterator[None]:
    """SciPy's reader starts a thread for each core, which only gets in the way where ranks fill the cores."""
    # Its limit can be set only once it has been loaded.
    scipy.io.mmread(io.BytesIO(b"%%MatrixMarket matrix coordinate real general\n1 1 0\n"))
    with threadpoolctl.threadpool_limits(1 if ranks > 1 else None, user_api="scipy"):
        yield


def _load(data: bytes, width: int, delimiter: str | None) -> np.ndarray | None:
    if not data.isascii():
        return None
    if not data.strip():
        return np.zeros((0, width))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = np.loadtxt(io.StringIO(data.decode()), delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == width else None


def _count_plain_lines(data: bytes) -> int:
    """The number of lines, if each is two unsigned integers and a number as C prints it; else 0.

    SciPy stops at the first character that does not belong to a number, and drops the rest of the line.
    """
    marks = np.frombuffer(b"\n" + data.translate(None, b"0123456789\r"), np.uint8)
    space, end, minus, plus, point = (marks == ord(mark) for mark in " \n-+.")
    e = (marks | 32) == ord("e")
    after_space_or_sign = space[:-1] | (minus[:-1] & np.r_[False, space[:-2]])
    is_in_order = (
        end[1:]
        | (space[1:] & (space[:-1] | end[:-1]))
        | (minus[1:] & (space[:-1] | e[:-1]))
        | (plus[1:] & e[:-1])
        | (point[1:] & after_space_or_sign)
        | (e[1:] & (after_space_or_sign | point[:-1]))
    )
    if not is_in_order.all() or not data.endswith(b"\n"):
        return 0
    text = np.frombuffer(data, np.uint8)
    blank, letter, sign = text <= 32, text > 64, (text - np.uint8(43)) < 3
    # Digits were left out above: none may come before a sign, and one must follow a sign or an e at the end.
    if (sign[1:] & ~(blank[:-1] | letter[:-1])).any() or ((sign[:-1] | letter[:-1]) & blank[1:]).any():
        return 0
    lines = np.count_nonzero(end) - 1
    has_returns = b"\r" in data
    if has_returns and data.count(b"\r") != data.count(b"\r\n"):
        return 0
    # Single spaces, two to a line, make three fields. Any other spacing needs a look at where they lie.
    is_single = not (has_returns or blank[0] or (blank[1:] & blank[:-1]).any())
    if is_single and np.count_nonzero(end[:-2] & space[1:-1] & space[2:]) == lines == np.count_nonzero(space) / 2:
        return lines
    lasts, ends = np.flatnonzero(blank[1:] > blank[:-1]), np.flatnonzero(text == 10)
    return 0 if len(lasts) != 3 * lines or (lasts[2::3] > ends).any() or (lasts[3::3] < ends[:-1]).any() else lines


def pieces(source: InputFile, start: int, *, shared: bool = False) -> Iterator[Piece]:
    """The file from a line's start on. If `shared`, only this rank's part of it."""
    rank, ranks = (source.comm.rank, source.comm.size) if shared else (0, 1)
    if rank and not source.is_plain:
        return
    ranks = ranks if source.is_plain else 1
    first, last = (start + (source.size - start) * k // ranks for k in (rank, rank + 1))
    with source.open() as file:
        # A line belongs to the rank that holds its first byte.
        file.seek(first - (first > start))
        if first > start:
            file.readline()
        while (offset := file.tell()) < last:
            data = file.read(min(_PIECE, last - offset))
            if not data:
                raise InputError(f"{source}: the file has shrunk while it was being read")
            if not data.endswith(b"\n"):
                data += file.readline()
            yield Piece(source, offset, data)


def check_ending(source: InputFile) -> None:
    """Notice a last number that was cut short, where all before it are written alike."""
    tail = source.read(max(source.size - 2000, 0))
    lasts = [re.split(rb"[\s,]+", line.strip())[-1] for line in tail.split(b"\n")[1:] if line.strip()]
    forms = [re.sub(rb"\d", b"0", token.lstrip(b"+-")).replace(b"-", b"+") for token in lasts]
    is_uniform = len(forms) > 3 and len(set(forms[-20:-1])) == 1 and b"+" in forms[-2]
    if is_uniform and not tail[-1:].isspace() and forms[-2] != forms[-1] and forms[-2].startswith(forms[-1]):
        raise source.error_at(source.size, f"the file ends in the middle of a number: {quoted(lasts[-1])}")


def are_indices(columns: np.ndarray, limits: int | tuple[int, int] = 2**40) -> np.ndarray:
    """For each row, whether its numbers are whole and from 1 to the limits."""
    return ((columns == np.floor(columns)) & (columns >= 1) & (columns <= limits)).all(axis=1)
