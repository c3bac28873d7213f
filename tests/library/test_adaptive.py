import logging

import campaign
import numpy as np
import pytest
import scipy.linalg as la
from campaign import KINDS
from dense import COMM, Dense, chain, distance, promised_error

import parkrylov
from parkrylov import ModelWarning, ToleranceError
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.assess.gauge import Gauge
from parkrylov.reduction.compress.snapshots import Snapshots
from parkrylov.reduction.decide.trend import Trend

BAND = (0.002, 0.03)
GRID = np.linspace(*BAND, 150)


@pytest.mark.long
@pytest.mark.parametrize("kind", range(len(KINDS)), ids=lambda k: KINDS[k].__name__)
def test_a_slice_of_the_campaign(kind):
    outcome = campaign.run(kind + 2 * len(KINDS), COMM)
    assert not outcome.is_silently_unstable
    assert outcome.model.converged
    assert outcome.error <= outcome.tol


@pytest.mark.parametrize("name", ["structure", "cavity", "rcl", "viscoelastic"])
def test_examples_hold_against_full_solves(name):
    band = {"cavity": (1e9, 11e9), "rcl": (1e6, 1e9)}.get(name, (10, 2e3))
    with parkrylov.example(name, 300) as system:
        model = parkrylov.reduce(system, band=band, tol=1e-5)
        peaks = parkrylov.poles(model).frequency_hz
        frequencies = np.r_[band, peaks[(peaks > band[0]) & (peaks < band[1])][-3:] * 1.0002]
        assert promised_error(system.sweep(frequencies), model.sweep(frequencies)) <= 1e-5
    assert (model.is_real, model.order, model.is_integro) == (True, system.order, system.is_integro)
    assert model.size < model.report["basis_size"]
    found = parkrylov.properties(model)
    assert (found.stable, found.reciprocal) == (True, True)
    assert found.passive or name == "viscoelastic"


def test_a_resonance_that_successive_models_both_miss_is_found():
    full, omega, mass = chain(80, ports=(0,), damping=0.3), 2 * np.pi * 0.0297, 1e-7
    link = np.r_[np.eye(80)[3], -1]
    P = [np.pad(matrix, (0, 1)) for matrix in full.P]
    P[0] += mass * omega**2 * np.outer(link, link)
    P[2][-1, -1] = mass
    B = np.eye(81, 1)
    tuned, peak = Dense(P, B, [B.T, 0 * B.T], full.D), [0.0297 * 1.00011]
    assert distance(full.response(peak), tuned.response(peak)) > 3e-5
    assert distance(full.response(GRID), tuned.response(GRID)) < 1e-6
    assert distance(parkrylov.reduce(tuned.system(), band=BAND, tol=1e-5).sweep(peak), tuned.response(peak)) < 1e-5


def test_compression_leaves_out_the_states_beside_a_sharp_pole_if_they_are_noise(monkeypatch):
    full, sharp = chain(damping=0.3), 0.0025
    P = [la.block_diag(matrix, own) for matrix, own in zip(full.P, [(2 * np.pi * sharp) ** 2, 0, 1], strict=True)]
    B = np.vstack([full.B, [0.01, 0.01]])
    full = Dense(P, B, [B.T, 0 * B.T], full.D)
    plain_basis, plain_take, taken = Snapshots.basis, Snapshots.take, []

    def basis(self, weights, family):
        found = plain_basis(self, weights, family)
        is_noise = np.abs(taken[0] / sharp - 1) < 0.005
        return found[:, ::-1] if weights[0][is_noise].any() else found

    def take(self, layer, estimate, evaluator):
        taken.append(estimate.frequencies)
        plain_take(self, layer, estimate, evaluator)

    monkeypatch.setattr(Snapshots, "take", take)
    monkeypatch.setattr(Snapshots, "basis", basis)
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-4)
    assert model.size < 0.75 * model.report["basis_size"]
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-4


def test_a_size_limit_gives_the_best_model_and_an_honest_error():
    full = chain()
    with pytest.raises(ToleranceError, match=r"at .*Hz, above 1e-06: it needs more than the 10 states") as caught:
        parkrylov.reduce(full.system(), band=BAND, max_size=10)
    model = caught.value.model
    assert (model.size, model.converged) == (10, False)
    assert 1e-6 < promised_error(full.response(GRID), model.sweep(GRID)) < 1.3 * model.error_estimate


def test_a_tolerance_below_rounding_is_given_up_soon():
    full = chain()
    with pytest.raises(ToleranceError, match="rounding") as caught:
        parkrylov.reduce(full.system(), band=BAND, tol=1e-16)
    assert caught.value.model.report["factorizations"] <= 2
    assert promised_error(full.response(GRID), caught.value.model.sweep(GRID)) < 1e-10


