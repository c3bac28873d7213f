import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from dense import Dense, chain, once
from scipy.sparse.linalg import eigs

import parkrylov
from parkrylov.analysis.eigen.stability import unstable_poles
from parkrylov.interface.models import wrap
from parkrylov.parallel.runtime import PETSc
from parkrylov.systems.dense import DenseModel


def nearest(values, target, count, is_real=True):
    values = values[values.imag >= 0] if is_real else values
    values = values[np.argsort(np.abs(values - 2j * np.pi * target))[:count]]
    return values[np.lexsort((np.abs(values), values.imag))]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("kind", "size"), [(1, 12), (2, 90), (3, 50), ("inverse", 100)])
def test_full_poles_are_the_dense_ones(kind, size, is_complex):
    full = Dense.random(kind, size=size, is_complex=is_complex)
    with full.system() as system:
        found = parkrylov.poles(system, near=0.3, count=4)
    assert found.s == pytest.approx(nearest(full.poles(), 0.3, 4, not is_complex), rel=1e-8)
    assert found.backward_error.max() < 1e-10


@pytest.mark.parametrize("is_reduced", [False, True])
def test_infinite_poles_are_left_out(is_reduced):
    # The massless node in the middle puts two springs of 2 in series.
    K, M = np.array([[2.0, -2], [-2, 4]]), np.diag([1.0, 0])
    model = parkrylov.second_order(M=M, K=K, damping=0.2 * M, B=np.eye(2))
    found = parkrylov.poles(parkrylov.reduce(model, shifts=1, size=2) if is_reduced else model)
    assert found.frequency_hz == pytest.approx([np.sqrt(0.99) / (2 * np.pi)])
    assert (found.damping_ratio, found.q) == (pytest.approx([0.1]), pytest.approx([5]))


def test_a_free_chain_needs_no_ports_and_has_a_rigid_mode():
    links = sp.diags([1.0, -1.0], [0, 1], (299, 300))
    with parkrylov.second_order(M=sp.identity(300), K=1e8 * links.T @ links) as system:
        omega = parkrylov.poles(system, count=6).s.imag
    assert omega[0] < 1e-2
    assert omega[omega > 1][:4] == pytest.approx(2e4 * np.sin(np.arange(1, 5) * np.pi / 600), rel=1e-8)


def test_a_reduced_models_poles_are_the_full_ones_near_the_shift():
    with chain().system() as system:
        # The poles that have not converged may lie anywhere, as rounding decides. This size keeps them far away.
        model = parkrylov.reduce(system, shifts=0.2j, size=40)
        expected = parkrylov.poles(system, near=0.032, count=3).s
    assert parkrylov.poles(model, near=0.032, count=3).s == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["shaft", "plasma_drift_512"])
@pytest.mark.long
def test_published_problems(data, name):
    stored = scipy.io.loadmat(data / "nlevp" / f"{name}.mat")
    if name == "shaft":
        P, target, rate = [stored[key] for key in "KCM"], 500, 3e3
    else:
        P, target, rate = [(-1j) ** k * stored[f"M{k}"] for k in range(4)], 0.15, 1

    def dense_poles():
        scale = 1 / np.sqrt(sum(rate**k * np.abs(A.diagonal()) for k, A in enumerate(P)))
        scaled = [rate**k * scale[:, None] * A.toarray() * scale for k, A in enumerate(P)]
        E, A, *_ = Dense(scaled, np.zeros((len(scale), 1)), [np.zeros((1, len(scale)))] * (len(P) - 1), 0).linearised()
        shift = 2j * np.pi * target / rate if name != "shaft" else 1.0
        inverted = la.solve(shift * E - A, E)
        # The plasma's shift is its target, so the nearest poles suffice.
        values = la.eigvals(inverted) if name == "shaft" else eigs(inverted, 20, v0=np.ones(len(E)))[0]
        return rate * (shift - 1 / values[values != 0])

    with parkrylov.higher_order(P) as system:
        found = parkrylov.poles(system, near=target, count=5)
    assert found.s == pytest.approx(nearest(once(dense_poles), target, 5, name == "shaft"), rel=1e-6)


