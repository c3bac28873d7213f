"""Supports that hold or move, and velocities, accelerations and reactions."""

import numpy as np
import pytest
from beam import CASES, CLAMPED, SHAKEN, Beam, entry_error
from dense import distance, once
from layouts import write

import parkrylov
from parkrylov import InputError

BEAM, RAYLEIGH, BAND = Beam.of(), (2.0, 2e-5), (5, 800)
FREQUENCIES = np.geomspace(*BAND, 500)
pytestmark = pytest.mark.filterwarnings("ignore:Rayleigh's alpha")


@pytest.mark.parametrize("case", CASES)
def test_the_full_and_the_reduced_response(folder, case):
    expected = BEAM.response(FREQUENCIES, rayleigh=RAYLEIGH, **CASES[case])
    with BEAM.load(folder, rayleigh=RAYLEIGH, **CASES[case]) as system:
        assert entry_error(expected[::100], system.sweep(FREQUENCIES[::100])) < 1e-7
        model = parkrylov.reduce(system, band=BAND, tol=1e-5, verify=1)
        parkrylov.save(system, folder / "converted")
    assert model.size < 20
    assert entry_error(expected, model.sweep(FREQUENCIES)) < 1e-5
    with parkrylov.load(folder / "converted") as system:
        assert entry_error(expected[::100], system.sweep(FREQUENCIES[::100])) < 1e-7


def test_a_support_carries_the_load_and_the_weight(folder):
    with BEAM.load(folder, outputs=["1:3:reaction", "1:5:reaction"], **CLAMPED) as system:
        assert system.sweep([0]).ravel() == pytest.approx([-1, -1], rel=1e-9)
    with BEAM.load(folder, outputs=["1:3:reaction", "1:3:acceleration"], **SHAKEN) as system:
        assert system.sweep([0.05]).ravel() == pytest.approx([1.57, 1], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("1:3\n1:5\n", "@{}"),
        ("# the root\r\n1, 2\r\n", "@{}"),
        ("*NSET, NSET=ROOT\n1,\n", "@{}:1-6"),
        ("SET 7 = 1 THRU 1\n", "@{}:345"),
        ("1\n", "@{}:3,5"),
        ("*Nset, nset=Root, generate\n 1, 1, 1\n", "@{}:3-5"),
    ],
)
def test_a_file_lists_the_supports(folder, text, said):
    fix, outputs = [said.format(write(folder, {"root.txt": text}))], ["17:3"]
    with BEAM.load(folder, fix=fix, inputs=["17:3"], outputs=outputs) as system:
        assert distance(system.sweep([30]), BEAM.response([30], outputs=outputs, **CLAMPED)) < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (CLAMPED | {"outputs": ["9:3:reaction"]}, "fixed or moved"),
        (CLAMPED | {"outputs": ["1:3"]}, "constrained"),
        (CLAMPED | {"inputs": ["1:3"]}, "constrained"),
        (CLAMPED | {"inputs": ["17:3:acceleration"]}, "a given motion is a --move"),
        (CLAMPED | {"fix": ["99:3"]}, "no such node"),
        (CLAMPED | {"fix": ["35"]}, "from 1 to 34"),
        (CLAMPED | {"move": ["5:3:reaction"]}, "one of displacement"),
        (CLAMPED | {"fix": ["1,2:3"]}, "1 would be a row"),
        (CLAMPED | {"units": "furlong"}, "the units are"),
        (CLAMPED | {"rayleigh": [(10, 0.01), (20, 0.5)]}, "negative damping"),
    ],
)
def test_what_cannot_be_meant_is_refused(folder, options, message):
    with pytest.raises(InputError, match=message):
        BEAM.load(folder, **options)


def test_a_range_of_degrees_of_freedom_is_a_port_for_each(folder):
    write(folder, {"K.mtx": np.diag([1.0, 2, 4]), "M.mtx": np.eye(3), "job.dof": "7.1\n7.2\n7.3\n"})
    with parkrylov.load(folder, dof_map=folder / "job.dof", inputs=["7:1-3"], outputs=["7:2-3"]) as system:
        assert system.output_names == ("7:2", "7:3")
        assert system.sweep([0])[0] == pytest.approx(np.diag([1, 0.5, 0.25])[1:])


