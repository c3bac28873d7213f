"""Taylor coefficients of the transfer function."""

import numpy as np

from parkrylov.errors import InputError
from parkrylov.krylov.system_recurrences import checked_shift, taylor_weight
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.models import Model, as_system, fixed_at, require_polynomial


def taylor_coefficients(model: Model, s0: complex, k: int, options_prefix: str) -> np.ndarray:
    """Return the first k of H at s0, shaped (k, output, input). Collective for a full model."""
    if k < 1:
        raise InputError("k must be at least 1")
    with (
        one_blas_thread(),
        fixed_at(model) as fixed,
        as_system(fixed) as system,
        system.solver(options_prefix) as solver,
    ):
        require_polynomial(system, "finding moments")
        system.require_ports()
        system.description.require_response()
        P, LH = system.P.by_power(), system.LH.by_power()
        solver.move_to(checked_shift(system, s0))
        assert solver.shift is not None
        s0, states = solver.shift, [solver.solve(system.B.constant().block(), refine=True)]

        def coefficient(power: int, j: int) -> np.ndarray:
            """That of (s - s0)^j in s^power x(s), as far as x is known."""
            terms = (taylor_weight(power, j - i, s0) * state for i, state in enumerate(states[: j + 1]))
            return sum(terms, np.zeros_like(states[0]))

        for j in range(1, k):
            states.append(solver.solve(-system.combine_powers({i: coefficient(i, j) for i in P}), refine=True))
        result = [sum(rows.adjoint_times(coefficient(i, j)) for i, rows in LH.items()) for j in range(k)]
        return np.array([result[0] + system.D, *result[1:]])
