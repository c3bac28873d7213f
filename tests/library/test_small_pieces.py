"""Small RC pieces of a netlist, which are reduced by dense algebra."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parkrylov.export.parasitics import replacement, small_rc
from parkrylov.export.parasitics.pieces import find_pieces
from parkrylov.formats.spice.cards import Card


def random_net(generator, decades):
    """A tree of resistors with a few loops and leaks, and capacitors to the ground and between its nodes."""
    nodes = int(generator.integers(8, 40))
    pairs = {
        "R": [(k, generator.integers(1, k)) for k in range(2, nodes)],
        "C": [(k, 0) for k in range(1, nodes) if k < 3 or generator.random() < 0.8],
    }
    for letter, most in (("R", 2), ("C", 6)):
        pairs[letter] += [generator.choice(nodes, 2, replace=False) for _ in range(generator.integers(most + 1))]
    typical = {"R": 10 ** generator.uniform(0, 3), "C": 10 ** generator.uniform(-16, -13)}
    lines = [
        f"{letter}{k} {a} {b} {typical[letter] * 10 ** generator.uniform(-decades, decades):.17g}"
        for letter, ends in pairs.items()
        for k, (a, b) in enumerate(ends)
    ]
    return lines, ["1", *map(str, range(nodes - int(generator.integers(3)), nodes))]


def replaced(lines, ports, band, tol):
    texts = [*lines, f".save {' '.join(ports)}", "D1 1 0 diode"]
    cards = [Card(Path("net.sp"), k, k, text, text.lower().split()) for k, text in enumerate(texts, 1)]
    kept = []
    for number, piece in enumerate(find_pieces(cards, None).pieces):
        accuracy = replacement.Accuracy(band, tol, None)
        new = replacement.replacement_of(piece, f"p{number}_", accuracy, lambda: False) if piece.may_shrink else ""
        kept += [card.text for card in piece.cards] if isinstance(new, str) else new
    return kept


def impedances(lines, ports, frequencies, load=0.0):
    """By nodal analysis of the text."""
    words = [line.split() for line in lines]
    nodes = list(dict.fromkeys([*ports, *(node for card in words for node in card[1:3] if node != "0")]))
    Y = np.zeros((len(frequencies), len(nodes), len(nodes)), complex)
    for name, first, second, value in words:
        ends = np.array([(node == first) - (node == second) for node in nodes])
        admittance = np.full(len(Y), 1 / float(value)) if name[0] == "R" else 2j * np.pi * frequencies * float(value)
        Y += admittance[:, None, None] * np.outer(ends, ends)
    currents = np.eye(len(nodes), len(ports))
    return np.linalg.solve(Y + load * currents @ currents.T, currents[None])[:, : len(ports)]


def sizes(H):
    return np.linalg.norm(H, 2, axis=(1, 2))


def scattering_errors(lines, original, ports, frequencies):
    found, expected = (impedances(text, ports, frequencies, 1 / 50) for text in (lines, original))
    return sizes(found - expected) * 2 / 50


@pytest.fixture
def only_densely(monkeypatch):
    monkeypatch.setattr(replacement, "_reduced_sparsely", lambda *_: None)


@given(st.integers(0, 10**6), st.sampled_from([1e-2, 1e-4, 1e-6]), st.sampled_from([0.3, 2]))
def test_a_small_net_keeps_h_and_s_and_is_exact_at_0_hz(seed, tol, decades):
    original, ports = random_net(np.random.default_rng(seed), decades)
    lines = replaced(original, ports, (0.0, 1e10), tol)
    frequencies = np.geomspace(1e6, 1e10, 61)
    found, expected = (impedances(text, ports, frequencies) for text in (lines, original))
    # This test's own solves lose digits where the ports float.
    rounding = 1e-15 * sizes(expected) * max(1 / float(line.split()[3]) for line in original if line[0] == "R")
    assert (sizes(found - expected) / sizes(expected) <= tol + rounding).all()
    assert scattering_errors(lines, original, ports, frequencies).max() <= tol
    assert scattering_errors(lines, original, ports, np.zeros(1)).max() <= 1e-9


def wire(sections):
    nodes = ["1", *(f"n{k}" for k in range(1, sections)), "2"]
    return [
        line for k in range(sections) for line in (f"R{k} {nodes[k]} {nodes[k + 1]} 20", f"C{k} {nodes[k]} 0 2e-14")
    ]


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_a_wire_needs_at_most_one_mode_more_than_by_a_sparse_reduction(monkeypatch, tol):
    with monkeypatch.context() as patch:
        patch.setattr(replacement, "MOST_NODES", 0)
        sparsely = replaced(wire(60), ["1", "2"], (0.0, 1e10), tol)
    monkeypatch.setattr(replacement, "_reduced_sparsely", None)
    elements_of_a_mode = 4
    assert len(replaced(wire(60), ["1", "2"], (0.0, 1e10), tol)) <= len(sparsely) + elements_of_a_mode < 60


def test_a_circuit_that_direct_solves_do_not_confirm_is_not_written(monkeypatch, only_densely):
    monkeypatch.setattr(small_rc, "_SHARE_OF_THE_TOLERANCE", 1e3)
    assert sorted(replaced(wire(60), ["1", "2"], (0.0, 1e10), 1e-4)) == sorted(wire(60))


def test_a_node_that_only_capacitors_hold_is_reduced_all_the_same():
    original = [*wire(60), "Ca n20 shield 3e-14", "Cb n40 shield 3e-14", "Cc shield 0 1e-14"]
    lines = replaced(original, ["1", "2"], (0.0, 1e10), 1e-4)
    assert len(lines) < 60
    assert scattering_errors(lines, original, ["1", "2"], np.geomspace(1e6, 1e10, 21)).max() <= 1e-4
