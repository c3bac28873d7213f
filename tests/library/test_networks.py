"""Circuits as networks: S, 0 Hz and extreme values, against 200-digit arithmetic on the elements."""

import math
import re
from functools import partial

import numpy as np
import pytest
from dense import distance, once, promised_error
from hypothesis import given, settings
from hypothesis import strategies as st
from random_circuits import Network, extreme, interconnect

import parkrylov
from parkrylov.export.spice.subcircuit import write_subcircuit
from parkrylov.interface.models import unwrap

pytestmark = pytest.mark.filterwarnings("ignore:the subcircuit has .* not smaller")


def load(folder, network):
    once(lambda: (folder / "net.sp").write_text(network.text()))
    return parkrylov.load(folder / "net.sp")


def scattering(model, frequencies, z0=50.0):
    return unwrap(model).scattering(np.array(frequencies), "impedance", np.full(len(model.input_names), z0))


def error_of_s(network, model, frequencies, z0=50.0):
    exact = [network.exact(frequency, z0) for frequency in frequencies]
    return np.linalg.norm(scattering(model, frequencies, z0) - exact, 2, axis=(1, 2)).max()


def points(network):
    return np.geomspace(network.band[0] or 1e3, network.band[1], 7)


def wire(sections=20, ohms=2.5, farads=5e-18):
    """Its Z is that of its capacitance, which hides its resistance."""
    network = Network(["n0", f"n{sections}"], (1e6, 1e9))
    for k in range(sections):
        network.add("R", f"n{k}", f"n{k + 1}", ohms)
        network.add("C", f"n{k + 1}", "0", farads)
    return network


def with_next_capacitances(netlist, toward):
    """Return the netlist with the last bit of each capacitor's value changed, and the number of capacitors."""
    return re.subn(r"(?m)^(C.* )(\S+)$", lambda line: line[1] + repr(math.nextafter(float(line[2]), toward)), netlist)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_full_sweeps_from_attofarads_to_gigaohms(folder, seed):
    network = extreme(seed)
    with load(folder, network) as system:
        assert error_of_s(network, system, [0.0, *points(network)]) < 1e-10
        assert (
            promised_error(np.array([network.exact(f) for f in points(network)]), system.sweep(points(network))) < 1e-9
        )


FURTHER_NETWORKS = [*map(extreme, range(2, 4)), *map(interconnect, range(2, 6))]


@pytest.mark.parametrize(
    "network",
    [
        *map(extreme, range(2)),
        *map(interconnect, range(2)),
        wire(),
        *(pytest.param(network, marks=pytest.mark.long) for network in FURTHER_NETWORKS),
    ],
)
def test_a_model_and_its_export_keep_s_and_are_exact_at_0_hz(folder, network):
    with load(folder, network) as system:
        model = parkrylov.reduce(system, band=network.band, tol=1e-5)
    assert error_of_s(network, model, points(network)) < 1e-5
    assert error_of_s(network, model, [0.0]) < 1e-12
    if unwrap(model).description.has_response:
        assert (
            promised_error(np.array([network.exact(f) for f in points(network)]), model.sweep(points(network))) < 1e-5
        )
    once(lambda: write_subcircuit(folder / "small.sp", unwrap(model), None, None))
    with parkrylov.load(folder / "small.sp") as exported:
        assert exported.input_names == model.input_names
        assert error_of_s(network, exported, points(network)) < 1e-5
        assert error_of_s(network, exported, [0.0]) < 1e-8


@pytest.mark.parametrize("farads", [0.3, 0.5])
def test_an_export_does_not_rest_on_the_last_bits_of_its_values(folder, farads):
    """As resistors and capacitors, the pin's 100 pF would be the difference of capacitors near 1 F."""
    network = Network(["a"], (1e5, 1e7))
    network.add("C", "a", "0", 1e-10)
    network.add("R", "a", "m", 5e4)
    network.add("C", "m", "0", farads)
    with load(folder, network) as system:
        model = parkrylov.reduce(system, band=network.band, tol=1e-6)
    once(lambda: write_subcircuit(folder / "small.sp", unwrap(model), None, None))
    text = (folder / "small.sp").read_text()
    for toward in (-np.inf, np.inf):
        rounded, count = with_next_capacitances(text, toward)
        assert count
        once(partial((folder / "rounded.sp").write_text, rounded))
        with parkrylov.load(folder / "rounded.sp") as exported:
            assert error_of_s(network, exported, points(network)) < 1e-6


