"""A reduced netlist as a drop-in for the original, mostly in ngspice."""

import json
import sys
from pathlib import Path

import drop_in
import extracted
import numpy as np
import passive_exports
import pytest
import scipy.io
import skrf
from ngspice import simulate
from running import needs, run
from samples import SPEF


def ladder(first, last, sections, *, ground="0", ohms=2.0, henries=0.0, tag=""):
    nodes = [first, *(f"{tag}n{k}" for k in range(1, sections)), last]
    lines = []
    for k in range(sections):
        middle = f"{tag}m{k}" if henries else nodes[k + 1]
        lines += [f"R{tag}{k} {nodes[k]} {middle} {ohms}", f"C{tag}{k} {nodes[k + 1]} {ground} 20f"]
        if henries:
            lines.append(f"L{tag}{k} {middle} {nodes[k + 1]} {henries}")
    return "\n".join(lines) + "\n"


def elements(text):
    return [line for line in text.splitlines() if line[:1].isalpha()]


@needs("ngspice")
@pytest.mark.long
def test_a_slice_of_the_campaign():
    worst, faults = drop_in.campaign(range(12, 24))
    assert not faults
    assert min(worst.values()) > 0


@needs("ngspice")
@pytest.mark.parametrize("henries", [0, 5e-11])
@pytest.mark.long
def test_an_export_has_the_name_pins_and_operating_point_of_the_original(henries):
    Path("trace.sp").write_text(
        f".subckt Trace In Spare Out Ref\n{ladder('In', 'Out', 200, ground='Ref', ohms=0.1, henries=henries)}.ends\n"
    )
    run("reduce trace.sp --band 100MHz:2GHz --tol 1e-4 -o rom.npz", ranks=2)
    assert not run("export rom.npz -q -o small.sp").stderr
    text = Path("small.sp").read_text()
    assert ".subckt Trace\n+ In\n+ Spare\n+ Out\n+ Ref\n" in text
    assert len(elements(text)) < 120
    assert "100 MHz to 2 GHz.\n* In time, edges faster than 1e-08 s" in text
    bench = f"t\n{text}V1 s 0 1\nV2 r 0 0.3\nR1 s a 50\nR2 b 0 50\nX1 a 0 b r Trace"
    assert simulate(bench, "op", ["v(b)"])[1].item() == pytest.approx(50 / 120, rel=1e-9)


def test_an_export_that_is_not_smaller_says_so():
    Path("part.sp").write_text(".subckt part a b\nR1 a m 1\nL1 m b 1u\nC1 a b 1p\n.ends\n")
    run("reduce part.sp --band 1kHz:1GHz -o rom.npz")
    assert "not smaller than the original's 3" in run("export rom.npz -q -o small.sp").stderr


@pytest.mark.parametrize(
    "command", ["export rom.npz --immittance signal -o a.sp", "simulate rom.npz --step --duration 1 -o y.csv"]
)
def test_an_unstable_model_is_warned_of_even_when_quiet(command):
    scipy.io.savemat("a.mat", {"P0": [[-1.0]], "P1": [[1.0]], "B": [[1.0]], "L0": [[1.0]]})
    run("reduce a.mat --shift 3 --size 1 -o rom.npz")
    assert "unstable" in run(command, "-q").stderr


def test_a_default_sweep_hits_the_top_of_a_sharp_peak():
    Path("tank.sp").write_text(".subckt tank a\nR1 a 0 1g\nL1 a 0 1n\nC1 a 0 1n\n.ends\n")
    run("reduce tank.sp --band 1MHz:1GHz -o rom.npz")
    run("sweep rom.npz -o H.npz")
    assert np.abs(np.load("H.npz")["H"]).max() == pytest.approx(1e9, rel=1e-3)


@pytest.mark.parametrize("model", ["part.sp", "rom.npz"])
def test_single_frequencies_of_a_series_part_with_floating_leads(model):
    Path("part.sp").write_text(".subckt part a b\nR1 a m 25\nL1 m b 1u\nR2 unused 0 1\n.ends\n")
    run("reduce part.sp --band 1MHz:1GHz -o rom.npz")
    run("sweep", model, "--at 3MHz --at 0 -o part.s2p", ranks=2)
    network = skrf.Network("part.s2p")
    assert network.f.tolist() == [0, 3e6]
    assert network.s[:, 1, 0] == pytest.approx(100 / (125 + 2e-6j * np.pi * network.f), rel=1e-9)
    assert "no impedance matrix" in run("sweep", model, "--at 1MHz -o H.csv", code=2).stderr


