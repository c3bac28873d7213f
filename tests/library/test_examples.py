import numpy as np
import pytest
from dense import COMM, distance
from mpi4py import MPI

import parkrylov
from parkrylov.examples.structure import Plate
from parkrylov.parallel.layout import Layout


@pytest.mark.parametrize(
    ("name", "frequency"), [("structure", 500), ("cavity", 5e9), ("rcl", 1e8), ("viscoelastic", 500)]
)
@pytest.mark.parametrize("size", [1, 500])
def test_an_example_does_not_depend_on_the_ranks(name, frequency, size):
    with parkrylov.example(name, size) as shared, parkrylov.example(name, size, comm=MPI.COMM_SELF) as alone:
        assert distance(shared.sweep([frequency]), alone.sweep([frequency])) < 1e-9
        assert abs(shared.size - size) < 100


def test_a_slender_plate_bends_like_a_beam():
    plate = Plate((300, 1, 3), (1.0, 0.02, 0.01))
    layout = Layout.even(COMM, plate.size)
    with parkrylov.second_order(K=plate.matrix(layout, stiffness=1), M=plate.matrix(layout, mass=1)) as beam:
        found = parkrylov.poles(beam, count=1).frequency_hz
    assert found == pytest.approx([1.8751**2 / (2 * np.pi) * 0.01 * np.sqrt(210e9 / (12 * 7850))], rel=0.06)


def test_a_viscoelastic_plate_is_stiffer_only_above_its_relaxation_rates():
    with parkrylov.example("structure", 100) as elastic, parkrylov.example("viscoelastic", 100) as relaxing:
        assert distance(relaxing.sweep([0.0]), elastic.sweep([0.0])) < 1e-10
        s = 2j * np.pi * 1.0
        stiffening = 1 + 0.05 * s / (s + 3e3) + 0.05 * s / (s + 3e4)
        assert distance(stiffening * relaxing.sweep([1.0]), elastic.sweep([1.0])) < 1e-7


def test_an_empty_cavity_rings_at_its_first_mode(monkeypatch):
    monkeypatch.setattr("parkrylov.examples.cavity._BLOCK_PERMITTIVITY", 1.0)
    expected = 299792458 / 2 * np.hypot(1 / 35e-3, 1 / 20e-3)
    with parkrylov.example("cavity", 1500) as cavity:
        assert parkrylov.poles(cavity, near=expected, count=1).frequency_hz == pytest.approx([expected], rel=0.01)
