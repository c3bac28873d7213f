"""Modal damping, which only a small model can hold, and the Rayleigh damping that stands in for it in a large one.

Both act on the motion relative to the supports' static deflection, so they add terms to the inputs of moving supports
and to reactions as well.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.parallel.rows import Rows, linear_combination
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import MOTIONS, Description, Ratios
from parkrylov.systems.factors.folding import powers_of
from parkrylov.systems.factors.laurent import added, as_terms, by_exponent
from parkrylov.systems.full import FullSystem
from parkrylov.systems.terms import ONE, Coefficient, Power, Terms

_DAMPING, _MASS = Power(1), Power(2)
# These are shares of a mode's energy at the typical rate. One decomposition leaves errors of 1e-16 in them, so the
# modes below the first get another. Those below the second have no mass.
_LIGHT = 1e-8
_MASSLESS = 1e-21
_ROUNDING_OF_A_SUM = 1e-14  # of the moduli of its terms
_SPAN_OF_THE_STAND_IN = 100


class StandIn(NamedTuple):
    """alpha M + beta K, which damps no mode of the band's upper two decades more than the least of the ratios does."""

    alpha: float
    beta: float

    @classmethod
    def of(cls, ratios: Ratios, top: float) -> "StandIn":
        least, rate = min(ratio for _, ratio in ratios), 2 * np.pi * top
        return cls(least * rate / _SPAN_OF_THE_STAND_IN, least / rate)

    def weights_at(self, s: float) -> dict[Coefficient, float]:
        """Return those of the stiffness, the dashpots and the mass in the damped matrix."""
        return {ONE: 1 + self.beta * s, _DAMPING: s, _MASS: s**2 + self.alpha * s}

    def point_for(self, rate: float) -> float:
        """Return the real s at which the damped matrix is a multiple of K + rate^2 M, dashpots aside.

        Far above the band it is much larger than the rate, as the stand-in then outweighs the stiffness.
        """
        half = (self.beta * rate**2 - self.alpha) / 2
        return float(half + np.hypot(half, rate))


def require_modes(system: FullSystem) -> None:
    """Collective."""
    K, M = system.P.get(ONE), system.P.get(_MASS)
    has_other_factors = system.description.box.free or not all(map(powers_of, system.factors))
    if system.order != 2 or not system.P.is_polynomial or has_other_factors or K is None or M is None:
        raise InputError("modal damping needs a second-order model with M and K, and no further terms or parameters")
    if not (K.is_real and M.is_real and K.is_symmetric and M.is_symmetric):
        raise InputError("modal damping needs a real and symmetric M and K, so no loss factor beside it")


def _only(tall: Any, chosen: list[bool]) -> Any:
    return tall @ sp.diags(np.array(chosen, float)) if sp.issparse(tall) else tall * np.array(chosen)


def static_inputs(B: dict[int, Any], description: Description) -> dict[int, Any]:
    """The forces of the stiffness when the supports move, by their power of s."""
    kinds = description.input_kinds
    return {-k: _only(B[-k], [own == kind for own in kinds]) for k, kind in enumerate(MOTIONS) if kind in kinds}


def static_reactions(LH: dict[int, Any], description: Description) -> dict[int, Any]:
    """The same for the outputs, from their adjoints."""
    chosen = [kind == "reaction" for kind in description.output_kinds]
    return {0: _only(LH[0], chosen)} if any(chosen) and 0 in LH else {}


def _tall_ports(model: DenseModel) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    return by_exponent(model.B), {k: matrix.conj().T for k, matrix in by_exponent(model.L).items()}


def _with_ports(model: DenseModel, B: dict[int, np.ndarray], LH: dict[int, np.ndarray]) -> DenseModel:
    return replace(model, B=as_terms(B, range(1)), L=as_terms({k: tall.conj().T for k, tall in LH.items()}, range(2)))


