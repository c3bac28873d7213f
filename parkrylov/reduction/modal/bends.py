"""A bound on the error that the bends of a damping table leave, from true residuals.

Above the band, and in it where resonances overlap, a small model has a few modes for many true ones, as a quadrature
has nodes. That serves a smooth ratio, but at a bend it errs in a way that blocks at other shifts hardly change. Let
z = w^2 + i y lie beside a bend at w. By Cauchy's formula the error is an integral over log y of

    the table's bend at that scale  *  y |F^T (K - z M)^-1 F - the same of the small model| / pi.

A mode's weight is its squared share in the forces F, and the last factor is the weight in that patch which the model
has misplaced. It equals y |r^T (K - z M)^-1 r| for the residual r at z, and a solve with any K + a M bounds that.
"""

from collections.abc import Callable

import numpy as np

from parkrylov.analysis.evaluation.states import port_directions
from parkrylov.parallel.collectives import on_root, total
from parkrylov.parallel.stopping import may_stop
from parkrylov.reduction.assess.findings import Examination
from parkrylov.reduction.compress.budget import HUGE
from parkrylov.reduction.modal.form import ModalForm
from parkrylov.reduction.modal.patches import WIDTHS, Patch, patches_of
from parkrylov.reduction.modal.rounds import Held
from parkrylov.reduction.modal.weights import port_weights
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.modal import natural_frequencies
from parkrylov.systems.terms import ONE, Power

_SHARE_OF_A_WIDTH = np.log(WIDTHS[0] / WIDTHS[1]) / np.pi  # in the integral
_WHOLE_WEIGHT = 8.0  # guards the promise: no patch has more
_MIXTURES = 4  # stand for more forces


