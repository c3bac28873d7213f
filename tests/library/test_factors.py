"""Formulas, parameters and tables, against Python's own complex arithmetic and closed forms."""

import cmath

import numpy as np
import pytest
from dense import COMM, distance, once
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import parkrylov
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.tables.columns import Sheet
from parkrylov.formats.tables.samples import samples_in_time, values_by_frequency
from parkrylov.systems.factors.declared import declared_box, declared_factor

BOX, EYE = declared_box({"k": {"range": (0, 4), "nominal": 3}}), np.eye(2)


def factor(text):
    return declared_factor(text, BOX, {})


def combined(children):
    """Pairs of a formula and the Python function that it stands for."""
    binary = {"+": complex.__add__, "-": complex.__sub__, "*": complex.__mul__}
    unary = {"-": complex.__neg__, "sin": cmath.sin, "atan": cmath.atan, "sqrt": cmath.sqrt}
    return st.one_of(
        st.builds(
            lambda sign, a, b: (f"({a[0]} {sign} {b[0]})", lambda s: binary[sign](a[1](s), b[1](s))),
            st.sampled_from(list(binary)),
            children,
            children,
        ),
        st.builds(
            lambda name, a: (f"{name}({a[0]} / 9 + 0.1 + 0.2j)", lambda s: unary[name](a[1](s) / 9 + 0.1 + 0.2j)),
            st.sampled_from(list(unary)),
            children,
        ),
        children.map(lambda a: (f"({a[0]})**2", lambda s: a[1](s) ** 2)),
    )


ATOMS = {"s": lambda s: s, "omega": lambda s: s / 1j, "f": lambda s: s / (2j * np.pi), "k": lambda s: 3 + 0j}
ATOMS |= {"0.5j": lambda s: 0.5j, "2E-1": lambda s: 0.2 + 0j}


@given(st.recursive(st.sampled_from(list(ATOMS.items())), combined, max_leaves=5))
def test_a_formula_has_pythons_value_and_so_have_its_powers(pair):
    formula, s = factor(pair[0]), 0.37 + 0.81j
    assert formula(s) == pytest.approx(pair[1](s), rel=1e-12, abs=1e-12)
    if (powers := formula.powers()) is not None:
        assert sum(weight * s**k for k, weight in powers.items()) == pytest.approx(pair[1](s), rel=1e-10, abs=1e-10)


@pytest.mark.parametrize(
    ("text", "s", "value"),
    [
        ("1j * sqrt(omega**2 - 25)", 13j, 12j),
        ("1j * sqrt(omega**2 - 25)", 3j, 4),  # an evanescent wave decays
        ("sqrt(s**2 + 25)", 13j, 12j),
        ("sqrt(s**2 + 25)", -13j, -12j),
        ("sqrt(-4) + -2**2 + 2^-1", 1j, 2j - 3.5),
        ("log(-f * 2 * pi)", 1j, 1j * np.pi),
        # Left of the axis the branch goes on, although the principal one would jump.
        ("sqrt(s**2 + 25)", -1 + 13j, 1j * cmath.sqrt(-((-1 + 13j) ** 2) - 25)),
        ("(s**2)**0.5", -1 + 2j, -1 + 2j),
    ],
)
def test_branches_are_approached_from_the_right(text, s, value):
    assert factor(text)(s) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "cannot use __import__"),
        ("s.real", "not arithmetic"),
        ("2 s", r"a \* missing"),
        ("2pi", "2pi is not a number"),
        ("K * s", "K is not s, .* did you mean k"),
        ("i * omega", "imaginary unit is 1j"),
        ("ln(s)", "did you mean log"),
        ("sqrt(s, 2)", "takes one argument"),
        ("s > 2", "cannot use >"),
        ("table(modulus)", "named in quotes"),
        ("table('other')", "no table 'other'"),
        ("s**2**3", "brackets"),
        ("(" * 500 + "s" + ")" * 500, "nested too deeply"),
        ("s + " * 2000 + "s", "limit of 4000"),
        ("wideband_debye(4.3, 0.02)", "a loss tangent and the frequency"),
        ("wideband_debye(4.3, 0.02, 1)", "between 1 kHz and 1 THz"),
        ("wideband_debye(4.3, 0.02, f)", "not s, omega, f"),
        ("wideband_debye(4.3, -0.02, 1e9)", "loss tangent of 0 or more"),
        ("wideband_debye(4.3, 0.3, 1e9)", "would fall below 0"),
        ("np.sqrt(s)", "not np.sqrt"),
        ("table(z.csv)", "named in quotes"),
        (lambda k, s: s, "first argument is s, omega or f"),
        (None, "a formula, a finite number or a function"),
        (lambda s, stiff: s, "argument stiff is no parameter"),
    ],
    ids=lambda value: str(value)[:12].replace("<", ""),
)
def test_a_faulty_factor_is_named(text, message):
    with pytest.raises(parkrylov.InputError, match=message):
        factor(text)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k": (2, 1)}, "backwards"),
        ({"k": 3}, "needs a range"),
        ({"k": {"range": (0, 1), "log": True}}, "range above 0"),
        ({"k": {"range": (0, 1), "nominal": 2}}, "cannot be 2"),
        ({"k": {"rang": (0, 1)}}, "did you mean range"),
        ({"k": (0, 1), "f": (0, 1)}, "meaning of its own"),
        ({"k": (0, 1), "idle": (0, 1)}, "idle is in no factor"),
        ({f"k{n}": (0, 1) for n in range(11)}, "limit is 10"),
    ],
)
def test_a_faulty_parameter_is_named(parameters, message):
    with pytest.raises(parkrylov.InputError, match=message):
        parkrylov.from_terms(P=[("k", EYE), ("s", EYE)], parameters=parameters)


