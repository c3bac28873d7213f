"""Against the dense damping matrix that gives every mode of the full model its ratio."""

import numpy as np
import pytest
import scipy.sparse as sp
from attempts import best_model
from beam import CASES, CLAMPED, Beam, entry_error
from dense import distance, promised_error
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import write

import parkrylov
from parkrylov import InputError
from parkrylov.reduction.modal.tail import TailShift
from parkrylov.systems.modal import StandIn

BEAM, BAND, TABLE = Beam.of(), (5, 800), [(10, 0.01), (200, 0.03), (1000, 0.05)]
FREQUENCIES = np.geomspace(*BAND, 700)


def error_of(beam, folder, tol, **options):
    with beam.load(folder, **options) as system:
        model = parkrylov.reduce(system, band=BAND, tol=tol, verify=2)
    return entry_error(beam.response(FREQUENCIES, **options), model.sweep(FREQUENCIES)), model


@pytest.mark.parametrize("ratios", [pytest.param(0.02, marks=pytest.mark.long), TABLE])
@pytest.mark.parametrize("case", CASES)
def test_the_tolerance_holds(folder, case, ratios):
    error, model = error_of(Beam.of(40), folder, 1e-4, damping_ratio=ratios, **CASES[case])
    assert error < 1e-4
    assert model.size < 30


@pytest.mark.parametrize(
    ("beam", "options"),
    [
        (Beam.of(is_lumped=True), CASES["shaken"]),
        (BEAM, {"inputs": ["1:3"], "outputs": ["17:3:acceleration"]}),
        (BEAM, CASES["clamped"] | {"rayleigh": (3.0, 1e-6)}),
    ],
    ids=["rotations without mass", "free", "with other damping"],
)
@pytest.mark.long
def test_other_structures(folder, beam, options):
    assert error_of(beam, folder, 1e-5, damping_ratio=0.01, **options)[0] < 1e-5


@settings(max_examples=4)
@given(st.integers(17, 50), st.sampled_from(list(CASES)), st.floats(0.002, 0.2), st.sampled_from([1e-2, 1e-3, 1e-5]))
@pytest.mark.long
def test_any_ratio_and_tolerance(folder, elements, case, ratio, tol):
    assert error_of(Beam.of(elements), folder, tol, damping_ratio=ratio, **CASES[case])[0] < tol


@pytest.mark.parametrize(
    "text",
    ["Frequency (Hz);Damping (%)\n10;1\n200;3\n1000;5\n", "f (kHz),Loss factor\n0.01,0.02\n0.2,0.06\n1,0.1\n"],
    ids=["percent", "loss factor"],
)
def test_each_pole_has_the_ratio_of_a_table_in_a_file(folder, text):
    path = write(folder, {"zeta.csv": text})
    with BEAM.load(folder, damping_ratio=path, **CLAMPED) as system:
        for model in (system, parkrylov.reduce(system, band=BAND)):
            found = parkrylov.poles(model, count=4)
            expected = np.interp(np.abs(found.s) / (2 * np.pi), *np.transpose(TABLE))
            assert found.damping_ratio == pytest.approx(expected, rel=1e-4)


def test_a_table_may_be_one_step_and_nothing_else(folder):
    path = write(folder, {"zeta.csv": "Hz,ratio\n100,0.01\n100,0.04\n"})
    with BEAM.load(folder, damping_ratio=path, **CLAMPED) as system:
        found = parkrylov.poles(system, count=3)
    is_above = np.abs(found.s) > 2 * np.pi * 100
    assert set(is_above) == {False, True}
    assert found.damping_ratio == pytest.approx(np.where(is_above, 0.04, 0.01), rel=1e-4)


def test_a_rigid_body_gets_no_damping_from_the_rounding_of_its_stiffness(folder):
    beam = Beam(BEAM.K + 1e-14 * np.diag(BEAM.K.diagonal()), BEAM.M)
    with beam.load(folder, inputs=["9:3"], outputs=["9:3:acceleration"], damping_ratio=0.1) as system:
        H = parkrylov.reduce(system, band=(0.5, 800), tol=1e-4).sweep([0.5]).item()
    assert H.real == pytest.approx(1 / 1.57, rel=1e-3)
    assert abs(H.imag) < 2e-6


