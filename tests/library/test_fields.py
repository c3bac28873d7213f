"""Coupled fields and multipliers, against dense solves and dense eigenvalues."""

import itertools

import numpy as np
import pytest
import scipy.linalg as la
from attempts import best_model
from dense import COMM, Dense, chain, distance, promised_error, whole
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gammainc

import parkrylov
from parkrylov import InputError, Interrupted
from parkrylov.analysis.eigen.stability import is_stable
from parkrylov.interface.models import unwrap
from parkrylov.krylov.fields import find_fields
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.layout import Layout
from parkrylov.systems.dense import DenseModel

SOLID, FLUID = 60, 40
IS_FLUID = np.arange(SOLID + FLUID) >= SOLID
BAND = (0.002, 0.05)
GRID = np.linspace(*BAND, 60)


def coupled(kind):
    """A chain of masses beside one of pressures or potentials. The outputs are a displacement and one of those."""
    (K, damping, M), (H, losses, Q) = chain(SOLID, (0,), 1e-2).P, chain(FLUID, (0,), 1e-2).P
    C, Z = 0.3 * np.eye(SOLID, FLUID, -30) * (np.arange(FLUID) < 8), np.zeros((SOLID, FLUID))
    blocks = {
        "pressure": ([[K, -C], [Z.T, H]], [[damping, Z], [Z.T, 2 * losses]], [[M, Z], [C.T, Q]]),
        "electric": ([[K, C], [C.T, -H]], [[damping, Z], [Z.T, 0 * H]], [[M, Z], [Z.T, 0 * H]]),
        "gyroscopic": ([[K, Z], [Z.T, H]], [[damping, C], [-C.T, losses]], [[M, Z], [Z.T, Q]]),
    }[kind]
    L = np.eye(SOLID + FLUID)[[3, SOLID + 20]]
    return Dense([np.block(block) for block in blocks], L[:1].T, [L, 0 * L], np.zeros((2, 1)))


def growth(model):
    poles = Dense.of(model).poles()
    return (poles.real / np.abs(poles))[np.abs(poles) < 1e3].max()


def fields_of(P):
    with parkrylov.higher_order(P) as system:
        found = find_fields(unwrap(system))
    return None if found is None else whole(found)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["pressure", "electric"]))
def test_fields_are_found_in_any_order_and_units(seed, kind):
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(len(IS_FLUID)), 10 ** rng.uniform(-4, 4, len(IS_FLUID))
    found = fields_of([(units[:, None] * P * units)[order][:, order] for P in coupled(kind).P])
    assert (found == found[0]).tolist() == (IS_FLUID[order] == IS_FLUID[order[0]]).tolist()


def test_two_solids_in_one_fluid_are_one_field():
    P = coupled("pressure").P
    for matrix in P:
        matrix[33, 34] = matrix[34, 33] = 0
    assert np.ptp(fields_of(P)[:SOLID]) == 0


def test_a_multiplier_joins_the_field_that_it_constrains():
    P = [np.pad(matrix, (0, 2)) for matrix in coupled("electric").P]
    P[0][-2, 5] = P[0][5, -2] = P[0][-1, SOLID] = P[0][SOLID, -1] = 1
    assert fields_of(P).tolist() == [*IS_FLUID, 0, 1]


def test_models_of_one_field_are_not_split():
    K, damping, M = chain().P
    flow, noise = np.eye(120, k=1) - np.eye(120, k=-1), 1 + 1e-6 * np.random.default_rng(0).random(K.shape)
    for P in ([K, damping, M], [K + 0.3 * flow, M], [K * noise, damping, M], coupled("gyroscopic").P):
        assert fields_of(P) is None


def test_a_split_basis_is_orthonormal_and_spans_its_blocks():
    layout = Layout.even(COMM, 50)
    fields = np.arange(50)[layout.owned] % 3
    W = TallBasis(layout, is_real=True, fields=fields)
    first = layout.random(2) * np.where(fields == 1, 1e-14, 1)[:, None]
    for block in (first, first + 1e-9j * layout.random(2, seed=1)):
        assert distance(whole(W @ W.absorb(block).coefficients), whole(block)) < 1e-13
    Q = whole(W.columns(0, W.size))
    assert distance(Q.T @ Q, np.eye(12)) < 1e-14
    assert np.array_equal(Q != 0, np.arange(50)[:, None] % 3 == W.column_fields)


