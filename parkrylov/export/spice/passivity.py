"""Whether a circuit that is about to be written is stable and passive, and the least change that makes it so.

Growing poles are mirrored. Gain is removed by changing the residues and the constant, as little as possible in the
band. Passivity is convex in those: Re u^H S v <= 1 for all unit vectors and frequencies. So each round
adds the conditions of the worst peaks to the earlier ones, and solves a problem of least distance.
"""

from dataclasses import replace

import numpy as np
import scipy  # which loads `optimize` on first use
import scipy.linalg as la

from parkrylov.analysis.eigen.spectrum import finite_spectrum
from parkrylov.analysis.gain import Peaks, gain_peaks, in_chunks, resolving_rates
from parkrylov.analysis.realization import Realization
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.pencil import EPSILON
from parkrylov.systems.small.singular import svd

# A gain this little above 1 is rounding, which a simulator's own exceeds.
MOST_GAIN = 1 + 1e-7
_MOST_ROUNDS = 40
_MOST_CONDITIONS = 2000
# A change as large as the excess costs this much outside the band, where one as large as is allowed costs 1 inside.
_OUTSIDE = 0.1
_RIDGE = 1e-3  # the same for a single residue, so that those of close poles do not grow large and cancel
_MARGIN = 0.1  # of a peak's excess, by which it is pushed below 1, as the peak then moves
_SCALING_SHARE = 0.3  # of the allowed error, up to which an excess is simply divided out
_LEAST_EXCESS = 1e-11
_ROWS_AT_ONCE = 4096


def as_model(form: Realization) -> DenseModel:
    """One idle state stands in for none."""
    A, B, C = (form.A, form.B, form.C) if len(form.A) else (-np.eye(1), 0 * form.D[:1], 0 * form.D[:, :1])
    return DenseModel.polynomial({0: -A, 1: np.eye(len(A)) if form.E is None else form.E}, B, {0: C}, form.D)


def poles_of(form: Realization) -> np.ndarray:
    """Those of a form without E are read from its blocks, with no rounding."""
    if form.E is not None:
        return finite_spectrum(as_model(form))[0]
    return np.asarray(form.A.diagonal() + 1j * _couplings(form))


def _couplings(form: Realization) -> np.ndarray:
    """Return each row's entry beside the diagonal, or 0 in a block of one pole."""
    return np.asarray(form.A[np.arange(len(form.A)), _partners(form)] * (_partners(form) != np.arange(len(form.A))))


def _partners(form: Realization) -> np.ndarray:
    partners = np.arange(len(form.A))
    firsts = np.flatnonzero(form.A.diagonal(1))
    partners[firsts] += 1
    partners[firsts + 1] -= 1
    return partners


def _states(form: Realization, rates: np.ndarray) -> np.ndarray:
    """Return (s - A)^-1 B of a form by poles, shaped (rate, state, input)."""
    couplings = _couplings(form)
    shifted = 1j * rates[:, None] - form.A.diagonal()
    determinants = (shifted - 1j * couplings) * (shifted + 1j * couplings)
    own, other = ((part / determinants)[:, :, None] for part in (shifted, couplings))
    return np.asarray(own * form.B + other * form.B[_partners(form)])


def response_of(form: Realization, rates: np.ndarray) -> np.ndarray:
    if form.E is not None:
        return as_model(form).response(rates / (2 * np.pi))
    return np.asarray(form.D + form.C @ _states(form, rates))


def peaks_of(form: Realization, most: float = MOST_GAIN) -> Peaks:
    return gain_peaks(lambda rates: response_of(form, rates), resolving_rates(poles_of(form)), most)


def with_decaying_poles(form: Realization) -> Realization:
    """Mirror those of a form by poles that grow, and move those on the axis off it by one rounding."""
    sizes = np.abs(poles_of(form))
    least = EPSILON * np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
    A = form.A.copy()
    np.fill_diagonal(A, -np.maximum(np.abs(A.diagonal()), least))
    return replace(form, A=A)


def without_faint_slow_poles(form: Realization, rate: float, allowed: float) -> Realization:
    """Drop the slowest poles, as long as together they add less than `allowed` to the response from this rate up.

    They are what rounding and projection leave of poles at the origin, and would make the value at 0 Hz wrong.
    """
    sizes = np.abs(poles_of(form))
    partners = _partners(form)
    effects = np.linalg.norm(form.C, axis=0) * np.linalg.norm(_states(form, np.array([rate]))[0], axis=1)
    order = np.argsort(sizes)
    kept = np.empty(len(sizes), bool)
    kept[order] = (np.cumsum(effects[order]) > allowed) | (sizes[order] > rate / 2)
    kept |= kept[partners]
    return Realization(form.A[np.ix_(kept, kept)], form.B[kept], form.C[:, kept], form.D)


