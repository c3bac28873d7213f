"""What the simulators' and extractors' files mean, against closed forms."""

import numpy as np
import pytest
from dense import distance, once
from samples import DSPF, SAVINGS, SPEF

import parkrylov
from parkrylov import InputError
from parkrylov.analysis.transient.waveforms import values_at
from parkrylov.interface.models import unwrap

S = 2j * np.pi * 1e6


def load(folder, text, **options):
    once(lambda: (folder / "circuit.sp").write_bytes(text if isinstance(text, bytes) else text.encode()))
    return parkrylov.load(folder / "circuit.sp", **options)


def parallel(*impedances):
    return 1 / sum(1 / z for z in impedances)


CELL = ".subckt cell p q r=1\nR1 p q {r}\n.ends\n"
IMPEDANCES = {
    "R1 a 0 4k7": 4700,
    "R1 a 0 2R2": 2.2,
    "R1 a 0 2x": 2e6,
    "R1 a 0 2mil": 50.8e-6,
    "C1 a 0 500a": 1 / (S * 5e-16),
    "L1 a 0 500a": S * 5e-16,
    "C1 a 0 2µF": 1 / (S * 2e-6),
    "C1 a 0 1n Rser=2 Lser=1u": 2 + S * 1e-6 + 1 / (S * 1e-9),
    "C1 a 0 1n Rpar=1k m=2": parallel(1e3, 1 / (S * 1e-9)) / 2,
    "L1 a 0 1u Rser=2 Rpar=100 Cpar=1n": parallel(2 + S * 1e-6, 100, 1 / (S * 1e-9)),
    ".temp 127\nR1 a 0 10 tc=1m,1u": 11.1,
    ".options tnom=20\nR1 a 0 10 tc1=0.01 temp=30": 11,
    "R1 a 0 10 tc1=0.01 dtemp=5": 10.5,
    ".model m res(r=3 tc1=0.01)\n.temp 37\nR1 a 0 m 10": 33,
    ".model m r rsh=5\nR1 a 0 m l=6u w=2u": 15,
    "R1 a 0 3 $ 5 ohms\n$ R2 a 0 1": 3,
    "R1 a $n_1 3\nR2 $n_1 0 4 $w=1u": 7,
    ".func twice(x) {2*x}\n.param half(x)='x/2'\nR1 a 0 {twice(3)+half(1)}": 6.5,
    "R1 a 0 {1>2 ? 5 : -2**2+if(1,7,9)}": 3,
    ".connect a b\nR1 b 0 3": 3,
    "R1 a b 0\nR2 b GND 3": 3,
    "R1 a gnd! 3": 3,
    f"{CELL}X1 a 0 cell": 1,
    f"{CELL}.param r=5\nX1 a 0 cell r={{2*r}} m=4": 2.5,
    f"{CELL}.param r=5\nX1 a 0 cell": 1,
    f"{CELL}.param r=5\n.option parhier=global\nX1 a 0 cell": 5,
    ".subckt s p r=1\n.param r2={2*r}\nR1 p 0 {r2}\n.ends\nX1 a s params: r=4": 8,
    ".global g\n.subckt s p\nR1 p g 2\n.ends\nX1 a s\nR1 g 0 3": 5,
    ".subckt s p gnd\nR1 p gnd 2\n.ends\nX1 a 0 s": 2,
    "G1 a 0 a 0 0.25": 4,
    "R1 a b 1\nE1 b 0 a 0 0.5": 2,
    "V1 a b 0\nR1 b 0 6\nF1 a 0 V1 2": 2,
    "R1 a b 1\nE1 b 0 VALUE={V(a)/4 - -2*(v(a,0)+v(a))/16}": 2,
    ".global_param g=2\n.csparam x=1\n.probe64\nG1 a 0 value {g*v(a)}": 0.5,
    "V1 a b 0\nB1 b 0 V = 3*I(V1)": 3,
    "V1 a b 0\nR1 b 0 6\nB1 a 0 I='i(v1)*2'": 2,
    "R1 a 0 \\\\\n 3\n.lib C:\\LTspice\\lib\\cmp\\standard.dio": 3,
    "V1 a b 0\nH1 b 0 V1 7": 7,
    "R1 a b 1\nR2 b 0 1\nG1 a 0 poly(2) a 0 b 0 0 1 2": 0.4,
}


