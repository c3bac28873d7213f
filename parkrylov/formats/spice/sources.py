"""What an independent source does: its DC and AC values and its course in time."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.waveforms import values_at
from parkrylov.formats.spice.cards import Card
from parkrylov.formats.spice.values import Scope
from parkrylov.systems.description import Waveform

_COUNTS = {
    "dc": range(1, 2),
    "ac": range(3),
    "pulse": range(2, 8),
    "sin": range(2, 7),
    "pwl": range(2, 10**9, 2),
}
_UNSUPPORTED = ("exp", "sffm", "am", "trnoise", "trrandom", "distof1", "distof2", "portnum", "file", "=")


@dataclass(frozen=True)
class Drive:
    dc: float
    ac: tuple[float, float] | None  # magnitude and phase
    course: Waveform | None  # as written, without its defaults

    def waveform(self, step: float, duration: float) -> Waveform:
        """With SPICE's defaults, which depend on the .tran card."""
        if self.course is None:
            return Waveform("constant", (self.dc,))
        given, kind = self.course.parameters, self.course.kind
        defaults = {
            "pulse": (0, 0, 0, step, step, duration, duration),
            "sin": (0, 0, 1 / duration, 0, 0, 0),
        }.get(kind)
        if defaults is None:
            return self.course
        padded = (*given, *[0.0] * (len(defaults) - len(given)))
        return Waveform(kind, tuple(float(value or default) for value, default in zip(padded, defaults, strict=True)))

    def at_start(self) -> float:
        return float(values_at(self.waveform(1.0, 2.0), np.zeros(1))[0])

    def shape(self) -> tuple[Hashable, float]:
        """What sources must share to be one input, and this one's amplitude, which is 0 if it never changes."""
        if self.course is None:
            return ("ac", self.ac[1] if self.ac else 0), self.ac[0] if self.ac else 0.0
        kind, p = self.course.kind, self.course.parameters
        if kind == "pwl":
            changes = np.array(p[1::2]) - p[1]
            amplitude = float(changes[np.argmax(np.abs(changes))])
            return (kind, p[0::2], tuple(np.round(changes / (amplitude or 1), 12))), amplitude
        return (kind, *p[2:], *[0.0] * (7 - len(p))), p[1] - p[0] if kind == "pulse" else p[1]


def parse_drive(words: list[str], card: Card, scope: Scope) -> Drive:
    fields: dict[str, list[float]] = {}
    keyword = "dc"
    for previous, word in zip(["", *words], words, strict=False):
        word = "sin" if word == "sine" else word
        if word == "=" and previous in ("dc", "ac"):
            continue
        if word in _UNSUPPORTED:
            raise card.error(f"{card.words[0]}: a source may be DC, AC, PULSE, PWL or SIN, with no further options")
        if word in _COUNTS:
            if word in fields:
                raise card.error(f"{card.words[0]}: {word.upper()} is given twice")
            keyword, fields[word] = word, []
        else:
            fields.setdefault(keyword, []).append(scope.value(word, card))
    for keyword, numbers in fields.items():
        if len(numbers) not in _COUNTS[keyword]:
            raise card.error(f"{card.words[0]}: {keyword.upper()} does not take {len(numbers)} numbers")
    courses = [Waveform(kind, tuple(numbers)) for kind, numbers in fields.items() if kind not in ("dc", "ac")]
    if len(courses) > 1:
        raise card.error(f"{card.words[0]} has two waveforms")
    if (np.diff(fields.get("pwl", [])[0::2]) < 0).any() or min(fields.get("pulse", [])[3:], default=0) < 0:
        raise card.error(f"{card.words[0]}: the times of a waveform must not run backwards")
    ac = (*fields["ac"], *[1.0, 0.0][len(fields["ac"]) :]) if "ac" in fields else None
    return Drive(fields.get("dc", [0.0])[0], ac, courses[0] if courses else None)  # type: ignore[arg-type]
