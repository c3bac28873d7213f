"""Damping that is made from a structure's K and M. Every function is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows, linear_combination
from parkrylov.systems.building.built_in import BuiltIn
from parkrylov.systems.building.given import Given
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import powers_of
from parkrylov.systems.factors.laurent import power_factor
from parkrylov.systems.factors.parameters import Parameter


@dataclass(frozen=True)
class Damping:
    rayleigh: Sequence[float] | None = None
    loss_factor: float = 0.0
    structural: Given | None = None  # it is added to K times i
    viscous_at: float | None = None  # in hertz

    @property
    def needs_stiffness(self) -> bool:
        return self.rayleigh is not None or bool(self.loss_factor) or self.structural is not None

    def __bool__(self) -> bool:
        return self.needs_stiffness or self.viscous_at is not None


def add_damping(
    roles: dict[str, Given],
    factors: dict[str, Factor],
    layout: Layout,
    order: int,
    damping: Damping,
    built_in: BuiltIn,
    free: tuple[Parameter, ...],
) -> BuiltIn:
    """Add it to the matrices and factors, which are keyed by role. Return what they then include."""
    if damping.needs_stiffness:
        built_in = _add_to_plain_matrices(roles, layout, order, damping, built_in)
    if damping.viscous_at is not None:
        _make_viscous(roles, factors, free, layout, damping.viscous_at)
        built_in = replace(built_in, has_losses=False)
    return built_in


def _add_to_plain_matrices(
    roles: dict[str, Given], layout: Layout, order: int, damping: Damping, built_in: BuiltIn
) -> BuiltIn:
    """Each kind multiplies K and M alone, and no other damping, so that their order does not matter."""
    if order != 2 or not {"P0", "P2"} <= roles.keys():
        raise InputError("Rayleigh damping and a loss factor need a second-order model with M and K")
    numbers = np.array([*(damping.rayleigh if damping.rayleigh is not None else (0, 0)), damping.loss_factor])
    if numbers.shape != (3,) or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise InputError("Rayleigh damping is two finite real numbers, and a loss factor is one")
    alpha, beta, eta = numbers
    name = roles["P0"].name
    whole = roles["P0"].rows(layout)
    stiffness = _real_part(whole) if built_in.has_losses else whole

    if alpha or beta:
        parts = [(beta, stiffness)] if beta else []
        for role, weight in (("P1", 1.0), ("P2", alpha)):
            if weight and role in roles:
                parts.append((weight, roles[role].rows(layout)))
        roles["P1"] = Given("the damping", linear_combination(parts), layout.comm)

    losses = [(1j * eta, stiffness)] if eta else []
    if damping.structural is not None:
        losses.append((1j, damping.structural.rows(layout)))
    roles["P0"] = Given(name, linear_combination([(1, whole), *losses]) if losses else whole, layout.comm)
    if not losses:
        return built_in
    if all(rows.is_real for _, rows in losses) and stiffness.is_real:
        return replace(built_in, has_losses=True)
    return replace(built_in, has_mixed_matrices=True)


def _make_viscous(
    roles: dict[str, Given], factors: dict[str, Factor], free: tuple[Parameter, ...], layout: Layout, hertz: float
) -> None:
    """Turn the imaginary part of each constant term of P into the viscous damping that equals it there."""
    if isinstance(hertz, bool) or not isinstance(hertz, Real) or not 0 < hertz < np.inf:
        raise InputError("viscous damping can equal a loss factor only at a frequency above 0 Hz")
    if "A" in roles:
        raise InputError("a state-space model has no loss factor that could be made viscous")
    weights: dict[str, complex] = {"P0": 1} if "P0" in roles else {}
    for role, factor in factors.items():
        if role[0] == "P" and not factor.depends_on(free) and list(powers_of(factor)) == [0]:
            weights[role] = powers_of(factor)[0]

    dampers = []
    for role, weight in weights.items():
        whole = linear_combination([(weight, roles[role].rows(layout))])
        # The imaginary part of a Hermitian matrix has no diagonal, and is no loss.
        if anywhere(layout.comm, whole.diagonal().imag.any()):
            dampers.append((1 / (2 * np.pi * hertz), whole.with_values(whole.local.data.imag.copy())))
            roles[role] = Given(roles[role].name, _real_part(whole), layout.comm)
            if role in factors:
                factors[role] = power_factor(0)
    if not dampers:
        raise InputError("there is no loss factor, structural damping or complex K that could be made viscous")
    if "P1" in roles:
        dampers.append((1, roles["P1"].rows(layout)))
    roles["P1"] = Given("the damping", linear_combination(dampers), layout.comm)


def _real_part(matrix: Rows) -> Rows:
    return matrix.with_values(matrix.local.data.real.copy())