def reduce_a_long_chain(folder, ratio, tolerances, top=20, **options):
    """Return the last model's error against the closed form. Most of the chain's modes lie far above the band."""
    size, place, frequencies = 600, 201, np.linspace(top / 20, top, 400)
    angles = np.arange(1, size + 1) * np.pi / (size + 1)
    rates, s = 2e4 * np.sin(angles / 2), 2j * np.pi * frequencies[:, None]
    H = (2 / (size + 1) * np.sin(place * angles) ** 2 / (rates**2 + 2 * ratio * rates * s + s**2)).sum(axis=1)
    K = 1e8 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    path = write(folder, {"chain/K.mtx": sp.coo_matrix(K), "chain/M.mtx": sp.identity(size)}).parent
    with parkrylov.load(path, inputs=[place], damping_ratio=ratio) as system:
        for tol in tolerances:
            model = parkrylov.reduce(system, band=(top / 20, top), tol=tol, **options)
    assert model.report["basis_size"] < size / 4
    return promised_error(H[:, None, None], model.sweep(frequencies))


def test_the_modes_far_above_the_band_count_at_a_tight_tolerance(folder):
    assert reduce_a_long_chain(folder, 0.02, [2e-8]) < 2e-8


@pytest.mark.parametrize(("ratio", "lowest"), [(0.05, 3e5), (0.4, 1e6)])
def test_a_local_flexibility_counts_whose_modes_lie_beyond_the_reach_of_a_quiet_shift(folder, ratio, lowest):
    hertz = np.r_[60, 130 * np.sqrt(np.arange(1, 200)), np.geomspace(lowest, 10 * lowest, 100)]
    rates = 2 * np.pi * hertz
    B = np.where(hertz > 1e5, hertz / 300, 1.0)
    path = write(folder, {"local.mat": {"K": np.diag(rates**2), "M": np.eye(len(B)), "B": B[:, None]}})
    with parkrylov.load(path, damping_ratio=ratio) as system:
        model = parkrylov.reduce(system, band=(5, 100), tol=1e-6)
    frequencies = np.linspace(5, 100, 400)
    s = 2j * np.pi * frequencies[:, None]
    H = (B**2 / (rates**2 + 2 * ratio * rates * s + s**2)).sum(axis=1)
    assert promised_error(H[:, None, None], model.sweep(frequencies)) < 1e-6


def reduce_a_chain_with_a_light_tip(folder):
    """Return the best model and its error. The tip's own mode lies 200,000 times above the band."""
    size = 100
    tip_rate = 2e6 * np.pi
    springs = np.r_[np.full(size, 1e5), 1e3]
    K = np.diag(springs + np.r_[springs[1:], 0]) - np.diag(springs[1:], 1) - np.diag(springs[1:], -1)
    path = write(folder, {"tip.mat": {"K": K, "M": np.diag(np.r_[np.ones(size), 1e3 / tip_rate**2])}})
    with parkrylov.load(path, inputs=[size + 1], outputs=[size + 1], damping_ratio=0.9) as system:
        model = best_model(system, band=(0, 5), tol=1e-6)
    angles = (2 * np.arange(size) + 1) * np.pi / (2 * size + 1)
    rates = np.r_[2 * np.sqrt(1e5) * np.sin(angles / 2), tip_rate]
    weights = np.r_[4 * np.sin(size * angles) ** 2 / (2 * size + 1), tip_rate**2 / 1e3]
    frequencies = np.linspace(0.01, 5, 400)
    s = 2j * np.pi * frequencies[:, None]
    H = (weights / (rates**2 + 1.8 * rates * s + s**2)).sum(axis=1)
    return model, promised_error(H[:, None, None], model.sweep(frequencies))


def test_a_mode_with_next_to_no_mass_keeps_its_damping(folder):
    model, error = reduce_a_chain_with_a_light_tip(folder)
    assert model.converged
    assert error < 1e-6


