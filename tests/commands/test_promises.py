"""What later releases must keep: the public names and flags, the stored formats, and the layering."""

import ast
import copy
import dataclasses
import inspect
import re
import shutil
from collections import Counter
from pathlib import Path

import meshio
import numpy as np
import pytest
from beam import CASES, Beam
from dense import chain, distance
from running import ROOT, run

import parkrylov
from parkrylov.analysis.eigen.poles import Poles
from parkrylov.analysis.properties import Properties
from parkrylov.analysis.random_vibration import RandomResponse
from parkrylov.analysis.simulate import TimeResponse
from parkrylov.cli.main import COMMANDS, parser_of
from parkrylov.interface.first_order import FirstOrderForm
from parkrylov.krylov.compact import KrylovBasis
from parkrylov.reduction.verify import Verification

STORED = ROOT / "tests/stored"
# A folder may import only from those before it.
LAYERS = [
    "parallel",
    "solvers",
    "systems",
    "krylov",
    "analysis",
    "formats",
    "storage",
    "reduction",
    "loading",
    "export",
    "examples",
    "interface",
    "cli",
]


def signature(function):
    found = inspect.signature(function)
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def public_interface():
    results = (FirstOrderForm, KrylovBasis, Poles, Properties, TimeResponse, Verification, RandomResponse)
    for name, item in [
        *((name, getattr(parkrylov, name)) for name in parkrylov.__all__),
        *((kind.__name__, kind) for kind in results),
    ]:
        yield name + (signature(item) if inspect.isfunction(item) or name.startswith("Case") else "")
        if inspect.isclass(item) and not issubclass(item, BaseException):
            fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            for member in sorted(member for member in {*dir(item), *fields} if not member.startswith("_")):
                method = getattr(item, member, None)
                yield f"{name}.{member}{signature(method) if inspect.isfunction(method) else ''}"
    for command in COMMANDS:
        for action in parser_of(command)._actions:
            choices = f" {{{','.join(action.choices)}}}" if action.choices else ""
            yield f"parkrylov {command} {' '.join(action.option_strings) or action.dest.upper()}{choices}"


def test_the_public_interface_is_the_listed_one():
    """A line may be added to the list, or gain an optional argument. No released line may go."""
    assert list(public_interface()) == (STORED / "interface.txt").read_text().splitlines()


@pytest.mark.parametrize("name", [name for name in parkrylov.__all__ if inspect.isfunction(getattr(parkrylov, name))])
def test_a_public_function_documents_each_argument(name):
    function = getattr(parkrylov, name)
    documented = re.findall(r"(?m)^    (\w[\w, ]*): ", inspect.getdoc(function).partition("Args:")[2].split("\n\n")[0])
    assert sorted(", ".join(documented).split(", ")) == sorted(inspect.signature(function).parameters)


def test_a_reduced_model_may_be_made_and_changed_by_hand():
    model = parkrylov.ReducedModel({0: np.eye(1), 1: np.eye(1)}, np.eye(1), {0: np.eye(1)}, np.zeros((1, 1)))
    assert model.sweep([1.0]).item() == pytest.approx(1 / (1 + 2j * np.pi))
    stored = parkrylov.load(STORED / "1/rom.npz")
    doubled = dataclasses.replace(stored, B=2 * stored.B)
    assert distance(doubled.sweep([0.02]), 2 * stored.sweep([0.02])) < 1e-14
    assert doubled.input_names == ("tip", "middle")
    assert dataclasses.asdict(stored)["band"] == (0.01, 0.05)


def test_a_copy_of_a_system_has_a_feedthrough_of_its_own():
    with FULL.system() as system:
        copied, replaced = copy.copy(system), dataclasses.replace(system, D=system.D + 2)
        copied.D = system.D + 1
        for offset, model in enumerate((system, copied, replaced)):
            assert distance(model.sweep([0.02]), FULL.response([0.02]) + offset) < 1e-12


def test_a_folder_imports_only_from_those_before_it():
    package = ROOT / "parkrylov"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(LAYERS)
    for path in package.glob("*/**/*.py"):
        above = LAYERS[LAYERS.index(path.relative_to(package).parts[0]) + 1 :]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for other in re.findall(r"parkrylov(?:\.| import )(\w+)", ast.unparse(node)):
                    assert other not in above, f"{path} imports {other}"
                assert not getattr(node, "level", 0), f"{path} has a relative import"


