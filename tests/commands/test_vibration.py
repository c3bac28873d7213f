"""A vibration test from the command line, against CalculiX, NAFEMS and dense linear algebra."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from beam import CASES, Beam, entry_error
from dense import distance
from pyyeti import nastran
from running import ROOT, needs, ngspice_ac, run
from scipy.integrate import trapezoid

import parkrylov

EXPORT = "*STEP\n*FREQUENCY,SOLVER=MATRIXSTORAGE\n*END STEP\n"


def calculix(job, deck):
    Path(job).parent.mkdir(exist_ok=True)
    Path(f"{job}.inp").write_text(deck)
    subprocess.run(["ccx", job], capture_output=True, timeout=100)
    return Path(f"{job}.dat").read_text()


def printed(text, heading):
    """The numbers of each table under this heading."""
    tables = re.findall(rf"{heading}[^\n]*\n\n((?:[ \dE.+-]+\n)+)", text)
    return np.array([np.loadtxt(table.splitlines(), ndmin=2) for table in tables])


def nafems_plate(n=8):
    """Of test 13, in 8-node shells: the deck, the nodal forces of 100 N/m^2, and the node in the middle."""
    side = 2 * n + 1
    node = {(i, j): 1 + i + side * j for i in range(side) for j in range(side) if not (i % 2 and j % 2)}
    deck = "*NODE\n" + "".join(f"{k},{5 * i / n},{5 * j / n},0\n" for (i, j), k in node.items())
    deck, forces = deck + "*ELEMENT,TYPE=S8R,ELSET=E\n", dict.fromkeys(node.values(), 0.0)
    for number, (i, j) in enumerate(np.ndindex(n, n), 1):
        steps = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
        own = [node[2 * i + di, 2 * j + dj] for di, dj in steps]
        deck += f"{number},{','.join(map(str, own))}\n"
        for k, share in zip(own, [-1 / 12] * 4 + [1 / 3] * 4, strict=True):
            forces[k] += 100 * (10 / n) ** 2 * share
    deck += (
        "*MATERIAL,NAME=S\n*ELASTIC\n200e9,0.3\n*DENSITY\n8000\n*SHELL SECTION,ELSET=E,MATERIAL=S\n0.05\n*BOUNDARY\n"
    )
    deck += "".join(f"{k},1,3\n" for place, k in node.items() if {0, side - 1} & set(place))
    return deck, forces, node[n, n]


@needs("ccx")
@pytest.mark.long
def test_nafems_13h_and_13r():
    """The Standard NAFEMS Benchmarks, forced vibration: a simply supported thin square plate."""
    deck, forces, middle = nafems_plate()
    calculix("plate/job", deck + EXPORT)
    nodes, dofs = np.array([line.split(".") for line in Path("plate/job.dof").read_text().split()], int).T
    shares = [(dof == 3) / ((nodes == node) & (dofs == dof)).sum() for node, dof in zip(nodes, dofs, strict=True)]
    np.savetxt("pressure.txt", [forces[node] for node in nodes] * np.array(shares))
    model = f"plate --matrix B=pressure.txt --output {middle}:3 --damping-ratio 2%"
    run("reduce", model, "--band 0:4.16 --tol 1e-4 -o rom.npz", ranks=2)
    run("sweep rom.npz -o H.npz")
    found = np.load("H.npz")
    sizes = np.abs(found["H"]).ravel()
    assert (1e3 * sizes.max(), found["freq"][sizes.argmax()]) == pytest.approx((45.42, 2.377), rel=0.02)
    Path("white.csv").write_text("Hz,PSD\n0.1,1\n4.16,1\n")
    run("random", model, "--psd white.csv -o random.npz")
    assert 1e6 * np.load("random.npz")["psd"].max() == pytest.approx(2063.2, rel=0.02)


BRACKET = (ROOT / "docs/files/bracket.inp").read_text().partition("*STEP")[0]
HELD = BRACKET + "*NSET,NSET=TIP\n156\n*BOUNDARY\nROOT,1,3\n"
ROOT_NODES = "*NSET, NSET=ROOT, GENERATE\n1, 12\n"


SHAKING = "*BASE MOTION,DOF=3,AMPLITUDE=A,TYPE=DISPLACEMENT"
INERTIA = "*DLOAD\nEALL,GRAV,1.,0.,0.,-1."


# CalculiX's base motion damps the absolute motion, as the mass term of Rayleigh damping does. It also leaves out the
# mass that couples the root to its neighbours, which is worth 1.1%. The inertia as a load has neither trait.
@needs("ccx")
@pytest.mark.parametrize(
    ("own_damping", "load", "damping", "allowed"),
    [(",RAYLEIGH\n,,60.,0.", SHAKING, "--rayleigh 60,0", 2e-2), ("\n1,60,0.02", INERTIA, "--damping-ratio 0.02", 2e-3)],
    ids=["base motion", "inertia"],
)
@pytest.mark.long
def test_a_shaken_bracket_moves_as_in_calculix(own_damping, load, damping, allowed):
    steps = "*STEP\n*FREQUENCY,STORAGE=YES\n60\n*END STEP\n*STEP\n*STEADY STATE DYNAMICS\n50.,3000.,4\n"
    steps += f"*MODAL DAMPING{own_damping}\n{load}\n*NODE PRINT,NSET=TIP\nU\n*END STEP\n"
    text = calculix("own", f"{HELD}*AMPLITUDE,NAME=A\n0.,1.,10000.,1.\n{steps}")
    hertz = np.array(re.findall(r"displacements .* time\s+(\S+)", text), float)[::2]
    parts = printed(text, "displacements")[:, 0, 3]
    expected = parts[::2] + 1j * parts[1::2]
    expected = expected if load == SHAKING else 1 - (2 * np.pi * hertz) ** 2 * expected
    calculix("free/job", BRACKET + EXPORT)
    Path("root.inp").write_text(ROOT_NODES)
    supports = "--fix @root.inp:1-2 --move @root.inp:3:acceleration --output 156:3:acceleration"
    run("reduce free", supports, damping, "--band 20:3kHz --tol 1e-5 -o rom.npz", ranks=2)
    found = parkrylov.load("rom.npz").sweep(hertz).ravel()
    assert len(hertz) > 10
    assert found == pytest.approx(expected, rel=allowed)


def mac(first, second):
    return abs(np.vdot(first, second)) ** 2 / (np.vdot(first, first) * np.vdot(second, second)).real


@needs("ccx")
def test_a_brackets_modes_and_effective_masses_are_those_of_calculix():
    text = calculix("own", f"{HELD}*STEP\n*FREQUENCY\n6\n*NODE PRINT,NSET=NALL\nU\n*END STEP\n")
    calculix("free/job", BRACKET + EXPORT)
    Path("root.inp").write_text(ROOT_NODES)
    run("poles free --fix @root.inp:1-3 --count 6 --mesh own.inp --shapes modes.vtu -o poles.npz", ranks=2)
    mesh, table = meshio.read("modes.vtu"), np.load("poles.npz")
    for number, shape in enumerate(printed(text, "displacements"), 1):
        assert np.array_equal(mesh.point_data["node"], shape[:, 0])
        assert mac(mesh.point_data[f"mode_{number}"], shape[:, 1:]) > 0.999
        assert np.abs(mesh.point_data[f"mode_{number}"]).max() == pytest.approx(np.abs(shape[:, 1:]).max(), rel=1e-4)
    assert number == 6
    masses = printed(text.partition("E F F E C T I V E   M O D A L")[2].partition("TOTAL")[0], "MODE NO")[0][:, 1:4]
    assert np.column_stack([table[f"mass_{axis}"] for axis in "xyz"]) == pytest.approx(masses, rel=1e-4, abs=1e-8)


def tee_section():
    """Quadratic shells that meet at right angles, and the nodes at their root."""
    numbers = {}
    elements = []
    corners = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
    for is_web, across in [(False, start) for start in (-4, -2, 0, 2)] + [(True, 0), (True, 2)]:
        for along in range(0, 8, 2):
            points = [(along + a, 0, across + b) if is_web else (along + a, across + b, 0) for a, b in corners]
            elements.append([numbers.setdefault(point, len(numbers) + 1) for point in points])
    deck = "*NODE\n" + "".join(f"{node},{10 * x},{5 * y},{5 * z}\n" for (x, y, z), node in numbers.items())
    deck += "*ELEMENT,TYPE=S8R,ELSET=E\n"
    deck += "".join(",".join(map(str, [k, *nodes])) + "\n" for k, nodes in enumerate(elements, 1))
    deck += "*MATERIAL,NAME=S\n*ELASTIC\n210000,.3\n*DENSITY\n7.85e-9\n*SHELL SECTION,ELSET=E,MATERIAL=S\n1.5\n"
    root = [node for point, node in numbers.items() if point[0] == 0]
    return deck, root, "".join(f"{node},1,6\n" for node in root)


def bracket_on_a_rigid_body():
    deck = (ROOT / "docs/files/bracket.inp").read_text().partition("*STEP")[0]
    deck += "*NSET,NSET=HELD,GENERATE\n1,12\n*NODE\n1001,0,0.02,0.006\n1002,0,0.02,0.006\n"
    return deck + "*RIGID BODY,NSET=HELD,REF NODE=1001,ROT NODE=1002\n", [1001], "1001,1,3\n1002,1,3\n"


def solid_beside_a_rigid_body():
    """The body stays free, though the clamped nodes are its neighbours."""
    deck, _, _ = bracket_on_a_rigid_body()
    return deck, range(13, 25), "".join(f"{node},1,3\n" for node in range(13, 25))


@needs("ccx")
@pytest.mark.parametrize("model", [tee_section, bracket_on_a_rigid_body, solid_beside_a_rigid_body])
def test_a_knot_or_a_rigid_body_is_clamped_as_calculix_clamps_it(model):
    deck, root, boundary = model()
    printout = calculix("own/job", f"{deck}*BOUNDARY\n{boundary}*STEP\n*FREQUENCY\n12\n*END STEP\n")
    expected = np.loadtxt(printout.splitlines()[7:19])[:, 3]
    calculix("free/job", deck + EXPORT)
    Path("root.txt").write_text("\n".join(map(str, root)))
    run("poles free --fix @root.txt:1-6 --count 12 -o poles.npz", ranks=2)
    assert np.load("poles.npz")["frequency_hz"] == pytest.approx(expected, rel=2e-3)


@pytest.fixture
def beam():
    """With a mesh whose nodes come in another order than its rows."""
    (beam := Beam.of()).write(Path())
    nodes = "".join(f"{k},{(k - 1) / 16},0,0\n" for k in range(17, 0, -1))
    elements = "".join(f"{k},{k},{k + 1}\n" for k in range(1, 17))
    Path("beam.inp").write_text(f"*NODE\n{nodes}*ELEMENT,TYPE=B31\n{elements}")
    return beam


def unknowns(path, name):
    data = meshio.read(path).point_data

    def part(own, axis):
        return (data[own] + 1j * data.get(f"{own}_imag", 0))[np.argsort(data["node"]), axis]

    return np.column_stack([part(name, 2), part(f"{name}_rotation", 1)]).ravel()


CLAMPED = "beam --dof-map beam/job.dof --fix 1:3,1:5"


@pytest.mark.parametrize("ranks", [1, *(pytest.param(ranks, marks=pytest.mark.long) for ranks in (2, 3))])
def test_shapes_and_fields_lie_on_the_nodes_of_their_labels(beam, ranks):
    modes = np.pad(la.eigh(beam.K[2:, 2:], beam.M[2:, 2:])[1][:, :3], ((2, 0), (0, 0)))
    run("poles", CLAMPED, "--count 3 --mesh beam.inp --shapes full.vtu -o poles.npz --plot modes.png", ranks=ranks)
    assert np.load("poles.npz")["mass_z"] == pytest.approx((modes.T @ beam.M[:, 2::2].sum(axis=1)) ** 2, rel=1e-6)
    run("reduce", CLAMPED, "--input 17:3 --rayleigh 2,1e-5 --band 0:300 -o rom.npz --save-basis basis.npy", ranks=ranks)
    run("poles rom.npz --basis basis.npy --count 3 --mesh beam.inp --shapes small.vtu", ranks=ranks)
    for path, (number, mode) in ((path, own) for path in ("full.vtu", "small.vtu") for own in enumerate(modes.T, 1)):
        found = unknowns(path, f"mode_{number}")
        assert distance(found * np.sign(found @ mode).real, mode) < 1e-3
    run("field rom.npz --basis basis.npy --frequency 50 --mesh beam.inp -o field.vtu --plot field.png", ranks=ranks)
    s = 100j * np.pi
    expected = np.linalg.solve(((1 + 1e-5 * s) * beam.K + (2 * s + s**2) * beam.M)[2:, 2:], np.eye(32)[30])
    assert distance(unknowns("field.vtu", "displacement")[2:], expected) < 1e-4


@pytest.mark.long
def test_a_shaken_field_in_time_includes_the_support(beam):
    ports = "--fix 1:5 --move 1:3:acceleration --output 17:3 --output 1:3:reaction --damping-ratio 0.05 --units SI"
    run("reduce beam --dof-map beam/job.dof", ports, "--band 0.1:300 --tol 1e-4 -o rom.npz --save-basis basis.npy")
    Path("step.csv").write_text(f"Time (ms),Accel (g)\n0,{1 / 9.80665}\n4000,{1 / 9.80665}\n")
    run("simulate rom.npz --samples step.csv --tol 1e-4 -o step.npz --plot step.png")
    run("field rom.npz --basis basis.npy --state step.npz --time 4 --mesh beam.inp -o field.vtu")
    deflections = unknowns("field.vtu", "displacement")[::2].real
    assert deflections[0] == pytest.approx(4**2 / 2, rel=1e-4)
    assert deflections[-1] - deflections[0] == pytest.approx(-1.57 / (8 * 350), rel=0.01)
    assert np.load("step.npz")["y"][-1] == pytest.approx([deflections[-1], 1.57], rel=1e-3)


def test_a_spectrum_in_g_is_converted_and_needs_an_acceleration(beam):
    Path("psd.csv").write_text("Hz,PSD (g^2/Hz)\n0.1,0.04\n0.2,0.04\n")
    model = "beam --dof-map beam/job.dof --fix 1:5 --output 1:3:reaction --damping-ratio 2% --units SI --psd psd.csv"
    assert "(0.0632 g) RMS" in run("random", model, "--move 1:3:acceleration -o random.npz").stdout
    assert np.load("random.npz")["rms"] == pytest.approx(1.57 * 9.80665 * np.sqrt(0.004), rel=1e-3)
    assert "does not fit the input 1:3 (m)" in run("random", model, "--move 1:3", code=2).stderr


@pytest.fixture
def shaken(beam):
    """The true response of rom.npz, as a function of frequencies."""
    ports = "--fix 1:5 --move 1:3:acceleration --output 17:3:acceleration --output 1:3:reaction --output 9:3"
    run("reduce beam --dof-map beam/job.dof", ports, "--damping-ratio 0.02 --band 1:500 --tol 1e-5 -o rom.npz")
    return partial(beam.response, damping_ratio=0.02, **CASES["shaken"])


def test_pyyeti_solves_a_shaken_models_dmig(shaken):
    run("export rom.npz -o rom.pch")
    punched, hertz = nastran.rddmig("rom.pch"), np.geomspace(1, 500, 30)
    states = punched["kaax"].index
    matrices = {name: own.reindex(states, fill_value=0).to_numpy() for name, own in punched.items()}

    def side(prefix, s):
        exponents = {name: name.removeprefix(prefix).replace("m", "-") for name in matrices if name.startswith(prefix)}
        return sum(s ** int(k) * matrices[name] for name, k in exponents.items())

    K, C, M = (matrices[name] for name in ("kaax", "baax", "maax"))
    H = [side("out", s).T @ np.linalg.solve(K + s * C + s**2 * M, side("in", s)) for s in 2j * np.pi * hertz]
    assert entry_error(shaken(hertz), np.array(H)) < 1e-5


@needs("ngspice")
def test_ngspice_runs_a_shaken_models_subcircuit(shaken):
    run("export rom.npz -o part.sp --immittance signal")
    circuit = "test\n.include part.sp\nX1 table tip force middle part\nV1 table 0 AC 1"
    hertz, found = ngspice_ac(circuit, ["v(tip)", "v(force)", "v(middle)"], 1, 400)
    assert entry_error(shaken(hertz), found[:, :, None]) < 1e-5


@pytest.mark.parametrize("order", [1, -1], ids=["rising", "falling"])
def test_tables_may_have_steps(beam, order):
    Path("psd.csv").write_text("\n".join(["1,2", "20,2", "20,0.5", "99,0.5"][::order]))
    Path("ratios.csv").write_text("\n".join(["1,0.05", "30,0.05", "30,0.02", "99,0.02"][::order]))
    run("random", CLAMPED, "--input 17:3 --damping-ratio ratios.csv --psd psd.csv -o random.npz")
    found = np.load("random.npz")
    hertz, psd = (found[name][np.abs(found["freq"] - 20) > 1e-6] for name in ("freq", "psd"))
    options = {"fix": ["1:3", "1:5"], "inputs": ["17:3"], "outputs": ["17:3"]}
    H = beam.response(hertz, damping_ratio=[(29, 0.05), (31, 0.02)], **options)
    assert psd.ravel() == pytest.approx(np.abs(H.ravel()) ** 2 * np.where(hertz < 20, 2, 0.5), rel=1e-3)


@needs("ccx")
def test_a_random_response_holds_on_its_outputs_and_not_on_their_cross_entries():
    calculix("free/job", BRACKET + EXPORT)
    Path("root.inp").write_text(ROOT_NODES)
    Path("psd.csv").write_text("Hz,x,y,z\n0,1,2,0.1\n2000,1,2,0.1\n")
    common = "--damping-ratio 2% --psd psd.csv -o r.npz"
    run("random free --move @root.inp:1-3:acceleration --output 156:1-3:acceleration", common)
    found = np.load("r.npz")["rms"]

    # By all modes of the dense matrices, in which the root's nodes come first and the tip's last.
    K, M = (symmetric(f"free/job.{suffix}")[36:, 36:] for suffix in ("sti", "mas"))
    inertia = symmetric("free/job.mas")[36:] @ np.tile(np.eye(3), (156, 1))
    squares, modes = la.eigh(K, M)
    hertz = np.linspace(0, 2000, 8001)
    s = 2j * np.pi * hertz[:, None]
    gains = s**2 / (squares + 0.04 * np.sqrt(squares) * s + s**2)
    H = np.eye(3) - np.einsum("im,fm,mj->fij", modes[-3:], gains, modes.T @ inertia, optimize=True)
    assert found**2 == pytest.approx(trapezoid(np.abs(H) ** 2 @ [1, 2, 0.1], hertz, axis=0), rel=1e-4)

    run("random free --fix @root.inp:1-3 --move @root.inp:2:acceleration --output 156:3:acceleration", common)
    assert np.load("r.npz")["rms"] == pytest.approx(np.sqrt(trapezoid(np.abs(H[:, 2, 1]) ** 2, hertz)), abs=1e-5)


def symmetric(path):
    rows, columns, values = np.loadtxt(path).T
    upper = sp.coo_matrix((values, (rows.astype(int) - 1, columns.astype(int) - 1))).toarray()
    return upper + np.triu(upper, 1).T


@needs("ccx")
def test_an_output_that_symmetry_makes_zero_is_exempt():
    calculix("free/job", BRACKET + EXPORT)
    Path("root.inp").write_text(ROOT_NODES)
    ports = "--fix @root.inp:1-2 --move @root.inp:3:acceleration --output 156:3:acceleration"
    done = run("reduce free", ports, "--output @root.inp:2:reaction --damping-ratio 2% --band 10:2kHz -o rom.npz")
    assert "zero but for rounding: @root.inp:2:reaction" in done.stdout
    assert parkrylov.load("rom.npz").size < 25


@pytest.mark.long
def test_a_slice_of_the_shaker_campaign():
    run(ROOT / "scripts/checks/shaker_campaign.py", "--count 10", program=(sys.executable,))
