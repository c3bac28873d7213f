"""What `reduce` says of stability and of small entries, and the causes that it gives for a failure."""

import numpy as np
import pytest
import scipy.io
from dense import chain
from running import run

BAND = "--band 0.002:0.03 -o rom.npz"


def save(K, damping, M, **ports):
    scipy.io.savemat("model.mat", {"P0": K, "P1": damping, "P2": M} | ports)


def free_chain(size=60):
    difference = np.diff(np.eye(size), axis=0)
    return difference.T @ difference, np.eye(size), np.eye(size)[:, :1]


def test_an_unstable_system_is_named_even_when_quiet():
    full = chain(150, (0,))
    K, damping, M = full.P
    save(K, -damping, M, B=full.B)
    warning = run("reduce model.mat -q", BAND).stderr
    assert "the reduced model is unstable" in warning
    assert "The full model is unstable too" in warning


def test_hysteretic_damping_is_judged_at_positive_frequencies():
    K, M, B = free_chain()
    save((1 + 0.02j) * (K + 0.01 * M), 0 * M, M, B=B)
    done = run("reduce model.mat", BAND)
    assert "; at positive frequencies stable, " in done.stdout
    assert "not passive" not in done.stdout
    assert "unstable" not in done.stderr


def test_rigid_motion_is_not_unstable():
    K, M, B = free_chain()
    # As rounding in a file may leave it.
    save(K - 1e-9 * M, 1e-2 * K, M, B=B)
    done = run("reduce model.mat", BAND)
    assert "; stable" in done.stdout
    assert "unstable" not in done.stderr


def test_a_missing_gauge_is_not_called_a_pole():
    x = np.eye(7, 6) - np.eye(7, 6, -1)
    curl = np.hstack([np.kron(x, np.eye(7)), -np.kron(np.eye(7), x)])
    conductivity = np.diag(1.0 * (np.arange(84) < 5))
    scipy.io.savemat("model.mat", {"P0": curl.T @ curl, "P1": conductivity, "B": curl.T[:, 20:21]})
    message = run("reduce model.mat", BAND, code=4).stderr
    assert "gauge" in message
    assert "may be a pole" not in message


def save_isolator(soft):
    A, L = np.eye(90) - np.eye(90, k=-1), np.eye(90)[[0, 85]]
    K = A @ np.diag(np.where(np.arange(1, 91) % 30, 1.0, soft)) @ A.T
    save(K, 0.1 * K, np.eye(90), B=L[:1].T, L0=L)


def test_the_worst_entry_is_named_until_each_is_kept():
    save_isolator(1e-3)
    assert "worst entry: out2 from in1" in run("reduce model.mat --tol 1e-3", BAND).stdout
    assert "worst entry" not in run("reduce model.mat --tol 1e-3 --each-entry", BAND).stdout
    assert "the tolerance is on each by itself" in run("info rom.npz").stdout


def test_a_model_that_is_cut_short_is_not_told_to_keep_each_entry():
    save_isolator(1e-3)
    result = run("reduce model.mat --tol 1e-3 --max-size 1", BAND, code=3)
    assert "more than the 1 state allowed" in result.stderr
    assert "--each-entry" not in result.stdout


@pytest.mark.parametrize(("outputs", "cause"), [([59], "times smaller than"), ([0], "ill-conditioned")])
def test_rounding_is_blamed_on_its_cause(outputs, cause):
    K, M, B = free_chain()
    scipy.io.savemat("model.mat", {"P0": K + 0.1 * M, "P1": M, "B": B, "L0": np.eye(60)[outputs]})
    assert cause in run("reduce model.mat --tol 1e-16", BAND, code=3).stderr


def test_resonances_that_are_too_sharp_for_the_tolerance_are_counted():
    rates = 2 * np.pi * np.array([1.0, 2, 3, 4, 50])
    qualities = np.array([35_000, 4000, 1e6, 100, 1e6])
    matrices = {"K": np.diag(rates**2), "C": np.diag(rates / qualities), "M": np.eye(5), "B": np.ones((5, 1))}
    scipy.io.savemat("modes.mat", matrices)
    assert (
        "too sharp: 2 resonances with a Q above 5,000, at 1 Hz" in run("reduce modes.mat --band 0.5:5 -o a.npz").stdout
    )
    assert "too sharp" not in run("reduce modes.mat --band 1.5:2.5 -o b.npz").stdout