@needs("ngspice")
@pytest.mark.long
def test_an_extracted_circuit_keeps_its_delays():
    original = extracted.circuit(3000)
    Path("chip.sp").write_text(original)
    run("reduce chip.sp --band 0:20GHz --tol 1e-3 -o small.sp", ranks=2)
    reduced = Path("small.sp").read_text()
    assert len(elements(reduced)) < 0.8 * len(elements(original))
    assert extracted.delays(reduced)[0] == pytest.approx(extracted.delays(original)[0], rel=1e-3)


REST = """* Größe: a comment
.model d d
.param load=1k
V1 In 0 1 AC 1
D1 In a d
Rload b 0 {load}
Rsmall b c 5
Csmall c 0 1p
.save v(b) v(n40) v(x1.in30)
X1 b cell
.subckt cell p
D1 q 0 d
"""


@needs("ngspice")
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_all_but_the_parasitics_is_left_untouched(ending):
    head, _, cell = REST.partition("X1")
    original = f"{head}{ladder('a', 'b', 80)}X1{cell}{ladder('p', 'q', 60, tag='i')}.ends\n"
    Path("in.sp").write_bytes(original.replace("\n", ending).encode())
    run("reduce in.sp --band 0:10GHz --tol 1e-4 -o out.sp --report report.json")
    lines = Path("out.sp").read_bytes().decode().split(ending)
    assert [line for line in lines if line in REST.splitlines()] == REST.splitlines()
    report = json.loads(Path("report.json").read_text())
    assert (report["parasitics_before"], report["pieces_reduced"], report["kept_as_written"]) == (283, 4, 1)
    assert report["parasitics_after"] == sum(line[0] in "RC" for line in elements("\n".join(lines))) < 283 / 3
    for analysis, tolerance in (("op", 1e-6), ("ac dec 2 1meg 1g", 1e-3)):
        probes = ["v(b)", "v(n40)", "v(x1.in30)"]
        found, expected = (simulate(text, analysis, probes)[1] for text in ("\n".join(lines), original))
        assert found == pytest.approx(expected, rel=tolerance)


@needs("ngspice")
def test_capacitors_of_value_0_do_not_keep_their_nodes():
    idle = "".join(f"Cidle{k} n{k} {'0' if k % 2 else f'n{k + 3}'} 0\n" for k in range(1, 37))
    original = f"t\nV1 a 0 AC 1\n{ladder('a', 'b', 40, ohms=20)}{idle}Cnamed b 0 0\n.save v(b) @cnamed[i]\n"
    Path("in.sp").write_text(original)
    assert "dropped 36 capacitors of value 0" in run("reduce in.sp --band 0:1GHz --tol 1e-4 -o out.sp").stdout
    reduced = Path("out.sp").read_text()
    assert len(elements(reduced)) < 25
    assert "Cnamed b 0 0" in reduced
    found, expected = (simulate(text, "ac dec 2 1meg 1g", ["v(b)"])[1] for text in (reduced, original))
    assert found == pytest.approx(expected, rel=2e-3)


def test_a_netlist_with_nothing_to_reduce_is_written_back_with_a_warning():
    Path("in.sp").write_text(f"{REST}.ends\n")
    assert "nothing was reduced" in run("reduce in.sp --band 0:1GHz -q -o out.sp").stderr
    assert Path("out.sp").read_bytes() == Path("in.sp").read_bytes()


@needs("ngspice")
def test_a_spef_file_is_written_as_a_subcircuit():
    Path("in.spef").write_text(SPEF)
    run("reduce in.spef --band 0:1GHz -o out.sp")
    bench = f"t\n{Path('out.sp').read_text()}X1 a 0 b 0 two_nets\nI1 0 a 1\nI2 0 b 1"
    assert simulate(bench, "op", ["v(a)", "v(b)"])[1][0] == pytest.approx([400, 50])


@needs("ngspice")
def test_a_node_that_a_parasitic_reaches_from_outside_its_subcircuit_is_kept():
    original = f"t\n.subckt wire a b\n{ladder('a', 'b', 80, ohms=20)}.ends\nV1 a 0 1\nXw a b wire\nR1 xw.n40 0 800\n"
    Path("in.sp").write_text(original)
    run("reduce in.sp --band 0:1GHz --tol 1e-4 -o out.sp")
    assert len(elements(Path("out.sp").read_text())) < 60
    assert simulate(Path("out.sp").read_text(), "op", ["v(b)"])[1].item() == pytest.approx(0.5)