class Bends:
    """It keeps the least bound that any factorisation has given for each patch. Every method is collective.

    A patch's weights are shares of the weight of the modes around its row.
    """

    def __init__(self, form: ModalForm) -> None:
        self._form = form
        self._patches = patches_of(form.bare.modal_damping)
        self._rows, self._row_of = np.unique([patch.frequency for patch in self._patches], return_inverse=True)
        self._bends = np.array([patch.bend for patch in self._patches])
        self._misplaced = np.full(len(self._patches), _WHOLE_WEIGHT)

    def lie_below(self, frequency: float) -> bool:
        return bool((self._rows < frequency).any())

    def take(self, whole: Reduction, damped: Examination, held: Held) -> None:
        """Turn to a new model, which is in its modes, and to its examination with their damping."""
        self._held = held
        self._is_measured = np.zeros(len(self._patches), bool)
        self._limits = damped.limits(self._form.problem.allowed_error)
        self._effects = np.zeros((len(damped.frequencies), len(self._patches)))
        if self._patches:
            self._weigh(whole, damped)
            self._inherit()

    def _weigh(self, whole: Reduction, damped: Examination) -> None:
        """Find the weights that the model has, and what an error in the ratio of each patch does in the band."""
        comm = self._form.comm
        model, to_w = whole
        every_frequency = natural_frequencies(model)
        modes = np.flatnonzero(every_frequency)
        frequencies = every_frequency[modes]
        masses = model.P[Power(2)].diagonal()[modes]
        participations = to_w[:, modes].conj().T @ self._form.space.W.adjoint_times(self._held.forces)
        squares = np.abs(participations) ** 2
        # These shares are smooth, so that a few nodes sum them rightly. They fall steeply above the row, because the
        # forces of a moving support grow with a mode's frequency.
        multiples = frequencies / self._rows[:, None]
        around = multiples**2 / (1 + multiples**9) / masses
        weights_around = on_root(comm, lambda: around @ squares)
        self._scales = 1 / np.sqrt(np.where(weights_around > 0, weights_around, np.inf))[self._row_of]
        z = -np.array([patch.point**2 for patch in self._patches])[:, None]
        inside = (z.imag / np.abs((2 * np.pi * frequencies) ** 2 - z)) ** 2 / masses
        self._placed = on_root(comm, lambda: (inside @ squares * self._scales**2).max(axis=1))
        factors = np.zeros((len(self._rows), model.size))
        factors[:, modes] = around
        weights = port_weights(model, self._form.bare.modal_damping, damped, factors, comm)
        self._effects = weights[:, self._row_of] * self._gains(damped.frequencies)

    def _gains(self, frequencies: np.ndarray) -> np.ndarray:
        """Return for each frequency and patch how the response of a mode of unit weight changes with its ratio."""
        rows = self._rows[self._row_of]
        widths = np.array([patch.width for patch in self._patches])
        ratios = np.interp(rows, *np.transpose(self._form.bare.modal_damping))
        multiples = frequencies[:, None] / rows
        squared_stiffnesses = (1 - multiples**2) ** 2 + 4 * (ratios * multiples + widths) ** 2
        return np.asarray(2 * multiples / (squared_stiffnesses * (2 * np.pi * rows) ** 2))

    def _inherit(self) -> None:
        """Use that a patch holds no more weight than a wider one around it does."""
        for k, patch in enumerate(self._patches):
            if patch.parent is not None:
                inherited = self._misplaced[patch.parent] + 2 * self._placed[patch.parent]
                self._misplaced[k] = min(self._misplaced[k], inherited)

    @property
    def _ratio_errors(self) -> np.ndarray:
        """Return for each patch the error in the ratio of the modes around it that would do as much harm."""
        # Without the outputs' states in the basis, only one side of each weight is accurate.
        misplaced = self._misplaced if self._form.expansion.strategy.holds_duals else np.sqrt(self._misplaced)
        return np.asarray(_SHARE_OF_A_WIDTH * self._bends * misplaced)

    @property
    def errors(self) -> np.ndarray:
        """Return the bound on the relative error at each examined frequency."""
        if not self._patches:
            return np.zeros(len(self._effects))
        ratio_errors = self._ratio_errors
        return on_root(self._form.comm, lambda: np.array([self._in_all(row * ratio_errors) for row in self._effects]))

    def _in_all(self, of_patches: np.ndarray) -> float:
        """Add up each row's patches. The rows add in squares, as an error's sign changes between any two nodes."""
        return float(np.hypot.reduce(np.bincount(self._row_of, of_patches), initial=0))

    def failing_patch(self, is_chosen: Callable[[Patch], bool] = lambda _: True, share: float = 1.0) -> Patch | None:
        """Return the worst of the chosen patches, unless together they keep this share of the allowed error.

        Only so many are measured as it takes to tell.
        """
        chosen = np.array([is_chosen(patch) for patch in self._patches], bool)
        largest_effects = (self._effects / self._limits[:, None]).max(axis=0)
        while True:
            doubts = self._form.comm.bcast(np.where(chosen, largest_effects * self._ratio_errors, 0))
            doubts = np.nan_to_num(doubts, nan=HUGE, posinf=HUGE)
            if self._in_all(doubts) <= share:
                return None
            measured = np.where(self._is_measured, doubts, 0)
            if self._in_all(measured) > share:
                return self._patches[measured.argmax()]
            self._measure(int((doubts - measured).argmax()))

    def _measure(self, k: int) -> None:
        form = self._form
        may_stop(form.comm)
        patch = self._patches[k]
        shift, forces = self._held
        [mixtures] = port_directions(forces.shape[1], _MIXTURES, 1, seed=form.space.W.size)
        residuals = form.residuals(forces @ (self._scales[k][:, None] * mixtures), patch.weights)
        solved = form.space.solver.solve(residuals, rough=True)
        elastic = form.bare.combine({ONE: solved, Power(2): abs(shift) ** 2 * solved})
        work, energy = np.abs(total(form.comm, [np.vdot(solved, residuals), np.vdot(solved, elastic)]))
        # At a real shift, damping makes the held matrix a multiple of the one that it stands for.
        energy = max(energy, work**2 / energy) if energy else 0.0
        z = -(patch.point**2)
        self._misplaced[k] = min(self._misplaced[k], abs(z.imag) * _largest_gain(z, shift**2) * energy)
        self._is_measured[k] = True
        self._inherit()


def _largest_gain(z: complex, a: complex) -> float:
    """Return about the largest ratio of |r^T (K - z M)^-1 r| to u^H (K + |a| M) u, where (K + a M) u = r."""
    eigenvalues = np.array([0, z.real - z.imag, z.real, z.real + z.imag])
    gains = np.abs(eigenvalues + a) ** 2 / ((eigenvalues + abs(a)) * np.abs(eigenvalues - z))
    return float(max(gains.max(), 1.0))