def test_a_shells_node_is_never_clamped_when_it_was_to_be_pinned(folder):
    write(folder, {"K.mtx": np.eye(3) + 1, "M.mtx": np.eye(3), "job.dof": "7.1\n7.1\n8.1\n"})
    with pytest.raises(InputError, match="holds its rotations too"):
        parkrylov.load(folder, dof_map=folder / "job.dof", inputs=["8:1"], fix=["7:1-3"])
    with parkrylov.load(folder, dof_map=folder / "job.dof", inputs=["8:1"], fix=["7:1-6"]) as system:
        assert system.sweep([0]).item() == pytest.approx(0.5)


def test_what_is_easily_meant_otherwise_gets_a_warning(folder):
    with pytest.warns(parkrylov.ModelWarning, match="read as rows"):
        BEAM.load(folder, inputs=["17:3"], fix=[f"@{write(folder, {'root.txt': '1 2'})}"]).close()
    with pytest.warns(parkrylov.ModelWarning, match="absolute motion"):
        BEAM.load(folder, rayleigh=RAYLEIGH, **CASES["shaken"]).close()


def test_a_shakers_band_starts_above_zero(folder):
    with BEAM.load(folder, rayleigh=(0, 2e-5), **CASES["shaken"]) as system, pytest.warns(match="starts at 0.8 Hz"):
        model = parkrylov.reduce(system, band=(0, 800), tol=1e-4)
    assert entry_error(BEAM.response([0.8, 9], rayleigh=(0, 2e-5), **CASES["shaken"]), model.sweep([0.8, 9])) < 1e-4
    with pytest.raises(InputError, match="without end, so H has no value at 0 Hz"):
        model.sweep([0, 9])


def test_rayleigh_damping_has_its_ratios_at_its_frequencies(folder):
    with BEAM.load(folder, **CLAMPED) as system:
        first, _, third = parkrylov.poles(system, count=3).frequency_hz
    with BEAM.load(folder, rayleigh=[(first, 0.02), (third, 0.05)], **CLAMPED) as system:
        assert parkrylov.poles(system, count=3).damping_ratio[[0, 2]] == pytest.approx([0.02, 0.05], rel=1e-6)


def burst(t):
    return np.exp(-(((t - 0.05) / 0.008) ** 2)) * np.sin(2 * np.pi * 150 * (t - 0.05))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.long
def test_a_response_in_time_is_the_transform_of_that_in_frequency(folder, case):
    rayleigh, t = (150.0, 2e-5), np.arange(4096) / 8192
    with BEAM.load(folder, rayleigh=rayleigh, **CASES[case]) as system:
        model = parkrylov.reduce(system, band=(1, 800), tol=1e-6)
    H = BEAM.response(np.fft.rfftfreq(4096, t[1])[1:300], rayleigh=rayleigh, **CASES[case]).sum(axis=2)
    expected = np.fft.irfft(np.vstack([0 * H[0], H]) * np.fft.rfft(burst(t))[:300, None], 4096, axis=0)
    expected = (expected - expected[0])[:1025]
    # Samples are joined by straight lines, whose corners an acceleration feels.
    for u, allowed in ((lambda t: np.outer(burst(t), np.ones(model.D.shape[1])), 3e-4), ((t, burst(t)), 1e-2)):
        found = parkrylov.simulate(model, u, duration=0.125, points=1025, tol=1e-5).y
        assert (np.abs(found - expected).max(axis=0) < allowed * np.abs(expected).max(axis=0)).all()


def test_a_shaken_model_as_a_state_space_system(folder):
    with BEAM.load(folder, rayleigh=RAYLEIGH, **CASES["shaken"]) as system:
        model = parkrylov.reduce(system, band=BAND, tol=1e-6)
    exported = once(lambda: parkrylov.to_scipy(model))
    unit = np.eye(len(exported.A))
    H = [exported.C @ np.linalg.solve(2j * np.pi * f * unit - exported.A, exported.B) + exported.D for f in FREQUENCIES]
    assert entry_error(BEAM.response(FREQUENCIES, rayleigh=RAYLEIGH, **CASES["shaken"]), np.array(H)) < 1e-6
    assert entry_error(model.sweep(FREQUENCIES), np.array(H)) < 1e-8
