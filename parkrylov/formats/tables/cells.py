"""The lines of a sheet, parted into cells, and the numbers that those hold."""

import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from parkrylov.formats.input_file import InputFile
from parkrylov.formats.numbers import floats, normalized

_DELIMITERS = ";\t, "
LINES_TO_JUDGE_BY = 60
_COMMENT_MARKS = "#%*!"
_FAILED_CELL = re.compile(r"#[A-Z/0]+[!?]|#N/A|(?i:[-+]?(nan|inf))$")  # where a program could not give a number
STARTS_AS_A_NUMBER = re.compile(rf"[-+]?[.,]?\d|{_FAILED_CELL.pattern}")
DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eEdD][-+]?\d+)?")
# A spreadsheet quotes a cell that holds a line break.
_CELL = r'(?:"(?:[^"]|""){0,500}+"|[^",;\t\n]*+)'
_LINE_WITH_QUOTES = re.compile(rf'(?m)^(?=.*"){_CELL}(?:[,;\t]{_CELL})*+\r?$')
# Commas and semicolons stay wide, as they would else part a cell.
_WIDE = re.compile("[\u3000\u3371-\u33df\uff01-\uff0b\uff0d-\uff1a\uff1c-\uff5e]+")
_WIDE_BRACKETS = str.maketrans("\u3010\u3011\u3014\u3015\u3008\u3009\u300a\u300b", "[][][][]")
_TWO_WORDS = re.compile(r"(?i)(loss|storage) (factor|modulus|tangent)|\w+ part|tan delta")  # that make one heading


class Line(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool

    @property
    def is_text(self) -> bool:
        return not any(map(STARTS_AS_A_NUMBER.match, self.cells))

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def numbers_in(cells: list[str]) -> np.ndarray:
    plain = (cell.replace("\N{MINUS SIGN}", "-").removesuffix("%").rstrip() for cell in cells)
    pointed = (cell.replace(",", ".") if DECIMAL_COMMA.fullmatch(cell) else cell for cell in plain)
    values = floats(np.array([b"" if "," in cell else normalized(cell.encode()[:100]) for cell in pointed], bytes))
    return values / [100 if cell.endswith("%") else 1 for cell in cells]


def _narrowed(text: str) -> str:
    """East Asian keyboards have wide forms of brackets, letters and units."""
    if text.isascii():
        return text
    return _WIDE.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text).translate(_WIDE_BRACKETS)


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        text = text.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True), [])
    except csv.Error:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def split_lines(source: InputFile, delimiters: str = _DELIMITERS) -> tuple[list[Line], str]:
    """The lines that hold anything, and the mark that parts them: the one that makes most of their cells numbers."""
    unbroken = _LINE_WITH_QUOTES.sub(_on_one_line, _narrowed(source.text()))
    numbered = enumerate((line.rstrip("\r\x1a") for line in unbroken.split("\n")), 1)
    texts = {number: line for number, line in numbered if line.strip(_DELIMITERS + '"')}
    first = min(texts, default=0)
    stated = re.fullmatch(r'(?i)"?sep=([^\w"\s]|[\t ])"?[,;\t ]*', texts.get(first, ""))
    if stated:
        del texts[first]

    def is_comment(text: str) -> bool:
        return text.lstrip()[:1] in _COMMENT_MARKS and not _FAILED_CELL.match(text.lstrip())

    last = [text for text in texts.values() if not is_comment(text)][-LINES_TO_JUDGE_BY:]

    def score(delimiter: str) -> int:
        """Each cell that starts as a number, and is none, speaks against it."""
        total = 0
        for cells in (_cells(text, delimiter) for text in last):
            numbers = int(np.isfinite(numbers_in(cells)).sum())
            faulty = sum(bool(STARTS_AS_A_NUMBER.match(cell)) for cell in cells) - numbers
            total += (numbers > 1) * (2 - min(faulty, 1))
        return total

    delimiter = stated[1] if stated else max(delimiters, key=score)
    lines = []
    for number, text in texts.items():
        # NumPy and gnuplot write their headings as a comment, and "#" by itself heads an index.
        is_marked = is_comment(text) and text.lstrip()[1:2] != delimiter.strip()
        cells = _cells(text.lstrip().lstrip(_COMMENT_MARKS) if is_marked else text, delimiter)
        if delimiter == " " and cells and not STARTS_AS_A_NUMBER.match(cells[0]):
            cells = _joined_headings(cells)
        lines.append(Line(number, cells, is_comment(text)))
    return lines, delimiter


def _joined_headings(words: list[str]) -> list[str]:
    if words[0][:1] in ("(", "["):
        return words
    joined: list[str] = []
    for word in words:
        is_sequel = joined and (word[:1] in ("(", "[") or _TWO_WORDS.fullmatch(f"{joined[-1]} {word}"))
        joined.append(f"{joined.pop()} {word}" if is_sequel else word)
    return joined


def _on_one_line(found: re.Match[str]) -> str:
    """The breaks move to its end, so that later lines keep their numbers."""
    return re.sub(r"\r?\n", " ", found[0]) + "\n" * found[0].count("\n")