@pytest.mark.parametrize("lines", IMPEDANCES)
def test_the_impedance_that_cards_stand_for(folder, lines):
    with load(folder, f"title\n{lines}\n", inputs=["a"]) as system:
        assert system.sweep([1e6]).item() == pytest.approx(IMPEDANCES[lines], rel=1e-12, abs=0)


def test_a_library_section(folder):
    once(lambda: (folder / "corners.lib").write_text(".lib ff\n.param r=1\n.endl\n.lib ss\n.param r=3\n.endl ss\n"))
    with load(folder, "title\n.lib 'corners.lib' ss\nR1 a 0 r\n", inputs=["a"]) as system:
        assert system.sweep([1.0]).item() == pytest.approx(3)


@pytest.mark.parametrize("name", ["x1.m", "x1:m", "v(X1/m)"])
def test_a_hierarchical_name(folder, name):
    with load(folder, "t\n.subckt s p\nR1 p m 1\nR2 m 0 2\n.ends\nX1 a s\n", inputs=["a"], outputs=[name]) as system:
        assert system.sweep([1.0]).item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("source", "values"),
    [
        ("pwl(0 0 2 2a)", [0, 1, 2, 2, 2]),
        ("exp(0 1 1 1 3 2)", [0, 0, 1 - np.exp(-1), 1 - np.exp(-2), np.exp(-0.5) - np.exp(-3)]),
        ("pwl(0 0 1 3 2 0) r=0", [0, 3, 0, 3, 0]),
        ("pwl(0 0 1 3 2 0) td=1", [0, 0, 3, 0, 0]),
        ("pwl repeat forever (0 0 1 3 2 0) endrepeat", [0, 3, 0, 3, 0]),
        ("pulse(0 2 0 2 2 0 4)", [0, 1, 2, 1, 0]),
    ],
)
@pytest.mark.usefixtures("few_steps")
def test_waveforms(folder, source, values):
    with load(folder, f"t\nI1 0 a {source}\nR1 a 0 1\nC1 a 0 1n\n.tran 1 4\n") as system:
        (waveform,) = unwrap(system).description.transient.waveforms
        assert values_at(waveform, np.arange(5.0)) == pytest.approx(values)
        assert parkrylov.simulate(system, tol=1e-4).y[:, 0] == pytest.approx(values, abs=1e-3)


def test_a_library_lists_its_subcircuits(folder):
    library = f"* parts\n{CELL}.subckt other a b\nR1 a b 9\n.ends\n.subckt broken a b\nD1 a b d\n.ends\n"
    with pytest.raises(InputError, match="--subcircuit: cell, other, broken"):
        load(folder, library)
    with load(folder, library, subcircuit="OTHER") as system:
        assert system.sweep([1.0]).item() == pytest.approx(9)


def test_an_unused_pin_is_named(folder):
    with load(folder, ".subckt s a spare b\nR1 a b 2\n.ends\n") as system:
        assert system.input_names == ("a",)
        assert any("spare is connected to nothing" in note for note in unwrap(system).description.notes)


def test_a_netlist_past_the_limit_is_refused_without_expanding_it(folder):
    levels = [f".subckt s{k + 1} a\n" + "".join(f"X{j} a s{k}\n" for j in range(10)) + ".ends\n" for k in range(12)]
    with pytest.raises(InputError, match="the limit is 20,000,000 elements"):
        load(folder, f"t\n.subckt s0 a\nR1 a 0 1\n.ends\n{''.join(levels)}X1 a s12\n")


@pytest.mark.parametrize("saving", ["plain", "crlf", "bom", "gzip"])
def test_spef_with_a_name_map_units_and_a_coupling_that_both_nets_list(folder, saving):
    s = 2j * np.pi * 1e10
    inner = np.linalg.inv(s * np.array([[2.5e-15, -0.5e-15], [-0.5e-15, 0.5e-15]]))
    with load(folder, SAVINGS[saving](SPEF)) as system:
        assert system.input_names == ("data[0]", "u1:a", "clk", "u1:ck")
        assert (
            distance(system.sweep([1e10])[0], np.kron(inner, np.ones((2, 2))) + np.diag([100, 300, 50, s * 1e-9]))
            < 1e-12
        )


def test_one_net_of_a_spef_file_has_its_couplings_grounded(folder):
    with load(folder, SPEF, subcircuit="data[0]") as system:
        assert distance(system.sweep([1e10])[0], np.diag([100, 300]) + 1 / (2j * np.pi * 1e10 * 2.5e-15)) < 1e-12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*2 u1\n", "", r"line 16: \*2 is not in the name map"),
        ("10 FF", "10 XF", r"line 6: \*C_UNIT takes"),
        ("1e-3\n*END", "1e-3", "cut short"),
        ("clk:1 *1:1 0.05", "clk:1 *1:1 0.07", "gives this capacitor another value"),
    ],
)
def test_faults_of_spef(folder, old, new, message):
    with pytest.raises(InputError, match=message):
        load(folder, SPEF.replace(old, new))


