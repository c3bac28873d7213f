"""Models with many outputs."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from dense import COMM, Dense, once

import parkrylov
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.interface.models import unwrap
from parkrylov.reduction.grow.strategy import choose_strategy

BAND = (0.5, 4.0)


def string(size):
    """Return K, C and M of a string with resonances near 1, 2, 3 Hz and so on, and a dashpot."""
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size), format="csr") * (2.0 * size) ** 2
    M = sp.identity(size, format="csr")
    return K, 0.2 * M + sp.diags(0.5 * size * np.eye(1, size, size // 5)[0]), M


def unit_rows(size, places):
    return sp.identity(size, format="csr")[places]


def spectral(H):
    return np.linalg.norm(H, 2, axis=(1, 2))


@pytest.mark.parametrize("expansion", ["krylov", "residual"])
def test_outputs_stay_sparse_and_keep_the_tolerance(expansion):
    size = 3000
    K, C, M = string(size)
    B = unit_rows(size, [size // 7]).T
    L = unit_rows(size, np.arange(0, size, 2))
    with parkrylov.second_order(M=M, K=K, damping=C, B=B, Cp=L) as system:
        tracemalloc.start()
        assert not choose_strategy(unwrap(system)).holds_duals
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        model = parkrylov.reduce(system, band=BAND, tol=1e-4, expansion=expansion)
    assert peak < 8 * L.shape[0] * size / COMM.size / 10
    frequencies = np.linspace(*BAND, 71)
    states = [sp.linalg.spsolve((K + s * C + s**2 * M).tocsc(), B.toarray()) for s in 2j * np.pi * frequencies]
    expected = np.array([L @ state for state in states])[:, :, None]
    assert (spectral(model.sweep(frequencies) - expected) / spectral(expected)).max() <= 1e-4


def test_many_copies_of_few_outputs_in_any_units_still_get_their_duals():
    size = 200
    K, C, M = string(size)
    L = sp.vstack([unit_rows(size, [50, 120]).multiply([[1e-20], [1e20]])] * 100)
    with parkrylov.second_order(M=M, K=K, damping=C, B=unit_rows(size, [9]).T, Cp=L) as system:
        strategy = choose_strategy(unwrap(system))
    assert strategy.holds_duals
    assert strategy.width == 3


@pytest.mark.parametrize("by_modes", [False, True])
def test_mixed_outputs_give_the_whole_change_and_the_length_of_the_duals(by_modes):
    dense = Dense.random(2, size=90, outputs=200, singular_lead=False)
    model = unwrap(parkrylov.ReducedModel(dict(enumerate(dense.P)), dense.B, dict(enumerate(dense.L)), dense.D))
    evaluator = Evaluator(model, (0.01, 0.1), allows_modes=by_modes)
    evaluator.features(zeros=False)
    assert evaluator.uses_modes == by_modes
    [change] = evaluator.changes(np.array([0.05]), 80, lambda change: change, may_mix_outputs=True)
    smaller = Dense([A[:80, :80] for A in dense.P], dense.B[:80], [L[:, :80] for L in dense.L], dense.D)
    [H] = dense.response([0.05])
    np.testing.assert_allclose(change.H, H, rtol=1e-7)
    np.testing.assert_allclose(change.difference, H - smaller.response([0.05])[0], rtol=1e-6)
    duals = np.linalg.solve(model.P.at(change.s).T, model.L.at(change.s).T)
    assert change.dual.states.shape[1] < 200
    assert np.linalg.norm(change.dual.states) == pytest.approx(np.linalg.norm(duals), rel=0.3)


def test_modal_damping_needs_no_state_for_each_output(folder):
    size = 300
    K, _, M = string(size)
    B = unit_rows(size, [size // 7]).T
    once(lambda: scipy.io.savemat(folder / "string.mat", {"M": M, "K": K, "B": B, "Cp": M}))
    with parkrylov.load(folder / "string.mat", damping_ratio=0.02) as system:
        model = parkrylov.reduce(system, band=BAND, tol=1e-4)
    assert model.report["basis_size"] < size / 2
    squares, shapes = np.linalg.eigh(K.toarray())
    s = 2j * np.pi * np.linspace(*BAND, 141)[:, None]
    expected = ((shapes.T @ B.toarray()).T / (squares + 0.04 * np.sqrt(squares) * s + s**2) @ shapes.T)[:, :, None]
    assert (spectral(model.sweep(s.imag[:, 0] / (2 * np.pi)) - expected) / spectral(expected)).max() <= 1e-4


@pytest.mark.distributed
def test_many_inputs_too_keep_the_tolerance():
    size = 1100
    K, C, M = string(size)
    B = unit_rows(size, np.arange(5, size, 20)).T
    L = unit_rows(size, np.arange(5, size, 18))
    with parkrylov.second_order(M=M, K=K, damping=C, B=B, Cv=L) as system:
        model = parkrylov.reduce(system, band=BAND, tol=1e-4)
    frequencies = np.linspace(*BAND, 36)
    points = 2j * np.pi * frequencies
    expected = np.array([s * L @ sp.linalg.spsolve((K + s * C + s**2 * M).tocsc(), B.toarray()) for s in points])
    assert (spectral(model.sweep(frequencies) - expected) / spectral(expected)).max() <= 1e-4
    assert "inaccurate decompositions" not in model.report["counts"]