def without_gain(form: Realization, rates: np.ndarray, allowed: np.ndarray, *, keeps_dc: bool) -> Realization | None:
    """Return a passive form with the same decaying poles, or None if none was found. The caller judges its accuracy.

    A change of the `allowed` size is harmless at each of the band's `rates`. With `keeps_dc` there is none at 0 Hz.
    """
    # A slight excess is divided out, as it is not slight at other references. That would change the value at 0 Hz.
    most = MOST_GAIN if keeps_dc else min(1 + max(_SCALING_SHARE * allowed.min(), _LEAST_EXCESS), MOST_GAIN)
    changed = form
    changes = None
    for _ in range(_MOST_ROUNDS):
        peaks = peaks_of(changed, most)
        if peaks.gains[0] <= most or (not keeps_dc and peaks.gains[0] - 1 < _SCALING_SHARE * allowed.min()):
            scale = 1.0 if keeps_dc else max(peaks.gains[0], 1.0)
            return replace(changed, C=changed.C / scale, D=changed.D / scale)
        changes = changes or _Changes(form, rates, (peaks.gains[0] - 1) / allowed, keeps_dc)
        if not changes.add_conditions(changed, peaks.rates[peaks.gains > most]):
            return None
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                changed = changes.least()
        except (RuntimeError, FloatingPointError):  # the conditions have no solution, or SciPy finds none
            return None
    return None


class _Changes:
    """Those of [C, D] that meet some conditions. They are held as Y = [dC, dD] R^T, whose norm is their cost."""

    def __init__(self, form: Realization, band_rates: np.ndarray, band_weights: np.ndarray, keeps_dc: bool) -> None:
        self._form = form
        self._at_dc = _states(form, np.zeros(1))[0].real if keeps_dc else None
        self._normals: list[np.ndarray] = []
        self._bounds: list[float] = []
        everywhere = resolving_rates(poles_of(form))
        rates = np.r_[band_rates, everywhere]
        weights = np.r_[band_weights, np.full(len(everywhere), _OUTSIDE)]
        self._sizes = in_chunks(lambda own: np.abs(self._effects(own)).max(axis=2), rates).max(axis=0)
        self._sizes[self._sizes == 0] = 1
        self._R = _RIDGE * np.eye(len(self._sizes))
        step = 1 + _ROWS_AT_ONCE // len(form.D)
        for start in range(0, len(rates), step):
            effects = weights[start : start + step, None, None] * self._effects(rates[start : start + step])
            rows = effects.transpose(0, 2, 1).reshape(-1, len(self._sizes)) / self._sizes
            self._R = la.qr(np.vstack([self._R, rows.real, rows.imag]), mode="r")[0][: len(self._R)]

    def _effects(self, rates: np.ndarray) -> np.ndarray:
        """Return X, for which a change adds [dC, dD] X to S. If 0 Hz is kept, dD follows from dC and is left out."""
        states = _states(self._form, rates)
        if self._at_dc is not None:
            return np.asarray(states - self._at_dc)
        identity = np.broadcast_to(np.eye(len(self._form.D)), (len(rates), *self._form.D.shape))
        return np.concatenate([states, identity], axis=1)

    def add_conditions(self, changed: Realization, rates: np.ndarray) -> bool:
        """Forbid the gain that this form has at these rates. Return whether the problem is still small enough."""
        for rate in rates[:_MOST_CONDITIONS, None]:
            left, gains, right = svd(response_of(changed, rate)[0])
            for k in np.flatnonzero(gains > 1):
                u, v = left[:, k].conj(), right[k].conj()
                effect = la.solve_triangular(self._R, self._effects(rate)[0] @ v / self._sizes, trans="T")
                self._normals.append(np.outer(u, effect).real.ravel())
                target = 1 - _MARGIN * min(gains[k] - 1, 1)
                self._bounds.append(target - (u @ response_of(self._form, rate)[0] @ v).real)
        return len(self._bounds) <= _MOST_CONDITIONS

    def least(self) -> Realization:
        """Return the form with the cheapest change that meets the conditions, through nonnegative least squares."""
        normals = np.array(self._normals)
        lengths = np.linalg.norm(normals, axis=1) + np.finfo(float).tiny
        bounds = np.array(self._bounds) / lengths
        unit = np.abs(bounds[bounds < 0]).max(initial=np.finfo(float).tiny)
        matrix = -np.vstack([normals.T / lengths, bounds / unit])
        right = np.r_[np.zeros(len(matrix) - 1), 1]
        residual = matrix @ scipy.optimize.nnls(matrix, right, maxiter=30 * len(bounds))[0] - right
        Y = (-unit * residual[:-1] / residual[-1]).reshape(len(self._form.D), -1)
        change = la.solve_triangular(self._R, Y.T).T / self._sizes
        of_C, of_D = np.hsplit(change, [len(self._form.A)])
        of_D = of_D if self._at_dc is None else -of_C @ self._at_dc
        return replace(self._form, C=self._form.C + of_C, D=self._form.D + of_D)
