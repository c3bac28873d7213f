"""What an independent source does: its DC and AC values and its course in time."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.transient.waveforms import values_at
from parkrylov.formats.spice.cards import Card
from parkrylov.formats.spice.values import Scope
from parkrylov.systems.description import Waveform

_MOST_POINTS = 1_000_000
# How many numbers may follow each keyword.
_COUNTS = {
    "dc": range(1, 2),
    "ac": range(3),
    "pulse": range(2, 9),
    "sin": range(2, 7),
    "exp": range(2, 7),
    "pwl": range(2, 2 * _MOST_POINTS + 1, 2),
    "r": range(2),
    "td": range(1, 2),
}
_SPELLINGS = {"sine": "sin", "pu": "pulse"}
_UNSUPPORTED = ("sffm", "am", "trnoise", "trrandom", "distof1", "distof2", "portnum", "file", "=", "load", "pat")
_PULSE_WIDTH = 5  # its place among the parameters


@dataclass(frozen=True)
class Drive:
    dc: float
    ac: tuple[float, float] | None  # magnitude and phase
    course: Waveform | None  # as written, without its defaults

    def waveform(self, step: float, duration: float) -> Waveform:
        """With SPICE's defaults, which depend on the .tran card. They replace a 0 too, but for a pulse's width."""
        if self.course is None:
            return Waveform("constant", (self.dc,))
        given, kind = self.course.parameters, self.course.kind
        delay = given[2] if len(given) > 2 else 0.0
        defaults = {
            "pulse": (0, 0, 0, step, step, duration, duration),
            "sin": (0, 0, 1 / duration, 0, 0, 0),
            "exp": (0, 0, 0, step, delay + step, step),
        }.get(kind, ())
        values = [*given, *defaults[len(given) :]]
        for k, default in enumerate(defaults):
            if not values[k] and (kind, k) != ("pulse", _PULSE_WIDTH):
                values[k] = default
        return Waveform(kind, tuple(map(float, values)))

    def at_start(self) -> float:
        return float(values_at(self.waveform(1.0, 2.0), np.zeros(1))[0])

    def shape(self) -> tuple[Hashable, float]:
        """What sources must share to be one input, and this one's amplitude, which is 0 if it never changes."""
        if self.course is None:
            magnitude, phase = self.ac or (0.0, 0.0)
            return ("ac", phase), magnitude
        shape, amplitude = self._shape_in_time(self.course)
        magnitude, phase = self.ac or (0.0, 0.0)
        return (shape, f"{magnitude / amplitude:.12g}" if magnitude and amplitude else "", phase), amplitude

    def _shape_in_time(self, course: Waveform) -> tuple[Hashable, float]:
        kind, parameters = course.kind, course.parameters
        if kind in ("pwl", "repeated pwl"):
            repeat, points = ((), parameters) if kind == "pwl" else (parameters[:1], parameters[1:])
            changes = np.array(points[1::2]) - points[1]
            amplitude = float(changes[np.argmax(np.abs(changes))])
            return (kind, repeat, points[0::2], tuple(np.round(changes / (amplitude or 1), 12))), amplitude
        # Any step and duration show which defaults are in force.
        timing = self.waveform(np.e, np.pi).parameters[2:]
        return (kind, timing), parameters[1] if kind == "sin" else parameters[1] - parameters[0]


