"""A small real model in blocks of one or two poles, which a circuit of few elements can realise."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from parkrylov.analysis.eigen.spectrum import NEAR_INFINITY, finite_subspace
from parkrylov.analysis.realization import Realization, descriptor
from parkrylov.errors import SolverError
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import central_rate, lowest_positive
from parkrylov.systems.small.singular import svd

# A pole below this part of the rate is one at the origin: of a loop of inductors, or of a node between capacitors.
_AT_THE_ORIGIN = 1e-12
# Such a pole is dropped if the ports see less of it than this, beside the rest.
_UNSEEN = 1e-9
# An eigenvalue of M below this is a pole so far above the band that it is a constant there.
_CONSTANT = 1e-12


def pole_forms(model: DenseModel) -> Iterator[Realization]:
    """Several tries, whose accuracy the caller must judge. Where H is known at 0 Hz, each has just that value."""
    rates = [model.typical_rate()]
    if model.band:
        # Poles are found most accurately near the rate, so a wide band is also tried from its middle and its top.
        rates += [2 * np.pi * np.sqrt(lowest_positive(model.band) * model.band[1]), 30 * central_rate(model.band)]
    for rate in rates:
        try:
            form = _by_poles(model, rate)
            yield _with_known_dc(form, model)
            yield _with_slow_correction(form, model)
        except (np.linalg.LinAlgError, SolverError, ValueError):
            continue


def dense_form(model: DenseModel) -> Realization:
    """With a diagonal E and a full A, for a model that has no accurate form by poles."""
    full = descriptor(model)
    assert full.E is not None
    left, values, right = svd(full.E)
    values[values < np.finfo(float).eps * 4 * values[0]] = 0
    return Realization(left.T @ full.A @ right.T, left.T @ full.B, full.C @ right.T, full.D, np.diag(values))


def _by_poles(model: DenseModel, rate: float) -> Realization:
    """From H = D + L (I + (t - t0) M)^-1 R, with t = s / rate."""
    pencil = model.pencil(rate)
    t0, factors = pencil.inverted()
    M, R = la.lu_solve(factors, pencil.E), la.lu_solve(factors, pencil.B)
    at_t0 = model.D + pencil.L @ R
    right, left = finite_subspace(M), finite_subspace(M.T).T
    values, vectors = np.linalg.eig(right.T @ M @ right)
    inputs, outputs = np.linalg.solve(left @ right @ vectors, left @ R), pencil.L @ right @ vectors
    shares = np.linalg.norm(inputs, axis=1) * np.linalg.norm(outputs, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        poles = t0 - 1 / values
    is_unseen = (np.abs(poles) < _AT_THE_ORIGIN) & (shares < _UNSEEN * np.linalg.norm(at_t0))
    kept = (np.abs(values) > np.where(poles.real > 0, NEAR_INFINITY, _CONSTANT)) & ~is_unseen
    D = at_t0 - (outputs[:, kept] @ inputs[kept]).real

    blocks, rows, columns = [], [np.zeros((0, D.shape[1]))], [np.zeros((len(D), 0))]
    for k in np.flatnonzero(kept & (values.imag >= 0)):
        pole, b, c = rate * poles[k], rate * inputs[k] / values[k], outputs[:, k]
        if values[k].imag:
            blocks.append([[pole.real, -pole.imag], [pole.imag, pole.real]])
            rows.append(np.array([b.real, b.imag]))
            columns.append(2 * np.column_stack([c.real, -c.imag]))
        else:
            blocks.append([[pole.real]])
            rows.append(b.real[None])
            columns.append(c.real[:, None])
    return Realization(la.block_diag(*blocks) if blocks else np.zeros((0, 0)), np.vstack(rows), np.hstack(columns), D)


def _with_slow_correction(form: Realization, model: DenseModel) -> Realization:
    """The difference at 0 Hz goes into states as slow as the slowest pole, so that it fades before the band.

    An integrator's gain at 0 Hz is so large that even its rounding would show in D.
    """
    missing, inputs = _with_known_dc(form, model).D - form.D, form.D.shape[1]
    slowest = np.abs(form.A).sum(axis=1).min()
    A = la.block_diag(form.A, -slowest * np.eye(inputs))
    return Realization(A, np.vstack([form.B, slowest * np.eye(inputs)]), np.hstack([form.C, missing]), form.D)


def _with_known_dc(form: Realization, model: DenseModel) -> Realization:
    """What rounding has left of a difference at 0 Hz goes into D."""
    if model.at_dc is None or model.at_dc.H is None:
        return form
    return Realization(form.A, form.B, form.C, model.at_dc.H.real + form.C @ np.linalg.solve(form.A, form.B))
