"""The curves and labels that `sweep --plot` draws."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from beam import CASES, Beam
from running import run

# The command, with each figure saved as the labels and curves of its panels.
RECORDER = """
import json, sys
from matplotlib.figure import Figure
from parkrylov.cli.main import main

def record(figure, path, **options):
    panels = [(own.get_ylabel(), [line.get_xydata().tolist() for line in own.lines]) for own in figure.axes]
    with open(path, "w") as file:
        json.dump([[text.get_text() for text in figure.legends[0].get_texts()], panels], file)

Figure.savefig = record
sys.exit(main())
"""


def drawn(*arguments):
    """The legend, and for each panel its label and its curves, shaped (curve, point, 2)."""
    run("sweep", *arguments, "--plot drawn.png", program=(sys.executable, "-c", RECORDER))
    legend, panels = json.loads(Path("drawn.png").read_text())
    return legend, {label: np.array(curves) for label, curves in panels}


def test_chosen_entries_in_decibels_have_a_panel_for_each_unit():
    (beam := Beam.of()).write(Path())
    model = "beam --dof-map beam/job.dof --fix 1:5 --move 1:3:acceleration --rayleigh 0,1e-5 --units SI"
    model += " --output 17:3:acceleration --output 1:3:reaction --output 9:3 --band 5:50 --points 4"
    legend, panels = drawn(model, "--db --entry 1,1 --entry 2,1")
    H = beam.response([5, 20, 35, 50], rayleigh=(0, 1e-5), **CASES["shaken"])[:, :2, 0].T
    assert [name.split()[0] for name in legend] == ["17:3:acceleration", "1:3:reaction"]
    assert list(panels) == ["|H| (dB)", "|H| (dB re 1\nN per m/s²)", "phase (degrees)"]
    *magnitudes, phases = panels.values()
    assert np.vstack(magnitudes)[:, :, 1] == pytest.approx(20 * np.log10(np.abs(H)), abs=1e-5)
    assert np.exp(1j * np.radians(phases[:, :, 1])) == pytest.approx(H / np.abs(H), abs=1e-6)
    assert "H is 3 x 1" in run("sweep", model, "--entry 1,2 --plot a.png", code=2).stderr


def test_a_network_shows_s_in_decibels():
    Path("part.sp").write_text(".subckt part a b\nR1 a b 30\nC1 b 0 1n\n.ends\n")
    _, panels = drawn("part.sp --band 1MHz:10MHz --points 3 --entry 2,1")
    [(hertz, decibels)] = panels["|S| (dB)"].transpose(0, 2, 1)
    load = 1 / (1 / 50 + 2j * np.pi * hertz * 1e-9)
    assert decibels == pytest.approx(20 * np.log10(np.abs(2 * load / (50 + 30 + load))), abs=1e-8)