def parse_drive(words: list[str], card: Card, scope: Scope) -> Drive:
    name = card.words[0]
    words, repeats = _without_repeat(words, card, scope)
    fields: dict[str, list[float]] = {}
    keyword = "dc"
    for previous, word in zip(["", *words], words, strict=False):
        word = _SPELLINGS.get(word, word)
        is_keyword = word in _COUNTS and (word not in ("r", "td") or ("pwl" in fields and _is_option(word, words)))
        if word == "=" and previous in ("dc", "ac", "r", "td") and not fields.get(previous, [None]):
            continue
        if word in _UNSUPPORTED and not scope.knows(word):
            raise card.error(f"{name}: a source may be DC, AC, PULSE, PWL, SIN or EXP, with no further options")
        if is_keyword:
            if word in fields:
                raise card.error(f"{name}: {word.upper()} is given twice")
            keyword, fields[word] = word, []
        else:
            fields.setdefault(keyword, []).append(scope.value(word, card))
    for keyword, numbers in fields.items():
        if len(numbers) not in _COUNTS[keyword]:
            raise card.error(f"{name}: {keyword.upper()} does not take {len(numbers)} numbers")
    kinds = [kind for kind in ("pulse", "sin", "exp", "pwl") if kind in fields]
    if len(kinds) > 1:
        raise card.error(f"{name} has two waveforms")
    spans = [*np.diff(fields.get("pwl", [])[0::2]), *fields.get("pulse", [])[3:], *fields.get("exp", [])[2:]]
    if min(spans, default=0) < 0:
        raise card.error(f"{name}: the times of a waveform must not run backwards")
    if fields.get("pulse", [])[_PULSE_WIDTH : _PULSE_WIDTH + 1] == [0]:
        scope.shared.note("a pulse's width of 0 is taken as it stands; ngspice 39 takes the whole run for it")
    course = None
    if kinds:
        course = _piecewise(fields, repeats, card) if "pwl" in kinds else Waveform(kinds[0], tuple(fields[kinds[0]]))
    ac = None
    if "ac" in fields:
        ac = (fields["ac"] or [1.0])[0], (fields["ac"][1:] or [0.0])[0]
    return Drive(fields.get("dc", [0.0])[0], ac, course)


def _is_option(word: str, words: list[str]) -> bool:
    """Whether r or td is an option of PWL, and not a parameter among its points."""
    following = words[words.index(word) + 1 :]
    return following[:1] == ["="] or (word == "r" and following[:1] in ([], ["td"]))


def _without_repeat(words: list[str], card: Card, scope: Scope) -> tuple[list[str], float]:
    """Take out the REPEAT FOR n or REPEAT FOREVER of PSpice and LTspice, and say how often it is."""
    if "repeat" not in words:
        return words, 1
    start = words.index("repeat")
    head = words[start + 1 : start + 3]
    if words[start - 1 : start] != ["pwl"] or words[-1] != "endrepeat" or head[:1] not in (["for"], ["forever"]):
        raise card.error(f"{card.words[0]}: REPEAT FOR or FOREVER must enclose all of a PWL's points")
    if head[0] == "forever":
        return words[:start] + words[start + 2 : -1], np.inf
    return words[:start] + words[start + 3 : -1], scope.value(head[-1], card)


def _piecewise(fields: dict[str, list[float]], repeats: float, card: Card) -> Waveform:
    times, values = np.array(fields["pwl"][0::2]), np.array(fields["pwl"][1::2])
    delay = fields.get("td", [0.0])[0]
    repeat_from = (fields["r"] or [0.0])[0] if "r" in fields else -1.0  # ngspice's mark for no repetition
    if repeats != 1:
        if times[0] or not (repeats == np.inf or (repeats % 1 == 0 and 0 < repeats * len(times) <= _MOST_POINTS)):
            raise card.error(f"{card.words[0]}: a REPEAT must start at time 0, and make 1 to {_MOST_POINTS:,} points")
        if repeats == np.inf:
            repeat_from = 0.0
        else:
            times = np.maximum.accumulate((times + times[-1] * np.arange(repeats)[:, None]).ravel())
            values = np.tile(values, int(repeats))
    points = tuple(np.column_stack([times + delay, values]).ravel().tolist())
    if repeat_from < 0:
        return Waveform("pwl", points)
    if not repeat_from < times[-1]:
        raise card.error(f"{card.words[0]}: a PWL must repeat from before its last point")
    return Waveform("repeated pwl", (repeat_from + delay, *points))