def test_the_damping_of_a_mass_that_rounding_hides_is_in_the_estimate(folder, monkeypatch):
    monkeypatch.setattr("parkrylov.systems.modal._MASSLESS", 1e-13)
    model, error = reduce_a_chain_with_a_light_tip(folder)
    assert "rounding" in model.report["shortfall"]
    assert 1e-6 < error < model.error_estimate


@given(st.floats(0, 1), st.floats(-3, 9))
def test_the_stand_ins_point_gives_the_undamped_matrix_of_a_rate(ratio, decades):
    stand_in = StandIn.of(((0.0, ratio),), top=100.0)
    rate = 2 * np.pi * 100 * 10**decades
    s = stand_in.point_for(rate)
    assert (s**2 + stand_in.alpha * s) / (1 + stand_in.beta * s) == pytest.approx(rate**2, rel=1e-10)


@pytest.mark.parametrize("first", [1e-2, 1e-5])
def test_a_checkpoint_serves_a_tighter_tolerance(folder, first):
    assert reduce_a_long_chain(folder, 0.05, [first, 1e-6], checkpoint=folder / "saved") < 1e-6


@pytest.mark.parametrize("keeps_them", [False, True], ids=["now", "as released"])
@pytest.mark.long
def test_a_run_that_was_stopped_between_high_shifts_goes_on_to_higher_ones(folder, monkeypatch, keeps_them):
    opened = []

    def counted_shift(*arguments):
        opened.append(arguments)
        return TailShift(*arguments)

    monkeypatch.setattr("parkrylov.reduction.modal.stage.TailShift", counted_shift)
    options = {"top": 1, "checkpoint": folder / "saved"}
    with monkeypatch.context() as released:
        if keeps_them:
            released.setattr("parkrylov.krylov.space.KrylovSpace.seal", lambda self: None)
            released.setattr(StandIn, "point_for", lambda self, rate: rate)
            released.setattr("parkrylov.reduction.modal.tail._POINTS_OF_A_ROUND", (1.0, 0.5, 2.0, 0.25, 4.0))
        with pytest.raises(parkrylov.Interrupted):
            reduce_a_long_chain(folder, 0.05, [2e-8], should_stop=lambda: len(opened) == 3, **options)
    opened.clear()
    assert reduce_a_long_chain(folder, 0.05, [2e-8], **options) < 2e-8
    assert len(opened) >= 3


@pytest.mark.parametrize("rows", [[], [40], [40, 90, 131]])
def test_a_dashpot_adds_one_force_and_rayleigh_damping_none(folder, monkeypatch, rows):
    widths = []

    def counted_shift(*arguments):
        shift = TailShift(*arguments)
        widths.append(shift.held.forces.shape[1])
        return shift

    monkeypatch.setattr("parkrylov.reduction.modal.stage.TailShift", counted_shift)
    K = 1e8 * (2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1))
    M = np.diag(np.linspace(1, 2, 200))
    D = 0.5 * M + 1e-5 * K + np.diag(300.0 * np.isin(np.arange(200), rows))
    path = write(folder, {"chain.mat": {"K": K, "M": M, "D": D}})
    with parkrylov.load(path, inputs=[70], outputs=[70], damping_ratio=0.02) as system:
        parkrylov.reduce(system, band=(5, 150), tol=1e-5)
    assert set(widths) == {1 + len(rows)}


def test_a_checkpoint_keeps_no_blocks_from_above_the_band(folder):
    with Beam.of(110).load(folder, damping_ratio=0.02, **CLAMPED) as system:
        report = parkrylov.reduce(system, band=BAND, tol=1e-6, checkpoint=folder / "saved").report
    columns = (folder / "saved/basis-0.bin").stat().st_size / (folder / "saved/scale.bin").stat().st_size
    assert report["convergence"][0][0] <= columns < report["basis_size"] - 4


