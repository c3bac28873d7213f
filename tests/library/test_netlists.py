"""Netlists against closed forms. The command's tests compare with ngspice."""

import numpy as np
import pytest
from dense import distance, once
from samples import SAVINGS

import parkrylov
from parkrylov import InputError
from parkrylov.interface.models import unwrap

F = np.array([2e5, 3e6])
S = 2j * np.pi * F


def load(folder, text, **options):
    once(lambda: (folder / "circuit.sp").write_bytes(text if isinstance(text, bytes) else text.encode()))
    return parkrylov.load(folder / "circuit.sp", **options)


TANK = """R-C-L tank, this title is no element
* a comment
.param r0 = 2 * half  half={0.25meg / 2k} lambda='sqrt(4)^2'
.include "parts/cell.inc"
X1 Top GND tank ohms={r0} ; an inline comment
Iin 0 top AC 1
.control
run
.endc
.end
what follows is ignored
"""
CELL = """.subckt tank a b params: ohms=1 farads=1nF
.subckt coil p q
L1 p q {lambda*1uH}
.ends
R1 a b
+ {ohms*2} m=2
C1 a b c=farads ic=0 $ another
Xc a b coil
.ends tank
"""


@pytest.mark.parametrize("saving", SAVINGS)
def test_subcircuits_parameters_and_includes_however_saved(folder, saving):
    included = folder / ("PARTS/CELL.INC" if saving == "upper case" else "parts/cell.inc")
    once(lambda: included.parent.mkdir() or included.write_bytes(SAVINGS[saving](CELL)))
    system = load(folder, SAVINGS[saving](TANK))
    assert (system.is_integro, unwrap(system).description.immittance) == (True, "impedance")
    assert system.sweep(F)[:, 0, 0] == pytest.approx(1 / (1 / 250 + S * 1e-9 + 1 / (S * 4e-6)))


@pytest.mark.parametrize("coupling", [-0.6, 1])
def test_a_transformer_driven_by_a_voltage(folder, coupling):
    text = f"t\nV1 a 0 1\nR1 a p 10\nL1 p 0 1u\nL2 s 0 4u\nK1 L1 L2 {coupling}\nVm s t 0\nR2 t 0 50m\n"
    H = load(folder, text, outputs=["t", "a,p", "v1", "i(vm)"]).sweep(F)[:, :, 0]
    for s, outputs in zip(S, H, strict=True):
        mutual = s * coupling * 2e-6
        first, second = np.linalg.solve([[10 + s * 1e-6, mutual], [mutual, 0.05 + s * 4e-6]], [1, 0])
        assert outputs == pytest.approx([-0.05 * second, 10 * first, first, -second])


def test_a_subcircuits_pins_are_its_ports(folder):
    system = load(folder, ".subckt tee in out ref\nR1 in m 1\nR2 out m 2\nR3 m ref 4\n.ends\n")
    assert system.input_names == ("in", "out")
    assert distance(system.sweep([1.0])[0], np.array([[5, 4], [4, 6]])) < 1e-14


