"""Responses in time against closed forms, for full models and reduced ones."""

import re
import warnings

import numpy as np
import pytest
from dense import COMM, Dense, chain, distance, whole
from scipy.interpolate import CubicSpline
from scipy.signal import lsim

import parkrylov
from parkrylov import InputError, ModelWarning
from parkrylov.analysis.transient.stepping import DenseStepper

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
    monkeypatch.setattr("parkrylov.analysis.transient.refinement._FEWEST_STEPS", 16)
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


def oscillator(hertz, ratio=0.02):
    rate = 2 * np.pi * hertz
    return parkrylov.second_order(M=[[1.0]], K=[[rate**2]], damping=[[2 * ratio * rate]], B=[[rate**2]], Cp=[[1.0]])


def small_oscillator(hertz, band):
    with oscillator(hertz) as system:
        return parkrylov.reduce(system, band=band)


def by_scipy(hertz, t, u):
    """It is exact for an input that is straight between even times."""
    rate = 2 * np.pi * hertz
    return lsim(([rate**2], [1, 0.04 * rate, rate**2]), u, t)[1]


def test_the_default_times_show_a_peak_that_a_thousand_would_miss():
    model = small_oscillator(100, (0, 5000))
    damped = np.sqrt(1 - 0.02**2)
    overshoot = 1 + np.exp(-np.pi * 0.02 / damped)
    response = parkrylov.simulate(model, "step", duration=8)
    assert response.y.max() == pytest.approx(overshoot, rel=2e-3)
    with pytest.warns(ModelWarning, match="1,001 times miss an extreme of out1"):
        given = parkrylov.simulate(model, "step", duration=8, points=1001)
    assert given.y.max() < 0.9 * overshoot
    assert given.peak == pytest.approx([overshoot], rel=1e-5)
    assert given.peak_time == pytest.approx([0.005 / damped], rel=0.03)
    assert len(parkrylov.simulate(model, "step", duration=0.05).t) == 1001


def test_a_jump_is_not_taken_for_a_crest():
    model = parkrylov.ReducedModel({0: np.eye(1), 1: np.zeros((1, 1))}, np.eye(1), {0: np.eye(1)}, np.zeros((1, 1)))
    assert parkrylov.simulate(model, "step", duration=1).peak == pytest.approx([1], abs=1e-12)


@pytest.mark.filterwarnings("ignore:the .* times miss")
@pytest.mark.parametrize(("points", "duration"), [(None, 3.0), (701, 3.0), (1001, 2.345)])
def test_a_record_costs_few_steps_whatever_the_times(monkeypatch, points, duration):
    steps = []
    advance = DenseStepper.advance
    monkeypatch.setattr(
        DenseStepper, "advance", lambda self, inputs: steps.append(len(inputs)) or advance(self, inputs)
    )
    times = np.arange(1537) / 512
    samples = np.r_[0, np.random.default_rng(1).standard_normal(1536)]
    response = parkrylov.simulate(small_oscillator(9, (0, 600)), (times, samples), duration=duration, points=points)
    fine = np.arange(int(duration * 8192) + 2) / 8192
    expected = by_scipy(9, fine, np.interp(fine, times, samples))
    assert np.abs(response.y[:, 0] - CubicSpline(fine, expected)(response.t)).max() < 2e-6 * np.abs(expected).max()
    assert np.abs(response.peak) == pytest.approx([np.abs(expected).max()], rel=1e-4)
    assert sum(steps) < 32 * len(times)


@pytest.mark.filterwarnings("ignore:the .* times miss")
@pytest.mark.usefixtures("few_steps")
def test_a_brief_pulse_between_the_steps_of_a_full_model_is_seen():
    # No stage of the first two runs would fall on it.
    times = np.array([0, 0.0001, 0.0006, 0.0011]) * np.pi
    with parkrylov.higher_order([[[1.0]], [[1.0]]], B=[[1.0]]) as system:
        response = parkrylov.simulate(system, (times, [0, 0, 1, 0]), duration=0.6, points=3, tol=0.02)
    assert response.y[-1, 0] == pytest.approx(0.0005 * np.pi * np.exp(times[2] - 0.6), rel=0.03)


@pytest.mark.parametrize(
    ("band", "length", "side"), [((0.001, 0.01), 30, "above"), ((0.03, 0.1), 400, "below"), ((0, 0.05), 600, None)]
)
def test_an_input_outside_the_band_gets_a_warning_with_a_band_that_does(band, length, side):
    full = chain(ports=(0,), damping=0.1)
    pulse = ([0, length / 2, length], [0, 1, 0])

    def response_and_warning(band):
        with full.system() as system:
            model = parkrylov.reduce(system, band=band, tol=1e-3)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            y = parkrylov.simulate(model, pulse, duration=900, points=901, tol=1e-4).y[:, 0]
        return y, " ".join(str(item.message) for item in caught if "band" in str(item.message))

    y, warning = response_and_warning(band)
    assert (f"{side} it" in warning) if side else not warning
    if side:
        y, warning = response_and_warning(
            tuple(map(float, re.search(r"A band of (\S+) Hz to (\S+) Hz", warning).groups()))
        )
        assert not warning
    K, C, M = full.P
    A = np.block([[0 * K, np.eye(len(K))], [-np.linalg.solve(M, K), -np.linalg.solve(M, C)]])
    B = np.vstack([0 * full.B, np.linalg.solve(M, full.B)])
    t = np.arange(901.0)
    expected = lsim((A, B, np.hstack([full.B.T, 0 * full.B.T]), 0), np.interp(t, *pulse), t)[1]
    assert np.abs(y - expected).max() < 0.03 * np.abs(expected).max()


@pytest.mark.parametrize("rayleigh", [None, (0, 1)])
def test_a_loss_factor_is_refused_in_time_until_it_is_made_viscous(rayleigh):
    matrices = {"M": EYE, "K": np.diag([4.0, 9, 16]), "B": ONES, "Cp": FIRST, "loss_factor": 0.2, "rayleigh": rayleigh}
    with parkrylov.second_order(**matrices) as system:
        for model in (system, parkrylov.reduce(system, band=(0.01, 2))):
            with pytest.raises(InputError, match=r"loss factor.*--viscous-at"):
                parkrylov.simulate(model, "step", duration=1)
    with parkrylov.second_order(**matrices, viscous_at=1 / np.pi) as system:
        response = parkrylov.simulate(parkrylov.reduce(system, band=(0, 20)), "step", duration=9)
    damping = 0.4 + 4 * bool(rayleigh)
    assert response.y[:, 0] == pytest.approx(lsim(([1], [1, damping, 4]), np.ones(1001), response.t)[1], abs=1e-6)
