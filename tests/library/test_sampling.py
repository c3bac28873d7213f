"""Greedy samples between the steps of residuals, against sparse direct solves."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from beam import CASES, Beam, entry_error
from dense import chain, promised_error
from scipy.sparse.linalg import spsolve

import parkrylov
from parkrylov import Interrupted
from parkrylov.errors import OutOfMemory
from parkrylov.reduction.compress.snapshots import Snapshots
from parkrylov.reduction.decide.control import Control
from parkrylov.reduction.decide.trend import Move, Trend
from parkrylov.reduction.decide.work import Work
from parkrylov.reduction.grow.expansion import Sampling
from parkrylov.reduction.grow.residual_blocks import ResidualExpansion
from parkrylov.systems.shifted_solver import Part, ShiftedSolver

BAND = (0.002, 0.03)
GRID = np.linspace(*BAND, 150)


@pytest.fixture
def samples(monkeypatch):
    """Every assessment that fails is followed by two samples. The list has the shift of each that is taken."""
    taken = []
    take = ResidualExpansion._sample_at_the_shift

    def take_and_note(self, steps):
        take(self, steps)
        taken.append(self.space.solver.shift)

    monkeypatch.setattr(ResidualExpansion, "_sample_at_the_shift", take_and_note)
    monkeypatch.setattr(ResidualExpansion, "is_still_gathering", lambda self, reduction: False)
    monkeypatch.setattr(Trend, "favours", lambda self, move, factorization, work: move is Move.SAMPLES)
    monkeypatch.setattr(Control, "_sampling", lambda self, work, factorization: Sampling(samples=2, steps=2))
    return taken


class Channel:
    """A fluid flows over a wall with a heater, and carries its heat to a sensor."""

    def __init__(self, length, height):
        def conduction(cells):
            return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (cells, cells))

        speeds = np.sin(np.pi * (np.arange(height) + 0.5) / height)
        self.K = sp.kronsum(conduction(height), conduction(length)).tocsr()
        self.flow = sp.kron(sp.diags([1.0, -1.0], [0, -1], (length, length)), sp.diags(speeds)).tocsr()
        self.C = sp.identity(length * height, format="csr")
        self.B = np.eye(length * height)[:, [length // 4 * height + 2]]
        self.L = np.eye(length * height)[[length // 4 * height + 3, length // 2 * height + 2]]

    def error_of_a_reduction(self, tol, fastest=5, top=0.1):
        P = [(1, self.K), ("speed", self.flow), ("s", self.C)]
        with parkrylov.from_terms(P=P, B=self.B, L=self.L, parameters={"speed": (0, fastest)}) as system:
            model = parkrylov.reduce(system, band=(0, top), tol=tol)
        frequencies = np.r_[0, np.geomspace(1e-4, top, 12)]
        errors = []
        for speed in fastest * np.array([0, 0.014, 0.26, 1]):
            matrices = (self.K + speed * self.flow + 2j * np.pi * f * self.C for f in frequencies)
            exact = np.array([self.L @ spsolve(matrix, self.B)[:, None] for matrix in matrices])
            errors.append(promised_error(exact, model.at(speed=speed).sweep(frequencies)))
        return model, max(errors)


@pytest.mark.distributed
def test_a_sample_makes_the_model_exact_at_its_frequency(samples, monkeypatch):
    full = chain(300)
    take = ResidualExpansion._sample_at_the_shift
    errors = []

    def take_and_measure(self, steps):
        frequencies = np.array([self.space.solver.shift.imag / (2 * np.pi)])
        exact = full.response(frequencies)
        before = self.projection.model(self.space.W.size)
        take(self, steps)
        after = self.projection.model(self.space.W.size)
        errors.append([np.linalg.norm(one.response(frequencies) - exact) for one in (before, after)])
        errors[-1] /= np.linalg.norm(exact)

    monkeypatch.setattr(ResidualExpansion, "_sample_at_the_shift", take_and_measure)
    model = parkrylov.reduce(full.system(), band=BAND, expansion="residual")
    assert errors[0][0] > 1e-2
    assert max(after for _, after in errors) < 1e-6
    assert len(set(samples)) == len(samples) > 1
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6


@pytest.mark.long
def test_states_from_all_over_the_box_compress_a_flow_further(monkeypatch):
    channel = Channel(24, 12)
    model, error = channel.error_of_a_reduction(1e-4, fastest=20, top=1)
    monkeypatch.setattr(Snapshots, "scatter", lambda self, model, like: None)
    larger, _ = channel.error_of_a_reduction(1e-4, fastest=20, top=1)
    assert error < 1e-4
    assert model.size < larger.size


def test_samples_with_a_parameter(samples):
    _, error = Channel(16, 8).error_of_a_reduction(1e-2)
    assert samples
    assert error < 1e-2


@pytest.mark.long
def test_a_strong_flow_with_a_cheap_factor_is_sampled():
    model, error = Channel(60, 20).error_of_a_reduction(1e-2, fastest=30, top=0.5)
    assert model.report["factorizations"] > 5
    assert error < 1e-2


def test_samples_of_a_network_keep_s_too(samples):
    with parkrylov.example("cavity", 400) as system:
        model = parkrylov.reduce(system, band=(1e9, 11e9), tol=1e-4, z0=50, expansion="residual")
        frequencies = np.linspace(1e9, 11e9, 7)
        true, found = (parkrylov.to_skrf(one, frequencies).s for one in (system, model))
    assert samples
    assert np.linalg.norm(true - found, 2, axis=(1, 2)).max() < 1e-4


def test_samples_with_a_factor(samples):
    full = chain(300)
    K, C, M = full.P
    frequencies = GRID[::10]
    P = [(1, K), ("s", C), ("s**2", M), ("0.01 * sqrt(s)", M)]
    with parkrylov.from_terms(P=P, B=full.B) as system:
        model = parkrylov.reduce(system, band=BAND, tol=1e-5)
    matrices = (K + s * C + (s**2 + 0.01 * np.sqrt(s)) * M for s in 2j * np.pi * frequencies)
    exact = np.array([full.B.T @ np.linalg.solve(matrix, full.B) for matrix in matrices])
    assert samples
    assert promised_error(exact, model.sweep(frequencies)) < 1e-5


@pytest.mark.filterwarnings("ignore:Rayleigh's alpha")
@pytest.mark.parametrize("damping", [{"rayleigh": (2.0, 2e-5)}, {"damping_ratio": 0.02}], ids=["rayleigh", "modal"])
@pytest.mark.parametrize("case", list(CASES)[:2])
def test_samples_with_supports_and_modal_damping(samples, folder, case, damping):
    beam = Beam.of()
    frequencies = np.geomspace(5, 3000, 200)
    with beam.load(folder, **damping, **CASES[case]) as system:
        model = parkrylov.reduce(system, band=(5, 3000), tol=1e-4, expansion="residual")
    assert samples
    assert entry_error(beam.response(frequencies, **damping, **CASES[case]), model.sweep(frequencies)) < 1e-4


@pytest.mark.parametrize("taken", [1, 2])
def test_a_run_that_stops_among_its_samples_is_resumed(samples, folder, taken):
    full = chain(300)
    options = {"band": BAND, "checkpoint": folder / "saved", "expansion": "residual"}
    with pytest.raises(Interrupted):
        parkrylov.reduce(full.system(), should_stop=lambda: len(samples) == taken, **options)
    first_shifts = list(samples)
    model = parkrylov.reduce(full.system(), **options)
    assert set(first_shifts) <= set(model.shifts)
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6
    assert "block steps" not in parkrylov.reduce(full.system(), **options).report["counts"]


@pytest.mark.parametrize("expansion", ["residual", "krylov"])
def test_a_run_goes_on_where_a_complex_factor_does_not_fit(monkeypatch, expansion):
    refusals = itertools.count()
    factorize = ShiftedSolver._factorize

    def factorize_if_real(self, s, part):
        if s.imag and part is Part.WHOLE:
            next(refusals)
            raise OutOfMemory("too large")
        factorize(self, s, part)

    monkeypatch.setattr(ShiftedSolver, "_factorize", factorize_if_real)
    monkeypatch.setattr(ResidualExpansion, "is_still_gathering", lambda self, reduction: False)
    monkeypatch.setattr(Trend, "favours", lambda self, move, factorization, work: move is not Move.REAL_SHIFT)
    full = chain(300)
    model = parkrylov.reduce(full.system(), band=BAND, expansion=expansion)
    assert next(refusals) == 1
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6


@pytest.mark.parametrize(("factorization", "is_sampled"), [(1.0, True), (1e30, False)])
def test_only_cheap_samples_interrupt_the_gathering_of_resonances(samples, monkeypatch, factorization, is_sampled):
    monkeypatch.setattr(ResidualExpansion, "is_still_gathering", lambda self, reduction: True)
    monkeypatch.setattr(Work, "of_a_factorization", lambda self, shift: factorization)
    full = chain(300)
    model = parkrylov.reduce(full.system(), band=BAND, expansion="residual")
    assert bool(samples) == is_sampled
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6