@pytest.mark.parametrize(
    ("kind", "expansion"), [("pressure", "krylov"), ("pressure", "residual"), ("electric", "auto")]
)
def test_a_coupled_model_stays_stable(kind, expansion):
    full = coupled(kind)
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-4, expansion=expansion)
    assert model.report["fields"] == 2
    assert model.size < 50
    assert growth(model) < 1e-9
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-4


@pytest.mark.filterwarnings("ignore:the model has a pole at or near")
def test_the_response_to_a_smooth_step_is_the_full_one():
    full, rise = coupled("pressure"), 30.0
    model = parkrylov.reduce(full.system(), band=(0, BAND[1]), tol=1e-5, each_entry=True)
    # The step is the last state of a chain of lags, so that one exponential gives the true response.
    E, A, B, L = full.linearised()
    lags = (np.eye(9, k=-1) - np.diag(np.arange(9) > 0)) / rise
    rates = np.block([[lags, np.zeros((9, len(A)))], [np.linalg.solve(E, B) * np.eye(9)[-1], np.linalg.solve(E, A)]])
    step, states = la.expm(20 * rates), [np.eye(len(rates))[0]]
    for _ in range(100):
        states.append(step @ states[-1])
    true = np.array(states)[:, 9:] @ L.T
    found = parkrylov.simulate(model, lambda t: gammainc(8, t / rise), duration=2000, points=101).y
    assert (np.abs(found - true).max(axis=0) < 1e-4 * np.abs(true).max(axis=0)).all()


def test_named_fields_overrule_the_matrices_and_are_saved(folder):
    for kind, fields, count in (("gyroscopic", 7 * IS_FLUID, 2), ("electric", np.ones(len(IS_FLUID)), 1)):
        full = coupled(kind)
        parkrylov.save(parkrylov.higher_order(full.P, B=full.B, fields=fields), folder / kind)
        assert parkrylov.reduce(parkrylov.load(folder / kind), band=BAND, tol=1e-3).report["fields"] == count


@pytest.mark.parametrize(
    ("fields", "cause"), [(np.ones(7), "each of the 100"), (IS_FLUID / 2, "whole"), (np.arange(100), "limit of 8")]
)
def test_wrong_fields_are_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        parkrylov.higher_order(coupled("pressure").P, fields=fields)


@pytest.mark.parametrize(("first_fields", "count"), [(None, 2), (np.ones(len(IS_FLUID)), 1)])
def test_a_checkpoint_goes_on_as_it_began(folder, first_fields, count):
    full, calls = coupled("electric"), itertools.count()
    options = {"band": BAND, "tol": 1e-4, "checkpoint": folder / "saved"}
    first = parkrylov.higher_order(full.P, B=full.B, L=full.L, fields=first_fields)
    with pytest.raises(Interrupted):
        parkrylov.reduce(first, should_stop=lambda: next(calls) > 2, **options)
    model = parkrylov.reduce(full.system(), **options)
    assert model.report["fields"] == count
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-4


@pytest.mark.long
def test_many_reactions_reach_a_tight_tolerance():
    free, held = chain(150, (0,)), np.arange(100, 150, 3)
    P = [np.pad(matrix, (0, len(held))) for matrix in free.P]
    # Each support holds a mean of two neighbours, so that all of them bear some load.
    for k, row in enumerate(held, 150):
        P[0][k, [row, row - 40]] = P[0][[row, row - 40], k] = 1e4
    L = np.eye(len(P[0]))[150:]
    full = Dense(P, np.pad(free.B, ((0, len(held)), (0, 0))), [L, 0 * L], np.zeros((len(held), 1)))
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-8)
    assert promised_error(full.response(GRID[::4]), model.sweep(GRID[::4])) < 1e-8