def test_a_wire_of_50_ohms_is_no_short(folder):
    with load(folder, wire()) as system:
        model = parkrylov.reduce(system, band=(1e6, 1e9), tol=1e-3, verify=True)
    assert abs(scattering(model, [1e6])[0, 1, 0]) == pytest.approx(2 / 3, abs=1e-6)


def test_the_tolerance_holds_at_another_reference(folder):
    network = wire(ohms=1e-3, farads=1e-9)
    with load(folder, network) as system:
        model = parkrylov.reduce(system, band=network.band, tol=1e-6, z0=0.01)
    assert error_of_s(network, model, points(network), z0=0.01) < 1e-6


def test_verify_finds_a_fault_that_only_s_shows(folder):
    with load(folder, wire(ohms=0.5)) as other:
        model = parkrylov.reduce(other, band=(1e3, 1e4), tol=1e-3)
    with load(folder, wire()) as system:
        assert distance(model.sweep([1e4]), system.sweep([1e4])) < 1e-6
        assert parkrylov.verify(system, model).errors.max() == pytest.approx(2 * (50 / 150 - 10 / 110), rel=1e-3)


def test_a_capacitor_with_a_small_resistance_at_a_low_frequency(folder):
    network = Network(["a", "b"], (100, 1e9))
    network.add("R", "a", "m", 1e-3), network.add("L", "m", "n", 1e-10), network.add("C", "n", "b", 1e-10)
    with load(folder, network) as system:
        Z = system.sweep([100.0]).item()
    assert pytest.approx(1e-3 + 200j * np.pi * 1e-10 + 1 / (200j * np.pi * 1e-10), rel=1e-14) == Z


def test_floating_leads_have_s_but_no_impedance_matrix(folder):
    network = Network(["a", "b", "c", "d"], (1e6, 1e9))
    network.add("K", network.add("L", "a", "b", 1e-8), network.add("L", "c", "d", 2e-8), 0.5)
    with load(folder, network) as system:
        model = parkrylov.reduce(system, band=network.band, tol=1e-6)
    assert error_of_s(network, model, [0.0, *points(network)]) < 1e-9
    with pytest.raises(parkrylov.InputError, match="no impedance matrix"):
        model.sweep([1e6])


@pytest.mark.parametrize("name", ["rom.npz", "rom.mat"])
def test_a_saved_model_keeps_its_pins_and_its_values_at_0_hz(folder, name):
    with load(folder, wire()) as system:
        model = parkrylov.reduce(system, band=(1e6, 1e9))
    parkrylov.save(model, folder / name)
    again = parkrylov.load(folder / name)
    assert unwrap(again).description == unwrap(model).description
    assert distance(scattering(again, [0.0])[0], np.array([[1, 2], [2, 1]]) / 3) < 1e-14


def transformer(s):
    Z = s * 1e-4 * np.array([[1, 2], [2, 4]])
    return np.linalg.solve(Z + 50 * np.eye(2), Z - 50 * np.eye(2))


def integrator(s):
    Z = 1e3 + 1 / (s * 1e-8 * (1 + 1e5))
    return [[(Z - 50) / (Z + 50), 0], [-2e5 * (Z - 1e3) / (Z + 50), -1]]


IDEAL_PARTS = {
    "Lp a 0 100u\nLs b 0 400u\nK1 Lp Ls 1": transformer,
    "E1 m 0 a 0 2\nV1 m b 0\nF1 a 0 V1 2": lambda s: [[-0.6, 0.8], [0.8, 0.6]],
    "C1 a 0 1n\nE1 m 0 a 0 1\nR1 m b 50": lambda s: [[(1 - s * 5e-8) / (1 + s * 5e-8), 0], [1 / (1 + s * 5e-8), 0]],
    "R1 a m 1k\nC1 m b 10n\nE1 b 0 0 m 1e5": integrator,
}


@pytest.mark.parametrize("lines", IDEAL_PARTS)
def test_ideal_transformers_and_amplifiers(folder, lines):
    once(lambda: (folder / "part.sp").write_text(f".subckt part a b\n{lines}\n.ends\n"))
    with parkrylov.load(folder / "part.sp") as system:
        model = parkrylov.reduce(system, band=(1e3, 1e7), tol=1e-4)
    assert parkrylov.properties(model).stable
    once(lambda: write_subcircuit(folder / "small.sp", unwrap(model), None, None))
    frequencies = np.geomspace(1e3, 1e7, 5)
    exact = np.array([IDEAL_PARTS[lines](s) for s in 2j * np.pi * frequencies])
    with parkrylov.load(folder / "small.sp") as exported:
        for found in (model, exported):
            assert promised_error(exact, scattering(found, frequencies)) < 1e-4
