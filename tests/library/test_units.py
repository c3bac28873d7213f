"""Units in the headings of an input's samples and spectra."""

import pytest
from dense import COMM
from hypothesis import given
from hypothesis import strategies as st
from layouts import write

from parkrylov import InputError, ModelWarning
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.tables.columns import Sheet
from parkrylov.formats.tables.samples import samples_in_time, spectra_by_frequency
from parkrylov.formats.tables.units import parsed_unit

G, INCH, POUND = 9.80665, 0.0254, 4.4482216152605


def read(folder, heading, units, reader=samples_in_time):
    """What a 1 becomes for each input, and the notes."""
    axis = "t" if reader is samples_in_time else "Hz"
    sheet = Sheet(InputFile(write(folder, {"u.csv": f"{axis},{heading}\n10,1\n20,1\n".encode()}), COMM))
    return reader(sheet, [f"in{k}" for k in range(len(units))], units)[1][0].tolist(), " ".join(sheet.notes)


@pytest.mark.parametrize(
    ("headings", "unit", "factor"),
    [
        (["Accel (g)", "g", "accel_g", "a [G]", "X (g's)", "Accel g", "a (g pk) ch1", "a\ns,g"], "mm/s²", 1e3 * G),
        (["a (m/s^2)", "a in m/s2", "a [m s-2]", "a (ms⁻²)", "a (m/sec/sec)", "acc_m_per_s2"], "in/s²", 1 / INCH),
        (["a (m/s²)", "a", "signal in"], "m/s²", 1),
        (["F (kN)", "F/kN", "force_kN", "F [KN]"], "lbf", 1e3 / POUND),
        (["M (lbf-in)", "M (in·lb)", "M [lbf*in]"], "N mm", 1e3 * POUND * INCH),
        (["x (µm)", "x (um)", "x <um>", "travel:um"], "mm", 1e-3),
        (["v (km/h)"], "m/s", 1 / 3.6),
        (["rate (deg/s)", "rate (°/s)"], "rad/s", 0.017453292519943),
    ],
)
def test_samples_are_converted_to_the_inputs_unit(folder, headings, unit, factor):
    for heading in headings:
        values, notes = read(folder, heading, [unit])
        assert values == pytest.approx([factor], rel=1e-12), heading
        assert ("is converted" in notes) == (factor != 1)


@pytest.mark.parametrize(
    ("headings", "unit", "factor"),
    [
        (
            ["g^2/Hz", "PSD (Grms^2/Hz)", "ASD [g²/Hz]", "PSD g**2/Hz", "psd_g2_per_hz", "(g rms)^2/Hz", "g2_hz"],
            "m/s²",
            G,
        ),
        (["(m/s^2)^2/Hz", "PSD ((m/s²)²/Hz)", "ASD (m2/s3)", "[m^2/s^4/Hz]", "(m/s2)2 Hz-1"], "mm/s²", 1e3),
        (["PSD (kN^2/Hz)"], "N", 1e3),
    ],
)
def test_densities_are_converted_by_the_square(folder, headings, unit, factor):
    for heading in headings:
        assert read(folder, heading, [unit], spectra_by_frequency)[0] == pytest.approx([factor**2], rel=1e-12), heading


@pytest.mark.parametrize(
    ("heading", "unit", "note"),
    [
        ("a (g)", "acceleration", "no --units"),
        ("a (g)", "", "from g"),
        ("p (psi)", "force", "from psi"),
        ("U (mV)", "", "from mV"),
    ],
)
def test_what_is_not_converted_is_noted(folder, heading, unit, note):
    values, notes = read(folder, heading, [unit])
    assert (values, "not converted" in notes, note in notes) == ([1], True, True)


def test_an_unknown_unit_gets_a_warning_and_a_missing_one_a_note(folder):
    with pytest.warns(ModelWarning, match="read in N, as 'psi' is no unit that is known"):
        assert read(folder, "p (psi)", ["N"])[0] == [1]
    assert "'g-level' has no unit, so it is read in m/s²" in read(folder, "g-level", ["m/s²"])[1]


def test_a_square_that_is_not_per_hertz_gets_a_warning(folder):
    with pytest.warns(ModelWarning, match="divided by its resolution"):
        assert read(folder, "Autopower (g^2)", ["m/s²"], spectra_by_frequency)[0] == pytest.approx([G**2])


def test_one_signal_is_converted_for_each_input_that_it_fits(folder):
    with pytest.warns(ModelWarning, match=r"does not fit the input in0 \(N\)"):
        assert read(folder, "a (g)", ["N", "m/s²"])[0] == pytest.approx([1, G])


@pytest.mark.parametrize(
    ("heading", "unit", "reader", "message"),
    [
        ("a_g", "m/s²", samples_in_time, "may be in g"),
        ("disp_in", "mm", samples_in_time, "may be in in"),
        ("g^2/Hz", "force", spectra_by_frequency, "does not fit"),
        ("ASD (g)", "m/s²", spectra_by_frequency, "does not fit"),
        ("g/√Hz", "m/s²", spectra_by_frequency, "a square per hertz"),
        ("g/sqrt(Hz)", "", spectra_by_frequency, "a square per hertz"),
        ("Slope (dB/oct)", "m/s²", spectra_by_frequency, "no density"),
    ],
)
def test_a_doubtful_unit_is_refused(folder, heading, unit, reader, message):
    with pytest.raises(InputError, match=message):
        read(folder, heading, [unit], reader)


def test_slopes_beside_the_levels_are_left_out(folder):
    text = "Hz,Slope (dB/oct),g^2/Hz\n20,3,0.01\n80,0,0.04\n350,0,0.04\n"
    sheet = Sheet(InputFile(write(folder, {"u.csv": text}), COMM))
    assert spectra_by_frequency(sheet, ["a"], ["m/s²"])[1].ravel() / G**2 == pytest.approx([0.01, 0.04, 0.04])
    assert "'Slope (dB/oct)' is not used" in sheet.notes[0]


@given(st.lists(st.tuples(st.sampled_from([("mm", 1e-3), ("kN", 1e3), ("g", G)]), st.integers(-3, 3).filter(bool))))
def test_a_product_of_powers_has_the_product_of_their_sizes(factors):
    text, size = "s", 1.0
    for (name, own), exponent in factors[:6]:
        text, size = f"{text}{'/' if exponent < 0 else ' '}{name}^{abs(exponent)}", size * own**exponent
    assert parsed_unit(text).size == pytest.approx(size, rel=1e-12)