def spef_of(nets):
    return '*SPEF "IEEE 1481-1998"\n*DELIMITER :\n*BUS_DELIMITER [ ]\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n' + nets


def test_a_net_without_resistors_is_one_node(folder):
    lumped = "*D_NET n 5\n*CONN\n*I u1:Z O\n*I u2:A I\n*CAP\n1 u1:Z 3\n2 n:1 other:1 2\n*END\n"
    with load(folder, spef_of(lumped)) as system:
        assert system.sweep([1e9])[0] == pytest.approx(np.ones((2, 2)) / (2j * np.pi * 5e-6))


def test_a_net_without_capacitors_keeps_its_total_less_the_couplings_of_others(folder):
    bare = "*D_NET n 7\n*CONN\n*P n I\n*I u:A I\n*RES\n1 n u:A 1000\n*END\n"
    other = "*D_NET m 2\n*CONN\n*P m I\n*CAP\n1 m 1\n2 m n 1\n*END\n"
    G = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]) * 1e-3
    C = np.array([[4, 0, -1], [0, 3, 0], [-1, 0, 2]]) * 1e-15
    with load(folder, spef_of(bare + other)) as system:
        assert distance(system.sweep([1e10])[0], np.linalg.inv(G + 2j * np.pi * 1e10 * C)) < 1e-12


@pytest.mark.parametrize(("escaped", "plain"), [(r"r\[0\]:D", "r[0]:D"), (r"a\/b:D", "a/b:D"), (r"a\:b", "a:b")])
def test_an_escaped_name_is_not_the_plain_one(folder, escaped, plain):
    nets = [
        f"*D_NET {net} 1\n*CONN\n*P {net} I\n*I {pin} I\n*CAP\n1 {net} 1\n*RES\n1 {net} {pin} 10\n*END\n"
        for net, pin in (("x", escaped), ("y", plain))
    ]
    with load(folder, spef_of("".join(nets))) as system:
        assert system.input_names == ("x", f"{plain.lower()}_", "y", plain.lower())
        one = np.diag([0, 10]) + 1 / (2j * np.pi * 1e-3)
        assert distance(system.sweep([1e12])[0], np.kron(np.eye(2), one)) < 1e-12


@pytest.mark.parametrize("device", ["RD1 D1:p D1:n 50", "RRD1 D1:p D1:n rppoly w=1u l=9u", "CD1 D1:p D1:n 1p"])
def test_a_dspf_files_designed_resistor_or_capacitor_is_a_device(folder, device):
    instance = "RD1" if device[0] == "R" else "D1"
    pins = f"*|I (D1:p {instance} p B 0 0 0)\n*|I (D1:n {instance} n B 0 0 0)"
    text = f"*|DSPF 1.3\n.SUBCKT top\n{pins}\nR1 D1:p 0 10\nR2 D1:n 0 20\nC3 D1:p D1:n 1f\n{device}\n.ENDS\n"
    with load(folder, text) as system:
        Y = np.diag([0.1, 0.05]) + 2j * np.pi * 1e-3 * np.array([[1, -1], [-1, 1]])
        assert distance(system.sweep([1e12])[0], np.linalg.inv(Y)) < 1e-12


def test_the_pins_of_a_dspf_files_devices_are_ports(folder):
    with load(folder, DSPF) as system:
        assert system.input_names == ("in", "m1:g")
        assert distance(system.sweep([1e10])[0], np.diag([100, 300]) + 1 / (2j * np.pi * 1e10 * 2e-15)) < 1e-12


@pytest.mark.parametrize(("ac", "gains"), [("", [2 / 3, 1 / 3]), ("AC -2", [2 / 3, 1 / 3]), ("AC 2", [4 / 3])])
def test_sources_merge_only_if_their_ac_values_are_in_proportion(folder, ac, gains):
    text = f"t\nV1 p 0 AC 1 PULSE(0 1)\nV2 n 0 {ac} PULSE(0 2)\nR1 p a 1\nR2 n a 2\n.print ac v(a)\n"
    with load(folder, text) as system:
        assert system.sweep([1.0])[0, 0] == pytest.approx(gains)
