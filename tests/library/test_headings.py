"""Headings as spreadsheets, recorders and shakers' controllers write them."""

import warnings

import numpy as np
import pytest
from dense import COMM
from layouts import write

from parkrylov import InputError, ModelWarning
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.tables.columns import Sheet
from parkrylov.formats.tables.samples import ratios_by_frequency, samples_in_time, spectra_by_frequency

G = 9.80665
SHAKERS = ["1:2:acceleration", "1:3:acceleration"]


def sheet(folder, text):
    return Sheet(InputFile(write(folder, {"u.csv": text.encode()}), COMM))


@pytest.mark.parametrize(
    "headings",
    [
        '"Time\n(ms)","Accel\n(g)"\n',
        '"Time\r\n(ms)","Accel ""Z""\r\n(g)"\r\n',
        "Time,Table\nms,g\n,Z\n",
        "Time,Table\nms,g\nclock,sensor A\n",
        "Drop test\n(ms),(g)\nTime,Table\n",
        "Time,Table\n[ms],[g]\n",
        "Time:ms,Table <g>\n",
        "Time \uff08ms\uff09,Table\u3000\u3010\uff47\u3011\n",
        "Time,Table\n\u33b3,\uff08g\uff09\n",
        "Time {ms},Table [g]\n",
        "Time-ms,Table [g]\n",
        "Time (ms),Table\n,g\n",
        "Time (ms),Table (g)\n,upper sensor\n",
    ],
)
def test_units_are_found_on_any_line_of_the_headings(folder, headings):
    times, values = samples_in_time(sheet(folder, headings + "0,0\n5,30\n"), ["a"], ["m/s²"])
    assert (times[1], values[1, 0]) == pytest.approx((5e-3, 30 * G))


@pytest.mark.parametrize(("row", "column"), [(",0", 1), ("0,", 2), (",0\n,1", 1)])
def test_a_first_row_with_an_empty_cell_is_no_heading(folder, row, column):
    with pytest.raises(InputError, match=f"line 2: column {column} is empty"):
        samples_in_time(sheet(folder, f"Time (ms),Accel (g)\n{row}\n5,30\n11,0\n12,0\n"), ["a"], ["m/s²"])


def test_a_top_row_with_an_empty_cell_gets_a_warning_unless_pandas_wrote_it(folder):
    with pytest.warns(ModelWarning, match="line 1: it lacks a number"):
        sheet(folder, ",2.5\n5,30\n11,0\n")
    with warnings.catch_warnings(action="error"):
        assert samples_in_time(sheet(folder, ",0\n5,30\n11,0\n"), ["a"])[0].tolist() == [5, 11]


def test_lines_keep_their_numbers_after_a_cell_with_a_break(folder):
    with pytest.raises(InputError, match="line 6: the times must rise"):
        samples_in_time(sheet(folder, '"Time\n(s)","F\n(N)"\n0,0\n2,1\n1,1\n'), ["u"])


@pytest.mark.parametrize(("title", "unit"), [("Time unit: ms", "ms"), ("Y unit,g", "g")])
def test_a_unit_in_a_title_gets_a_warning(folder, title, unit):
    with pytest.warns(ModelWarning, match=f"though line 1 says {unit};"):
        samples_in_time(sheet(folder, f"{title}\nTime,Accel\n0,0\n5,30\n"), ["a"], ["m/s²"])


def test_a_quantity_in_a_title_is_not_the_columns_unit(folder):
    found = sheet(folder, "Half sine of 30 g in 11 ms\nTime,Accel\n0,0\n5,30\n")
    assert samples_in_time(found, ["a"], ["m/s²"])[1][1, 0] == 30
    assert "'Time' has no unit, so it is read in s" in found.notes[0]


@pytest.mark.parametrize(
    ("headings", "expected"),
    [
        ("y,z", [1, 2]),
        ("1:3:acceleration,1:2:acceleration", [2, 1]),
        ("1:3 (g),1:2 (g)", [2 * G, G]),
        ("table 1:3,table 1:2", [2, 1]),
        ("1:2,other", [1, 2]),
    ],
)
def test_columns_go_to_the_inputs_that_they_name(folder, headings, expected):
    values = samples_in_time(sheet(folder, f"t,{headings}\n0,1,2\n5,1,2\n"), SHAKERS, ["m/s²"] * 2)[1]
    assert values[0] == pytest.approx(expected)


def test_a_named_column_in_the_place_of_another_input_is_refused(folder):
    with pytest.raises(InputError, match="stands in the place of the input 1:2:acceleration"):
        samples_in_time(sheet(folder, "t,1:3,other\n0,1,2\n5,1,2\n"), SHAKERS)