def held_chain(size, load):
    """One mass is held, and two are tied to each other. The output is the support's reaction."""
    K, damping, M = (np.pad(matrix, (0, 2)) for matrix in chain(size, (0,), 1e-2).P)
    K[size, 0] = K[0, size] = K[size + 1, size // 2] = K[size // 2, size + 1] = 1
    K[size + 1, size // 2 + 1] = K[size // 2 + 1, size + 1] = -1
    L = np.eye(size + 2)[[size]]
    return Dense([K, damping, M], np.eye(size + 2)[:, load], [L, 0 * L], np.zeros((1, len(load))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "load", "top"), [(12, [1], 0.3), (100, [30], 0.03), (100, [0, 30], 0.03)])
def test_a_reaction_holds_from_zero_in_a_stable_model(size, load, top):
    full, grid = held_chain(size, load), np.linspace(0, top, 40)
    model = parkrylov.reduce(full.system(), band=(0, top))
    assert model.band[0] == 0
    assert promised_error(full.response(grid), model.sweep(grid)) < 1e-6
    assert model.size < 30
    assert growth(model) < 1e-9


def test_a_load_on_a_support_leaves_no_state_without_an_equation():
    model = parkrylov.reduce(held_chain(100, [0, 30]).system(), band=(0, 0.03))
    energies = np.linalg.eigvalsh(model.P[0] + 0.1**2 * model.P[2])
    assert energies[0] > 1e-3 * energies[-1]


def test_a_state_that_is_all_rounding_does_not_prove_a_model_stable():
    turn = la.hadamard(4) / 2
    # These sums are exact. The last state has a stiffness of 2^-50 and a mass of -2^-48, so a pole at 0.5.
    K, M = (turn @ np.diag(diagonal) @ turn for diagonal in ([1, 0.5, 0.25, 2.0**-50], [1, 1, 1, -(2.0**-48)]))
    model = DenseModel.polynomial(
        {0: K, 1: K / 64, 2: M}, turn[:, :1], {0: turn[:1]}, np.zeros((1, 1)), band=(0.01, 0.05)
    )
    assert not is_stable(model)


def test_a_potential_without_mass_needs_no_states():
    full = coupled("electric")
    model = parkrylov.reduce(full.system(), band=BAND)
    # The inputs do not drive the potential, so every state has mass.
    assert np.linalg.matrix_rank(model.P[2]) == model.size
    assert promised_error(full.response(GRID), model.sweep(GRID)) < 1e-6


def curl_curl(seed):
    x = np.eye(11, 10) - np.eye(11, 10, -1)
    curl, rng = np.hstack([np.kron(x, np.eye(11)), -np.kron(np.eye(11), x)]), np.random.default_rng(seed)
    B, K = np.eye(220)[:, [50, 170]], curl.T @ np.diag(rng.uniform(1, 2, 121)) @ curl
    return Dense([K, B @ B.T, np.diag(rng.uniform(1, 3, 220))], B, [0 * B.T, B.T], np.zeros((2, 2)))


@pytest.mark.parametrize(("bottom", "is_clear_of_rounding"), [(2e-8, False), (2e-7, True)])
def test_a_null_space_far_below_the_resonances_costs_no_shifts(bottom, is_clear_of_rounding):
    full = curl_curl(0)
    grid = np.geomspace(bottom, 2e-4, 9)
    model = best_model(full.system(), band=(bottom, 2e-4), tol=1e-4)
    assert promised_error(full.response(grid), model.sweep(grid)) < 1e-4
    # At 2e-8 Hz, the last bits of the matrices change the response by about the tolerance. They split the null space
    # into poles just below the band, which a true solve sees in one run of fifty. Each such miss may add to the basis.
    misses = 0 if is_clear_of_rounding else model.report["confirmation"]["misses"]
    assert model.report["basis_size"] < 40 * (1 + misses)
    assert len(model.shifts) <= max(1, misses)
    assert model.converged or (not is_clear_of_rounding and "rounding" in model.report["shortfall"])


def test_an_instability_of_the_reduction_is_told_from_the_systems():
    A = np.array([[-1.0, 100], [0, -2]])
    # The one basis vector is (1, 1), whose Rayleigh quotient is positive.
    system = parkrylov.state_space(A=A, B=(np.eye(2) - A) @ np.ones((2, 1)))
    with pytest.warns(parkrylov.ModelWarning, match="real part of 48.5/s. The full model has no such pole"):
        parkrylov.reduce(system, shifts=1.0, size=1)


def test_the_full_models_growing_pole_is_the_true_one():
    size = 200
    K = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    # Only modes below 0.05 rad/s gain energy.
    full = Dense([K, 0.4 * K - 1e-3 * np.eye(size), np.eye(size)], np.eye(size, 1), [np.eye(1, size)], np.zeros((1, 1)))
    rate = (1e-3 - 0.4 * np.linalg.eigvalsh(K)[0]) / 2
    with pytest.warns(parkrylov.ModelWarning, match=f"unstable too, with a pole at .* real part of {rate:.3g}/s"):
        parkrylov.reduce(full.system(), band=(0.001, 0.02), tol=1e-4)
