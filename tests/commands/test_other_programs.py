"""Against ngspice, CalculiX, scikit-rf and IBM's waveforms."""

import bz2
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import skrf
from dense import Dense, distance, promised_error
from running import ROOT, needs, ngspice_ac, run

import parkrylov

SOURCES_AND_TRANSFORMERS = """every kind of element
V1 in 0 DC 2 AC 1
Vdd dd 0 3
Vm in a 0
R1 a b 10
L1 b dd 2uH
L2 c 0 {2*1.5u}
L3 d c 1e-6
K1 L1 L2 -0.7
K2 L2 L3 0.2
Rc c 0 0.5k m=2
C1 d 0 30p
Cx d b 0.001n
Ibias d 0 1m
"""


def compare_with_ngspice(path, text, probes, band):
    circuit = re.sub(r"(?im)^\.(end|tran|print)\b.*$", "", text)
    frequencies, expected = ngspice_ac(circuit, probes, *band)
    with parkrylov.load(path, outputs=probes) as system:
        assert promised_error(expected[:, :, None], system.sweep(frequencies)) < 1e-6


@needs("ngspice")
def test_our_own_netlists():
    bus = ROOT / "docs/files/bus.sp"
    compare_with_ngspice(bus, bus.read_text(), ["v(far)", "v(victim)", "v(near,quiet)"], (1e6, 2e10))
    Path("mixed.sp").write_text(SOURCES_AND_TRANSFORMERS)
    compare_with_ngspice("mixed.sp", SOURCES_AND_TRANSFORMERS, ["v(d)", "i(vm)", "i(v1)"], (1e3, 1e9))


@needs("ngspice")
def test_public_netlists(data):
    tree, coils = data / "spice/clock_tree.sp", data / "spice/xyce/bug_37_son.cir"
    compare_with_ngspice(
        tree, tree.read_text().replace("pt1 0 1\n", "pt1 0 1 AC 1\n"), ["v(pt16)", "v(pt2)"], (1e6, 1e10)
    )
    # The file names two couplings K9, which ngspice refuses.
    text = coils.read_text().replace("K9 L1 Lp8", "K8 L1 Lp8").replace("1a 0 sin", "1a 0 AC 1 sin")
    compare_with_ngspice(coils, text, ["v(2)", "v(8)", "v(20)"], (1e3, 1e9))


@needs("ngspice")
@pytest.mark.parametrize("kind", ["impedance", "admittance", "signal"])
def test_an_exported_subcircuit_has_the_models_response(rom, kind):
    if kind != "signal":
        ports = "--subcircuit lines" if kind == "impedance" else "--input vin --output vin"
        run("reduce", ROOT / "docs/files/bus.sp", ports, "--band 10MHz:10GHz -o", rom := Path("rom.npz"))
    run("export", rom, "-o part.sp --name part", "--immittance signal" * (kind == "signal"))
    model = parkrylov.load(rom)
    pins = [f"p{k}" for k in range(len(model.input_names))] + [f"q{k}" for k in range(4 * (kind == "signal"))]
    drives = {
        "impedance": "I1 0 p0 AC 1",
        "admittance": "V1 p0 0 AC 1",
        "signal": "V1 p0 0 AC 1\nV2 p1 0 0\nV3 p2 0 0\nV4 p3 0 0",
    }
    probes = ["i(v1)"] if kind == "admittance" else [f"v({pin})" for pin in pins[-4:]]
    frequencies, found = ngspice_ac(
        f"test\n.include part.sp\nX1 {' '.join(pins)} part\n{drives[kind]}", probes, model.band[0], model.band[1] / 2
    )
    assert (
        promised_error(model.sweep(frequencies)[:, :, :1], found[:, :, None] * (-1 if kind == "admittance" else 1))
        < 1e-6
    )


@pytest.mark.parametrize(
    ("references", "options"),
    [
        ([1], "--immittance admittance --parameter Z"),
        ([75, 75], "--immittance impedance --z0 75"),
        ([1, 1], "--immittance admittance --parameter y"),
        ([50, 5], "--immittance impedance --parameter Y --z0 50,5"),
        ([1, 2, 3, 4, 5], "--immittance impedance --z0 1,2,3,4,5"),
    ],
)
def test_scikit_rf_reads_back_touchstone(references, options):
    ports = len(references)
    full = Dense.random(1, inputs=ports, outputs=ports)
    scipy.io.savemat("a.mat", {"P0": full.P[0], "P1": full.P[1], "B": full.B, "L0": full.L[0], "D": full.D})
    run(f"sweep a.mat --band 0.1:0.3 --points 3 -o a.s{ports}p", options)
    network, H = skrf.Network(f"a.s{ports}p"), full.response([0.1, 0.2, 0.3])
    assert ports == 1 or distance(H.transpose(0, 2, 1), H) > 0.1
    assert network.f == pytest.approx([0.1, 0.2, 0.3])
    assert distance(network.z if "impedance" in options else network.y, H) < 1e-8
    assert network.z0[0].tolist() == references