@pytest.mark.parametrize("is_reduced", [False, True])
@pytest.mark.usefixtures("few_steps")
def test_a_netlist_runs_its_own_sources_from_its_operating_point(folder, is_reduced):
    text = """two ramps of one shape, on a supply
Vdd vdd 0 2
R1 vdd a 1
C1 a 0 1n
I1 a 0 PWL(0 0.5, 1n 1.5)
I2 0 a pwl(0 0 1n 0.25)
.tran 0.5n 2n
.print tran v(a) v(vdd)
"""
    model = load(folder, text)
    assert model.input_names == ("i1 and 1 like it",)
    if is_reduced:
        parkrylov.save(parkrylov.reduce(model, shifts=1e9, size=1), folder / "rom.npz")
        model = parkrylov.load(folder / "rom.npz")
    response, t = parkrylov.simulate(model, tol=1e-4), np.arange(5) / 2
    ramp = np.where(t < 1, t - 1 + np.exp(-t), 1 + np.exp(-t) - np.exp(1 - t))
    assert response.t == pytest.approx(t * 1e-9)
    assert response.y == pytest.approx(np.column_stack([1.5 - 0.75 * ramp, 2 + 0 * t]), abs=1e-4)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("D1 a 0 diode", "line 3: 'd1' is not supported"),
        ("R2 b c 1", "line 3: the node 'b' is floating"),
        ("I1 a b 1", "line 3: the node 'b' is floating"),
        ("V1 a 0 1\nV2 a 0 2", "line 4: v2 closes a loop"),
        (".subckt s a\nX1 a s\n.ends\nX1 a s", "line 4: the subcircuit s calls itself"),
        pytest.param(
            "".join(f".subckt s{k} a\nX1 a s{k + 1}\n.ends\n" for k in range(150)) + "X1 a s0",
            "line 304: subcircuits are nested more deeply here than the limit of 100",
            id="deep calls",
        ),
        pytest.param("R2 a 0 {" + "(" * 500 + "1" + ")" * 500 + "}", "line 3: .* too many levels", id="deep brackets"),
        (".subckt s a\nR1 a 0 1", "line 3: this subcircuit has no .ends"),
        ("X1 a nothing", "line 3: there is no subcircuit"),
        ("R2 a 0 {__import__('os').getpid()}", "line 3: .* neither a number nor an expression"),
        ("R2 a 0 {1/0}", "line 3: .* has no value"),
        ("R2 a 0 4k7k", "line 3: '4k7k' is neither"),
        ("R2 a 0 1,5", "line 3: r2 needs two nodes and one value"),
        (".param p={q} q={p}\nR2 a 0 p", "line 3: the parameter p depends on itself"),
        ("R1 a 0 2", "line 3: the name r1 is taken"),
        ("K1 L1 L2 0.5", "line 3: k1 couples l2"),
        ("V1 a 0 sffm(0 1 2)", "line 3: v1: a source may be"),
        (".include circuit.sp", "line 3: circuit.sp includes itself"),
        (".include absent.sp", "line 3: there is no file"),
        (".lib models.lib typical", "line 3: there is no file"),
        (".options rshunt=1k", "line 3: .* adds elements"),
        (".step param p 1 2 1", "line 3: .* is not supported"),
        (".control\nalter r1 2\n.endc", "line 4: alter changes the circuit"),
        ("R2 a 0 1 colour=2", "line 3: r2: the option colour is not supported"),
        ("C1 a 0 q=1p*x", "line 3: c1: the option q makes it nonlinear"),
        ("R2 a 0 {1+v(a)}", "line 3: the function v depends on a voltage"),
        ("R2 a 0 {2**3**2}", "line 3: .* programs group a power"),
        ("C1 a 0 {2*5a}", "line 3: .* may be atto or amperes"),
        (".model m r r=2\nR2 a 0 5 m", "line 4: r2: Xyce multiplies"),
        (".temp 0 100\nR2 a 0 5 tc1=1m", "line 4: r2 depends on the temperature"),
        ("E1 b 0 poly(1) a 0 0 1 2", "line 3: e1: its POLY .* is not linear"),
        ("E1 b 0 value={v(a)*v(a)}", "line 3: e1: its expression is not a linear sum"),
        ("B1 b 0 v=v(a)+1", "line 3: b1: its expression is not a linear sum"),
        ("G1 a 0 value={1/v(a)}", "line 3: g1: its expression is not a linear sum"),
        ("B1 a 0 i=v(a)+$probe7", "line 3: b1: its expression is not a linear sum"),
        ("B1 a 0 i=v(a)v(a)", "line 3: b1: its expression is not a linear sum"),
        ("F1 a 0 R1 2", "line 3: f1 senses r1"),
        (".subckt s a\nR1 a 0 1\n.ends\nX1 a s r=2", "line 6: s has no parameter r"),
    ],
)
def test_faults_are_named_with_their_line(folder, lines, message):
    with pytest.raises(InputError, match=message):
        load(folder, f"title\nR1 a 0 1\n{lines}\n")


def test_a_netlist_of_just_a_coupling_is_refused(folder):
    with pytest.raises(InputError, match="line 2: k1 couples l"):
        load(folder, "title\nK1 L1 L2 .3\n")


def test_an_element_in_the_title_line_is_not_dropped_silently(folder):
    with pytest.raises(InputError, match=r"line 1: .* title"):
        load(folder, "R1 a 0 1\nC1 a 0 1n\n")
