"""A passive model stays so in its form in time and in its subcircuit, and a network has its limit at 0 Hz."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from dense import distance
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from passive_exports import poles_between_loads

import parkrylov
from parkrylov.analysis.realization import Realization
from parkrylov.export.checks import exportable
from parkrylov.export.spice.passivity import peaks_of, without_gain
from parkrylov.export.spice.subcircuit import write_subcircuit
from parkrylov.interface.models import unwrap, wrap

ONE = np.ones((1, 1))


def response(form, rates):
    return np.array([form.D + form.C @ np.linalg.solve(1j * w * np.eye(len(form.A)) - form.A, form.B) for w in rates])


def crossings(form, level):
    """The rates at which a singular value equals the level, from the eigenvalues of a Hamiltonian matrix."""
    A, B, C, D = form.A, form.B, form.C / level, form.D / level
    R = np.linalg.inv(np.eye(len(D)) - D.T @ D)
    F = A + B @ R @ D.T @ C
    values = la.eigvals(np.block([[F, B @ R @ B.T], [-C.T @ (np.eye(len(D)) + D @ R @ D.T) @ C, -F.T]]))
    return values.imag[np.abs(values.real) < 1e-9 * np.abs(values)]


def random_form(seed):
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-1, 2, 5)
    widths = sizes * 10 ** rng.uniform(-3, 0, 5)
    blocks = [[[-width, -size], [size, -width]] for size, width in zip(sizes, widths, strict=True)]
    A = la.block_diag(*blocks, -sizes[0])
    return Realization(A, A.diagonal()[:, None] * rng.normal(size=(11, 2)), rng.normal(size=(2, 11)), np.eye(2) / 4)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_largest_gain_is_where_a_hamiltonian_matrix_says(seed):
    form = random_form(seed)
    gain = peaks_of(form).gains[0]
    assert len(crossings(form, gain * (1 - 1e-4))) > 0
    assert len(crossings(form, gain * (1 + 1e-4))) == 0


@pytest.mark.parametrize("keeps_dc", [False, True])
def test_a_gain_above_the_band_is_removed_with_little_change_inside(keeps_dc):
    A = la.block_diag([[-0.1, -0.5], [0.5, -0.1]], -30, [[-1, -40], [40, -1]], [[-9, -90], [90, -9]])
    B = np.array([[0.1, 0], [0, 0], [30, 9], [1, 0.5], [0, 0], [0, 9], [0, 0]])
    C = np.array([[0.5, 0, 0.3, 1.7, 0, 0, 0], [0, 0.2, 0.1, 0.8, 0, 1, 0]])
    form = Realization(A, B, C, np.eye(2) / 10)
    rates = np.linspace(0, 1, 40)
    assert len(crossings(form, 1.2)) > 0
    passive = without_gain(form, rates, np.full(40, 1e-4), keeps_dc=keeps_dc)
    changes = np.linalg.norm(response(passive, rates) - response(form, rates), 2, axis=(1, 2))
    assert len(crossings(passive, 1 + 1e-6)) == 0
    assert changes.max() < 1e-4
    assert changes[0] < 1e-14 or not keeps_dc


def network(P, B, L, band, tol=1e-5, z0=1.0):
    with parkrylov.from_terms(P=P, B=B, L=L, comm=MPI.COMM_SELF) as plain, warnings.catch_warnings(action="ignore"):
        inner = unwrap(plain)
        system = wrap(replace(inner, description=replace(inner.description, immittance="impedance")))
        return parkrylov.reduce(system, band=band, tol=tol, z0=z0)


@pytest.mark.parametrize(
    ("factor", "power"),
    [
        ("s**2 * (2 + 0.1 * log((1e3 + s) / (1e-3 + s)))", 1),
        ("s**2 * (2 + 1 / (1 + 0.3 * s + 4 * s**2))", 1),
        ("s**2 + 0.3 * sqrt(s)", 1),
        ("s * (2 + 1 / (1 + 0.3 * s + 4 * s**2))", 0),
        ("s + 1 / (s + 0.2 * sqrt(s))", 0),
    ],
)
def test_the_form_in_time_of_a_passive_model_is_passive_at_all_frequencies(factor, power):
    matrix = np.array([[2.0, -1], [-1, 1]])
    model = network([(1, np.diag([1.0, 0.1])), (factor, matrix)], np.eye(2), [(f"s**{power}", np.eye(2))], (0.01, 1))
    form = wrap(replace(exportable(unwrap(model)).model, band=None))
    hertz = np.geomspace(0.01, 1, 60)
    assert max(map(distance, form.sweep(hertz), model.sweep(hertz))) < 1e-5
    Z = form.sweep(np.geomspace(1e-6, 1e5, 400))
    assert (np.linalg.eigvalsh(Z + Z.conj().transpose(0, 2, 1))[:, 0] > -1e-9 * np.linalg.norm(Z, axis=(1, 2))).all()


@pytest.mark.parametrize(("size", "band"), [(1, (0.11, 0.22)), (1e22, (5e-5, 5))])
def test_a_material_that_resonates_in_the_band_is_fitted_exactly(size, band):
    model = network([(1, ONE), (f"{size} * s * (4.2 + 0.4 / (1 + 0.3 * s + s**2))", ONE / size)], ONE, ONE, band)
    assert exportable(unwrap(model)).error < 1e-10


def test_a_network_whose_fits_are_not_passive_says_so():
    model = network([("1 + s", ONE)], [("exp(-0.2 * s)", ONE)], ONE, (0.01, 0.3), z0=None)
    with pytest.warns(parkrylov.ModelWarning, match="may generate energy outside its band"):
        parkrylov.to_scipy(model)


def subcircuit(tmp_path, model):
    write_subcircuit(tmp_path / "part.sp", unwrap(model), "impedance", None)
    return (tmp_path / "part.sp").read_text()


def resonators(far_loss, **facts):
    """An impedance with one resonance in the band, and one far above it whose loss may be negative."""
    P = {0: np.diag([1.0, 1e4]), 1: np.diag([0.1, far_loss]), 2: np.eye(2)}
    B = np.array([[1.0], [0.1]])
    return parkrylov.ReducedModel(P, B, {1: B.T}, 0 * ONE, **facts)


def test_a_growing_pole_far_above_the_band_is_not_written(tmp_path):
    model = resonators(-0.5, band=(0.05, 0.3), tolerance=1e-4, error_estimate=1e-5)
    assert poles_between_loads(subcircuit(tmp_path, model), 1, 1.0).real.max() < 0


def test_what_cannot_be_repaired_gets_a_warning_and_a_comment(tmp_path):
    with pytest.warns(parkrylov.ModelWarning, match="subcircuit is unstable: a response grows"):
        text = subcircuit(tmp_path, resonators(-50.0, shifts=(10.0,)))
    assert re.search(r"(?m)^\* Warning: it is unstable", text)


def test_an_active_network_is_written_as_it_is(tmp_path):
    model = network([("1 + s", ONE)], ONE, -0.5 * ONE, (0.01, 1))
    assert "* It is active" in subcircuit(tmp_path, model)


def line(series=0.0, shunt=0.0, short=0.0, inertia="s**2", band=(1e-4, 0.1)):
    """A ladder of L and C in the form of Maxwell's equations. The links may be broken by a resistor in the middle."""
    links = np.diff(np.eye(8), axis=0)
    middle = np.outer(links[3], links[3])
    K = 8 * (links.T @ links - bool(series) * middle) + short * np.diag(np.eye(8)[5])
    G = shunt * np.diag(np.eye(8)[2]) + (middle / series if series else 0)
    B = np.eye(8)[:, [0, 7]]
    return network([(1, K), ("s", G), (inertia, np.eye(8) / 8)], B, [("s", B.T)], band, tol=1e-4)


@pytest.mark.parametrize(
    ("options", "S"),
    [
        ({}, [[0, 1], [1, 0]]),
        ({"band": (0.02, 0.1)}, [[0, 1], [1, 0]]),
        ({"inertia": "s**2 * (1 + 0.1 / (1 + s))"}, [[0, 1], [1, 0]]),
        ({"series": 2.0}, [[0.5, 0.5], [0.5, 0.5]]),
        ({"shunt": 2.0}, [[-0.5, 0.5], [0.5, -0.5]]),
        ({"short": 5.0}, [[-1, 0], [0, -1]]),
    ],
)
@pytest.mark.filterwarnings("ignore:the model holds from")
def test_s_at_0_hz_is_the_limit(options, S):
    assert np.abs(parkrylov.to_skrf(line(**options), [0, 0.05], z0=1.0).s[0] - S).max() < 3e-4


@pytest.mark.filterwarnings("ignore:the model holds from")
def test_an_impedance_at_0_hz_is_the_limit_or_said_to_be_infinite():
    assert line(shunt=2.0).sweep([0])[0] == pytest.approx(np.full((2, 2), 0.5), rel=1e-3)
    with pytest.warns(parkrylov.ModelWarning, match="H is infinite at 0 Hz"):
        line().sweep([0])
