"""Responses in time against closed forms, for full models and reduced ones."""

import numpy as np
import pytest
from dense import COMM, Dense, chain, distance, whole

import parkrylov
from parkrylov import InputError, ModelWarning

ONES, EYE, FIRST = np.ones(3), np.eye(3), np.eye(3)[:1]
# The first unknown obeys the equation that is named, and the other two are others' business.
CLOSED_FORMS = {
    "x' + 2 x = 1": (
        lambda: parkrylov.higher_order([np.diag([2, 3, 4]), EYE], B=ONES, L=FIRST),
        "step",
        [3 * ONES],
        lambda t: 0.5 + 2.5 * np.exp(-2 * t),
    ),
    "x'' + 4 x = sin t": (
        lambda: parkrylov.second_order(M=EYE, K=np.diag([4, 5, 6]), B=ONES, Cp=FIRST),
        np.sin,
        [ONES, 2 * ONES],
        lambda t: np.cos(2 * t) + 5 / 6 * np.sin(2 * t) + np.sin(t) / 3,
    ),
    "(d/dt + 1)^3 x = 0, y = x'": (
        lambda: parkrylov.higher_order([np.diag([1, 2, 3]), 3 * EYE, 3 * EYE, EYE], B=ONES, L=[None, FIRST]),
        None,
        [ONES, -ONES, 3 * ONES],
        lambda t: (2 * t - 1 - t**2) * np.exp(-t),
    ),
    **{
        f"x' + 2 x + 5 integral of x = 1, {form}": (
            lambda term=term: parkrylov.integro_dae(P0=np.diag([2, 3, 4]), P1=EYE, B=ONES, L=FIRST, **term),
            "step",
            [3 * ONES],
            lambda t: np.exp(-t) * (3 * np.cos(2 * t) - np.sin(2 * t)),
        )
        for form, term in {
            "direct": {"Pm1": 5 * EYE},
            "product": {"F1": EYE[:, :2], "G": np.diag([5, 0]), "form": "product"},
            "inverse": {"F1": EYE[:, :2], "G": np.diag([0.2, 1]), "form": "inverse"},
        }.items()
    },
    "a massless node, struck": (
        lambda: parkrylov.second_order(
            M=np.diag([1, 0]), K=np.array([[2, -2], [-2, 4]]), B=np.eye(2, 1), Cp=np.eye(2)[1:]
        ),
        "impulse",
        [np.array([2, 1])],
        lambda t: np.cos(t) + np.sin(t) / 2,
    ),
    "x' + x = a ramp to 1": (
        lambda: parkrylov.state_space(A=-np.diag([1, 2, 3]), B=ONES, C=FIRST, D=np.ones((1, 1))),
        ([0, 1], [0, 1]),
        [0 * ONES],
        lambda t: np.where(t < 1, 2 * t - 1 + np.exp(-t), 2 + np.exp(-t) - np.exp(1 - t)),
    ),
}


@pytest.mark.parametrize("is_reduced", [False, True])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, is_reduced, monkeypatch):
    monkeypatch.setattr("parkrylov.analysis.simulate._FEWEST_STEPS", 16)
    build, u, state, expected = CLOSED_FORMS[name]
    with build() as model:
        if is_reduced:
            model, state = parkrylov.reduce(model, shifts=1, size=3, initial_state=state), None
        response = parkrylov.simulate(model, u, duration=2, points=5, initial_state=state)
    assert response.y[:, 0] == pytest.approx(expected(response.t), abs=3e-6)


@pytest.mark.parametrize("options", [{"band": (0.001, 0.02)}, {"shifts": 0.03, "size": 30}])
def test_an_initial_state_is_built_into_a_smaller_model(options):
    full = chain(ports=(0,), damping=0)
    K, M = full.P[0], full.P[2]
    squares, modes = np.linalg.eigh(K / np.sqrt(np.outer(M.diagonal(), M.diagonal())))
    shapes, omega = modes[:, 1:3] / np.sqrt(M.diagonal())[:, None], np.sqrt(squares[1:3])
    model = parkrylov.reduce(full.system(), initial_state=list(shapes.T), keep_basis=True, **options)
    response = parkrylov.simulate(model, duration=200, points=21)
    motion = np.column_stack([np.cos(omega[0] * response.t), np.sin(omega[1] * response.t) / omega[1]]) @ shapes.T
    assert model.size <= 30
    assert distance(response.y[:, 0], motion[:, 0]) < 1e-5
    assert distance(whole(parkrylov.reconstruct(model, state=response.x[-1])), motion[-1]) < 1e-4


@pytest.mark.filterwarnings("ignore:this .* model is unstable")
@pytest.mark.parametrize("method", ["two-sided", "pade-type", "pade"])
def test_the_other_methods_start_as_the_full_model_does(method):
    """They may be unstable, so only the start can be asked of them."""
    full, state = Dense.random(2, singular_lead=False), list(np.random.default_rng(0).standard_normal((2, 24)))
    model = parkrylov.reduce(full.system(), shifts=0.6, size=12, method=method, initial_state=state, keep_basis=True)
    response = parkrylov.simulate(model, duration=1e-3, points=3)
    assert distance(response.y[0], full.L[0] @ state[0] + full.L[1] @ state[1]) < 1e-10
    assert distance(whole(parkrylov.reconstruct(model, state=response.x[0])), state[0]) < 1e-10


def test_the_field_at_a_frequency_comes_back_from_a_saved_basis(folder):
    full, s = chain(), 2j * np.pi * 0.01
    model = parkrylov.reduce(full.system(), band=(0.002, 0.02), tol=1e-10, keep_basis=True)
    parkrylov.save(model, folder / "rom.npz", basis=folder / "basis.npy")
    field = parkrylov.reconstruct(parkrylov.load(folder / "rom.npz", basis=folder / "basis.npy"), frequency=0.01)
    assert distance(whole(field), np.linalg.solve(sum(s**k * A for k, A in enumerate(full.P)), full.B)) < 1e-4
    assert np.load(folder / "basis.npy").shape == (120, model.size)
    parkrylov.save(parkrylov.reduce(full.system(), shifts=0.1, size=model.size), folder / "other.npz", comm=COMM)
    with pytest.raises(InputError, match="basis of another"):
        parkrylov.load(folder / "other.npz", basis=folder / "basis.npy")


@pytest.mark.parametrize(
    ("times", "message"),
    [([-1, -0.5, 1], "samples from -1 s until then"), ([100, 104, 108], "first sample at 100 s")],
)
@pytest.mark.usefixtures("few_steps")
def test_samples_that_are_out_of_step_with_the_run_get_a_warning(times, message):
    with parkrylov.higher_order([2 * EYE, EYE], B=ONES) as system, pytest.warns(ModelWarning, match=message):
        parkrylov.simulate(system, (times, [0, 1, 0]), duration=times[-1], points=5, tol=0.1)