def test_a_model_that_gives_out_energy_is_not_passive():
    def verdict(gain):
        system = parkrylov.state_space(A=np.diag([-1.0, -2]), B=np.ones(2), C=np.array([[1, gain]]))
        return parkrylov.properties(parkrylov.reduce(system, shifts=1, size=2))

    assert [verdict(gain).passive for gain in (1, 0.5, -1.5)] == [True, None, False]
    assert verdict(-1.5).stable


def small(P, band):
    B = np.ones((len(P[0]), 1))
    return DenseModel.polynomial(dict(enumerate(P)), B, {0: B.T}, np.zeros((1, 1)), band=band)


@pytest.mark.parametrize(
    ("stiffness", "damping", "band", "is_growing"),
    [
        (1e4, -2.0, (100, 1e5), True),  # a slow whirl below the band
        (-100.0, 0.0, (1, 1e5), True),  # buckling within the band
        (-100.0, 0.0, (100, 1e5), False),  # a rigid body, with a file's rounding
    ],
)
def test_a_slow_pole_is_excused_only_if_rounding_could_have_made_it(stiffness, damping, band, is_growing):
    model = small([np.diag([stiffness, 1e9]), np.diag([damping, 1.0]), np.eye(2)], band)
    roots = np.roots([1, damping, stiffness])
    expected = roots[(roots.real > 0) & (roots.imag >= 0)] if is_growing else []
    np.testing.assert_allclose(unstable_poles(model), expected, rtol=1e-8)


def test_a_simulation_warns_once_an_excused_pole_shows():
    model = wrap(small([np.diag([-100.0, 1e9]), np.zeros((2, 2)), np.eye(2)], (100, 1e4)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parkrylov.simulate(model, "step", duration=1e-3, tol=1e-3)
    with pytest.warns(parkrylov.ModelWarning, match="near the origin has a real part of 10/s"):
        parkrylov.simulate(model, "step", duration=0.1, tol=1e-3)


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
def test_poles_do_not_depend_on_the_units_of_a_fields_equations(units):
    rng, zero = np.random.default_rng(0), np.zeros((6, 6))
    K, heat, G = np.diag(np.geomspace(1, 1e5, 6)), np.diag(np.geomspace(0.1, 1e3, 6)), 0.02 * rng.normal(size=(6, 6))
    P = [
        np.block([[K, -G], [zero, heat]]),
        np.block([[zero, zero], [G.T, np.eye(6)]]),
        np.block([[np.eye(6), zero], [zero, zero]]),
    ]
    exact = np.linalg.eigvals(np.block([[zero, np.eye(6), zero], [-K, zero, G], [zero, -G.T, -heat]]))
    rows = np.repeat([1.0, units], 6)[:, None]
    model = small([rows * matrix / rows.T for matrix in P], (0.01, 1))
    assert not len(unstable_poles(model))
    for pole in parkrylov.poles(wrap(model)).s:
        assert np.abs(pole - exact).min() < 1e-8 * abs(pole)


@pytest.mark.parametrize("top", [1, 5])
def test_a_state_with_next_to_no_energy_proves_nothing(top):
    model = small([np.diag([1.0, -1e-11]), np.zeros((2, 2)), np.diag([1.0, 1e-13])], (0.01, top))
    for angle in np.linspace(0.1, 3, 100):
        turned = model.projected(np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]))
        np.testing.assert_allclose(unstable_poles(turned), [10], rtol=2e-2)


@pytest.mark.parametrize("seed", range(5))
def test_a_null_spaces_poles_on_the_axis_do_not_grow(seed):
    # Stiff states share their coordinates with some whose stiffness is rounding, of either sign.
    stiffness = np.r_[np.linspace(-2e-7, 4e-6, 12), np.geomspace(1e3, 1e8, 8)]
    model = small([np.diag(stiffness), np.zeros((20, 20)), np.eye(20)], (1e-4, 1))
    turned = model.projected(np.linalg.qr(np.random.default_rng(seed).normal(size=(20, 20)))[0])
    assert not len(unstable_poles(turned))


