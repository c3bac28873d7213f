"""Poles, with their frequency, damping and backward error."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.eigen.eigensolver import Eigenpairs, nearest_eigenpairs
from parkrylov.analysis.eigen.rigid import Modes, full_modes, is_structure, reduced_modes
from parkrylov.analysis.eigen.spectrum import finite_spectrum
from parkrylov.analysis.eigen.uncoupled import uncoupled_rows, without_poles_of
from parkrylov.analysis.nonlinear.large_poles import nearest_large_poles
from parkrylov.analysis.nonlinear.small_poles import backward_errors, nearest_small_poles
from parkrylov.errors import InputError, warn
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import require_modes
from parkrylov.systems.models import Model, fixed_at
from parkrylov.systems.terms import Power

_DEFAULT_COUNT = 10
_MOST_UNDECIDED = 40  # poles; the slow modes of a slender structure have no gap
_DAMPED = 10  # times the rounding of a rigid body's pole


@dataclass(frozen=True)
class Poles:
    """`s` in rad/s, by rising frequency. A real model's conjugate pairs appear once, with Im s >= 0.

    `backward_error` is |P(s) x| / (|x| sum of |f(s)| |P[f]|) for the eigenvector x, with Frobenius norms.
    `rigid_body_modes` counts those of a structure among them. Each is listed once, at the origin but for rounding,
    and `is_rigid` marks it. `left_out` counts the unknowns that are coupled to nothing, whose poles are not listed.
    """

    s: np.ndarray
    backward_error: np.ndarray
    rigid_body_modes: int = 0
    left_out: int = 0

    @property
    def is_rigid(self) -> np.ndarray:
        return np.arange(len(self.s)) < self.rigid_body_modes

    @property
    def frequency_hz(self) -> np.ndarray:
        """The damped frequency, Im s / 2 pi."""
        return self.s.imag / (2 * np.pi)

    @property
    def damping_ratio(self) -> np.ndarray:
        is_at_rest = (self.s == 0) | self.is_rigid
        return np.divide(-self.s.real, np.abs(self.s), out=np.zeros(len(self.s)), where=~is_at_rest) + 0.0

    @property
    def q(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / (2 * self.damping_ratio)


def poles_and_vectors(
    inner: Model, near: float, count: int | None, prefix: str = ""
) -> tuple[Poles, np.ndarray | None]:
    """With this rank's rows of a vector for each, unless P is no polynomial."""
    inner.description.require_response()
    if not np.isfinite(near) or (count is not None and count < 1):
        raise InputError("near must be a finite frequency, and count at least 1")
    with one_blas_thread(), fixed_at(inner) as fixed:
        is_real = fixed.is_real or not fixed.P.is_polynomial
        near = abs(near) if is_real else near
        count = count if isinstance(fixed, DenseModel) else count or _DEFAULT_COUNT
        if isinstance(fixed, DenseModel):
            return _chosen(_of_small(fixed, near, count), near, count, is_real=is_real)
        is_left_out = uncoupled_rows(fixed)
        left_out = fixed.comm.allreduce(int(is_left_out.sum()))
        with without_poles_of(fixed, is_left_out) if left_out else nullcontext(fixed) as coupled:
            found = _of_large(coupled, near, count or _DEFAULT_COUNT, prefix)
        chosen, vectors = _chosen(found, near, count, is_real=is_real)
        return replace(chosen, s=_with_modal_damping(fixed, chosen), left_out=left_out), vectors


def _with_modal_damping(system: FullSystem, undamped: Poles) -> np.ndarray:
    if not system.modal_damping:
        return undamped.s
    require_modes(system)
    if Power(1) in system.P:
        system.require_sparse_damping("seeking its poles, as it has other damping too")
    ratios = np.interp(undamped.frequency_hz, *np.transpose(system.modal_damping))
    return np.where(undamped.s.imag > 0, undamped.s.imag * (1j * np.sqrt(1 - ratios**2) - ratios), undamped.s)


class _Found(NamedTuple):
    s: np.ndarray
    errors: np.ndarray
    modes: Modes | None = None
    x: np.ndarray | None = None


