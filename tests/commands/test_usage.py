"""The main job from files to results, and what a user sees on the way."""

import csv
import json
import os
import pty
import subprocess
import sys
from argparse import ArgumentTypeError
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from dense import Dense, chain, distance, promised_error
from running import ENVIRONMENT, run, words

from parkrylov.cli import values
from parkrylov.cli.main import COMMANDS


def save_chain(**options):
    full = chain(**options)
    scipy.io.savemat("chain.mat", dict(zip("KCM", full.P, strict=True)) | {"B": full.B})
    return full


def test_reduce_then_sweep_on_three_ranks():
    full = save_chain()
    done = run("reduce chain.mat --band 2mHz:0.03 --verify 2 -o rom.npz --report report.json --plot error.svg", ranks=3)
    assert done.stdout.count("no outputs were given, so they are B^T") == 1
    assert "stable, passive, reciprocal" in done.stdout
    assert "\r" not in done.stderr
    stored, report = np.load("rom.npz"), json.loads(Path("report.json").read_text())
    assert (stored["band"].tolist(), stored["converged"], stored["format_version"]) == ([0.002, 0.03], True, 1)
    assert (report["size"], report["ranks"], len(report["peak_memory_bytes"])) == (len(stored["P0"]), 3, 3)
    assert report["factorizations"] == len(report["shifts"]) + 2
    assert sum(report["seconds"].values()) == pytest.approx(2 * report["seconds"]["total"])
    assert {"converged", "error_estimate", "deflations", "options", "versions"} <= report.keys()

    run("sweep rom.npz -o H.npz", ranks=2)
    frequencies, H = np.load("H.npz")["freq"], np.load("H.npz")["H"]
    assert promised_error(full.response(frequencies[::9]), H[::9]) < 1e-6
    peaks = full.poles()[(full.poles().imag > 0.02) & (full.poles().imag < 0.18)] / (2 * np.pi)
    assert all(np.abs(frequencies - pole.imag).min() < 0.3 * -pole.real for pole in peaks)


def test_given_shifts_and_a_sweep_to_csv():
    full = save_chain(size=20, ports=(0, 7))
    run("reduce chain.mat --shift -1e-1j --shift 0.2 --size 20 -o rom.mat --quiet -ksp_type gmres -pc_type jacobi")
    for model in ("rom.mat", "chain.mat"):
        assert run("sweep", model, "--band 0.01:1 --points 3 --log -o H.csv --quiet").stdout == ""
        table = np.loadtxt("H.csv", delimiter=",", skiprows=1)
        assert distance(table[:, 1:].copy().view(complex).reshape(3, 2, 2), full.response([0.01, 0.1, 1])) < 1e-9


@pytest.mark.long
def test_poles_simulate_and_field():
    full = save_chain(size=20, ports=(0, 7))
    np.save("start.npy", np.linspace(1, 0, 20))
    Path("u.csv").write_bytes("time (s);force\r\n0;0\r\n10;1\r\n".encode("utf-8-sig"))
    run("poles chain.mat --count 3 -o poles.csv", ranks=2)
    expected = np.sort(full.poles().imag[full.poles().imag > 0])[:3] / (2 * np.pi)
    assert np.genfromtxt("poles.csv", delimiter=",", names=True)["frequency_hz"] == pytest.approx(expected)
    run("reduce chain.mat --shift 0.2 --size 20 --initial-state start.npy --save-basis W.npy -o rom.npz", ranks=2)
    run("simulate rom.npz --samples u.csv --points 11 -o reduced.npz --plot y.png")
    run("simulate chain.mat --samples u.csv --points 11 --initial-state start.npy -o full.csv")
    y = np.load("reduced.npz")["y"]
    assert distance(y, np.loadtxt("full.csv", delimiter=",", skiprows=1)[:, 1:]) < 1e-6
    run("field rom.npz --basis W.npy --state reduced.npz --time 4 -o x.npy", ranks=3)
    assert (full.B.T @ np.load("x.npy"))[:, 0] == pytest.approx(y[4])
    Path("early.csv").write_text("time (s),force\n-4,0\n6,1\n")
    run("simulate rom.npz --samples early.csv --from-first-sample --points 11 -o early.npz")
    assert np.load("early.npz")["t"] == pytest.approx(np.arange(-4, 7))
    assert distance(np.load("early.npz")["y"], y) < 1e-12
    run("field rom.npz --basis W.npy --state early.npz --time=-1 -o x.npy")
    assert (full.B.T @ np.load("x.npy"))[:, 0] == pytest.approx(y[3])


def test_convert_and_info():
    full = Dense.random("inverse", is_complex=True)
    scipy.io.savemat(
        "a.mat", {"P0": full.P[0], "P1": full.P[1], "B": full.B, "L0": full.L[0], "D": full.D} | full.factors
    )
    run("convert a.mat -o converted", ranks=3)
    run("sweep converted --band 0.1:0.2 --points 2 -o H.mat")
    assert distance(scipy.io.loadmat("H.mat")["H"], full.response([0.1, 0.2])) < 1e-12
    shown = " ".join(run("info converted").stdout.split())
    assert "G 13 x 13 169 entries complex unsymmetric converted/G.petsc" in shown
    assert "factor: about" in shown


def test_a_missed_tolerance_exits_3_with_the_model_marked(plate):
    assert "more than the 8 states" in run("reduce", plate, "--band 10:4kHz --max-size 8 -o rom.npz", code=3).stderr
    assert not np.load("rom.npz")["converged"]
    assert "missed its tolerance" in run("verify", plate, "rom.npz --count 1", code=3).stderr


