"""The paper's first-order formulations E z' - A z = B u, y = D u + L z, as operators that copy no matrix.

order l        z = (x, x', ..., x^(l-1))
product form   z = (x, F2^H integral of x); Pm1 given directly is F1 = F2 = I, G = Pm1
inverse form   z = (x, G^-1 F2^H integral of x)
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.systems.building.given import local_block
from parkrylov.systems.factored import FactoredMatrix
from parkrylov.systems.full import FullSystem
from parkrylov.systems.shifted_solver import ShiftedSolver

State = list[np.ndarray]


class Linearization:
    """A state z is a list of its parts, each an array of this rank's rows. All methods are collective."""

    def __init__(self, system: FullSystem) -> None:
        self.system = system
        self._integral = system.P.by_power().get(-1)
        self._factors = self._integral if isinstance(self._integral, FactoredMatrix) else None
        self.layouts = [system.layout] * system.order
        if system.is_integro:
            self.layouts.append(self._factors.G.layout if self._factors else system.layout)

    @property
    def B(self) -> State:
        B = self.system.B.constant().block()
        state = self.zeros(B.shape[1])
        state[self.system.order - 1] = B
        return state

    def E(self, z: State) -> State:
        order = self.system.order
        result = [*z[: order - 1], self.system.combine_powers({order: z[order - 1]}), *z[order:]]
        if self._factors and self._factors.is_inverse:
            result[1] = self._factors.G @ z[1]
        return result

    def A(self, z: State) -> State:
        if self._integral is None:
            return [*z[1:], -self.system.combine_powers(dict(enumerate(z)))]
        return [-self.system.combine_powers({0: z[0]}) - self.force_of(z[1]), self.rate_of_integral(z[0])]

    def L(self, z: State) -> np.ndarray:
        return np.sum([LH.adjoint_times(z[j]) for j, LH in self.system.LH.by_power().items()], axis=0)

    def initial_state(self, derivatives: Sequence[Any] = ()) -> State:
        """z0 from x(0), x'(0) and so on; those left out are zero, as an integro-DAE's integral is."""
        system = self.system
        if not isinstance(derivatives, list | tuple) or len(derivatives) > system.order:
            raise InputError(f"an initial state is a list of up to {system.order} vectors: x(0), x'(0) and so on")
        state = self.zeros(1)
        for j, given in enumerate(derivatives):
            if given is not None:
                state[j] = local_block(f"derivative {j} of the initial state", given, system.layout)
                if state[j].shape[1] != 1:
                    raise InputError(f"derivative {j} of the initial state must be one vector")
        return state

    def zeros(self, columns: int) -> State:
        return [np.zeros((layout.local_size, columns)) for layout in self.layouts]

    def force_of(self, integral: np.ndarray) -> np.ndarray:
        """What the second part of an integro-DAE's state adds to its equation."""
        if self._factors is None:
            return self.system.combine_powers({-1: integral})
        return self._factors.F1 @ (integral if self._factors.is_inverse else self._factors.G @ integral)

    def rate_of_integral(self, x: np.ndarray) -> np.ndarray:
        """F2^H x, which is G times the derivative of the second part in the inverse form."""
        return self._factors.F2.adjoint_times(x) if self._factors else x

    def without_g(self, block: np.ndarray) -> np.ndarray:
        """G^-1 times a block in the inverse form, and else the block."""
        return self._factors.solve_g(block) if self._factors and self._factors.is_inverse else block

    def solve(self, solver: ShiftedSolver, right: State) -> State:
        """(s E - A)^-1 right at the solver's shift s, for one solve with P(s)."""
        s, system = solver.shift, self.system
        assert s is not None
        if self._integral is not None:
            x = solver.solve(right[0] - self.force_of(self.without_g(right[1])) / s)
            return [x, self.without_g(right[1] + self.rate_of_integral(x)) / s]
        # Part k of the solution is s^k x - known[k].
        known = [np.zeros_like(right[0])]
        for part in right[:-1]:
            known.append(s * known[-1] + part)
        forces = dict(enumerate(known[1:], 1)) | {system.order: s * known[-1]}
        x = solver.solve(right[-1] + system.combine_powers(forces) if system.order > 1 else right[-1])
        return [s**k * x - part for k, part in enumerate(known)]