def _chosen(found: _Found, near: float, count: int | None, *, is_real: bool) -> tuple[Poles, np.ndarray | None]:
    s, modes = found.s, found.modes
    if is_real:
        s = np.where(np.abs(s.imag) < 1e-9 * np.abs(s), s.real, s)
    is_listed = (s.imag >= 0) | (not is_real)
    rigid = np.zeros(0, int)
    if modes is not None and modes.is_rigid.any():
        by_size = np.argsort(np.abs(s), kind="stable")
        rigid = modes.one_for_each(by_size[modes.is_rigid[by_size]])
        s = np.where(modes.is_rigid & ~is_listed, s.conj(), s)
        # Damping by the mass gives a rigid body's speed a pole of its own, which is no effect of rounding.
        is_listed &= ~modes.is_rigid | (
            -s.real > _DAMPED * max(np.abs(s[rigid]).max(initial=0), modes.rates[rigid].max(initial=0))
        )
    distances = np.abs(s - 2j * np.pi * near)
    others = np.flatnonzero(is_listed)
    others = others[np.argsort(distances[others], kind="stable")]
    is_elastic = np.ones(len(others), bool) if modes is None else ~modes.is_rigid[others]
    if count is not None and is_elastic.sum() >= count:
        others = others[: np.flatnonzero(is_elastic)[count - 1] + 1]
        rigid = rigid if distances[rigid].min(initial=0) <= distances[others[-1]] else rigid[:0]
    chosen = np.r_[rigid, others[np.lexsort((np.abs(s[others]), s[others].imag))]]
    return Poles(s[chosen], found.errors[chosen], len(rigid)), None if found.x is None else found.x[:, chosen]


def _of_large(system: FullSystem, near: float, count: int, prefix: str) -> _Found:
    if not system.P.is_polynomial:
        return _Found(*nearest_large_poles(system, near, count, prefix))

    def modes_of(found: Eigenpairs) -> Modes | None:
        return full_modes(system, found.x) if is_structure(system) and len(found.s) else None

    def is_elastic(found: Eigenpairs) -> np.ndarray:
        if (modes := modes_of(found)) is None:
            return np.ones(len(found.s), bool)
        # Until a gap shows, all of them may be rigid.
        is_open = modes.may_be_rigid.all() and len(found.s) < _MOST_UNDECIDED
        return ~modes.is_rigid & (not is_open)

    found = nearest_eigenpairs(system, 2j * np.pi * near, count, prefix, is_elastic)
    modes = modes_of(found)
    if modes and (modes.may_be_rigid & ~modes.is_rigid & (found.s.real > abs(found.s.imag))).any():
        hertz = modes.rates[modes.may_be_rigid].max() / (2 * np.pi)
        warn(
            f"rounding in K decides the poles below about {hertz:.1g} Hz, and some of them may be rigid-body modes; "
            "export it with more digits"
        )
    return _Found(found.s, found.backward_errors, modes, found.x)


def _of_small(model: DenseModel, near: float, count: int | None) -> _Found:
    if model.P.is_polynomial:
        s, errors, x = _dense_eigenpairs(model.without_ports)
        return _Found(s, errors, reduced_modes(model, x) if is_structure(model) and len(s) else None, x)
    if model.band is None:
        raise InputError("the poles of a model that is no polynomial are sought in its band, and this one has none")
    found = nearest_small_poles(model.P, model.band, near, count)
    return _Found(found.poles, backward_errors(model.P, found))


def _dense_eigenpairs(model: DenseModel) -> Eigenpairs:
    values, vectors = finite_spectrum(model)
    P = model.P.by_power()
    lowest = min(P)
    residuals = sum(values ** (k - lowest) * (Pk @ vectors) for k, Pk in P.items())
    sizes = sum(np.abs(values) ** (k - lowest) * np.linalg.norm(Pk) for k, Pk in P.items())
    errors = np.linalg.norm(residuals, axis=0) / np.maximum(sizes * np.linalg.norm(vectors, axis=0), 1e-300)
    return Eigenpairs(values, errors, vectors)
