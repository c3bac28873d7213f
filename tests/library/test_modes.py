"""Sums over a small model's modes, against a factorisation at each frequency."""

import logging
import threading
from dataclasses import replace

import numpy as np
import pytest
from dense import COMM, Dense, chain, distance, noise, promised_error
from hypothesis import given, settings
from hypothesis import strategies as st

import parkrylov
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.partition import WHOLE
from parkrylov.analysis.targets import Target
from parkrylov.parallel import stopping
from parkrylov.parallel.sharing import own_long_task
from parkrylov.reduction.assess.estimate import Estimator
from parkrylov.reduction.assess.precision import Normwise
from parkrylov.reduction.assess.resonances import count_resonances, unsettled_resonances
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.modes import Modes
from parkrylov.systems.small.refined import RefinedSolver
from parkrylov.systems.small.sums import ModalSum

F = np.linspace(0.01, 0.3, 40)


def small(full):
    return DenseModel.polynomial(dict(enumerate(full.P)), full.B, dict(enumerate(full.L)), full.D)


def modes_of(model):
    return COMM.bcast(Modes.of(model.P, model.B, model.L, 1.0))


def spoiled(modes):
    return replace(modes, values=modes.values * (1 + 1e-2))


def estimator(model, smaller_size, modes=None):
    evaluator = Evaluator(model, (F[0], F[-1]), COMM)
    evaluator._modes = modes
    return Estimator(Target(), evaluator, Normwise(1.0), smaller_size)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), order=st.integers(1, 3), is_complex=st.booleans())
def test_the_estimate_by_modes_is_the_difference_of_the_two_models(seed, order, is_complex):
    model = small(Dense.random(order, seed=seed, is_complex=is_complex))
    fewer = model.size - 3
    by_modes = estimator(model, fewer, modes_of(model))
    found = by_modes.checked_at(F, 1e-8)
    H, smaller = model.response(F), model.truncated(fewer).response(F)
    assert by_modes.evaluator.uses_modes
    assert found.difference == pytest.approx(
        np.linalg.norm(H - smaller, 2, axis=(1, 2)) / np.linalg.norm(H, 2, axis=(1, 2)), rel=1e-6
    )
    ratios = found.drift / estimator(model, fewer).at(F).drift
    assert 0.5 < ratios.min() <= ratios.max() < 2


def test_the_estimate_does_not_trust_a_poor_decomposition():
    model = small(chain(60))
    by_modes = estimator(model, 55, spoiled(modes_of(model)))
    found = by_modes.checked_at(F, 1e-8)
    assert not by_modes.evaluator.uses_modes
    assert found.difference == pytest.approx(estimator(model, 55).at(F).difference)


@pytest.mark.parametrize("kind", ["factorisation", "modes", "diagonal"])
def test_each_way_to_the_states_gives_the_dense_solution(kind):
    model = small(Dense.random(2, seed=3, is_complex=True))
    if kind == "diagonal":
        model = replace(model, P=model.P.map(lambda matrix: np.diag(matrix.diagonal())))
    evaluator = estimator(model, model.size, modes_of(model) if kind == "modes" else None).evaluator
    outputs, inputs = (noise(np.random.default_rng(0), len(F), ports, 2) for ports in model.D.shape)
    batches = evaluator.local_states(F, lambda places: (inputs[places], outputs[places]), lambda *found: found)
    for places, primals, duals in [(range(len(F)), *evaluator.states(F, inputs, outputs)), *batches]:
        for k, y, z in zip(places, primals, duals, strict=True):
            s = 2j * np.pi * F[k]
            assert distance(model.P.at(s) @ y, model.B.at(s) @ inputs[k]) < 1e-9
            assert distance(model.P.at(s).conj().T @ z, model.L.at(s).conj().T @ outputs[k]) < 1e-9


