"""True solves before a model counts as converged, and the stall that they guard against."""

import numpy as np
import pytest
import scipy.linalg as la
from attempts import best_model
from dense import Dense, chain, promised_error

import parkrylov
from parkrylov import ToleranceError
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.assess.gauge import Gauge
from parkrylov.reduction.confirmation.confirm import Confirmation
from parkrylov.reduction.confirmation.solutions import TrueSolutions
from parkrylov.reduction.grow.shifts import wave_shift

BAND = (0.002, 0.03)
GRID = np.linspace(*BAND, 150)


def with_a_false_pole_on_the_shift():
    """Return two separate chains with a port each, and a band whose shift is an antiresonance of the first.

    There the port's solution x has x^T P x = 0, which is a pole of the projected model and of no true mode.
    """
    first, second = chain(120, ports=(0,)), chain(80, ports=(7,))
    K, _, M = first.P
    antiresonance = np.sqrt(la.eigvalsh(K[1:, 1:], M[1:, 1:])[4])
    top = antiresonance / abs(wave_shift((0, 1)))
    B = la.block_diag(first.B, second.B)
    P = [la.block_diag(*parts) for parts in zip(first.P, second.P, strict=True)]
    return Dense(P, B, [B.T, 0 * B.T], np.zeros((2, 2))), (top / 10, top)


def reduce_with_a_false_pole():
    full, band = with_a_false_pole_on_the_shift()
    model = parkrylov.reduce(full.system(), band=band, tol=1e-4, expansion="residual")
    grid = np.linspace(*band, 100)
    return model.report, promised_error(full.response(grid), model.sweep(grid))


@pytest.fixture
def no_cure(monkeypatch):
    """Solutions that are hardly new are neither followed up nor discounted."""
    monkeypatch.setattr("parkrylov.reduction.grow.correction._by_novelty", lambda found, _: (99, found[:, :0]))


@pytest.fixture
def no_confirmation(monkeypatch):
    monkeypatch.setattr(Confirmation, "check", lambda self, findings: None)
    monkeypatch.setattr(Confirmation, "doubt", lambda self, errors: "")


@pytest.fixture
def blind_estimate(monkeypatch):
    monkeypatch.setattr(ErrorEstimate, "errors", lambda self, noise: 1e-12 * np.minimum(self.difference, 1))
    monkeypatch.setattr(Gauge, "_excess", lambda self, found, noise, allowed: 0 * found.frequencies)


@pytest.mark.usefixtures("no_cure", "no_confirmation")
def test_a_false_pole_on_the_shift_stalls_plain_blocks_of_residuals():
    report, error = reduce_with_a_false_pole()
    assert report["converged"]
    assert error > 0.1


@pytest.mark.usefixtures("no_confirmation")
def test_a_step_of_the_sequence_ends_the_stall():
    report, error = reduce_with_a_false_pole()
    assert report["counts"]["stalled directions"] > 0
    assert error < 1e-4


@pytest.mark.usefixtures("no_cure")
def test_true_solves_alone_catch_the_stall():
    report, error = reduce_with_a_false_pole()
    assert report["confirmation"]["misses"] > 0
    assert error < 1e-4


@pytest.mark.usefixtures("blind_estimate")
@pytest.mark.parametrize("expansion", ["krylov", "residual"])
def test_true_solves_alone_never_let_a_wrong_model_pass(expansion):
    full = chain(ports=(0,))
    model = best_model(full.system(), band=BAND, expansion=expansion)
    assert model.report["confirmation"]["misses"] > 0
    assert not model.converged or promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6


@pytest.mark.usefixtures("blind_estimate", "no_confirmation")
@pytest.mark.long
def test_a_miss_that_verification_finds_is_fed_back():
    full = chain(ports=(0,))
    assert promised_error(full.response(GRID), parkrylov.reduce(full.system(), band=BAND).sweep(GRID)) > 1e-3
    model = parkrylov.reduce(full.system(), band=BAND, verify=4)
    assert len(model.shifts) > 1
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6


@pytest.mark.parametrize("expansion", ["krylov", "residual"])
def test_the_report_has_the_true_errors_at_points_across_the_band(expansion):
    full = chain(ports=(0,))
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-3, expansion=expansion)
    points = model.report["confirmation"]["points"]
    frequencies = np.array([point["frequency"] for point in points])
    H = full.response(frequencies)[:, 0, 0]
    assert [point["error"] for point in points] == pytest.approx(
        np.abs(1 - model.sweep(frequencies)[:, 0, 0] / H), rel=0.01, abs=1e-6
    )
    assert len(points) == 6
    assert frequencies.min() < BAND[1] / 2 < 0.85 * BAND[1] < frequencies.max()
    assert model.report["factorizations"] == 1