def test_state_space_for_matlab(rom):
    run("export", rom, "-o ss.mat")
    stored, s = scipy.io.loadmat("ss.mat"), 2j * np.pi * 300
    assert "E" not in stored
    H = stored["D"] + stored["C"] @ np.linalg.solve(s * np.eye(len(stored["A"])) - stored["A"], stored["B"])
    assert distance(H, parkrylov.load(rom).sweep([300])[0]) < 1e-7


@needs("ccx")
def test_a_calculix_export_has_the_frequencies_that_calculix_prints():
    deck = (ROOT / "docs/files/bracket.inp").read_text().replace("*STEP", "*BOUNDARY\nROOT,1,3\n*STEP")
    Path("export").mkdir()
    Path("export/job.inp").write_text(deck)
    Path("modes.inp").write_text(deck.replace(", SOLVER=MATRIXSTORAGE", ""))
    for job in ("export/job", "modes"):
        subprocess.run(["ccx", job], capture_output=True, timeout=60)
    printed = [
        float(row[3])
        for row in map(str.split, Path("modes.dat").read_text().splitlines())
        if len(row) == 5 and row[0].isdigit()
    ]
    run("poles export --count 6 -o poles.npz", ranks=2)
    assert np.load("poles.npz")["frequency_hz"] == pytest.approx(printed[:6], rel=1e-6)


STRIP = "".join(f"{1 + k + 10 * row},{0.05 * k},{0.04 * row},0\n" for row in range(3) for k in range(9))
EXPANDED = {
    "S4": ("1,1,3,23,21\n2,3,5,25,23\n3,5,7,27,25\n4,7,9,29,27", "SHELL SECTION", "0.01", "1,1,6\n21,1,6"),
    "S8": (
        "\n".join(f"{k},{k},{k + 2},{k + 22},{k + 20},{k + 1},{k + 12},{k + 21},{k + 10}" for k in (1, 3, 5, 7)),
        "SHELL SECTION",
        "0.01",
        "1,1,6\n11,1,6\n21,1,6",
    ),
    "B32R": ("1,1,2,3\n2,3,4,5\n3,5,6,7\n4,7,8,9", "BEAM SECTION,SECTION=RECT", "0.01,0.02\n0,0,1", "1,1,6"),
}


@needs("ccx")
@pytest.mark.parametrize("element", EXPANDED)
def test_a_port_on_a_shell_or_beam_deflects_as_in_calculix(element):
    elements, section, sizes, supports = EXPANDED[element]
    deck = f"*NODE\n{STRIP}*NSET,NSET=TIP\n9\n*ELEMENT,TYPE={element},ELSET=E\n{elements}\n*MATERIAL,NAME=S\n*ELASTIC\n"
    deck += f"2.1e11,0.3\n*DENSITY\n7850\n*{section},ELSET=E,MATERIAL=S\n{sizes}\n*BOUNDARY\n{supports}\n*STEP\n"
    Path("export").mkdir()
    Path("export/job.inp").write_text(f"{deck}*FREQUENCY,SOLVER=MATRIXSTORAGE\n*END STEP\n")
    Path("static.inp").write_text(f"{deck}*STATIC\n*CLOAD\n9,3,1.\n*NODE PRINT,NSET=TIP\nU\n*END STEP\n")
    for job in ("export/job", "static"):
        subprocess.run(["ccx", job], capture_output=True, timeout=60)
    with parkrylov.load("export", inputs=["9:3"]) as system:
        assert system.sweep([0])[0, 0, 0] == pytest.approx(float(Path("static.dat").read_text().split()[-1]), rel=1e-4)


@pytest.mark.long
def test_ibms_power_grid_within_a_millivolt(data):
    run("reduce", data / "ibmpg/ibmpg1t.spice.bz2", "--shift 3e9 --size 400 -o rom.npz", ranks=2)
    run("simulate rom.npz --tol 1e-5 -o y.npz")
    found, text = np.load("y.npz"), bz2.decompress((data / "ibmpg/ibmpg1t.output.bz2").read_bytes()).decode()
    waveforms = {
        f"v({name})": np.array(body.split(), float)[1::2]
        for name, body in re.findall(r"(?s)Node: (\S+)(.*?)END:", text)
    }
    assert len(waveforms) == 20
    assert np.abs(found["y"] - np.column_stack([waveforms[name] for name in found["output_names"]])).max() < 1e-3
