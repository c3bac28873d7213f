"""The tolerance on each entry of H, against dense solves."""

import numpy as np
import pytest
import scipy.linalg as la
from beam import Beam, entry_error
from dense import Dense, chain

import parkrylov
from parkrylov import InputError
from parkrylov.analysis.evaluation.dips import zeros_of_entries
from parkrylov.analysis.partition import Partition
from parkrylov.reduction.compress.reference import Layer

BAND = (0.001, 0.06)
GRID = np.linspace(*BAND, 200)


def isolator():
    """Three chains joined by soft springs, driven at the first. The second output is at the far end."""
    springs = np.where(np.arange(1, 91) % 30, 1.0, 1e-3)
    A, L = np.eye(90) - np.eye(90, k=-1), np.eye(90)[[0, 85]]
    K = A @ np.diag(springs) @ A.T
    return Dense([K, 0.1 * K, np.eye(90)], L[:1].T, [L, 0 * L], np.zeros((2, 1)))


def entry_errors(H, approximation):
    return (np.abs(H - approximation) / np.maximum(np.abs(H), 1e-3 * np.median(np.abs(H), axis=0))).max(axis=0)


@pytest.mark.parametrize("expansion", ["krylov", "residual"])
def test_a_small_entry_keeps_the_tolerance(expansion):
    full = isolator()
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-3, each_entry=True, expansion=expansion, verify=2)
    assert entry_errors(full.response(GRID), model.sweep(GRID)).max() < 1e-3
    assert model.size < 30


def test_without_it_the_worst_entry_is_reported():
    full = isolator()
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-3)
    worst, true = model.report["worst_entry"], entry_errors(full.response(GRID), model.sweep(GRID))
    assert (worst["output"], worst["input"]) == (1, 0)
    assert 1e-2 < true[1, 0] / 3 < worst["error"] < 3 * true[1, 0]


def test_the_worst_entry_is_sought_at_its_dips():
    full = chain(100, (0, 37), 1e-4)
    model, fine = parkrylov.reduce(full.system(), band=BAND, tol=1e-3), np.linspace(*BAND, 4000)
    sizes = np.abs(model.sweep(fine)).reshape(len(fine), -1)
    dips = fine[1:-1][((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])).any(axis=1)]
    frequencies = np.r_[GRID, dips]
    true = entry_errors(full.response(frequencies), model.sweep(frequencies)).max()
    assert model.report["worst_entry"]["error"] > 0.7 * true


def test_each_entry_holds_at_its_own_dips():
    full = chain(100, (0, 37), 1e-4)
    model = parkrylov.reduce(full.system(), band=BAND, tol=1e-3, each_entry=True)
    # A driving point's zeros are the resonances with that point held.
    held = [np.delete(np.delete(matrix, 37, 0), 37, 1) for matrix in full.P]
    dips = np.sqrt(la.eigvalsh(held[0], held[2])) / (2 * np.pi)
    frequencies = np.r_[GRID[::5], dips[(dips > BAND[0]) & (dips < BAND[1])]]
    assert entry_errors(full.response(frequencies), model.sweep(frequencies)).max() < 1e-3


def test_an_entry_that_symmetry_makes_zero_is_exempt_in_the_file_too(folder):
    K = 2 * np.eye(81) - np.eye(81, k=1) - np.eye(81, k=-1)
    B = np.column_stack([np.eye(81)[10] + sign * np.eye(81)[70] for sign in (1, -1)])
    full = Dense([K, 1e-2 * K, np.eye(81)], B, [B.T, 0 * B.T], np.zeros((2, 2)))
    model = parkrylov.reduce(full.system(), band=BAND, each_entry=True)
    assert model.report["exempt_entries"] == ((0, 1), (1, 0))
    for name in ("rom.npz", "rom.mat"):
        parkrylov.save(model, folder / name)
        assert parkrylov.verify(full.system(), parkrylov.load(folder / name)).errors.max() < 1e-6


def test_verification_measures_what_was_promised(folder):
    full = isolator()
    parkrylov.save(parkrylov.reduce(full.system(), band=BAND, each_entry=True), folder / "rom.npz")
    full.L[0] = full.L[0] * [[1], [1.25]]
    assert parkrylov.verify(full.system(), parkrylov.load(folder / "rom.npz")).errors.max() == pytest.approx(0.2, 1e-3)


def test_it_needs_a_band():
    with pytest.raises(InputError, match="go with a band"):
        parkrylov.reduce(isolator().system(), shifts=0.1, size=4, each_entry=True)


def test_the_parts_of_a_partition():
    H = np.arange(12.0).reshape(1, 3, 4)
    assert Partition.by_entry(3, 4).norms(-H).tolist() == [list(range(12))]
    groups = Partition(columns=(0, 3))
    assert groups.norms(H)[0] == pytest.approx([la.norm(H[0, :, :3], 2), la.norm(H[0, :, 3])])
    assert groups.largest_entries(H).tolist() == [[10, 11]]


def test_the_zeros_of_entries_are_found_beside_their_poles():
    zeros, poles = np.array([1.3 + 1e-5j, 1.71 + 2e-4j]), np.array([1.33 + 1e-4j, 1.5 + 1e-3j])

    def respond(at):
        return ((at[:, None] - zeros) / (at[:, None] - poles) * (1 + at[:, None] ** 2))[:, None]

    found = zeros_of_entries(np.linspace(1, 2, 48), respond, 5)
    assert np.abs(found[:, None] - zeros).min(axis=0).max() < 1e-8


@pytest.mark.parametrize("zero", [1.004 + 1e-5j, 1.995 + 1e-5j])
def test_a_zero_next_to_the_end_of_the_band_is_found(zero):
    found = zeros_of_entries(np.linspace(1, 2, 20), lambda at: ((at - zero) / (at - 2.1) * at)[:, None, None], 5)
    assert np.abs(found - zero).min() < 1e-8


def test_one_entry_in_tiny_units_is_measured_as_any_other():
    full = chain(100, (0,))
    full.B, full.L = 1e-10 * full.B, [1e-10 * L for L in full.L]
    model = parkrylov.reduce(full.system(), band=BAND, each_entry=True)
    assert entry_errors(full.response(GRID), model.sweep(GRID)).max() < 1e-6


def test_each_entry_is_a_flag():
    with pytest.raises(InputError, match="True or False, not 'no'"):
        parkrylov.reduce(isolator().system(), band=BAND, each_entry="no")


def test_an_entry_that_is_zero_by_construction_adds_no_frequencies_to_examine(folder, monkeypatch):
    beam = Beam.of(11)
    options = {"fix": ["1:5"], "move": ["1:3"], "inputs": ["8:3"], "rayleigh": (0, 1e-5)}
    examined = []
    sampled = Layer.sampled

    def counted(truth, frequencies, *others):
        examined[-1] += len(frequencies)
        return sampled(truth, frequencies, *others)

    monkeypatch.setattr(Layer, "sampled", counted)
    for outputs in (["12:3"], ["1:3", "12:3"]):
        examined.append(0)
        with beam.load(folder, outputs=outputs, **options) as system:
            model = parkrylov.reduce(system, band=(5, 800), tol=1e-4)
    assert model.report["exempt_entries"] == ((0, 0),)
    assert examined[1] < 1.5 * examined[0]
    frequencies = np.geomspace(5, 800, 700)
    expected = beam.response(frequencies, outputs=["12:3"], **options)
    assert entry_error(expected, model.sweep(frequencies)[:, 1:]) < 1e-4