def test_no_folder_but_the_commands_has_more_than_sixteen_files():
    counts = Counter(path.parent for path in (ROOT / "parkrylov").rglob("*.py") if path.parent.name != "cli")
    assert {folder.name: count for folder, count in counts.items() if count > 16} == {}


def test_the_engine_does_not_ask_for_the_kind_of_system():
    folder = ROOT / "parkrylov/reduction"
    engine = [folder / name for name in ("greedy.py", "stage.py", "result.py")]
    for path in (*engine, *folder.glob("assess/*.py"), *folder.glob("compress/*.py")):
        assert not re.search(r"Circuit|\.circuits\b|\.modal\b|modal_damping|\bz0\b", path.read_text()), path


FULL = chain(12, ports=(0, 5))


@pytest.mark.parametrize("name", ["rom.npz", "rom.mat"])
def test_format_1_of_reduced_models_and_bases(name):
    model = parkrylov.load(STORED / "1" / name, basis=STORED / "1/basis.npy")
    assert distance(model.sweep([0.02]), FULL.response([0.02])) < 1e-8
    assert distance(FULL.B.T @ parkrylov.reconstruct(model, frequency=0.02), FULL.response([0.02])[0]) < 1e-8
    assert (model.band, model.tolerance, model.converged, model.input_names) == (
        (0.01, 0.05),
        1e-8,
        True,
        ("tip", "middle"),
    )


def test_format_1_of_a_model_with_sources():
    response = parkrylov.simulate(parkrylov.load(STORED / "1/circuit.npz"))
    assert response.y[-1, 0] == pytest.approx(3 - np.exp(-1) + np.exp(-2), abs=1e-5)


def test_format_1_of_manifests_and_checkpoints():
    shutil.copytree(STORED / "1/checkpoint", "checkpoint")
    done = run("reduce", STORED / "1/model", "--band 0.01:0.05 --tol 1e-8 --checkpoint checkpoint -o rom.npz", ranks=2)
    assert "with 4 basis vectors" in done.stderr
    assert distance(parkrylov.load("rom.npz").sweep([0.02]), FULL.response([0.02])) < 1e-8


def test_format_2_of_checkpoints():
    shutil.copytree(STORED / "2/checkpoint", "checkpoint")
    options = "--band 0.01:0.05 --tol 1e-8 --checkpoint checkpoint --report report.json -o rom.npz"
    assert "with 2 basis vectors" in run("reduce", STORED / "1/model", options, ranks=2).stderr
    assert '"expansion": "residual"' in Path("report.json").read_text()
    assert distance(parkrylov.load("rom.npz").sweep([0.02]), FULL.response([0.02])) < 1e-8


def line_impedance(frequency):
    """Of netlist-1/line.sp: twelve sections of 5 ohms and 1 pF."""
    (a, _), (c, d) = np.linalg.matrix_power([[1, 5], [0, 1]] @ np.array([[1, 0], [2e-12j * np.pi * frequency, 1]]), 12)
    return np.array([[a, 1], [1, d]]) / c


def test_format_1_of_a_netlists_checkpoint():
    shutil.copytree(STORED / "netlist-1/checkpoint", "checkpoint")
    done = run(
        "reduce", STORED / "netlist-1/line.sp", "--band 1MHz:10GHz --tol 1e-8 --checkpoint checkpoint -o rom.npz"
    )
    assert "with 13 basis vectors" in done.stderr
    assert distance(parkrylov.load("rom.npz").sweep([1e9])[0], line_impedance(1e9)) < 1e-8


@pytest.mark.parametrize("name", ["line.npz", "line.mat"])
def test_format_2_of_reduced_models(name):
    assert distance(parkrylov.load(STORED / "2" / name).sweep([1e9])[0], line_impedance(1e9)) < 1e-8
    run("sweep", STORED / "2" / name, "--at 0 -o line.s2p")
    assert np.loadtxt("line.s2p", comments=("!", "#"))[1::2] == pytest.approx([0.375, 0.625, 0.625, 0.375], abs=1e-12)
    run("export", STORED / "2" / name, "-o small.sp")
    assert ".subckt line\n+ a\n+ b\n" in Path("small.sp").read_text()


def test_format_1_with_exempt_entries_and_fields():
    assert "rounding: out1 from in2, out2 from in1" in run("info", STORED / "entries-1/rom.npz").stdout
    run("verify", STORED / "entries-1/model", STORED / "entries-1/rom.npz")
    assert "in 2 fields" in run("reduce", STORED / "entries-1/model", "--band 0.01:0.05 -o rom.npz").stdout


