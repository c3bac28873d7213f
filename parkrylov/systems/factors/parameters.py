"""Design parameters, and the box of their ranges."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.phrases import suggestion

Setting = tuple[tuple[str, float], ...]  # names and values

MOST_PARAMETERS = 10
_KEYS = ("range", "nominal", "log")
_ROUNDING = 1e-12  # of an end of a range
# In a range that starts below this share of its top, the small values make most of the difference.
_NEAR_ZERO, _CROWDING = 0.05, 4
_SHARE_OF_A_FACE = 0.1  # of the sampled values, which lie at each end of a range


def setting_text(setting: Setting) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in setting)


def varied_names(settings: Sequence[Setting]) -> list[str]:
    """Those whose values differ among the settings, or else all."""
    names = [name for name, _ in settings[0]]
    return [name for name in names if len({dict(setting)[name] for setting in settings}) > 1] or names


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
        and bool(-1e300 < value < 1e300)
    )


@dataclass(frozen=True)
class Parameter:
    """It is pinned if its range is one value."""

    name: str
    low: float
    high: float
    nominal: float
    log: bool = False

    @classmethod
    def declared(cls, name: str, said: Any) -> "Parameter":
        """From (LO, HI), or from a table with a range, and perhaps a nominal value and `log`."""
        said = said if isinstance(said, Mapping) else {"range": said}
        for key in said:
            if key not in _KEYS:
                raise InputError(f"parameter {name}: unknown key {key!r}{suggestion(str(key), _KEYS)}")
        ends, log = said.get("range"), said.get("log", False)
        if not (isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2 and all(map(_is_number, ends))):
            raise InputError(f"parameter {name}: it needs a range of two finite numbers, as in {{ range = [0, 0.5] }}")
        low, high = map(float, ends)
        if low > high:
            raise InputError(f"parameter {name}: its range runs backwards, from {low:g} to {high:g}")
        if not isinstance(log, bool) or (log and low <= 0):
            raise InputError(f"parameter {name}: log is true or false, and needs a range above 0")
        parameter = cls(name, low, high, low, log)
        return replace(parameter, nominal=parameter.checked(said.get("nominal", parameter.value(0.5))))

    @property
    def is_free(self) -> bool:
        return self.low < self.high

    def checked(self, value: Any) -> float:
        if not _is_number(value):
            raise InputError(f"parameter {self.name}: {value!r} is not a finite real number")
        if not self.low - _ROUNDING * abs(self.low) <= value <= self.high + _ROUNDING * abs(self.high):
            allowed = f"runs from {self.low:g} to {self.high:g}" if self.is_free else f"is fixed at {self.low:g}"
            raise InputError(f"parameter {self.name} {allowed} in this model, and cannot be {value:.12g}")
        return min(max(float(value), self.low), self.high)

    def value(self, share: float) -> float:
        """That at a share of the range, from 0 to 1."""
        if not 0 < share < 1:
            return self.high if share > 0 else self.low
        return float(
            self.low * (self.high / self.low) ** share if self.log else self.low + (self.high - self.low) * share
        )

    def share(self, value: float) -> float:
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def __str__(self) -> str:
        if not self.is_free:
            return f"{self.name} = {self.low:.6g}"
        return f"{self.name} from {self.low:g} to {self.high:g} (nominal {self.nominal:.6g})"


@dataclass(frozen=True)
class Box:
    """Its settings name the free parameters only."""

    parameters: tuple[Parameter, ...] = ()

    @classmethod
    def declared(cls, said: Mapping[str, Any]) -> "Box":
        if len(said) > MOST_PARAMETERS:
            raise InputError(f"these are {len(said)} parameters, and the limit is {MOST_PARAMETERS}")
        return cls(tuple(Parameter.declared(name, own) for name, own in said.items()))

    @property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(parameter for parameter in self.parameters if parameter.is_free)

    @property
    def nominal(self) -> Setting:
        return tuple((parameter.name, parameter.nominal) for parameter in self.free)

    @property
    def centre(self) -> Setting:
        return self.setting(np.full(len(self.free), 0.5))

    def named(self, name: str) -> Parameter:
        known = {parameter.name: parameter for parameter in self.parameters}
        if name not in known:
            others = f"; it has {', '.join(known)}" if known else "; it has none at all"
            raise InputError(f"the model has no parameter {name!r}{suggestion(name, known) or others}")
        return known[name]

    def checked(self, values: Mapping[str, Any]) -> Setting:
        return tuple((name, self.named(name).checked(value)) for name, value in values.items())

    def pinned(self, setting: Setting) -> "Box":
        values = dict(setting)
        return Box(
            tuple(
                own if (value := values.get(own.name)) is None else Parameter(own.name, value, value, value)
                for own in self.parameters
            )
        )

    def setting(self, shares: np.ndarray) -> Setting:
        return tuple((own.name, own.value(share)) for own, share in zip(self.free, shares, strict=True))

    def moved(self, setting: Setting, shares: np.ndarray) -> Setting:
        """By these shares of the ranges, as far as they go."""
        moves = zip(self.free, setting, shares, strict=True)
        return tuple(
            (name, own.value(own.share(value) + share) if share else value) for own, (name, value), share in moves
        )

    def corners(self, most: int, seed: int = 0) -> list[Setting]:
        """Return the lowest and the highest, and then others at random. Without free parameters there is one."""
        if not self.free:
            return [()]
        lowest, *others, highest = itertools.product((0, 1), repeat=len(self.free))
        order = np.random.default_rng(seed).permutation(len(others))
        return [self.setting(np.array(shares)) for shares in [lowest, highest, *(others[k] for k in order)][:most]]

    def sample(self, count: int, seed: int) -> list[Setting]:
        """A Latin hypercube that favours the faces, and the lower end of a range from about 0."""
        generator = np.random.default_rng(seed)
        strata = np.column_stack([generator.permutation(count) for _ in self.free])
        spread = (strata + generator.random(strata.shape)) / count
        shares = np.clip((spread - _SHARE_OF_A_FACE) / (1 - 2 * _SHARE_OF_A_FACE), 0, 1)
        starts_near_zero = np.array([not own.log and 0 <= own.low < _NEAR_ZERO * own.high for own in self.free])
        shares = np.where(starts_near_zero & (generator.random(shares.shape) < 1 / 3), shares**_CROWDING, shares)
        return list(dict.fromkeys(self.setting(own) for own in shares))
