"""The forces of a damping matrix that a model has beside its ratios. They drive modes that no port may drive."""

from functools import partial

import numpy as np

from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.targets import Target
from parkrylov.parallel.collectives import on_root, total
from parkrylov.reduction.grow.states import Mixing, States
from parkrylov.reduction.modal.form import ModalForm
from parkrylov.reduction.projection import Reduction, batches_of_columns
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import natural_frequencies
from parkrylov.systems.small.singular import svd
from parkrylov.systems.terms import ONE, Power

_DAMPING = Power(1)
_MASS = Power(2)


class Dashpots:
    """They are the damping matrix less the Rayleigh damping that most of its rows have. Every method is collective.

    That part couples no modes, so it only scales the force that a port puts on each.
    """

    def __init__(self, system: FullSystem) -> None:
        self._system = system
        probes = np.random.default_rng(system.comm.rank).standard_normal((system.layout.local_size, 2))
        c, m, k = (system.combine({f: probes}).real for f in (_DAMPING, _MASS, ONE))
        # The row of a support has a stiffness and nothing else.
        self._is_free = (c.any(axis=1) | m.any(axis=1))[:, None]
        determinants = _determinants(m, k)
        known = determinants != 0
        fits = np.array([_determinants(c, k), _determinants(m, c)])[:, known] / determinants[known]
        medians = system.comm.allgather(np.median(fits, axis=1) if known.any() else None)
        alpha, beta = np.median([fit for fit in medians if fit is not None] or [(0.0, 0.0)], axis=0)
        agrees = np.isclose(c, alpha * m + beta * k, atol=0) & self._is_free
        agreeing, free = total(system.comm, [agrees[:, 0].sum(), self._is_free.sum()])
        self._rayleigh = {_MASS: float(alpha), ONE: float(beta)} if agreeing > free / 2 else {ONE: 0.0}

    def times(self, states: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        rayleigh = self._system.combine({f: weight * states for f, weight in self._rayleigh.items()})
        return np.asarray(self._system.combine({_DAMPING: states}, adjoint=adjoint) - self._is_free * rayleigh)


def _determinants(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])


def dashpot_forces(form: ModalForm, whole: Reduction, damped: Target, frequencies: np.ndarray) -> list[np.ndarray]:
    """Return blocks that span what the modes above the band feel of them at these frequencies. Collective."""
    W = form.space.W
    dashpots = Dashpots(form.bare)
    model, to_w = whole
    batches = (W.columns(start, stop) for start, stop in batches_of_columns(0, W.size, form.comm))
    projected = to_w.conj().T @ np.hstack([W.adjoint_times(dashpots.times(batch)) for batch in batches]) @ to_w
    evaluator = Evaluator(damped.of(model), (0.0, frequencies.max(initial=0)), form.comm)
    solved = States.of(evaluator, damped, frequencies, Mixing.for_a_block(model.size))
    # The modes have unit energy, so the length of a force on those above the band tells its work.
    is_above = natural_frequencies(model) > form.problem.band[1]
    blocks = []
    for side in (solved.primal, solved.dual) if form.expansion.strategy.holds_duals else (solved.primal,):
        states = np.hstack(list(side.states[:, : model.size]))
        part, in_all = ((C.conj().T if side.is_dual else C)[is_above] for C in (projected, model.P[_DAMPING]))
        leading = on_root(form.comm, partial(_leading_combinations, states, part, in_all, form.problem.allowed_error))
        if leading.size:
            blocks.append(dashpots.times(W @ (to_w @ leading), adjoint=side.is_dual))
    return blocks


def _leading_combinations(states: np.ndarray, part: np.ndarray, whole: np.ndarray, accuracy: float) -> np.ndarray:
    """Return a few real ones, which give `part` times each state to this share of `whole` times it."""
    lengths = np.linalg.norm(whole @ states, axis=0)
    states = states[:, lengths > 0] / lengths[lengths > 0]
    states = np.hstack([states.real, states.imag])
    _, values, right = svd(part @ states, full_matrices=False)
    return np.asarray(states @ right[values > accuracy].conj().T)