@pytest.mark.parametrize(
    ("text", "band", "message"),
    [
        ("k / sqrt(s)", (0, 1), "not finite at 0 Hz"),
        ("k / (f - 0.3217)", (0.1, 1), r"not finite (at|near) 0.3217 Hz"),
        ("s / k", (0.1, 1), "not finite at 0.1 Hz with k = 0"),
        ("k * table('t')", (0.1, 3), "table t runs from 0.1 Hz to 2 Hz, and has no value at 3 Hz"),
    ],
)
def test_a_factor_without_a_value_is_refused_before_any_work(text, band, message, monkeypatch):
    terms = {"P": [(1, EYE), (text, EYE)], "B": EYE, "parameters": {"k": (0, 1)}, "tables": {"t": ([0.1, 2], [1, 2j])}}
    monkeypatch.delattr("parkrylov.systems.shifted_solver.ShiftedSolver.move_to")
    with parkrylov.from_terms(**terms) as system, pytest.raises(parkrylov.InputError, match=message):
        parkrylov.reduce(system, band=band)


@given(st.floats(1, 12), st.floats(1e-4, 0.05), st.floats(1e6, 1e11))
def test_the_wideband_law_has_its_values_and_is_a_sum_of_relaxations(permittivity, tangent, hertz):
    law = factor(f"wideband_debye({permittivity!r}, {tangent!r}, {hertz!r})")
    assert law(2j * np.pi * hertz) == pytest.approx(permittivity * (1 - 1j * tangent), rel=1e-12)
    # Midpoints of even steps in the logarithm of the relaxation frequency.
    rates = 2 * np.pi * 10 ** (3 + 9 * (np.arange(9000) + 0.5) / 9000)
    s = 2 * np.pi * np.array([0, 1e5j, 3e9j, -1e8 + 2e9j, 1e13j])
    relaxations = (rates / (rates + s[:, None])).mean(axis=1)
    at_infinity = law(1e30)
    assert law(s) == pytest.approx(at_infinity + (law(0.0) - at_infinity) * relaxations, rel=1e-7)


@given(st.lists(st.integers(-99, 99), min_size=1, max_size=12), st.sampled_from([1, 50]))
def test_a_long_sum_keeps_its_signs(numbers, repeats):
    text = "s" + "".join(f"{number:+d}" for number in numbers) * repeats
    assert factor(text)(2.0) == 2 + repeats * sum(numbers)


def test_a_function_gets_the_variable_that_it_names():
    found = [factor(function)(4j * np.pi) for function in (lambda x: x, lambda omega: omega, lambda f, k: k * f)]
    assert found == pytest.approx([4j * np.pi, 4 * np.pi, 6])


def sheet(folder, text, **options):
    once(lambda: (folder / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode()))
    found = Sheet(InputFile(folder / "t.csv", MPI.COMM_SELF), **options)
    COMM.Barrier()
    return found