def test_what_depends_on_the_inner_nodes_is_warned_of():
    cards = ".option cshunt=1f\n.ic v(b)=1\n.tran 1p 1n uic\n.if (1)\nR0 b 0 1\n.endif\n"
    Path("in.sp").write_text(f"t\nV1 a 0 1\n{ladder('a', 'b', 40)}{cards}")
    done = run("reduce in.sp --band 0:1GHz -o out.sp")
    assert "cshunt acts on every node" in done.stderr
    assert "with .ic and UIC" in done.stderr
    assert "inside .if" in done.stdout


@pytest.mark.parametrize("drive", ["1m", "AC 1m", "PULSE(0 1m 1n)"])
@pytest.mark.long
def test_an_export_warns_of_the_sources_that_it_lacks(drive):
    Path("pdn.sp").write_text(f".subckt pdn a b r=2\n{ladder('a', 'b', 9, ohms='{r}')}I1 n5 0 {drive}\n.ends\n")
    run("reduce pdn.sp --band 0:1GHz -o rom.npz")
    assert "own sources are not in the subcircuit" in run("export rom.npz -q -o small.sp").stderr
    assert "fixed at their defaults: r" in Path("small.sp").read_text()


def test_a_write_back_that_is_stopped_keeps_the_pieces_that_are_done():
    wires = "".join(ladder(f"a{k}", f"b{k}", 40, tag=f"w{k}_") + f"D{k} a{k} b{k} diode\n" for k in range(3))
    Path("in.sp").write_text(f"t\n{wires}")
    # The signal arrives when the first piece is done.
    Path("stop.py").write_text(
        "import signal\n"
        "from parkrylov.cli.main import main\n"
        "from parkrylov.export.parasitics import rewrite\n"
        "replace = rewrite.replacement_of\n"
        "rewrite.replacement_of = lambda *given: (replace(*given), signal.raise_signal(signal.SIGUSR1))[0]\n"
        "raise SystemExit(main())\n"
    )
    words = "reduce in.sp --band 0:1GHz --tol 1e-3 -o out.sp --report report.json"
    done = run(words, code=75, program=(sys.executable, "stop.py"))
    assert "out.sp is a whole netlist, with 2 pieces as they were" in done.stderr
    assert json.loads(Path("report.json").read_text())["pieces_reduced"] == 1
    assert 2 * 80 + 3 < len(elements(Path("out.sp").read_text())) < 2 * 80 + 30


@needs("ngspice")
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.long) for seed in (2, 4, 6, 34))])
def test_a_passive_board_has_no_gain_in_ngspice(seed):
    outcome = passive_exports.run(seed)
    assert not outcome.is_wrong
    assert not outcome.warns


def save_line(permittivity):
    """Ten sections of a line of 50 ohms, in the form of Maxwell's equations."""
    links = np.diff(np.eye(11), axis=0)
    ports = np.eye(11)[:, [0, 10]]
    scipy.io.savemat("line.mat", {"K": links.T @ links / 5e-10, "M": 5e-14 * np.eye(11), "B": ports, "L": ports.T})
    terms = [("P", "K", "1"), ("P", "M", f"s**2 * {permittivity}"), ("B", "B", "1"), ("L", "L", "s")]
    text = "".join(f'[[terms]]\nto = "{to}"\nmatrix = "line.mat:{name}"\nfactor = "{f}"\n' for to, name, f in terms)
    Path("line.toml").write_text(f'immittance = "impedance"\n{text}')
    run("reduce line.toml --band 10MHz:5GHz --tol 1e-4 --z0 50 -o rom.npz")


@needs("ngspice")
def test_a_line_with_a_causal_dielectric_passes_direct_current():
    save_line("wideband_debye(4, 0.02, 1e9)")
    assert "warning" not in run("export rom.npz -o line.sp").stderr
    bench = f"t\n{Path('line.sp').read_text()}X1 a b line\nV1 a 0 1\nR1 b 0 50"
    assert simulate(bench, "op", ["v(b)", "i(v1)"])[1][0] == pytest.approx([1, -0.02], rel=1e-3)


def test_a_constant_loss_tangent_is_refused_with_the_causal_law_as_the_way():
    save_line("(4 - 0.08j)")
    said = run("export rom.npz -o line.sp", code=2).stderr
    assert "wideband_debye" in said
    assert "unstable" not in said