def _times_s(static: dict[int, Any], weights: Any) -> dict[int, Any]:
    return {k + 1: weights * tall for k, tall in static.items()}


def system_with_stand_in(system: FullSystem, stand_in: StandIn) -> FullSystem:
    """It must be closed, and the system stay open until then. Collective."""
    layout, description = system.layout, system.description
    weights: dict[Coefficient, float] = {ONE: stand_in.beta, _DAMPING: 1.0, _MASS: stand_in.alpha}
    terms = [(weights[f], term.rows()) for f, term in system.P.items() if isinstance(term, SparseMatrix)]
    damping = SparseMatrix.from_rows(linear_combination(terms), layout)
    B, LH = (by_exponent(own.map(lambda rows: rows.local)) for own in (system.B, system.LH))
    B = added(B, _times_s(static_inputs(B, description), stand_in.beta))
    LH = added(LH, _times_s(static_reactions(LH, description), stand_in.beta))
    inputs, outputs = (
        as_terms({k: Rows(layout, sp.csr_matrix(local)) for k, local in own.items()}, fitting)
        for own, fitting in ((B, range(1)), (LH, range(2)))
    )
    P = Terms({ONE: system.P[ONE], _DAMPING: damping, _MASS: system.P[_MASS]})
    return replace(system, P=P, B=inputs, LH=outputs, modal_damping=(), unused=[], borrowed=list(system.P.values()))


def with_stand_in(model: DenseModel, stand_in: StandIn) -> DenseModel:
    """As `system_with_stand_in`, for a model without modal damping."""
    (B, LH), description, P = _tall_ports(model), model.description, model.P
    B = added(B, _times_s(static_inputs(B, description), stand_in.beta))
    LH = added(LH, _times_s(static_reactions(LH, description), stand_in.beta))
    damping = P[_DAMPING] + stand_in.alpha * P[_MASS] + stand_in.beta * P[ONE]
    return _with_ports(replace(model, P=Terms(P | {_DAMPING: damping})), B, LH)


def in_modes(model: DenseModel) -> tuple[DenseModel, np.ndarray]:
    """With K and M diagonal, the slowest mode first, and the modes as columns. Each has unit energy."""
    K, M = model.P[ONE], model.typical_rate() ** 2 * model.P[_MASS]
    scale = 1 / np.sqrt(np.abs((K + M).diagonal()))
    try:
        shares, vectors = la.eigh(scale[:, None] * M * scale, scale[:, None] * (K + M) * scale)
    except (la.LinAlgError, ValueError):
        raise InputError("modal damping needs a K and an M that are not indefinite, as multipliers make them") from None
    vectors = scale[:, None] * vectors
    light = vectors[:, shares < _LIGHT]
    vectors[:, shares < _LIGHT] = light @ np.linalg.eigh(light.conj().T @ M @ light)[1]
    vectors = vectors[:, ::-1]
    modal = model.projected(vectors)
    masses = modal.P[_MASS].diagonal().real
    masses = masses * (masses > least_masses(model, vectors))
    diagonals = {ONE: np.diag(modal.P[ONE].diagonal().real), _MASS: np.diag(masses)}
    return replace(modal, P=Terms(modal.P | diagonals)), vectors


def least_masses(model: DenseModel, modes: np.ndarray) -> np.ndarray:
    """Return for each mode of unit energy the mass that rounding cannot tell from none."""
    sums = np.sqrt(np.abs(model.P[_MASS].diagonal())) @ np.abs(modes)
    return np.asarray(np.maximum(_ROUNDING_OF_A_SUM * sums**2, _MASSLESS / model.typical_rate() ** 2))


def static_states(modal: DenseModel) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """Return the deflections of a model in modes by its moving supports, and by those whose reactions it gives.

    Each has a column for every port, and is filed by its power of s.
    """
    B, LH = _tall_ports(modal)
    compliances = _over(1.0, modal.P[ONE].diagonal().real)[:, None]
    moved = {k: compliances * forces for k, forces in static_inputs(B, modal.description).items()}
    held = {k: compliances * forces for k, forces in static_reactions(LH, modal.description).items()}
    return moved, held