@pytest.fixture
def samples(monkeypatch):
    """Every true solution of the test's reductions, each solved far beyond what a reduction needs."""
    found, check = [], Confirmation.check

    def recording(self, findings):
        miss = check(self, findings)
        found.extend(sample for sample in self.samples if sample.is_solved)
        return miss

    monkeypatch.setattr(Confirmation, "check", recording)
    monkeypatch.setattr(Confirmation, "_allowed_residual", 1e-10)
    return found


@pytest.mark.filterwarnings("ignore:the reduced model is unstable")
@pytest.mark.parametrize("kind", [1, 2, 3, "direct", "product", "inverse"])
@pytest.mark.distributed
def test_the_iteration_gives_the_dense_solution(kind, samples):
    full = Dense.random(kind, size=60, inputs=1, outputs=2, is_complex=kind == 2)
    parkrylov.reduce(full.system(), band=(0.001, 0.05), tol=0.1)
    assert samples
    for sample in samples:
        [H] = full.response([sample.point.frequency])
        assert sample.outputs == pytest.approx(H @ sample.point.mixture, rel=1e-8)


def test_a_network_is_confirmed_in_s_too(samples):
    with parkrylov.example("cavity", 400) as system:
        parkrylov.reduce(system, band=(1e9, 11e9), tol=1e-2, z0=50)
        of_s = [sample for sample in samples if sample.point.target.name == "S"]
        true = [parkrylov.to_skrf(system, [sample.point.frequency]).s[0] @ sample.point.mixture for sample in of_s]
    assert 0 < len(of_s) < len(samples)
    assert np.array([sample.outputs for sample in of_s]) == pytest.approx(np.array(true), abs=1e-8)


def test_each_point_has_its_own_parameters(samples):
    full = chain(60, ports=(0,))
    K, C, M = full.P
    terms = [("stiffness", K), ("s", C), ("s**2", M)]
    with parkrylov.from_terms(P=terms, B=full.B, parameters={"stiffness": (1, 2)}) as system:
        model = parkrylov.reduce(system, band=BAND, tol=1e-2)
    assert len({point["parameters"]["stiffness"] for point in model.report["confirmation"]["points"]}) > 1
    for sample in samples:
        [(_, stiffness)] = sample.point.target.setting
        [H] = Dense([stiffness * K, C, M], full.B, full.L, full.D).response([sample.point.frequency])
        assert sample.outputs == pytest.approx(H @ sample.point.mixture, rel=1e-8)


@pytest.mark.distributed
def test_an_iteration_passes_a_settled_basis_by_one_sum_of_its_residuals(monkeypatch):
    def report():
        band = (1e-4, 1e-3)
        return parkrylov.reduce(chain(ports=(0,)).system(), band=band, tol=1e-2, solver="iterative").report

    together = report()
    monkeypatch.setattr(TrueSolutions, "_pass_together", lambda *_: False)
    apart = report()
    saved = apart["counts"]["solved columns"] - together["counts"]["solved columns"]
    assert saved == len(together["confirmation"]["points"]) - 1 > 0
    for bounded, measured in zip(together["confirmation"]["points"], apart["confirmation"]["points"], strict=True):
        assert measured["residual"] <= bounded["residual"] <= 1e-3


@pytest.mark.usefixtures("blind_estimate")
@pytest.mark.long
def test_a_sum_of_the_residuals_does_not_pass_a_wrong_basis():
    full = chain(300)
    model = parkrylov.reduce(full.system(), band=(0.002, 0.01), tol=1e-3, solver="iterative")
    grid = np.linspace(0.002, 0.01, 30)
    assert model.report["confirmation"]["misses"] > 0
    assert promised_error(full.response(grid), model.sweep(grid)) < 1e-3


def test_a_model_whose_true_solves_do_not_converge_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(Confirmation, "_allowed_residual", 0.0)
    monkeypatch.setattr(TrueSolutions, "iterate", lambda self: None)
    with pytest.raises(ToleranceError, match=r"no true solve at .*Hz converged, so the model is not confirmed"):
        parkrylov.reduce(chain(30, ports=(0,)).system(), band=BAND)


def test_a_point_beyond_the_iterations_reach_gets_a_factorisation(monkeypatch):
    monkeypatch.setattr(Confirmation, "_allowed_residual", 1e-11)
    monkeypatch.setattr("parkrylov.reduction.confirmation.confirm._CYCLES", 0)
    full = chain(300, ports=(0,))
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-2)
    assert model.report["factorizations"] > len(model.shifts)
    assert model.report["confirmation"]["misses"] == 1
    assert promised_error(full.response(GRID[::10]), model.sweep(GRID[::10])) < 1e-2