TABLES = {
    "plain": "100,1.5,0.3\n2000,2.5,1\n",
    "title and units": "Rubber, batch 7 at 20 C\n\nFrequency,Re,Im\nHz,Pa,Pa\n100,1.5,0.3\n2000,2.5,1\n",
    "title of a spreadsheet": "2024 series,,\nf,E',E''\n[kHz],[-],[-]\n0.1,1.5,0.3\n2,2.5,1\n,,\n",
    "decimal commas": "sep=;\r\nFrequenz;Real;Imag;\r\n100;1,5;0,3;\r\n2,0E+03;2,5;1;\r\n",
    "quoted commas": 'f,re,im\n"100","1,5","0,3"\n"2000","2,5","1"\n',
    "spaces and commas": "100 1,5 0,3\n2000 2,5 1\n",
    "empty and extra": ",freq (Hz),,real,imag,remark,Temp\n0,100,,1.5,0.3,ok,20\n1,2000,,2.5,1,,21\nEnd of data\n",
    "other order": "imag\treal\tfrequency_hz\n1\t2.5\t2000\n0.3\t1.5\t100\n",
    "numpy's heading": "# f (MHz) re im\n1e-4 1.5 0.3\n2e-3 2.5 1\n",
    "loss factor": "Frequency [Hz];Storage modulus;tan delta\n100;1.5;0.2\n2000;2.5;0.4\n",
    "per cent between blanks": "freq modulus loss factor\n100 1.5 20%\n2000 2.5 40%\n",
    "impedance analyser": "Speed (rpm);-Z'' (Ω);Z\N{RIGHT SINGLE QUOTATION MARK} (Ω)\n6000;-0.3;1.5\n120000;-1;2.5\n",
    "filtered by pandas": ",x,a,b\n7,100,1.5,0.3\n1200,2000,2.5,1\n",
    "utf-16": "f\tre\tim\r\n100\t1.5\t0.3\r\n2000\t2.5\t1\r\n".encode("utf-16"),
    "byte order mark": "\ufeffsep=|\n100|1.5|0.3\n2000|2.5|1\n",
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_as_people_save_it(folder, kind):
    frequencies, values = values_by_frequency(sheet(folder, TABLES[kind]))
    assert distance(frequencies, [100, 2000]) + distance(values, [1.5 + 0.3j, 2.5 + 1j]) < 1e-14


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f,re,im\n100,1.5,0.3\n200,x,1\n300,1,1\n", "line 3: 'x' is not a finite number"),
        ("f,re,im\n100,n/a,n/a\n200,1,1\n300,1,1\n", "line 2: 'n/a'"),
        ("f,re,im\n100,1,1\n200,1\n300,1,1\n", "line 3: column 3 is empty"),
        ("100,1,1\n300,1,1\n200,1,1\n", "line 3: the frequencies must rise"),
        ("f;re;im\n1.000;1,5;0\n2.000;2,5;0\n", "may part thousands"),
        ("f,magnitude,phase\n1,2,3\n4,5,6\n", "not a real or an imaginary part"),
        ("f,|Z|,theta\n1,2,3\n4,5,6\n", "not a real or an imaginary part"),
        ('f,re,im\n1,"3,000",3\n4,"4,500",6\n', "'3,000' may part thousands"),
        ("f (1/cm),re,im\n1,2,3\n4,5,6\n", "'1/cm', which is no unit that is known"),
        ("X,re,im\n0,2,3\n1,5,6\n2,5,6\n", "only counts the rows"),
        ("omega,re,im\n1,2,3\n4,5,6\n", "needs its unit"),
        ("in kHz\n1 2 3\n4 5 6\n", "kHz may be a unit"),
        ("no numbers\n", "does not hold 2 columns"),
    ],
)
def test_a_doubtful_table_is_refused(folder, text, message):
    with pytest.raises(parkrylov.InputError, match=message):
        values_by_frequency(sheet(folder, text))


def test_samples_go_by_their_headings_and_say_what_is_dropped(folder):
    found = sheet(folder, "Shaker run\nNo;b;Time;a;Temp\n;kN;ms;N;C\n1;3,5;0;1;20\n2;4,5;2;2;21\n")
    times, signals = samples_in_time(found, ["a", "b"])
    assert (times.tolist(), signals.tolist()) == ([0, 0.002], [[1, 3.5], [2, 4.5]])
    for words in ("decimal marks", "read in ms", "'Temp [C]' is not used", "not converted from kN"):
        assert any(words in note for note in found.notes)


def test_a_single_column_with_decimal_commas(folder):
    [column] = sheet(folder, "mass\n0,5\n1,25\n", fewest_columns=1).columns
    assert (column.name, column.values.tolist()) == ("mass", [0.5, 1.25])


def test_columns_that_are_taken_by_their_place_are_named(folder):
    found = sheet(folder, "Freq,A,B\n1,2,3\n4,5,6\n")
    assert values_by_frequency(found)[1].tolist() == [2 + 3j, 5 + 6j]
    assert found.notes[-1].endswith("the column 'B' is read as the imaginary part")