def _over(numerators: Any, stiffnesses: np.ndarray) -> np.ndarray:
    """Zero for a rigid body."""
    return np.divide(numerators, stiffnesses, out=np.zeros(len(stiffnesses)), where=stiffnesses > 0)


def _moves_with_states(description: Description) -> list[int]:
    """Damping ties a reaction to these inputs directly. D is constant, so each gets a state: its displacement."""
    has_reactions = "reaction" in description.output_kinds
    return [column for column, kind in enumerate(description.input_kinds) if kind in MOTIONS and has_reactions]


def with_modal_damping(modal: DenseModel, ratios: Ratios) -> DenseModel:
    """Of a model in modes. Any further states come last."""
    moves, (B, LH) = _moves_with_states(modal.description), _tall_ports(modal)
    B, LH = ({k: np.pad(tall, ((0, len(moves)), (0, 0))) for k, tall in own.items()} for own in (B, LH))
    P = modal.P.map(lambda matrix: np.pad(matrix, (0, len(moves))))
    for state, column in enumerate(moves, modal.size):
        P[ONE][state, state] = B[-MOTIONS.index(modal.description.input_kinds[column])][state, column] = 1
    padded = _with_ports(replace(modal, P=P), B, LH)
    return replace(_damped(padded, ratios, 1.0), description=replace(modal.description, modal_damping=ratios))


def with_sparse_damping(model: DenseModel) -> DenseModel:
    """Return the model as true solves can check it. If it has modal damping, the stand-in takes the place of that."""
    ratios = model.description.modal_damping
    if not (ratios and model.band):
        return model
    undamped = replace(_damped(model, ratios, -1.0), description=replace(model.description, modal_damping=()))
    return with_stand_in(undamped, StandIn.of(ratios, model.band[1]))


def natural_frequencies(modal: DenseModel) -> np.ndarray:
    """Return those of a model in modes, in Hz. A mode without mass gets 0."""
    stiffnesses, masses = (np.maximum(modal.P[f].diagonal(), 0) for f in (ONE, _MASS))
    return np.sqrt(np.divide(stiffnesses, masses, out=np.zeros(len(masses)), where=masses > 0)) / (2 * np.pi)


def modal_dashpots(modal: DenseModel, ratios: Ratios) -> np.ndarray:
    """Return those that the ratios give the modes of a model in modes."""
    stiffnesses, masses = (np.maximum(modal.P[f].diagonal(), 0) for f in (ONE, _MASS))
    hertz = natural_frequencies(modal)
    dashpots = 2 * np.interp(hertz, *np.transpose(ratios)) * np.sqrt(stiffnesses * masses)
    return np.where(hertz < modal.description.rigid_below, 0, dashpots)


def _damped(modal: DenseModel, ratios: Ratios, sign: float) -> DenseModel:
    stiffnesses = np.maximum(modal.P[ONE].diagonal(), 0)
    dashpots = sign * modal_dashpots(modal, ratios)
    lags = _over(dashpots, stiffnesses)[:, None]
    B, LH = _tall_ports(modal)
    inputs, reactions = static_inputs(B, modal.description), static_reactions(LH, modal.description)
    further = _times_s(reactions, lags)
    if (moves := _moves_with_states(modal.description)) and reactions:
        deflections = sum(inputs.values()) * _over(1.0, stiffnesses)[:, None]
        further[1][-len(moves) :] -= deflections[:, moves].conj().T @ further[1]
    P = Terms(modal.P | {_DAMPING: modal.P[_DAMPING] + np.diag(dashpots)})
    return _with_ports(replace(modal, P=P), added(B, _times_s(inputs, lags)), added(LH, further))
