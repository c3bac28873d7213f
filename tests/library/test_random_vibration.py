import numpy as np
import pytest
import scipy.integrate
from beam import CASES, Beam

import parkrylov
from parkrylov import InputError


def oscillator(hertz, ratio):
    rate = 2 * np.pi * hertz
    P = {k: np.array([[value]]) for k, value in enumerate([rate**2, 2 * ratio * rate, 1])}
    return parkrylov.ReducedModel(P, np.eye(1), {0: rate**2 * np.eye(1)}, np.zeros((1, 1)))


@pytest.mark.parametrize("ratio", [0.3, 0.02, 1e-5])
def test_miles_equation_holds_however_sharp_the_peak(ratio):
    found = parkrylov.random_response(oscillator(123.4, ratio), [0, 1e6], [0.04, 0.04])
    assert found.rms == pytest.approx(np.sqrt(np.pi / 2 * 123.4 / (2 * ratio) * 0.04), rel=1e-6)
    assert found.psd.max() == pytest.approx(0.04 / (4 * ratio**2 * (1 - ratio**2)), rel=1e-2)


def test_a_specifications_slopes_are_straight_on_logarithmic_axes():
    """NAVMAT P-9492, which is 6.06 g."""
    found = parkrylov.random_response(oscillator(1e7, 0.1), [20, 80, 350, 2000], [0.01, 0.04, 0.04, 0.007])
    assert found.rms == pytest.approx(6.06, abs=0.005)


@pytest.mark.parametrize("band", [None, (100, 500)])
def test_a_step_has_its_frequency_twice(band):
    hertz, levels = [20, 20, 100, 100, 110, 110, 500, 500], [0, 1, 1, 30, 30, 2, 2, 0]
    found = parkrylov.random_response(oscillator(1e7, 0.1), hertz, levels, band=band)
    assert found.rms**2 == pytest.approx(80 * (band is None) + 10 * 30 + 390 * 2, rel=1e-6)
    assert found.psd.max() == pytest.approx(30)


def test_a_step_alone_is_no_spectrum():
    with pytest.raises(InputError, match="two or more frequencies"):
        parkrylov.random_response(oscillator(1e7, 0.1), [100, 100], [1, 2])


def test_uncorrelated_inputs_add_their_spectra(folder):
    beam, options = Beam.of(), CASES["pushed and shaken"] | {"damping_ratio": 0.02}
    with beam.load(folder, **options) as system:
        model = parkrylov.reduce(system, band=(5, 500), tol=1e-6)
    found = parkrylov.random_response(model, [5, 500], [[1, 3], [100, 3]])

    def expected(hertz):
        levels = np.column_stack([hertz / 5, 3 + 0 * hertz])
        return np.einsum("fij,fj->fi", np.abs(beam.response(hertz, **options)) ** 2, levels)

    hertz = np.geomspace(5, 500, 2001)
    assert found.rms == pytest.approx(np.sqrt(scipy.integrate.simpson(expected(hertz), x=hertz, axis=0)), rel=1e-5)
    assert found.psd[::7] == pytest.approx(expected(found.frequencies[::7]), rel=1e-4)
    with pytest.raises(InputError, match="reduce it over the spectrum"):
        parkrylov.random_response(model, [5, 2000], [1, 1])


@pytest.mark.parametrize(
    ("ratio", "frequencies", "psd", "message"),
    [
        (0, [1, 100], [1, 1], "no damping"),
        (-0.1, [1, 100], [1, 1], "unstable"),
        (0.1, [100, 1], [1, 1], "rise"),
        (0.1, [1, 9, 9, 9, 100], [1] * 5, "rise"),
        (0.1, [1, 100], [1, -1], "from 0 up"),
        (0.1, [1, 100], [[1, 1], [1, 1]], "density"),
    ],
)
def test_what_has_no_rms_is_refused(ratio, frequencies, psd, message):
    with pytest.raises(InputError, match=message):
        parkrylov.random_response(oscillator(10, ratio), frequencies, psd)


@pytest.mark.filterwarnings("ignore:a steady velocity")
def test_a_measured_spectrum_may_start_at_zero(folder):
    ports = {"fix": ["1:5"], "move": ["1:3:acceleration"], "rayleigh": (0, 2e-4)}
    hertz, levels = [0, 8, 200], [0.5, 1, 1]
    beam = Beam.of(4)
    with beam.load(folder, outputs=["5:3:acceleration"], **ports) as system:
        model = parkrylov.reduce(system, band=(0, 200))
        higher = parkrylov.reduce(system, band=(20, 200))
    fine = np.r_[np.arange(1, 8000) / 400, np.arange(400, 4001) / 20]
    gains = np.abs(beam.response(fine, outputs=["5:3:acceleration"], **ports).ravel()) ** 2
    expected = scipy.integrate.trapezoid(np.r_[0.5, gains * np.interp(fine, hertz, levels)], np.r_[0, fine])
    assert parkrylov.random_response(model, hertz, levels).rms ** 2 == pytest.approx([expected], rel=1e-5)
    with pytest.raises(InputError, match="the model holds from 20 Hz"):
        parkrylov.random_response(higher, hertz, levels)
    with beam.load(folder, outputs=["5:3"], **ports) as system, pytest.warns(match="still rises towards 0 Hz"):
        parkrylov.random_response(parkrylov.reduce(system, band=(0, 200)), hertz, levels)