def test_a_free_structure_from_zero_says_where_the_promise_starts():
    full = chain(damping=0)
    full.P[0][-1, -1] = 1
    with pytest.warns(ModelWarning, match="pole at or near 0 Hz"):
        model = parkrylov.reduce(full.system(), band=(0, 0.03), tol=1e-4)
    assert 0 < model.band[0] <= 3e-6
    assert distance(model.sweep(model.band[:1]), full.response(model.band[:1])) < 1e-4


def test_a_band_within_the_exempt_width_of_an_undamped_pole_holds_at_its_ends():
    full = chain(40, ports=(0,), damping=0)
    K, _, M = full.P
    resonance = np.sqrt(la.eigvalsh(K, M)[2]) / (2 * np.pi)
    band = (resonance * (1 - 5e-5), resonance * (1 + 5e-5))
    model = parkrylov.reduce(full.system(), band=band, tol=1e-4)
    assert promised_error(full.response(band), model.sweep(band)) < 1e-4


def test_ports_on_parts_that_do_not_touch_are_named_as_the_cause_of_a_zero_response():
    P = [la.block_diag(term, term) for term in chain(20, ports=(0,)).P]
    ports = np.eye(40)
    full = Dense(P, ports[:, [3]], [ports[[23]], 0 * ports[[23]]], np.zeros((1, 1)))
    with pytest.raises(parkrylov.SolverError, match="no input reaches an output"):
        parkrylov.reduce(full.system(), band=BAND)


def test_verification_measures_the_true_error():
    full = chain()
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-3)
    checked = parkrylov.verify(full.system(), model, count=3)
    H = full.response(checked.frequencies)
    true = np.linalg.norm(H - model.sweep(checked.frequencies), 2, axis=(1, 2)) / np.linalg.norm(H, 2, axis=(1, 2))
    assert checked.errors == pytest.approx(true, rel=1e-4)
    assert checked.estimated == pytest.approx(true, abs=3e-4)


@pytest.fixture
def flat_estimate(monkeypatch):
    """The digits that are left do not fall until none is, as in a band whose resonances are mostly missing."""
    monkeypatch.setattr(Findings, "digits_left", property(lambda self: 5.0 * self.worst.fails))


@pytest.mark.usefixtures("flat_estimate")
@pytest.mark.long
def test_a_run_that_still_finds_resonances_is_not_given_up(monkeypatch):
    monkeypatch.setattr(Trend, "favours", lambda self, move, factorization, work: len(self.records) > 1)
    full, band = chain(300, ports=(0,)), (0.002, 0.1)
    model = parkrylov.reduce(full.system(), band=band, tol=1e-2, expansion="krylov")
    assert len(model.shifts) > 4
    grid = np.linspace(*band, 15)
    assert promised_error(full.response(grid), model.sweep(grid)) < 1e-2


@pytest.mark.usefixtures("flat_estimate")
def test_a_run_is_given_up_once_twice_the_basis_has_gained_nothing(monkeypatch):
    monkeypatch.setattr(Gauge, "_excess", lambda self, found, noise, allowed: 1 + 0 * found.frequencies)
    full = chain(600, ports=(0,))
    with pytest.raises(ToleranceError, match="the estimate stagnated") as caught:
        parkrylov.reduce(full.system(), band=(0.002, 0.006), expansion="krylov")
    assert caught.value.model.report["basis_size"] < 300


def test_the_library_is_silent_unless_logging_is_on(capfd, caplog):
    parkrylov.reduce(chain(30, ports=(0,)).system(), band=BAND)
    assert capfd.readouterr() == ("", "")
    with caplog.at_level(logging.INFO, "parkrylov"):
        parkrylov.reduce(chain(30, ports=(0,)).system(), band=BAND)
    assert ("estimate" in caplog.text) == (COMM.rank == 0)


@pytest.mark.parametrize("kind", [1, 2, "direct"])
def test_a_long_sweep_by_one_decomposition_is_accurate(kind):
    model = parkrylov.reduce(Dense.random(kind).system(), shifts=0.6, size=24)
    frequencies = np.geomspace(1e-3, 10, 700)
    H = Dense.of(model).response(frequencies)
    assert promised_error(H, model.sweep(frequencies, comm=COMM)) < 1e-10


def test_a_sweep_of_a_defective_model_falls_back_on_lu():
    system = parkrylov.state_space(A=np.eye(12, k=-1) - np.eye(12), B=np.eye(12, 1), C=np.eye(12)[-1:])
    frequencies = np.linspace(0, 0.1, 100)
    H = parkrylov.reduce(system, shifts=0.1, size=12).sweep(frequencies)
    assert H[:, 0, 0] == pytest.approx((1 + 2j * np.pi * frequencies) ** -12, rel=1e-9)


def test_a_sweep_outside_the_band_warns():
    model = parkrylov.reduce(chain(30, ports=(0,)).system(), band=BAND)
    with pytest.warns(ModelWarning, match="outside that") as caught:
        model.sweep([0.04])
    assert caught[0].filename == __file__
