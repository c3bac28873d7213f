"""The public face of a system's first-order formulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.interface.models import System, unwrap
from parkrylov.parallel.collectives import agreed
from parkrylov.systems.linearization import Linearization, State
from parkrylov.systems.models import require_polynomial


class FirstOrderForm:
    """E z' = A z + B u and y = L z + D u, as operators that copy no matrix. All methods are collective.

    A state z is a list of its parts, each a two-dimensional array of this rank's rows. Any other z is an InputError.
    """

    def __init__(self, inner: Linearization) -> None:
        self._inner = inner
        self.D = inner.system.D

    @property
    def rows(self) -> list[slice]:
        """The rows of each part that this rank owns."""
        return [layout.owned for layout in self._inner.layouts]

    @property
    def B(self) -> State:
        """A state with a column for each input."""
        return self._inner.B

    def E(self, z: Sequence[np.ndarray]) -> State:
        """E z."""
        return self._inner.E(self._checked(z))

    def A(self, z: Sequence[np.ndarray]) -> State:
        """A z."""
        return self._inner.A(self._checked(z))

    def L(self, z: Sequence[np.ndarray]) -> np.ndarray:
        """L z, the same on every rank."""
        return self._inner.L(self._checked(z))

    def initial_state(self, derivatives: Sequence[Any] = ()) -> State:
        """z0 from x(0), x'(0) and so on; those left out are zero, as an integro-DAE's integral is."""
        return self._inner.initial_state(derivatives)

    def _checked(self, z: Sequence[np.ndarray]) -> State:
        sizes = [layout.local_size for layout in self._inner.layouts]
        with agreed(self._inner.system.comm):
            if [np.shape(part)[:1] for part in z] != [(size,) for size in sizes] or np.ndim(z[0]) != 2:
                raise InputError(f"on this rank a state is a list of two-dimensional arrays with {sizes} rows")
        return list(z)


def first_order(system: System) -> FirstOrderForm:
    """The system's first-order formulation, as in sections 5.2 and 6.2 of the paper.

    Args:
        system: Of any order, or an integro-DAE. It must stay open while the result is used.

    Returns:
        The operators E, A and L, and the matrices B and D.

    Raises:
        InputError: It is no System, or no polynomial in s.
    """
    if not isinstance(system, System):
        raise InputError(f"expected a System, not {type(system).__name__}")
    require_polynomial(unwrap(system), "a first-order form")
    return FirstOrderForm(Linearization(unwrap(system)))