def layered_response(frequency, layer):
    """Of 3/model: the chain, with a table's modulus on all of its springs and a delayed load."""
    s, (K, C, M) = 2j * np.pi * frequency, FULL.P
    modulus = np.interp(frequency, [0, 0.03, 0.1], [1, 2 + 1j, 3 + 0.5j])
    return np.exp(-2 * s) * FULL.B.T @ np.linalg.solve((1 + layer * modulus) * K + s * C + s**2 * M, FULL.B)


@pytest.mark.parametrize("name", ["rom.npz", "rom.mat"])
def test_format_3_of_reduced_models(name):
    model = parkrylov.load(STORED / "3" / name)
    assert model.parameters == {"layer": {"range": (0.01, 0.1), "nominal": 0.02, "log": True}}
    assert distance(model.at(layer=0.07).sweep([0.02])[0], layered_response(0.02, 0.07)) < 1e-8


def test_format_2_of_manifests_and_3_of_checkpoints():
    shutil.copytree(STORED / "3/checkpoint", "checkpoint")
    done = run("reduce", STORED / "3/model", "--band 0.01:0.05 --tol 1e-8 --checkpoint checkpoint -o rom.npz", ranks=2)
    assert "with 2 basis vectors" in done.stderr
    assert distance(parkrylov.load("rom.npz").sweep([0.02])[0], layered_response(0.02, 0.02)) < 1e-8


def test_format_3_of_manifests():
    with parkrylov.load(STORED / "folder-3/model", outputs=["3:1"]) as system:
        # A spring of 2 pulls a mass of 1, which a spring of 3 and a dashpot of 0.5 tie to a support that moves.
        s = 0.2j * np.pi
        assert system.sweep([0.1]).item() == pytest.approx((3 + 0.5 * s) / (5 + 0.5 * s + s**2), rel=1e-14)


def test_format_4_of_manifests():
    # Two springs of 3 and two masses of 1 hang from a fixed node, with a loss factor of 0.1.
    Path("tie.mtx").write_text("%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n1 1 1\n3 1 -1\n3 3 1\n")
    Path("top.toml").write_text(f'model = "{STORED}/folder-4/model"\n[[terms]]\nmatrix = "tie.mtx"\nfactor = 5\n')
    s = 0.2j * np.pi
    P = 3 * (1 + 0.1j + 0.2 * s) * np.array([[2, -1], [-1, 1]]) + s**2 * np.eye(2) + np.diag([0, 5])
    with parkrylov.load("top.toml", rayleigh=(0, 0.2)) as system:
        assert system.sweep([0.1]).item() == pytest.approx(np.linalg.inv(P)[1, 1], rel=1e-14)


def test_format_2_of_bases_and_a_model_with_modal_damping():
    stored, ports = STORED / "shaken-2", CASES["shaken"]
    model = parkrylov.load(stored / "rom.npz", basis=stored / "basis.npy")
    expected = Beam.of().response([40], damping_ratio=0.02, **ports)
    assert model.sweep([40]) == pytest.approx(expected, rel=1e-6)
    assert parkrylov.reconstruct(model, frequency=40)[16] == pytest.approx(expected[0, 2], rel=1e-6)
    Path("nodes.inp").write_text("*NODE\n9,0.5,0,0\n")
    run("field", stored / "rom.npz", "--basis", stored / "basis.npy", "--frequency 40 --mesh nodes.inp -o field.vtu")
    assert meshio.read("field.vtu").point_data["displacement"][0, 2] == pytest.approx(expected[0, 2, 0].real, rel=1e-6)
    run("verify", stored / "model", stored / "rom.npz")


def test_a_later_format_is_refused():
    np.savez("later.npz", **dict(np.load(STORED / "1/rom.npz")) | {"format_version": 4})
    with pytest.raises(parkrylov.InputError, match="a later parkrylov"):
        parkrylov.load("later.npz")


@pytest.mark.parametrize(
    "parser",
    [
        *("matrix-market", "tables", "harwell-boeing", "dmig", "petsc", "manifest", "dof-map", "samples"),
        *("netlist", "dialects", "extracted", "parasitics", "factor", "factor-table", "octave", "abaqus", "mesh"),
    ],
)
@pytest.mark.long
def test_a_little_fuzzing(parser):
    import fuzz

    assert fuzz.fuzz(parser, seconds=60, most=300) == (300, {})