def test_one_named_column_that_drives_all_inputs_gets_a_warning(folder):
    with pytest.warns(ModelWarning, match="drives all inputs, not only 1:3:acceleration"):
        samples_in_time(sheet(folder, "t,1:3\n0,1\n5,1\n"), SHAKERS)


@pytest.mark.parametrize("first", ["Abort high (g^2/Hz)", "Alarm- (g^2/Hz)", "Tolerance (g^2/Hz)", "Drive (N^2/Hz)"])
def test_a_controllers_other_columns_are_passed_over(folder, first):
    found = sheet(folder, f"Hz,{first},Reference (g^2/Hz)\n20,4,1\n80,4,1\n")
    assert spectra_by_frequency(found, ["a"], ["m/s²"])[1].ravel() == pytest.approx([G**2] * 2)
    assert f"'{first}' is not used" in found.notes[0]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("zeta", "0.005"),
        ('"damping\n(%)"', "0.5"),
        ("damping_pct", "0.5"),
        ("Dämpfung in Prozent", "0.5"),
        ("Verlustfaktor", "0.01"),
        ("loss factor (%)", "1"),
        ("loss factor (%)", "1%"),
        ("log decrement", 2 * np.pi * 0.005 / np.sqrt(1 - 0.005**2)),
    ],
)
def test_damping_is_read_as_its_heading_says(folder, heading, cell):
    ratios = ratios_by_frequency(sheet(folder, f"Hz,{heading}\n10,{cell}\n90,{cell}\n"))[1]
    assert ratios == pytest.approx([0.005] * 2, rel=1e-12)


@pytest.mark.parametrize(("heading", "cell"), [("quality", 100), ("eta", 0.01), ("log dec", 0.0314163)])
def test_a_measure_of_damping_is_found_among_other_columns(folder, heading, cell):
    ratios = ratios_by_frequency(sheet(folder, f"Hz,mass,{heading}\n10,0.3,{cell}\n90,0.2,{cell}\n"))[1]
    assert ratios == pytest.approx([0.005] * 2, rel=1e-5)


def test_ratios_beyond_critical_damping_are_refused(folder):
    with pytest.raises(InputError, match=r"u\.csv: the column 'damping' reaches a ratio of 3"):
        ratios_by_frequency(sheet(folder, "Hz,damping\n10,2\n90,3\n"))


@pytest.mark.parametrize(
    "text",
    [
        "Hz,X,Y\n,g^2/Hz,g^2/Hz\n20,1,3\n100,2,4\n",
        "Hz,y-axis,x-axis\n,g^2/Hz,g^2/Hz\n20,3,1\n100,4,2\n",
        "Frequency,PSD (g^2/Hz),\nHz,Y,X\n20,3,1\n100,4,2\n",
        "Hz,PSD Y (g^2/Hz),PSD X (g^2/Hz)\n20,3,1\n100,4,2\n",
        "Hz,X (g^2/Hz),kHz,Y (g^2/Hz)\n20,1,0.02,3\n100,2,0.1,4\n",
    ],
)
def test_the_spectra_of_two_axes_keep_their_units_and_inputs(folder, text):
    hertz, levels = spectra_by_frequency(sheet(folder, text), ["X", "Y"], ["m/s²"] * 2)
    assert hertz.tolist() == [20, 100]
    assert levels == pytest.approx(G**2 * np.array([[1, 3], [2, 4]]))


def test_signals_that_each_have_their_own_axis_are_refused(folder):
    with pytest.raises(InputError, match="column 3, 'Hz', gives the next one other points"):
        spectra_by_frequency(sheet(folder, "Hz,X,Hz,Y\n20,1,30,3\n100,2,200,4\n"), ["X", "Y"], [""] * 2)
    with pytest.raises(InputError, match="column 3, 'Time 2', gives the next one other points"):
        samples_in_time(sheet(folder, "Time 1,X,Time 2,Y\n0,1,0,3\n1,2,2,4\n"), ["X", "Y"])


def test_percentages_in_a_row_of_units_whose_first_cell_is_empty(folder):
    hertz, ratios = ratios_by_frequency(sheet(folder, "Frequency (kHz),damping\n,%\n1,0.2\n3,0.8\n"))
    assert (*hertz, *ratios) == pytest.approx((1000, 3000, 0.002, 0.008))


def test_the_default_name_of_the_first_input_is_no_inch(folder):
    table = sheet(folder, "t (s),in1\n0,0\n1,2\n")
    assert samples_in_time(table, ["in1"], ["m"])[1][1, 0] == 2
