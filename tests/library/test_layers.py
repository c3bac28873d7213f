"""A model in layers is the model that all of them give at once."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from beam import CLAMPED, SHAKEN, Beam, entry_error
from dense import distance, once
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import dmig, write

import parkrylov
from parkrylov import InputError, ModelWarning

BEAM = Beam.of(4)
HERTZ = np.array([7.0, 90.0])
CONVERT, INNER, OUTER, OPTIONS = range(4)
STORED = Path(__file__).resolve().parents[1] / "stored"
TIP = {"fix": CLAMPED["fix"], "inputs": ["5:3"]}


def part(first_node):
    """The stiffness of one element."""
    matrix = np.zeros_like(BEAM.K)
    rows = slice(2 * first_node - 2, 2 * first_node + 2)
    matrix[rows, rows] = Beam.of(1).K
    return matrix


def manifest(keys):
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items() if key not in ("terms", "parameters")]
    lines += ["[parameters]", *(f"{name} = {{ range = {ends} }}" for name, ends in keys.get("parameters", {}).items())]
    for term in keys.get("terms", ()):
        lines += ["[[terms]]", *(f"{key} = {json.dumps(value)}" for key, value in term.items())]
    return "\n".join(lines) + "\n"


def convert(folder, name="converted", **keys):
    """Write the beam with these keys of a manifest as a folder."""
    BEAM.write(folder)
    source = write(folder, {"source.toml": manifest({"model": "beam", "dof_map": "beam/job.dof"} | keys)})
    with parkrylov.load(source) as system:
        parkrylov.save(system, folder / name)
    return folder / name


def swept(path, **options):
    with parkrylov.load(path, **options) as system:
        return system.sweep(HERTZ)


class Split:
    """A random model whose pieces are dealt out to the layers, and the arguments of its dense response."""

    def __init__(self, folder, rng):
        self.folder = folder
        self.rng = rng
        self.layers = [{} for _ in range(4)]
        self.whole = {}
        self.additions = []
        self.names = {}
        self._deal_supports_and_ports()
        self._deal_damping()
        self._deal_terms()

    def _layer(self, first=CONVERT, last=OPTIONS):
        return int(self.rng.integers(first, last + 1))

    def _deal_supports_and_ports(self):
        rng = self.rng
        supports = ["1:3", "1:5", "3:3"][: rng.integers(2, 4)]
        moved = [text for text in supports if rng.random() < 0.25]
        self.whole["fix"] = [text for text in supports if text not in moved]
        self.whole["move"] = [text + rng.choice(["", ":velocity", ":acceleration"]) for text in moved]
        for text in self.whole["fix"]:
            self.layers[self._layer()].setdefault("fix", []).append(text)
        # Moves are inputs in the order of their layers.
        move_layers = sorted(self._layer() for _ in moved)
        for layer, text in zip(move_layers, self.whole["move"], strict=True):
            self.layers[layer].setdefault("move", []).append(text)

        outputs = ["5:3", "4:5:velocity", "2:3:acceleration", "1:3:reaction"]
        self.whole["inputs"] = ["5:3", "2:5"][: rng.integers(1, 3)]
        self.whole["outputs"] = [str(text) for text in rng.permutation(outputs)[: rng.integers(1, 3)]]
        for side in ("input", "output"):
            self.layers[self._layer()][f"{side}s"] = self.whole[f"{side}s"]
        counts = {"input": len(self.whole["inputs"] + moved), "output": len(self.whole["outputs"])}
        for side, count in counts.items():
            self.names[side] = [f"{side} {k}" for k in range(count)]
            self.layers[self._layer(INNER, OUTER)][f"{side}_names"] = self.names[side]

    def _deal_damping(self):
        rng = self.rng
        if rng.random() < 0.6:
            self.whole["rayleigh"] = self.layers[self._layer()]["rayleigh"] = [0, 1e-3]
        if rng.random() < 0.6:
            layer = self._layer()
            self.layers[layer]["loss_factor"] = 0.2
            if rng.random() < 0.4:
                self.layers[self._layer(layer)]["viscous_at"] = 50
                self.additions.append(lambda s: 0.2 * s / (100 * np.pi) * BEAM.K)
            else:
                self.additions.append(lambda s: 0.2j * BEAM.K)

    def _deal_terms(self):
        laws = {
            "2": lambda s, _: 2,
            "1e-4 * s**2": lambda s, _: 1e-4 * s**2,
            "sqrt(s)": lambda s, _: np.sqrt(s),
            "table('law.csv')": lambda s, layer: (1 + layer) * (10 + 3j),
            "stiffer{}": lambda s, _: 15,
        }
        for number in range(self.rng.integers(0, 4)):
            layer = self._layer(last=OUTER)
            text = list(laws)[self.rng.integers(len(laws))]
            matrix = part(self.rng.integers(1, 5))
            path = write(self.folder, {f"part{number}.mtx": matrix})
            self.layers[layer].setdefault("terms", []).append({"matrix": str(path), "factor": text.format(number)})
            if "stiffer" in text:
                self.layers[layer].setdefault("parameters", {})[text.format(number)] = [10, 20]
            self.additions.append(lambda s, law=laws[text], at=layer, matrix=matrix: law(s, at) * matrix)

    def load(self):
        # Each layer has a table of its own under one name.
        for layer, place in enumerate(("", "inner/", "outer/")):
            row = f"{10 * (1 + layer)},{3 * (1 + layer)}"
            write(self.folder, {f"{place}law.csv": f"freq,real,imag\n0,{row}\n1000,{row}\n"})
        converted = convert(self.folder, **self.layers[CONVERT])
        write(self.folder, {"inner/model.toml": manifest({"model": str(converted)} | self.layers[INNER])})
        outer = write(self.folder, {"outer/top.toml": manifest({"model": "../inner"} | self.layers[OUTER])})
        return parkrylov.load(outer, **self.layers[OPTIONS])

    def response(self):
        return BEAM.response(HERTZ, added=lambda s: sum(addition(s) for addition in self.additions), **self.whole)

    def may_be_refused(self):
        """Only a folder loses anything: the rows of its supports, or K and M apart from its constant terms."""
        converted = self.layers[CONVERT]
        later = {key: value for layer in self.layers[INNER:] for key, value in layer.items()}
        has_reaction = "1:3:reaction" in self.whole["outputs"]
        if "move" in converted or (has_reaction and "outputs" in converted):
            return bool(later.keys() & {"fix", "move", "rayleigh", "loss_factor", "viscous_at", "terms"}) or (
                has_reaction and "outputs" in later
            )
        if has_reaction and "1:3" in converted.get("fix", ()):
            return True
        has_constant_terms = any(term["factor"][0].isdigit() for term in converted.get("terms", ()))
        return has_constant_terms and bool(later.keys() & {"rayleigh", "loss_factor"})


@settings(max_examples=40)
@given(st.integers(0, 2**32))
@pytest.mark.distributed
def test_any_split_among_the_layers_gives_the_same_model_or_is_refused(folder, seed):
    split = Split(folder, np.random.default_rng(seed))
    try:
        system = split.load()
    except InputError as error:
        message = str(error)
    else:
        with system:
            assert entry_error(split.response(), system.sweep(HERTZ)) < 1e-8
            assert list(system.input_names) == split.names["input"]
            assert list(system.output_names) == split.names["output"]
        return
    assert split.may_be_refused(), message
    assert "was converted with" in message or "a reaction needs an unknown that is fixed" in message


def test_terms_on_a_converted_folder_are_cut_by_its_supports(folder):
    converted = convert(folder, **TIP)
    labels = [(1 + row // 2, (3, 5)[row % 2]) for row in range(10)]
    write(folder, {"part.pch": dmig("KX", np.tril(part(1)), labels)})
    top = write(folder, {"top.toml": manifest({"model": "converted", "terms": [{"matrix": "part.pch", "factor": 90}]})})
    expected = BEAM.response(HERTZ, outputs=["5:3"], added=lambda s: 90 * part(1), **TIP)
    assert distance(swept(top), expected) < 1e-8
    assert distance(swept(converted), expected) > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["1:reaction"], "fix": [1]}, "converted with this support"),
        ({"move": ["1:3"]}, "converted with this support"),
        ({"outputs": [1]}, "constrained"),
        ({"inputs": [2]}, "constrained"),
    ],
)
def test_a_converted_support_takes_no_port(folder, options, message):
    with pytest.raises(InputError, match=message):
        parkrylov.load(convert(folder, **TIP), **options)


def test_a_folder_that_is_converted_again_remembers_its_supports(folder):
    with parkrylov.load(convert(folder, fix=["1:3"]), fix=["1:5"], inputs=["5:3"]) as system:
        parkrylov.save(system, folder / "again")
    write(folder, {"part.mtx": part(1)})
    top = write(folder, {"top.toml": manifest({"model": "again", "terms": [{"matrix": "part.mtx", "factor": 90}]})})
    assert distance(swept(top), BEAM.response(HERTZ, outputs=["5:3"], added=lambda s: 90 * part(1), **TIP)) < 1e-8


def test_default_outputs_follow_the_inputs_through_a_folder(folder):
    converted = convert(folder, fix=["1:5"], inputs=["5:3"])
    expected = BEAM.response(HERTZ, fix=TIP["fix"], inputs=["3:3"], outputs=["3:3"])
    assert distance(swept(converted, fix=["1:3"], inputs=["3:3"]), expected) < 1e-9
    expected = BEAM.response(HERTZ, fix=["1:5"], move=["1:3"], inputs=["5:3"], outputs=["5:3"])
    assert distance(swept(converted, move=["1:3"]), expected) < 1e-9


def test_an_unknown_that_the_folder_held_for_want_of_matrices_takes_no_term(folder):
    write(folder, {"K.mtx": np.diag([1.0, 0]), "M.mtx": np.diag([1.0, 0]), "extra/absorber.mtx": np.eye(2) - 0.5})
    with parkrylov.load(folder, inputs=[1]) as system:
        parkrylov.save(system, folder / "converted")
    terms = [{"matrix": "absorber.mtx", "factor": 1}]
    with pytest.raises(InputError, match="an unknown that the folder holds"):
        parkrylov.load(write(folder, {"extra/top.toml": manifest({"model": "../converted", "terms": terms})}))


def test_an_older_folder_refuses_what_its_supports_might_spoil(folder):
    """It does not say which unknowns it holds, so they are told by having a stiffness and nothing else."""
    once(lambda: shutil.copytree(STORED / "folder-3/model", folder / "old"))
    stated = (folder / "old/model.toml").read_text().replace("folded_supports = true\n", "")
    write(folder, {"old/other.toml": stated, "spring.mtx": np.eye(2) - 0.25})
    terms = [{"matrix": "spring.mtx", "factor": 1}]
    with pytest.raises(InputError, match="an unknown that the folder holds"):
        parkrylov.load(write(folder, {"top.toml": manifest({"model": "old/other.toml", "terms": terms})}))
    with pytest.raises(InputError, match="converted with this support"):
        parkrylov.load(folder / "old/other.toml", fix=[1], outputs=["1:reaction"])


def test_each_kind_of_damping_multiplies_the_stiffness_alone(folder):
    matrices = {"structural_damping": write(folder, {"K4.mtx": 40 * part(2)})}
    expected = BEAM.response(
        HERTZ, outputs=["5:3"], rayleigh=(0, 1e-3), added=lambda s: 0.2j * BEAM.K + 40j * part(2), **TIP
    )
    with BEAM.load(folder, matrices=matrices, rayleigh=(0, 1e-3), loss_factor=0.2, **TIP) as system:
        assert distance(system.sweep(HERTZ), expected) < 1e-9
    with BEAM.load(folder, matrices=matrices, loss_factor=0.05, **TIP) as system:
        parkrylov.save(system, folder / "converted")
    assert distance(swept(folder / "converted", rayleigh=(0, 1e-3), loss_factor=0.15), expected) < 1e-9


def test_every_kind_of_loss_can_be_made_viscous(folder):
    BEAM.write(folder)
    write(folder, {"K4.mtx": 40 * part(2), "layer.mtx": 50 * part(1)})
    keys = {"model": "beam", "dof_map": "beam/job.dof", "terms": [{"matrix": "layer.mtx", "factor": "2 + 0.6j"}]}
    options = {"matrices": {"structural_damping": folder / "K4.mtx"}, "loss_factor": 0.1, "viscous_at": 7, **TIP}
    with parkrylov.load(write(folder, {"top.toml": manifest(keys)}), **options) as system:
        assert system.is_real
        found = system.sweep(HERTZ)
    losses = 0.1 * BEAM.K + 40 * part(2) + 30 * part(1)
    expected = BEAM.response(HERTZ, outputs=["5:3"], added=lambda s: 100 * part(1) + s / (14 * np.pi) * losses, **TIP)
    assert distance(found, expected) < 1e-9
    with pytest.raises(InputError, match="no loss factor"):
        BEAM.load(folder, viscous_at=7, **TIP)


def test_a_viscous_loss_in_python_equals_the_loss_factor_at_its_frequency():
    with parkrylov.second_order(M=[[1.0]], K=[[400.0]], B=[[1.0]], loss_factor=0.1, viscous_at=3) as system:
        assert system.is_real
        assert system.sweep([3]).item() == pytest.approx(1 / (400 + 40j - (6 * np.pi) ** 2))


def test_names_and_the_immittance_stay_with_the_ports_that_they_describe(folder):
    BEAM.write(folder)
    keys = {"model": "beam", "inputs": [9, 5], "input_names": ["tip", "middle"], "immittance": "admittance"}
    path = write(folder, {"top.toml": manifest(keys)})
    for options, names, immittance in [
        ({}, ("tip", "middle"), "admittance"),
        ({"inputs": [9, 5], "outputs": [9, 5]}, ("tip", "middle"), "admittance"),
        ({"outputs": [7, 3]}, ("tip", "middle"), None),
        ({"inputs": [5, 9]}, ("5", "9"), None),
        ({"move": [1]}, ("tip", "middle", "1"), None),
    ]:
        with parkrylov.load(path, **options) as system:
            assert (system.input_names, system._inner.description.immittance) == (names, immittance)
    with pytest.warns(ModelWarning, match="2 names for 1 input"):
        parkrylov.load(write(folder, {"top.toml": manifest(keys | {"inputs": [9]})})).close()


def test_a_manifest_names_the_ports_of_a_netlist(folder):
    write(folder, {"r.cir": "title\nR1 a 0 50\nC1 a 0 1p\n.end\n"})
    path = write(folder, {"top.toml": manifest({"model": "r.cir", "inputs": ["a"], "input_names": ["feed"]})})
    with parkrylov.load(path) as system:
        assert system.input_names == ("feed",)


def test_an_outer_move_of_the_same_unknowns_takes_the_place_of_the_inner_one(folder):
    BEAM.write(folder)
    path = write(folder, {"top.toml": manifest({"model": "beam", "dof_map": "beam/job.dof"} | SHAKEN)})
    expected = BEAM.response(HERTZ, fix=["1:5"], move=["1:3"], outputs=["5:3"])
    assert distance(swept(path, move=["1:3"], outputs=["5:3"]), expected) < 1e-9


def test_units_reach_the_ports_of_every_layer(folder):
    for converted, options in (
        (convert(folder, "a", **TIP), {"units": "mm"}),
        (convert(folder, "b", units="mm", **TIP), {}),
    ):
        with parkrylov.load(converted, outputs=["3:3:velocity"], **options) as system:
            description = system._inner.description
            assert (description.input_units, description.output_units) == (("N",), ("mm/s",))


def test_a_manifest_may_start_from_its_own_folder_but_not_from_itself(folder):
    BEAM.write(folder)
    write(folder, {"beam/model.toml": manifest({"model": ".", "dof_map": "job.dof"} | TIP)})
    assert distance(swept(folder / "beam"), BEAM.response(HERTZ, outputs=["5:3"], **TIP)) < 1e-9
    first = write(folder, {"a.toml": 'model = "b.toml"\n', "b.toml": 'model = "a.toml"\n'})
    with pytest.raises(InputError, match="leads back to this manifest"):
        parkrylov.load(first)
