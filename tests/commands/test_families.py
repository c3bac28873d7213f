"""The commands on a model with parameters: an oscillator whose answers are closed forms."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from running import run

MANIFEST = """
[parameters]
k = { range = [1, 9], nominal = 4 }
c = { range = [0.1, 10], log = true }
[[terms]]
matrix = "m.mat:one"
factor = "k + c * s + s**2"
[[terms]]
to = "B"
matrix = "m.mat:one"
factor = 1
"""


def response(hertz, k=4, c=1):
    s = 2j * np.pi * np.asarray(hertz)
    return 1 / (k + c * s + s**2)


def write_model(manifest=MANIFEST):
    scipy.io.savemat("m.mat", {"one": np.eye(1)})
    Path("model.toml").write_text(manifest)


def columns(path):
    headings, *rows = csv.reader(Path(path).read_text().splitlines())
    return dict(zip(headings, np.array(rows, float).T, strict=True))


@pytest.mark.long
def test_every_command_takes_values():
    write_model()
    assert (
        "c from 0.1 to 10"
        in run("reduce model.toml --band 0.01:1 --verify 1 --save-basis W.npy -o rom.npz", ranks=2).stdout
    )
    assert "nominal c = 1;" in run("sweep rom.npz --at 0.2 --set k=9 --derivatives -o one.npz").stdout
    assert np.load("one.npz")["H"].item() == pytest.approx(response(0.2, k=9))
    assert np.load("one.npz")["dH_k"].item() == pytest.approx(-(response(0.2, k=9) ** 2))
    run("field rom.npz --basis W.npy --frequency 0.2 --set c=3 -o x.npy")
    assert np.load("x.npy").item() == pytest.approx(response(0.2, c=3))
    assert "k =" not in run("verify model.toml rom.npz --set k=2 --count 1").stdout.splitlines()[-1]
    run("simulate rom.npz --step --duration 3 --points 4 --set k=1 --set c=2 -o y.npz")
    assert np.load("y.npz")["y"][:, 0] == pytest.approx([1 - (1 + t) * np.exp(-t) for t in range(4)], abs=1e-6)
    run("export rom.npz --set k=2 --set c=3 -o ss.npz")
    assert sorted(np.linalg.eigvals(np.load("ss.npz")["A"])) == pytest.approx([-2, -1])


@pytest.mark.long
def test_families_from_ranges_and_tables():
    write_model()
    Path("designs.csv").write_text("Study\nname;c (Ns/m)\nsoft;0,5\nhard;2\n")
    run("sweep model.toml --at 0.1 --at 0.2 --settings designs.csv --set k=1:9:3 -o family.csv --plot family.png")
    found = columns("family.csv")
    assert (found["set_c"].tolist(), found["set_k"][:6].tolist()) == ([0.5] * 6 + [2] * 6, [1, 1, 5, 5, 9, 9])
    expected = response(found["frequency_hz"], found["set_k"], found["set_c"])
    assert found["re H[out1 <- in1]"] + 1j * found["im H[out1 <- in1]"] == pytest.approx(expected)
    run("poles model.toml --set k --set c=0.2 -o campbell.csv --plot campbell.png", ranks=2)
    found = columns("campbell.csv")
    assert found["imag"] == pytest.approx(np.sqrt(np.linspace(1, 9, 21) - 0.01))
    assert Path("family.png").read_bytes()[1:4] == Path("campbell.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        (("c * s", "C * s"), "info model.toml", "term 1 of the manifest: factor 'k + C * s + s**2': C is not"),
        (("factor = 1", "facter = 1"), "info model.toml", "term 2: unknown key 'facter'; did you mean factor?"),
        (("k + c", "table('no.csv') * k + c"), "info model.toml", "no.csv"),
        (("", ""), "sweep model.toml --at 1 --set k=10 -o h.npz", "k runs from 1 to 9 in this model, and cannot be 10"),
        (("", ""), "sweep model.toml --at 1 --set kk=2 -o h.npz", "no parameter 'kk'; did you mean k?"),
        (("", ""), "sweep model.toml --at 1 --set k=1:9:1e4 --set c -o h.npz", "the limit is 10,000"),
        (("", ""), "reduce model.toml --band 0:1 --set k=1:2 -o rom.npz", "only sweep and poles take several"),
    ],
)
def test_faults_are_named(change, words, message):
    write_model(MANIFEST.replace(*change))
    assert message in run(words, code=2, ranks=1 + (change[0] == "c * s")).stderr