def free_chains(copies, size, digits):
    """Several that do not touch, with K rounded as a file would have it."""
    rng, difference = np.random.default_rng(0), np.diff(np.eye(size), axis=0)
    K = la.block_diag(*(difference.T * rng.uniform(1, 2, size - 1) @ difference for _ in range(copies)))
    return np.char.mod(f"%.{digits - 1}e", K).astype(float), np.diag(rng.uniform(1, 2, len(K)))


@pytest.mark.parametrize(("copies", "digits", "rayleigh"), [(1, 17, None), (6, 13, None), (12, 10, (1e-3, 1e-2))])
def test_rigid_body_modes_are_counted_and_the_elastic_ones_follow(copies, digits, rayleigh):
    K, M = free_chains(copies, 90 // copies + 10, digits)
    with parkrylov.second_order(K=K, M=M, rayleigh=rayleigh) as system:
        found = parkrylov.poles(system, count=3)
    assert (found.rigid_body_modes, found.is_rigid.sum()) == (copies, copies)
    elastic = found.s[~found.is_rigid & (found.s.imag > 1e-4)]
    np.testing.assert_allclose(abs(elastic), np.sqrt(la.eigvalsh(K, M)[copies : copies + 3]), rtol=1e-8)


def test_a_reduced_model_has_its_rigid_body_mode_once():
    K, M = free_chains(1, 60, 17)
    model = parkrylov.reduce(parkrylov.second_order(K=K, M=M, B=np.eye(60, 1)), band=(0.001, 0.02))
    found = parkrylov.poles(model, count=2)
    assert found.is_rigid.tolist() == [True, False, False]
    np.testing.assert_allclose(found.s[1:].imag, np.sqrt(la.eigvalsh(K, M)[1:3]), rtol=1e-6)


def test_too_few_digits_to_tell_rigid_from_elastic_are_named():
    K, M = free_chains(4, 200, 6)
    with pytest.warns(parkrylov.ModelWarning, match="rounding in K decides"):
        parkrylov.poles(parkrylov.second_order(K=sp.csr_matrix(K), M=sp.csr_matrix(M)), count=2)


def test_round_numbers_are_exact():
    difference = np.diff(np.eye(30), axis=0)
    K = 1e6 * difference.T @ difference + np.diag(10.0 * (np.arange(30) == 0))
    assert not parkrylov.poles(parkrylov.second_order(K=K, M=np.eye(30)), count=2).rigid_body_modes


def test_a_soft_support_is_no_rigid_body_mode():
    K, M = free_chains(1, 100, 17)
    K[0, 0] += 1e-7
    found = parkrylov.poles(parkrylov.second_order(K=K, M=M), count=2)
    assert not found.rigid_body_modes
    np.testing.assert_allclose(found.s.imag, np.sqrt(la.eigvalsh(K, M)[:2]), rtol=1e-5)


@pytest.mark.parametrize(("stiffness", "columns_too"), [(1.0, True), (1.0, False), (30.0, True)])
def test_unknowns_with_a_row_of_their_own_are_left_out(stiffness, columns_too):
    K, _, M = chain(150).P
    K, is_held = 1e6 * K, np.arange(150) % 10 == 0
    expected = np.sqrt(la.eigvalsh(K[~is_held][:, ~is_held], M[~is_held][:, ~is_held])[:3])
    keeps = np.outer(~is_held, ~is_held | (not columns_too))
    system = parkrylov.second_order(K=K * keeps + stiffness * np.diag(is_held), M=M * keeps + np.diag(is_held))
    found = parkrylov.poles(system, count=3)
    assert found.left_out == 15
    np.testing.assert_allclose(found.s.imag, expected, rtol=1e-9)


def test_a_model_of_modes_keeps_them():
    found = parkrylov.poles(parkrylov.second_order(K=np.diag([1.0, 4, 9]), M=np.eye(3)))
    np.testing.assert_allclose(found.s.imag, [1, 2, 3])


def test_an_error_inside_slepc_is_a_solver_error():
    """Only that makes the search try another shift."""
    options = PETSc.Options("misled_")
    options["eps_type"] = "lanczos"
    try:
        with chain().system() as system, pytest.raises(parkrylov.SolverError, match=r"SLEPc failed: .*lanczos"):
            parkrylov.poles(system, count=2, options_prefix="misled_")
    finally:
        del options["eps_type"]
