"""Each method matches the moments that it promises, and no more."""

import numpy as np
import pytest
from dense import KINDS, Dense, chain, distance, matched_moments

import parkrylov
from parkrylov import ModelWarning, SolverError

pytestmark = pytest.mark.filterwarnings("ignore:this .* model is unstable")
PER_BLOCK = {"galerkin": 1, "pade-type": 1, "two-sided": 2, "pade": 2}


@pytest.mark.parametrize("method", PER_BLOCK)
@pytest.mark.parametrize("kind", KINDS)
def test_promised_moments(kind, method):
    full = Dense.random(kind, size=40)
    with full.system() as system:
        model = parkrylov.reduce(system, shifts=0.6, size=6, method=method)
    assert matched_moments(full, model, 0.6, 8) == 3 * PER_BLOCK[method]
    assert (model.size, model.is_real, model.report["factorizations"]) == (6, True, 1)
    keeps_structure = not method.startswith("pade")
    assert list(model.P) == ([-1] * bool(full.factors) + list(range(len(full.P))) if keeps_structure else [0, 1])


@pytest.mark.parametrize("method", PER_BLOCK)
@pytest.mark.parametrize("kind", [3, "inverse"])
@pytest.mark.parametrize(("inputs", "outputs"), [(2, 3), (3, 1)])
def test_complex_data_and_unequal_ports(kind, method, inputs, outputs):
    full, shift = Dense.random(kind, size=40, inputs=inputs, outputs=outputs, is_complex=True), 0.3 + 0.4j
    with full.system() as system:
        model = parkrylov.reduce(system, shifts=shift, size=6, method=method)
    assert matched_moments(full, model, shift, 10) == 6 // inputs + (6 // outputs) * (PER_BLOCK[method] - 1)


@pytest.mark.parametrize("method", PER_BLOCK)
def test_shifts_share_the_size(method):
    full, shifts = Dense.random(2, size=40), [0, 0.7]
    model = parkrylov.reduce(full.system(), shifts=shifts, size=8, method=method)
    assert [matched_moments(full, model, shift, 6) for shift in shifts] == [2 * PER_BLOCK[method]] * 2


def test_a_real_model_matches_at_the_conjugate_shift_too():
    full = Dense.random(2, size=40)
    model = parkrylov.reduce(full.system(), shifts=0.5j, size=12)
    assert model.is_real
    assert [matched_moments(full, model, shift, 6) for shift in (0.5j, -0.5j)] == [3, 3]


def test_symmetry_doubles_galerkins_moments_and_is_kept():
    full = chain()
    model = parkrylov.reduce(full.system(), shifts=0.1, size=6)
    assert matched_moments(full, model, 0.1, 8) == 6
    assert all(np.array_equal(matrix, matrix.T) for matrix in model.P.values())


@pytest.mark.parametrize("kind", [1, 4, "product"])
@pytest.mark.parametrize("shift", [0.6, 0.2 - 0.5j])
def test_the_moments_function(kind, shift):
    full = Dense.random(kind, outputs=3)
    with full.system() as system:
        assert distance(parkrylov.moments(system, shift, 5), full.moments(shift, 5)) < 1e-12
        model = parkrylov.reduce(system, shifts=shift, size=8)
    assert distance(parkrylov.moments(model, shift, 6), Dense.of(model).moments(shift, 6)) < 1e-11


@pytest.mark.parametrize("method", PER_BLOCK)
@pytest.mark.parametrize("kind", [2, "inverse"])
def test_a_size_beyond_the_system_gives_it_exactly(kind, method):
    full = Dense.random(kind, size=5)
    model = parkrylov.reduce(full.system(), shifts=0.6, size=50, method=method)
    assert distance(model.sweep([0.05, 0.4]), full.response([0.05, 0.4])) < 1e-9


def test_units_of_time_state_and_input_change_nothing():
    full, rate, gains = Dense.random(3), 1e10, np.array([1e-9, 1e5])
    units = 10.0 ** np.random.default_rng(0).integers(-6, 7, 24)
    P = [units[:, None] * matrix * units / rate**k for k, matrix in enumerate(full.P)]
    scaled = Dense(
        P, units[:, None] * full.B * gains, [Lj * units / rate**j for j, Lj in enumerate(full.L)], full.D * gains
    )
    for shift in (0, 0.5):
        H = parkrylov.reduce(full.system(), shifts=shift, size=10).sweep([0.1])
        assert (
            distance(parkrylov.reduce(scaled.system(), shifts=shift * rate, size=10).sweep([0.1 * rate]) / gains, H)
            < 1e-9
        )


def test_deflations_are_recorded():
    full = Dense.random(2, inputs=3)
    full.B[:, 2] = full.B[:, 0] - full.B[:, 1]
    (record,) = parkrylov.reduce(full.system(), shifts=0.6, size=6).report["deflations"]
    assert (record["block"], record["level"], record["columns"]) == (1, 2, [3])


def with_moments(moments):
    """A system of one input whose moments at 0 start as given, but for their signs."""
    size = len(moments)
    return Dense([np.eye(size), np.eye(size, k=-1)], np.eye(size, 1), [np.array([moments], float)], np.zeros((1, 1)))


@pytest.mark.parametrize("method", ["two-sided", "pade"])
def test_a_breakdown_is_stepped_back_from_or_named(method):
    # The Hankel matrix of order 2 is singular, and those of orders 1 and 3 are not.
    full = with_moments([1, 1, 1, 2, 7, 5, 1, 3])
    with pytest.warns(ModelWarning, match="breaks down at size 2, so the model has size 1"):
        assert matched_moments(full, parkrylov.reduce(full.system(), shifts=0, size=2, method=method), 0, 7) == 3
    assert matched_moments(full, parkrylov.reduce(full.system(), shifts=0, size=3, method=method), 0, 7) == 6
    with pytest.raises(SolverError, match="breaks down"):
        parkrylov.reduce(with_moments([0, 1, 2, 1]).system(), shifts=0, size=1, method=method)


@pytest.mark.filterwarnings("default")
def test_an_unstable_model_of_a_stable_system_gets_a_warning():
    # 1 / (s + 1) - 3 / (s + 2) has the moments -1/2 and -1/4 at 0, so its Pade model has a pole at +2.
    system = parkrylov.state_space(A=np.diag([-1, -2]), B=np.ones(2), C=np.array([[1, -3]]))
    with pytest.warns(ModelWarning, match="unstable"):
        model = parkrylov.reduce(system, shifts=0, size=1, method="pade")
    assert parkrylov.poles(model).s == pytest.approx([2])
    assert not parkrylov.properties(model).stable
