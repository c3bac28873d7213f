"""Bases grown from residuals, against dense solves."""

import itertools

import campaign
import numpy as np
import pytest
import scipy.sparse as sp
from campaign import KINDS
from dense import COMM, chain, promised_error
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import parkrylov
from parkrylov import InputError, Interrupted
from parkrylov.reduction.decide.trend import Trend

BAND = (0.002, 0.03)
GRID = np.linspace(*BAND, 150)


@pytest.mark.long
@pytest.mark.parametrize("kind", range(len(KINDS)), ids=lambda k: KINDS[k].__name__)
def test_a_slice_of_the_campaign(kind):
    outcome = campaign.run(kind + len(KINDS), COMM, "residual")
    assert outcome.model.report["expansion"] == "residual"
    assert outcome.model.converged
    assert outcome.error <= outcome.tol


def test_waves_take_one_real_factor_inside_the_band_and_fewer_solves():
    with parkrylov.example("structure", 1200) as system:
        models = [parkrylov.reduce(system, band=(10, 5e3), expansion=kind) for kind in ("residual", "krylov")]
        frequencies = [10, *parkrylov.poles(models[0], near=4e3, count=2).frequency_hz, 5e3]
        assert promised_error(system.sweep(frequencies), models[0].sweep(frequencies)) < 1e-6
    assert models[0].shifts == pytest.approx([2j * np.pi * 3.5e3])
    assert parkrylov.properties(models[0]).passive
    assert models[0].report["counts"]["block solves"] < 0.7 * models[1].report["counts"]["block solves"]


def test_heavy_losses_take_a_real_shift():
    full = chain(damping=3.0)
    model = parkrylov.reduce(full.system(), band=BAND, expansion="residual")
    assert not model.shifts[0].imag
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6


def test_an_iterative_solver_stops_early():
    with parkrylov.example("structure", 1100) as system:
        options = {"band": (10, 300), "tol": 1e-4, "solver": "iterative"}
        rough, exact = (parkrylov.reduce(system, expansion=kind, **options) for kind in ("auto", "krylov"))
        assert promised_error(system.sweep([10, 120, 300]), rough.sweep([10, 120, 300])) < 1e-4
    assert rough.report["counts"]["iterations"] < exact.report["counts"]["iterations"]


@pytest.mark.long
def test_many_ports_are_sampled_by_a_few_combinations():
    line = sp.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (32, 32))
    G, B = sp.kronsum(line, line).tocsc(), np.eye(1024)[:, ::30]
    with parkrylov.higher_order([G, sp.identity(1024)], B=B) as system:
        model = parkrylov.reduce(system, band=(0, 0.1), tol=1e-3)
    assert model.report["expansion"] == "residual"
    assert model.size < 3 * B.shape[1]
    frequencies = np.array([0, 0.02, 0.1])
    exact = np.array([B.T @ spsolve(G + 2j * np.pi * f * sp.identity(1024), B) for f in frequencies])
    assert promised_error(exact, model.sweep(frequencies)) < 1e-3


def test_a_network_keeps_s_too():
    with parkrylov.example("cavity", 400) as system:
        model = parkrylov.reduce(system, band=(1e9, 11e9), tol=1e-4, z0=50, expansion="residual")
        frequencies = np.linspace(1e9, 11e9, 7)
        true, found = (parkrylov.to_skrf(own, frequencies).s for own in (system, model))
    assert np.linalg.norm(true - found, 2, axis=(1, 2)).max() < 1e-4


def test_a_checkpoint_goes_on_as_it_began_on_other_ranks(folder):
    full, calls = chain(), itertools.count(1)
    options = {"band": BAND, "checkpoint": folder / "saved"}
    with pytest.raises(Interrupted):
        parkrylov.reduce(full.system(), expansion="residual", should_stop=lambda: next(calls) > 2, **options)
    if COMM.rank == 0:
        model = parkrylov.reduce(full.system(comm=MPI.COMM_SELF), **options)
        assert model.report["expansion"] == "residual"
        fresh = parkrylov.reduce(full.system(comm=MPI.COMM_SELF), band=BAND, expansion="residual")
        assert model.report["counts"]["block steps"] < fresh.report["counts"]["block steps"]
        assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6
    COMM.Barrier()


@pytest.mark.long
def test_a_resumed_run_estimates_again_after_a_few_steps(folder, monkeypatch):
    # The run stays at one shift, which has then made many steps.
    monkeypatch.setattr(Trend, "favours", lambda self, move, factorization, work: False)
    full, calls = chain(600, (0,)), itertools.count(1)
    options = {"band": (0.002, 0.06), "checkpoint": folder / "saved"}
    with pytest.raises(Interrupted):
        parkrylov.reduce(full.system(), expansion="krylov", should_stop=lambda: next(calls) > 120, **options)
    (first, _), (second, _) = parkrylov.reduce(full.system(), **options).report["convergence"][:2]
    assert first > 30
    assert second - first <= 8


def test_a_converged_checkpoint_makes_no_more_steps(folder, monkeypatch):
    options = {"band": BAND, "checkpoint": folder / "saved", "expansion": "residual"}
    first, again = (parkrylov.reduce(chain(300).system(), **options) for _ in range(2))
    assert "block steps" not in again.report["counts"]
    assert promised_error(first.sweep(GRID), again.sweep(GRID)) < 2e-6
    monkeypatch.setattr("parkrylov.parallel.stopping.INTERVAL", 0)
    with pytest.raises(Interrupted, match="give the next one more time"):
        parkrylov.reduce(chain(300).system(), time_limit=0, **options)


@pytest.mark.long
def test_sequences_take_over_where_residuals_are_lost_in_rounding(monkeypatch, folder):
    monkeypatch.setattr("parkrylov.reduction.grow.choice._are_residuals_cheaper", lambda space, strategy: True)
    options = {"band": BAND, "checkpoint": folder / "saved", "checkpoint_interval": 0}
    with pytest.raises(parkrylov.ToleranceError, match="rounding") as caught:
        parkrylov.reduce(chain().system(), tol=1e-16, **options)
    for model in (caught.value.model, parkrylov.reduce(chain().system(), tol=1e-9, **options)):
        assert model.report["expansion"] == "krylov"
        assert promised_error(chain().response(GRID), model.sweep(GRID)) < 1e-9


@pytest.mark.parametrize(
    "options", [{"band": BAND, "expansion": "both"}, {"shifts": 1, "size": 4, "expansion": "residual"}]
)
def test_a_wrong_expansion_is_refused(options):
    with pytest.raises(InputError, match="the expansion is one of"):
        parkrylov.reduce(chain().system(), **options)


@pytest.mark.parametrize(("last", "expansion"), [(2.0, "residual"), (-2.0, "krylov")])
@pytest.mark.long
def test_the_choice_for_a_large_structure_and_for_coupled_fields(last, expansion):
    size = 15_000
    K = sp.diags([-1.0, np.r_[np.full(size - 1, 3.0), last], -1.0], [-1, 0, 1], (size, size))
    with parkrylov.second_order(M=sp.identity(size), K=K, damping=0.01 * K, B=np.eye(size, 1)) as system:
        model = parkrylov.reduce(system, band=(0.01, 0.1))
        assert promised_error(system.sweep([0.1]), model.sweep([0.1])) < 1e-6
    assert model.report["expansion"] == expansion