def test_a_narrow_band_is_confirmed_across_its_width(folder):
    with BEAM.load(folder, damping_ratio=0.02, **CLAMPED) as system:
        points = parkrylov.reduce(system, band=(399, 400)).report["confirmation"]["points"]
    frequencies = [point["frequency"] for point in points]
    assert len(frequencies) >= 4
    assert 399 <= frequencies[0] < 399.4 < 399.8 < frequencies[-1] <= 400


@pytest.mark.long
def test_a_shaken_checkpoint_is_resumed_but_for_no_other_top(folder):
    beam, options = Beam.of(110), CASES["shaken"] | {"damping_ratio": 0.02}
    with beam.load(folder, **options) as system:
        for tol in (1e-2, 1e-5):
            model = parkrylov.reduce(system, band=BAND, tol=tol, checkpoint=folder / "saved")
        with pytest.raises(InputError, match="is for a band up to 800 Hz with modal damping"):
            parkrylov.reduce(system, band=(5, 900), checkpoint=folder / "saved")
    assert model.report["basis_size"] < len(beam.K) - 2
    assert entry_error(beam.response(FREQUENCIES[::5], **options), model.sweep(FREQUENCIES[::5])) < 1e-5


def test_a_stored_model_is_verified_and_a_wrong_one_found_out(folder):
    options = CASES["shaken"] | {"damping_ratio": 0.02}
    with BEAM.load(folder, **options) as system:
        parkrylov.save(parkrylov.reduce(system, band=BAND, tol=1e-5), folder / "rom.npz")
        parkrylov.save(system, folder / "converted")
    model = parkrylov.load(folder / "rom.npz")
    assert distance(model.sweep([100]), BEAM.response([100], **options)) < 1e-5
    with parkrylov.load(folder / "converted") as system:
        assert parkrylov.verify(system, model).errors.max() < 1e-5
    with Beam(1.01 * BEAM.K, BEAM.M).load(folder, **options) as system:
        assert parkrylov.verify(system, model).errors.max() > 1e-3


@pytest.mark.parametrize(
    "use",
    [
        lambda system: system.sweep([10]),
        lambda system: parkrylov.simulate(system, "step", duration=1),
        lambda system: parkrylov.reduce(system, shifts=[10], size=4),
        lambda system: parkrylov.moments(system, 10, 2),
        parkrylov.first_order,
    ],
)
def test_a_full_model_never_answers_without_its_damping(folder, use):
    with BEAM.load(folder, damping_ratio=0.02, **CLAMPED) as system, pytest.raises(InputError, match="modal damping"):
        use(system)


@pytest.mark.parametrize(
    ("options", "message"), [({"damping_ratio": 2}, "2% is 0.02"), ({"loss_factor": 0.1}, "no loss factor")]
)
def test_what_has_no_such_modes_is_refused(folder, options, message):
    with (
        pytest.raises(InputError, match=message),
        BEAM.load(folder, **CLAMPED | {"damping_ratio": 0.02} | options) as system,
    ):
        parkrylov.reduce(system, band=BAND)


def test_a_free_structure_keeps_the_tolerance_from_where_its_band_is_said_to_start(folder):
    # The springs are whole numbers, so the rigid mode lies at exactly 0 Hz.
    springs = np.random.default_rng(3).integers(300_000, 3_000_000, 99)
    stretches = np.diff(np.eye(100), axis=0)
    K = stretches.T @ (springs[:, None] * stretches)
    path = write(folder, {"free.mat": {"K": K, "M": np.eye(100)}})
    system = parkrylov.load(path, inputs=["50"], outputs=["100"], damping_ratio=0.02)
    with system, pytest.warns(parkrylov.ModelWarning, match="the tolerance holds from"):
        model = parkrylov.reduce(system, band=(0, 60), tol=1e-5)
    squares, shapes = np.linalg.eigh(K)
    squares[0] = 0
    frequencies = np.union1d(np.geomspace(*model.band, 200), np.linspace(*model.band, 400))
    s = 2j * np.pi * frequencies[:, None]
    H = (shapes[49] * shapes[99] / (squares + 0.04 * np.sqrt(squares) * s + s**2)).sum(axis=1)
    assert promised_error(H[:, None, None], model.sweep(frequencies)) < 1e-5
