"""Octave's text files, which its `save` writes by default. A struct's fields are named a.b.

A variable is some lines `# KEY: VALUE`, the first of which has its name, and then its numbers.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.file_matrix import check_shape
from parkrylov.formats.numbers import are_indices

_NAME = re.compile(rb"(?m)^[ \t]*[#%] name: *(\S+)\s+[#%] type: *(?:global )?(.*?)\s*$", re.IGNORECASE)
_KEY = re.compile(rb"(?m)^[ \t]*[#%] (\w+): *(\d{1,18})\s*$")
_NUMERIC = re.compile(r"(sparse |float |u?int\d+ )?(bool ?|complex )?(diagonal )?(matrix|scalar)?")
_DEEPEST = 50


def is_octave(source: InputFile) -> bool:
    return bool(re.match(rb"(?:\s*[#%](?! name:).*\n)*\s*" + _NAME.pattern[4:], source.head, re.I | re.M))


class _Variable:
    def __init__(self, source: InputFile, start: re.Match[bytes], text: bytes) -> None:
        self._source, self._offset = source, start.start()
        self.name, self.kind = start[1].decode("latin-1"), start[2].decode("latin-1").lower()
        self._keys = {key.decode().lower(): int(value) for key, value in _KEY.findall(text)}
        self._body = re.sub(rb"(?m)^[ \t]*[#%].*$", b"", text)

    def error(self, cause: str) -> InputError:
        return self._source.error_at(self._offset, f"the variable {self.name} {cause}")

    def count(self, key: str) -> int:
        if key not in self._keys:
            raise self.error(f"does not state its {key}")
        return self._keys[key]

    def members(self) -> int:
        """How many of the variables that follow are parts of this one."""
        if self.kind == "cell":
            return self.count("rows") * self.count("columns") if "rows" in self._keys else int(np.prod(self._numbers()))
        return self.count("length") if self.kind in ("struct", "scalar struct", "class") else 0

    def _numbers(self) -> np.ndarray:
        # Values that are not finite do no harm until their matrix is used.
        try:
            return np.array(re.sub(rb"(?i)\bNA\b", b"nan", self._body).translate(_UNBRACKETED).split(), float)
        except ValueError:
            raise self.error("holds something that is no number") from None

    def _values(self, numbers: np.ndarray, count: int, indices: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the value of each entry."""
        width = indices + (2 if "complex" in self.kind else 1)
        if len(numbers) != count * width:
            raise self.error(f"should have {count * width} numbers, but has {len(numbers)}; is the file cut short?")
        table = numbers.reshape(count, width)
        return table[:, :indices], table[:, -2] + 1j * table[:, -1] if "complex" in self.kind else table[:, -1]

    def value(self) -> Any:
        """None unless it is numbers or text."""
        if self.kind in ("string", "sq_string"):
            return self._body.strip().decode("latin-1")
        if not self.kind or not _NUMERIC.fullmatch(self.kind):
            return None
        numbers = self._numbers()
        if "matrix" not in self.kind:
            return self._values(numbers, 1)[1]
        if "ndims" in self._keys:
            if self.count("ndims") != 2 or len(numbers) < 2 or not are_indices(numbers[None, :2] + 1).all():
                return None
            height, width = map(int, numbers[:2])
            return self._values(numbers[2:], height * width)[1].reshape(width, height).T
        shape = self.count("rows"), self.count("columns")
        check_shape(f"{self._source}:{self.name}", shape, 1)
        if "diagonal" in self.kind:
            places = np.arange(min(shape))
            return sp.coo_matrix((self._values(numbers, min(shape))[1], (places, places)), shape)
        if "sparse" not in self.kind:
            return self._values(numbers, shape[0] * shape[1])[1].reshape(shape)
        places, values = self._values(numbers, self.count("nnz"), 2)
        if not are_indices(places, shape).all():
            raise self.error(f"has an entry outside its {shape[0]} x {shape[1]}")
        return sp.coo_matrix((values, tuple(places.astype(np.int64).T - 1)), shape)


_UNBRACKETED = bytes.maketrans(b"(,)", b"   ")


def parse_octave(source: InputFile) -> dict[str, Any]:
    data = source.read()
    starts = list(_NAME.finditer(data))
    ends = [start.start() for start in starts[1:]] + [len(data)]
    variables = (_Variable(source, start, data[start.end() : end]) for start, end in zip(starts, ends, strict=True))
    # Of two variables with one name, as after `save -append`, Octave keeps the later.
    return dict(item for variable in variables for item in _flattened(variable.name, variable, variables, 0))


def _flattened(name: str, variable: _Variable, later: Iterator[_Variable], depth: int) -> Iterator[tuple[str, Any]]:
    if depth > _DEEPEST:
        raise variable.error(f"is nested deeper than the limit of {_DEEPEST}")
    for k in range(1, variable.members() + 1):
        if (member := next(later, None)) is None:
            raise variable.error("lacks some of its parts; is the file cut short?")
        own = f"{name}{{{k}}}" if variable.kind == "cell" else f"{name}.{member.name}"
        yield from _flattened(own, member, later, depth + 1)
    if (value := variable.value()) is not None:
        yield name, value