def test_a_singular_shift_exits_4():
    scipy.io.savemat("free.mat", {"K": np.array([[1, -1], [-1, 1]]), "M": np.eye(2)})
    assert (
        run("reduce free.mat --input 1 --shift 0 --size 2 -o rom.npz", code=4, ranks=2).stderr.count(
            "singular at s = 0"
        )
        == 1
    )
    assert os.listdir() == ["free.mat"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("redcue", "did you mean reduce?"),
        ("reduce m --tolerance 1e-3", "did you mean --tol?"),
        ("reduce m -tol 1e-3", "did you mean --tol?"),
        ("reduce m -max_size 9", "did you mean --max-size?"),
        ("reduce m --band 10:5 -o r.npz", "LO must be below HI"),
        ("reduce m --band 1:5 --size 3 -o r.npz", "either a band"),
        ("reduce absent.mat --band 1:5 -o r.npz", "absent.mat: cannot read"),
        ("reduce absent.mat --band 1:5 -o nowhere/r.npz", "nowhere/r.npz: cannot write"),
        ("reduce absent.mat --band 1:5 -o r.txt", "must end in .npz"),
        ("reduce chain.mat --band 1:5 -o ./chain.mat", "would replace an input"),
        ("reduce --matrix K=chain.mat:K --matrix M=I --band 1:5 -o r.npz --report chain.mat", "would replace an input"),
        ("sweep chain.mat --band 1:5 -o a.s2p", "does not say whether H is an impedance"),
    ],
)
def test_bad_usage_gets_one_message(line, message):
    save_chain(size=9, ports=(0, 3))
    before = Path("chain.mat").read_bytes()
    done = run(line, code=2)
    assert message in done.stderr
    assert done.stderr.count("\n") == 1
    assert (os.listdir(), Path("chain.mat").read_bytes()) == (["chain.mat"], before)


def test_a_misspelt_petsc_option_is_reported(plate):
    stderr = run("reduce", plate, "--shift 100 --size 4 -o rom.npz -ksp_tpye cg -mat_mumps_icntl_14 50").stderr
    assert "never used the option -ksp_tpye" in stderr
    assert "icntl" not in stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_starts_no_mpi(command):
    done = run(command, "--help", program=(sys.executable, "-X", "importtime", "-m", "parkrylov"))
    assert f"parkrylov {command}" in done.stdout.partition("examples:")[2]
    assert not any(name in done.stderr for name in ("mpi4py", "petsc4py", "numpy"))


def test_a_small_models_sweep_imports_nothing_that_only_full_models_need(rom):
    done = run("sweep", rom, "--points 5 -o H.npz", program=(sys.executable, "-X", "importtime", "-m", "parkrylov"))
    assert "parkrylov.storage.reduced_model" in done.stderr
    for name in ("scipy.sparse.linalg", "scipy.io", "slepc4py", "parkrylov.reduction", "parkrylov.formats.spice"):
        assert name not in done.stderr


def test_progress_on_a_terminal_is_one_live_line(plate):
    ours, theirs = pty.openpty()
    subprocess.run(words("reduce", plate, "--band 10:1kHz -o rom.npz"), env=ENVIRONMENT, stderr=theirs, check=True)
    os.close(theirs)
    shown = os.read(ours, 2**16)
    assert shown.count(b"estimate") > shown.count(b"\n")
    assert b"[############] basis" in shown


def test_port_names_stay_text():
    save_chain(size=9, ports=(0, 3))
    names = ["=cmd|' /C calc'!A0;=1", "a\n.end\n$x^$"]
    Path("m.toml").write_text(f"model = 'chain.mat'\ninput_names = {json.dumps(names)}\n")
    run("reduce m.toml --shift 1 --size 4 -o rom.npz")
    run("sweep rom.npz --band 1:2 --points 2 -o H.csv --plot H.pdf")
    run("export rom.npz --immittance signal -o rom.sp")
    headings, *rows = csv.reader(Path("H.csv").read_text().splitlines())
    assert (len(headings), len(rows)) == (9, 2)
    assert all(heading.startswith(("frequency", "re H", "im H")) for heading in headings)
    assert ".end" not in Path("rom.sp").read_text().splitlines()


def test_units():
    assert values.band("10:2.5kHz") == (10, 2500)
    assert values.band("1mHz:1MHZ") == (1e-3, 1e6)
    assert [values.wall_time(text) for text in ("90", "45m", "1-02:00:30")] == [90, 2700, 93630]
    for text in ("1mhz", "1m", "nan", "1,5", "-1"):
        with pytest.raises(ArgumentTypeError):
            values.frequency(text)


@pytest.mark.parametrize("out", ["H.npz", "H.s1p"])
def test_a_full_sweep_writes_the_points_that_are_not_singular(out):
    scipy.io.savemat("free.mat", {"K": np.array([[1.0, -1], [-1, 1]]), "M": np.eye(2), "B": np.eye(2, 1)})
    done = run("sweep free.mat --band 0:1 --points 3 --immittance impedance --parameter Z -o", out, code=4, ranks=2)
    assert "all frequencies are written but 0 Hz" in done.stderr
    if out == "H.npz":
        frequencies, H = np.load(out)["freq"], np.load(out)["H"].ravel()
    else:
        frequencies, real, _ = np.loadtxt(out, comments=("!", "#")).T
        H = real + 0j
    squares = (2 * np.pi * frequencies) ** 2
    assert frequencies.tolist() == [0.5, 1]
    assert distance(H, (1 - squares) / (squares * (squares - 2))) < 1e-12


def test_too_many_points_are_refused_by_name():
    assert "above the limit of 10,000,000" in run("sweep absent.npz --points 10000000000 -o H.npz", code=2).stderr
