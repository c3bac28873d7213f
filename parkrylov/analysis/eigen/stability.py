"""Which poles of a reduced model grow.

Its matrices may prove that none does. Otherwise an eigendecomposition names the suspects, and Newton's method on P(s)
itself confirms each, since a badly scaled first-order form can put a pole on the wrong side.
"""

from collections.abc import Iterator

import numpy as np

from parkrylov.analysis.eigen.spectrum import polished, suspects_of_growth
from parkrylov.errors import warn
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.network import DEFAULT_Z0
from parkrylov.systems.small.pencil import EPSILON, balancing

# What projection leaves of a zero eigenvalue, and of the difference of equal matrices.
_ROUNDING, _ASYMMETRY = 1e-9, 1e-12
_LEAST_GROWTH = 1e-9  # of a pole's size
_STEP_MARGIN, _ROUNDING_MARGIN = 10, 100  # of a real part over Newton's last step, and over one rounding's effect
_AT_THE_ORIGIN = 1e-4  # of the model's rate
# A rigid body's pole lies below the band and the first part of its top, or the second if the band starts at 0 Hz.
_RIGID, _RIGID_IN_THE_BAND = 1e-3, 1e-4
_ON_THE_AXIS = 1e-3  # the share of its size by which an undamped pole may seem to grow
_REACH = 3e3  # times the band's top
_VISIBLE_GROWTH = 0.1  # a real part times a duration


def is_stable(model: DenseModel) -> bool:
    return next(_growing_poles(model, negative_frequencies=False), None) is None


def unstable_poles(model: DenseModel) -> np.ndarray:
    """Those at frequencies from 0 up.

    A real model's others are their conjugates. A complex one, as for hysteretic damping or a perfectly matched layer,
    stands for positive frequencies only, and would have the conjugate matrices at negative ones.
    """
    return np.array(list(_growing_poles(model, negative_frequencies=False)), complex)


def grows_at_negative_frequencies_only(model: DenseModel) -> bool:
    """That is the mark of hysteretic damping and of perfectly matched layers."""
    return is_stable(model) and next(_growing_poles(model, negative_frequencies=True), None) is not None


def warn_if_unstable(model: DenseModel, duration: float = 0.0) -> None:
    """For the uses of a model in time. Over a long `duration` even a rigid body's pole may grow."""
    if next(_growing_poles(model, negative_frequencies=True), None) is not None:
        warn("this model is unstable, so its response in time will grow without bound")
    elif duration and model.order > 1:
        slow = [pole.real for pole in suspects_of_growth(model) if _may_be_rigid(model, pole)]
        if (growth := max(slow, default=0.0)) * duration > _VISIBLE_GROWTH:
            warn(
                f"a pole near the origin has a real part of {growth:.3g}/s, so the response grows after about "
                f"{_VISIBLE_GROWTH / growth:.1g} s. Rounding does this to a rigid body or a curl's null space"
            )


def _growing_poles(model: DenseModel, *, negative_frequencies: bool) -> Iterator[complex]:
    """A network that has no H is judged with its ports terminated. None are known unless P is a polynomial."""
    model = model.nominal.without_ports if model.factors else model
    if model.factors or dissipates(model, strictly=True):
        return
    model = model if model.description.has_response else terminated(model)
    for suspect in suspects_of_growth(model):
        if (negative_frequencies or suspect.imag >= 0) and not _may_be_rigid(model, suspect):
            pole, step, rounding = polished(model, suspect)
            doubt = _STEP_MARGIN * step + _ROUNDING_MARGIN * rounding + _LEAST_GROWTH * abs(pole)
            is_undecided = not doubt < _ON_THE_AXIS * abs(pole) and pole.real + doubt > 0
            if pole.real > doubt and not _may_be_rigid(model, pole):
                yield pole
            elif is_undecided and _is_just_above_the_band(model, suspect):
                # Rounding decides where this pole is, and will do so in a simulation too.
                yield suspect


def _is_just_above_the_band(model: DenseModel, pole: complex) -> bool:
    """Further out, a pole that rounding moves is a constraint's infinite one, and further in a null space's."""
    top = 2 * np.pi * model.band[1] if model.band else model.typical_rate()
    return top < abs(pole) < _REACH * top


def _may_be_rigid(model: DenseModel, pole: complex) -> bool:
    """A rigid body's double pole moves by the square root of the rounding in the stiffness, which may be a file's.

    In a real model it moves along one of the axes, so a slow oscillation that grows is no such pole.
    """
    if abs(pole) < _AT_THE_ORIGIN * model.typical_rate():
        return True
    if model.order < 2 or not model.band or (model.is_real and _ON_THE_AXIS * abs(pole) < pole.real < abs(pole.imag)):
        return False
    low, high = model.band
    return abs(pole) < 2 * np.pi * (min(low, _RIGID * high) if low else _RIGID_IN_THE_BAND * high)


def terminated(model: DenseModel) -> DenseModel:
    return model.scattering_model(model.description.z0 or DEFAULT_Z0)


def dissipates(model: DenseModel, *, strictly: bool = False) -> bool:
    """Whether the matrices are those of stores of energy and of losses, which puts no pole on the right.

    `strictly`, rounding must be small against each state's own energy, and not only against the largest. A state
    whose energy is all rounding has poles that may lie anywhere.
    """
    powers, rate = sorted(model.P.by_power()), model.typical_rate()
    if len(powers) > 3:
        return False
    losses, scale = powers[-2], balancing(model.P, rate)
    scaled = {k: rate**k * scale[:, None] * matrix * scale for k, matrix in model.P.by_power().items()}
    if not all(is_semidefinite(A) and (k == losses or are_equal(A, A.conj().T)) for k, A in scaled.items()):
        return False
    slack = _ROUNDING * sum(scaled.values())
    return not strictly or all(_is_clearly_definite(A + slack) for A in scaled.values())


def _is_clearly_definite(A: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(A + A.conj().T)[0] > EPSILON * np.abs(A).max())


def are_equal(left: np.ndarray, right: np.ndarray) -> bool:
    return bool(np.linalg.norm(left - right) <= _ASYMMETRY * np.linalg.norm(left))


def is_semidefinite(A: np.ndarray, rounding: float = _ROUNDING) -> bool:
    return bool(np.linalg.eigvalsh(A + A.conj().T)[0] >= -rounding * np.abs(A).max())
