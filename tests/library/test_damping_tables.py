"""Tables of damping ratios that bend where a small model has a few modes for many true ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from attempts import best_model
from beam import CASES, Beam
from dense import promised_error
from hypothesis import given
from hypothesis import strategies as st
from layouts import write

import parkrylov
from parkrylov.errors import OutOfMemory
from parkrylov.interface.models import unwrap
from parkrylov.reduction.modal.patches import patches_of
from parkrylov.reduction.modal.weights import NetForces
from parkrylov.systems.modal import natural_frequencies, with_modal_damping
from parkrylov.systems.shifted_solver import Part, ShiftedSolver

PLACE = (11, 7)
KINK = [(150, 0.01), (1000, 0.1)]
STEP = [(900, 0.01), (900.001, 0.05)]
CURVE = [(hertz, 0.01 + 0.05 * np.tanh(hertz / 1000) ** 2) for hertz in np.linspace(20, 3000, 150)]


def reduce_a_membrane(folder, table, tol, *, sides=(38, 31), band=(5, 150), outputs=(PLACE,), **options):
    """Return the best model and its error against the sum over the modes, which have a closed form."""
    chains = [2.5e7 * sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)) for side in sides]
    K = sp.kronsum(*chains[::-1])
    path = write(folder, {"membrane/K.mtx": K.tocoo(), "membrane/M.mtx": sp.identity(K.shape[0])}).parent
    rows = [int(np.ravel_multi_index(place, sides)) + 1 for place in (PLACE, *outputs)]
    with parkrylov.load(path, inputs=rows[:1], outputs=rows[1:], damping_ratio=table) as system:
        model = best_model(system, band=band, tol=tol, **options)
    angles = [np.arange(1, side + 1) * np.pi / (side + 1) for side in sides]
    rates = np.sqrt(np.add.outer(*(1e8 * np.sin(along / 2) ** 2 for along in angles))).ravel()

    def shapes_at(place):
        pairs = zip(place, angles, strict=True)
        return np.outer(*(np.sqrt(2 / (len(along) + 1)) * np.sin((k + 1) * along) for k, along in pairs)).ravel()

    frequencies = np.linspace(*band, 600)
    s = 2j * np.pi * frequencies[:, None]
    ratios = np.interp(rates / (2 * np.pi), *np.transpose(table))
    H = shapes_at(PLACE) / (rates**2 + 2 * ratios * rates * s + s**2) @ np.transpose(list(map(shapes_at, outputs)))
    assert model.report["basis_size"] < len(rates) / 4
    return model, promised_error(H[:, :, None], model.sweep(frequencies))


@pytest.mark.parametrize(
    ("table", "tol"), [(KINK, 1e-6), (STEP, 1e-5), (CURVE, 1e-4)], ids=["a kink", "a step", "many rows"]
)
def test_the_tolerance_holds(folder, table, tol):
    model, error = reduce_a_membrane(folder, table, tol)
    assert model.converged
    assert error < tol


@pytest.mark.long
def test_it_holds_for_a_bend_among_resonances_that_overlap(folder):
    model, error = reduce_a_membrane(folder, [(600, 0.5), (600.001, 0.9)], 1e-4, sides=(70, 61), band=(690, 700))
    assert model.converged
    assert error < 1e-4


@pytest.mark.long
def test_it_holds_for_outputs_whose_states_are_not_in_the_basis(folder):
    model, error = reduce_a_membrane(folder, STEP, 1e-4, outputs=[(3 * j, 4 * k) for j, k in np.ndindex(12, 6)])
    assert model.converged
    assert error < 1e-4


@pytest.mark.parametrize("dashpot", [1e3, 1e5])
def test_it_holds_for_the_modes_that_a_dashpot_drives_and_no_port_does(folder, dashpot):
    hertz = np.r_[60, 130 * np.sqrt(np.arange(1, 300))]
    rates = 2 * np.pi * hertz
    B = np.r_[1, 0.3, 40 / hertz[2:] ** 2]
    matrices = {"K": np.diag(rates**2), "M": np.eye(len(B)), "D": np.full((len(B),) * 2, dashpot), "B": B[:, None]}
    with parkrylov.load(write(folder, {"braked.mat": matrices}), damping_ratio=STEP) as system:
        model = parkrylov.reduce(system, band=(5, 100), tol=1e-4)
    frequencies = np.linspace(5, 100, 400)
    s = 2j * np.pi * frequencies[:, None]
    compliances = 1 / (rates**2 + 2 * np.interp(hertz, *np.transpose(STEP)) * rates * s + s**2)
    H = compliances @ B**2 - (compliances @ B) ** 2 / (1 / (dashpot * s[:, 0]) + compliances.sum(axis=1))
    assert promised_error(H[:, None, None], model.sweep(frequencies)) < 1e-4


def test_without_shifts_at_the_bend_the_bound_alone_refuses_the_model(folder, monkeypatch):
    monkeypatch.setattr("parkrylov.reduction.modal.bend_shifts._MOST_SHIFTS", 0)
    model, error = reduce_a_membrane(folder, STEP, 1e-5)
    assert "near 900 Hz, where the damping table bends" in model.report["shortfall"]
    assert 1e-5 < error < model.error_estimate


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.long
def test_a_real_shift_serves_where_a_complex_one_is_not_to_be_had(folder, monkeypatch, solver):
    asked = []
    move = ShiftedSolver.move_to

    def move_if_real(self, s, part=Part.WHOLE):
        if part is Part.UNDAMPED and s != self.shift:
            asked.append(s)
            if s.imag:
                raise OutOfMemory("a complex factor does not fit")
        move(self, s, part)

    monkeypatch.setattr(ShiftedSolver, "move_to", move_if_real)
    model, error = reduce_a_membrane(folder, KINK, 1e-4, solver=solver)
    assert [bool(s.imag) for s in asked] == ([True, False] if solver == "direct" else [False])
    assert model.converged
    assert error < 1e-4


def test_a_bend_that_is_too_slight_to_matter_costs_no_factorisation(folder):
    flat, slight = ([(150, 0.01), (1000, ratio)] for ratio in (0.01, 0.0101))
    reports = [reduce_a_membrane(folder, table, 1e-4)[0].report for table in (flat, slight)]
    assert reports[0]["factorizations"] == reports[1]["factorizations"]


@given(st.lists(st.floats(101, 1e5), min_size=1, max_size=20, unique=True), st.integers(0, 2**32))
def test_each_patch_lies_within_its_parent(rows, seed):
    ratios = np.random.default_rng(seed).uniform(0, 0.1, len(rows))
    patches = patches_of(((100.0, 0.2), *zip(sorted(rows), ratios, strict=True)))
    assert patches
    for patch in patches:
        assert patch.frequency in [100, *rows]
        if patch.parent is not None:
            assert patches[patch.parent].width > patch.width
            assert patches[patch.parent].covers(patch.frequency)


def test_rows_on_a_straight_line_have_no_patches():
    table = ((10.0, 0.05), (50.0, 0.01), (1000.0, 0.02), (1950.0, 0.03))
    assert {patch.frequency for patch in patches_of(table) if patch.width < 0.2} == {10, 50, 1950}


@pytest.mark.parametrize("case", CASES)
def test_the_net_forces_give_what_a_change_of_damping_does(folder, case):
    table = ((0.0, 0.01), (3000.0, 0.03))
    with Beam.of().load(folder, damping_ratio=table, **CASES[case]) as system:
        model = unwrap(parkrylov.reduce(system, band=(5, 800), tol=1e-3))
    # This adds a ratio of 1e-6 to each mode.
    changed = with_modal_damping(model, ((0.0, 1e-6),))
    s = 2j * np.pi * 300
    P = model.P.at(s)
    forces = NetForces(model, table)
    outputs, inputs = (np.random.default_rng(0).standard_normal((ports, 2)) for ports in model.D.shape)
    primals = np.linalg.solve(P, model.B.at(s) @ inputs)
    duals = np.linalg.solve(P.conj().T, model.L.at(s).conj().T @ outputs)
    sides = forces.at(s, primals, duals, inputs, outputs)
    y, z = (side / forces.dynamic_stiffnesses(s) for side in sides)
    dashpots = 4e-6 * np.pi * natural_frequencies(model) * model.P.by_power()[2].diagonal()
    [change] = changed.response(np.array([300.0])) - model.response(np.array([300.0]))
    assert -s * z.T @ (dashpots[:, None] * y) == pytest.approx(outputs.T @ change @ inputs, rel=1e-3)
