"""What formulas and functions share: a value on the right branch, and derivatives by differences."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from parkrylov.errors import InputError
from parkrylov.phrases import suggestion
from parkrylov.systems.factors.parameters import Box, Parameter, Setting
from parkrylov.systems.factors.table import Table

# A point on an axis is moved into the first quadrant by this share of its size, which picks the side of a branch cut.
# What the move adds to a value is far below the second share, and is removed.
_NUDGE, _TRACE = 1e-60, 1e-40
OVER_S = {"s": 1.0, "omega": -1j, "f": -1j / (2 * np.pi)}
_STEP_IN_S, _STEP_IN_A_PARAMETER = 1e-6, 1e-4
_ROUNDING = 1e-12
_BESIDE = (0.93j, 1.07j)  # where a size is taken, as the factor may vanish or be infinite at the point itself


def slope_by_differences(function: Callable[[Any], Any], s: Any) -> Any:
    """Return s f'(s)."""
    above, below = function(np.multiply.outer((1 + _STEP_IN_S, 1 - _STEP_IN_S), s))
    return (above - below) / (2 * _STEP_IN_S)


@dataclass(frozen=True)
class Factor(ABC):
    """A `Coefficient` at the `values` of its parameters. It is NaN or infinite where it has no value."""

    values: Setting

    @abstractmethod
    def _evaluate(self, s: np.ndarray) -> np.ndarray: ...

    @property
    def tables(self) -> tuple[Table, ...]:
        return ()

    def powers(self) -> dict[int, complex] | None:
        """The coefficient of each power of s, if it is known to be a sum of those."""
        return None

    def at(self, setting: Setting) -> Self:
        changed = dict(setting)
        return replace(self, values=tuple((name, changed.get(name, value)) for name, value in self.values))

    def depends_on(self, parameters: tuple[Parameter, ...]) -> bool:
        return any(parameter.name in dict(self.values) for parameter in parameters)

    @np.errstate(all="ignore")
    def __call__(self, s: Any) -> Any:
        points = np.asarray(s, complex)
        nudges = _NUDGE * np.where(points == 0, _NUDGE, np.abs(points))
        values = self._evaluate(points + nudges * ((points.real == 0) + 1j * (points.imag == 0))) + 0 * points
        if not points.all():
            values = np.where((points != 0) | np.isfinite(self._evaluate(0 * points)), values, np.nan)
        least = _TRACE * np.abs(values)
        real, imaginary = (np.where(np.abs(part) < least, 0, part) for part in (values.real, values.imag))
        return (real if np.isrealobj(s) and not imaginary.any() else real + 1j * imaginary)[()]

    def slope(self, s: Any) -> Any:
        return slope_by_differences(self, s)

    def size(self, rate: Any) -> Any:
        return np.nan_to_num(np.abs(self(np.multiply.outer(_BESIDE, rate))), posinf=0).max(axis=0)

    def derivative(self, parameter: Parameter, s: np.ndarray) -> np.ndarray:
        """By five values inside the parameter's range."""
        if not self.depends_on((parameter,)):
            return np.zeros(s.shape)
        value, width = dict(self.values)[parameter.name], parameter.high - parameter.low
        step = min(_STEP_IN_A_PARAMETER * (value if parameter.log else max(abs(value), width / 100)), width / 4)
        first = np.clip(value - 2 * step, parameter.low, parameter.high - 4 * step)
        nodes = np.clip(first + step * np.arange(5), parameter.low, parameter.high)
        weights = np.linalg.inv(np.vander((nodes - value) / step, increasing=True))[1] / step
        return np.asarray(weights @ [self.at(((parameter.name, float(node)),))(s) for node in nodes])


@dataclass(frozen=True)
class Function(Factor):
    """A Python function of one number, and of the parameters that it names as further arguments.

    The number is s, unless the function calls it omega or f.
    """

    identity: int
    variable: str
    function: Callable[..., Any] = field(compare=False)
    # Settings, points and the values that it had there when a model was reduced with it.
    witnesses: tuple[tuple[Setting, np.ndarray, np.ndarray], ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], box: Box) -> "Function":
        nominal = {parameter.name: parameter.nominal for parameter in box.parameters}
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except ValueError:  # NumPy's own functions have no signature
            arguments = [inspect.Parameter("s", inspect.Parameter.POSITIONAL_ONLY)]
        if not arguments or (first := arguments.pop(0).name) in nominal:
            raise InputError("a function's first argument is s, omega or f, and the parameters follow it")
        variable = first if first in OVER_S else "s"
        for own in arguments:
            is_required = own.default is own.empty and own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
            if is_required and own.name not in nominal:
                raise InputError(f"the function's argument {own.name} is no parameter{suggestion(own.name, nominal)}")
        takes_all, names = any(own.kind is own.VAR_KEYWORD for own in arguments), {own.name for own in arguments}
        return cls(
            tuple(item for item in nominal.items() if takes_all or item[0] in names), id(function), variable, function
        )

    def witnessed(self, settings: Sequence[Setting], points: np.ndarray) -> "Function":
        return replace(self, witnesses=tuple((setting, points, self.at(setting)(points)) for setting in settings))

    def require_unchanged(self) -> None:
        for setting, points, values in self.witnesses:
            if not np.allclose(self.at(setting)(points), values, rtol=_ROUNDING, atol=0, equal_nan=True):
                raise InputError(
                    f"the factor {self} gives other values than when the model was reduced, so a variable that it "
                    "uses has changed. Bind that, as in `lambda s, a=a: ...`, or declare it as a parameter"
                )

    def _evaluate(self, s: np.ndarray) -> np.ndarray:
        return np.reshape([self._at_one(point) for point in s.ravel().tolist()], s.shape).astype(complex)

    def _at_one(self, s: complex) -> complex:
        try:
            value = self.function(OVER_S[self.variable] * s, **dict(self.values))
        except ArithmeticError:
            return complex("nan")
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iufc":
            raise InputError(f"the factor {self} must return one number, not {type(value).__name__}")
        return complex(np.asarray(value).item())

    def __str__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"{name}({', '.join([self.variable, *dict(self.values)])})"