@pytest.mark.parametrize("change", [lambda modes: modes, spoiled])
@pytest.mark.parametrize("order", [1, 2])
def test_a_response_has_the_accuracy_that_is_asked_for(change, order):
    full = chain(60)
    full = full if order == 2 else Dense([full.P[0], full.P[2]], full.B, full.L[:1], full.D)
    model = small(full)
    found = model.responder(F, lambda H: 1e-8 * np.abs(H).max(axis=(1, 2)), change(modes_of(model)))(
        model.points(F), COMM
    )
    assert distance(found, full.response(F)) < 1e-8


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), low=st.sampled_from([0, 0.01, 0.25]), is_real=st.booleans())
def test_a_sum_over_far_modes_is_exact_to_rounding(seed, low, is_real):
    rng = np.random.default_rng(seed)
    poles = -(10 ** rng.uniform(-2, 4, 300)) * (1 if is_real else np.exp(1j * rng.uniform(-1.57, 1.57, 300)))
    values = np.r_[1 / (1 - poles), 0]
    rows = noise(rng, 60, 301, is_complex=not is_real)
    columns = noise(rng, 301, 50, is_complex=not is_real)
    modal_sum = ModalSum(Modes(1.0, 1.0, values, columns, rows), rows, columns, (low, 0.3), points=200)
    assert len(modal_sum._far_sums)
    for s in (2j * np.pi * np.linspace(low, 0.3, 7), np.array([5j]), np.array([1 + 1.7j])):
        true = np.array([rows / (1 + (point - 1) * values) @ columns for point in s])
        assert distance(modal_sum(s), true) < 1e-13


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(("error", "is_factorized"), [(0, False), (1e-9, False), (1e-2, True)])
def test_a_solve_by_modes_is_refined_or_else_factorised(error, is_factorized, adjoint):
    model = small(chain(110))
    skew = 1e-2 * np.triu(noise(np.random.default_rng(0), 110, 110, is_complex=True))
    model = replace(model, P=model.P.map(lambda matrix: matrix + skew * np.abs(matrix).max() / 110))
    modes = modes_of(model)
    solver = RefinedSolver(model.P, 1.0, replace(modes, values=modes.values * (1 + error)))
    forces = noise(np.random.default_rng(1), 110, 2, is_complex=True)
    solver.factorize(0.7j)
    P = model.P.at(0.7j).conj().T if adjoint else model.P.at(0.7j)
    assert distance(solver.solve(forces, adjoint=adjoint), np.linalg.solve(P, forces)) < 1e-12
    assert solver._is_factorized == is_factorized


def test_the_norm_of_a_large_matrix_is_nearly_exact():
    rng = np.random.default_rng(0)
    H = np.array([noise(rng, 150, 90, is_complex=True), np.outer(*noise(rng, 2, 150))[:, :90], np.zeros((150, 90))])
    true, found = np.linalg.norm(H, 2, axis=(1, 2)), WHOLE.norms(H)[:, 0]
    assert found == pytest.approx(true, rel=1e-2)


@pytest.mark.long
def test_a_model_of_many_resonances_keeps_its_tolerance():
    full, band = chain(300, ports=(0,), damping=1e-3), (0.002, 0.16)
    model = parkrylov.reduce(full.system(), band=band, tol=1e-4)
    peaks = parkrylov.poles(model).frequency_hz
    frequencies = peaks[(peaks > band[0]) & (peaks < band[1])][::3]
    assert model.size > 100
    assert "inaccurate decompositions" not in model.report["counts"]
    assert promised_error(full.response(frequencies), model.sweep(frequencies)) < 1e-4


def test_resonances_are_counted_and_the_least_settled_comes_first():
    frequencies, angle = np.array([1.0, 2.0, 3.0, 9.0]), 0.3
    # The 2 Hz shape lies mostly in the last state, and the 1 Hz one partly.
    shapes = np.eye(4)[:, [0, 3, 1, 2]]
    shapes[:, :2] = shapes[:, :2] @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    K = shapes @ np.diag((2 * np.pi * frequencies) ** 2) @ shapes.T
    model = small(Dense([K, 1e-3 * K, np.eye(4)], np.ones((4, 1)), [np.ones((1, 4))], np.zeros((1, 1))))
    assert [count_resonances(model, band) for band in ((0.5, 4), (1.5, 4), (4, 8))] == [3, 2, 0]
    assert unsettled_resonances(model, 3, (0.5, 4)) == pytest.approx([2, 1, 3])


def test_a_request_to_stop_is_heard_during_compression(monkeypatch, caplog, folder):
    monkeypatch.setattr(stopping, "INTERVAL", 1e-3)
    full, options = chain(), {"band": (0.002, 0.03), "checkpoint": folder / "saved"}
    with caplog.at_level(logging.INFO, "parkrylov"), pytest.raises(parkrylov.Interrupted):
        parkrylov.reduce(full.system(), should_stop=lambda: "compressing" in caplog.text, **options)
    assert promised_error(full.response(F[:3]), parkrylov.reduce(full.system(), **options).sweep(F[:3])) < 1e-6


def test_a_request_to_stop_does_not_wait_for_a_long_task(monkeypatch):
    monkeypatch.setattr(stopping, "INTERVAL", 1e-3)
    release = threading.Event()

    def stop():
        raise parkrylov.Interrupted("stopped")

    with stopping.listening(COMM, stop), pytest.raises(parkrylov.Interrupted):
        own_long_task(COMM, release.wait if COMM.rank == 0 else release.is_set)
    release.set()
