"""Models with terms and parameters, from loading to poles and time, against dense algebra and closed forms."""

import dataclasses

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.special
from dense import COMM, Dense, chain, distance, once, promised_error

import parkrylov
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.interface.models import unwrap
from parkrylov.parallel.runtime import PETSc

CHAIN, BAND = chain(90), (0.002, 0.04)
K, C, M = CHAIN.P
HALF = K * (np.arange(90) < 45) * (np.arange(90) < 45)[:, None]
PARAMETERS = {"stiffer": (0, 0.5), "layer": {"range": (0.01, 0.1), "log": True}}
GRID = np.linspace(*BAND, 150)


def system(layer="layer * s**0.6"):
    terms = [(1, K), ("s", C), ("s**2", M), ("stiffer", HALF), (layer, HALF)]
    return parkrylov.from_terms(P=terms, B=[("exp(-2 * s)", CHAIN.B)], L=CHAIN.B.T, parameters=PARAMETERS)


def matrix(s, stiffer=0.25, layer=0.1**1.5):
    return K + s * C + s**2 * M + (stiffer + layer * s**0.6) * HALF


def response(frequencies, **values):
    points = 2j * np.pi * np.asarray(frequencies)
    return np.array([np.exp(-2 * s) * CHAIN.B.T @ np.linalg.solve(matrix(s, **values), CHAIN.B) for s in points])


@pytest.fixture(scope="module")
def model():
    with system() as full:
        return parkrylov.reduce(full, band=BAND, tol=1e-5, keep_basis=True)


def test_the_tolerance_holds_over_the_box_for_one_factorisation(model):
    assert model.report["factorizations"] == 1
    assert model.size < 45
    assert model.is_real
    for values in ({}, {"stiffer": 0, "layer": 0.01}, {"stiffer": 0.5}, {"stiffer": 0.123, "layer": 0.1}):
        assert promised_error(response(GRID, **values), model.at(**values).sweep(GRID)) < 1e-5
    shape = parkrylov.reconstruct(model.at(stiffer=0.1), frequency=0.01)
    assert distance(CHAIN.B.T @ np.concatenate(COMM.allgather(shape)), response([0.01], stiffer=0.1)[0]) < 1e-5


def test_derivatives_match_those_of_the_full_matrices(model):
    s, found = 0.02j * np.pi, model.derivatives([0.01], stiffer=0, layer=0.05)
    y = np.linalg.solve(matrix(s, 0, 0.05), CHAIN.B)
    for name, slope in (("stiffer", 1), ("layer", s**0.6)):
        assert distance(found[name][0], -np.exp(-2 * s) * slope * y.T @ HALF @ y) < 1e-5


def test_verification_goes_to_the_doubtful_values(model):
    wrong = dataclasses.replace(model, D=model.D + 0.01)
    with system() as full:
        checked = parkrylov.verify(full, wrong, count=3)
        with full.at(stiffer=0.4) as stiff:
            assert list(parkrylov.verify(stiff, model, count=1).parameters) == ["layer"]
        assert parkrylov.verify(full, model.at(stiffer=0.4, layer=0.1), count=2).errors.max() < 1e-5
    for k, frequency in enumerate(checked.frequencies):
        H = response([frequency], **{name: values[k] for name, values in checked.parameters.items()})[0]
        assert checked.errors[k] == pytest.approx(0.02 / np.linalg.norm(H, 2), rel=0.05)


@pytest.mark.parametrize("name", ["rom.npz", "rom.mat"])
def test_a_saved_model_keeps_its_factors(model, folder, name):
    parkrylov.save(model, folder / name, basis=folder / "basis.npy")
    loaded = parkrylov.load(folder / name, basis=folder / "basis.npy")
    assert loaded.parameters == model.parameters
    assert distance(loaded.at(layer=0.02).sweep(GRID), model.at(layer=0.02).sweep(GRID)) < 1e-12


def test_a_model_of_a_reduced_one_keeps_its_limits(model):
    with pytest.warns(parkrylov.ModelWarning, match="stands for a reduced one") as caught:
        wider = parkrylov.reduce(model.at(stiffer=0, layer=0.1), band=(0.002, 0.05), tol=1e-7)
    assert ["holds only from" in str(caught[0].message), "has an error" in str(caught[1].message)] == [True, True]
    assert "to 0.04 Hz" in " ".join(unwrap(wider).description.notes)


def test_a_function_serves_as_a_factor_but_cannot_be_saved(folder):
    with system(lambda s, layer: layer * s**0.6) as full, full.at(stiffer=0.2, layer=0.03) as fixed:
        model = parkrylov.reduce(fixed, band=BAND, tol=1e-4)
    assert promised_error(response(GRID, stiffer=0.2, layer=0.03), model.sweep(GRID)) < 1e-4
    with pytest.raises(parkrylov.InputError, match="Python function, which no file can hold"):
        parkrylov.save(model, folder / "rom.npz")
    assert not list(folder.iterdir())
    with pytest.raises(parkrylov.InputError, match=r"layer is fixed at 0\.03"):
        model.at(layer=0.04)


@pytest.mark.long
def test_a_checkpoint_resumes_with_its_parameters(folder):
    calls = iter(range(100))
    options = {"band": (0.002, 0.01), "tol": 1e-3, "checkpoint": folder / "kept"}
    with system() as full:
        with pytest.raises(parkrylov.Interrupted):
            parkrylov.reduce(full, should_stop=lambda: next(calls) > 0, **options)
        resumed = parkrylov.reduce(full, **options)
    assert promised_error(response(GRID[:30], stiffer=0), resumed.at(stiffer=0).sweep(GRID[:30])) < 1e-3
    with system("layer * s**0.5") as other, pytest.raises(parkrylov.InputError, match="another model"):
        parkrylov.reduce(other, **options)


MANIFEST = """
model = "m.mat"
inputs = [1, 51]
rayleigh = [0.001, 0]
[parameters]
"η" = { range = [0, 2], nominal = 0.5 }
[[terms]]
matrix = "m.mat:layer"
factor = 'η * table("data/modulus.csv") + 0.1j'
[[terms]]
matrix = "I"
factor = "1e-3 * (1 + s)**2"
[[terms]]
to = "L"
matrix = "m.mat:sensor"
factor = "1j * omega**2"
"""


def test_a_manifest_adds_terms_to_a_model_and_a_folder_keeps_them(folder):
    def write():
        scipy.io.savemat(folder / "m.mat", {"K": K, "M": M, "layer": HALF, "sensor": (1 + 2j) * np.eye(1, 90, 7)})
        (folder / "data").mkdir()
        (folder / "data/modulus.csv").write_text("Measured\nf;re;im\nmHz;-;-\n0;1;0\n40;2,0;0,5\n")
        (folder / "model.toml").write_text(MANIFEST, encoding="utf-8")

    def expected(eta):
        s = 0.02j * np.pi
        P = K + (0.001 * s + s**2) * M + (eta * (1.25 + 0.125j) + 0.1j) * HALF + 1e-3 * (1 + s) ** 2 * np.eye(90)
        return -1j * s**2 * (1 + 2j) * np.linalg.solve(P, CHAIN.B)[7:8]

    once(write)
    with parkrylov.load(folder / "model.toml") as loaded:
        assert not any("not used" in note for note in unwrap(loaded).description.notes)
        assert distance(loaded.sweep([0.01])[0], expected(0.5)) < 1e-11
        parkrylov.save(loaded, folder / "converted")
    with parkrylov.load(folder / "converted") as converted, converted.at(η=2) as fixed:
        assert distance(fixed.sweep([0.01])[0], expected(2)) < 1e-11
        with pytest.raises(parkrylov.InputError, match=r"no value at 0\.05 Hz"):
            fixed.sweep([0.05])


def test_fixed_parameters_leave_a_polynomial_for_the_papers_methods():
    terms = [("(1 + k) * (1 + 0.01 * s)", K), ("-omega**2", M)]
    with parkrylov.from_terms(P=terms, B=CHAIN.B, L=[("1j * omega", CHAIN.B.T)], parameters={"k": (0, 2)}) as full:
        with pytest.raises(parkrylov.InputError, match="give the parameters values"):
            parkrylov.reduce(full, shifts=0.1, size=8)
        with full.at(k=0.5) as fixed:
            model = parkrylov.reduce(fixed, shifts=0.1, size=8)
        assert (
            distance(full.sweep([0.01]), Dense([2 * K, 0.02 * K, M], CHAIN.B, CHAIN.L[::-1], CHAIN.D).response([0.01]))
            < 1e-11
        )
    expected = Dense([1.5 * K, 0.015 * K, M], CHAIN.B, CHAIN.L[::-1], CHAIN.D)
    assert (model.terms, model.is_real) == ([], True)
    assert distance(parkrylov.moments(model, 0.1, 4), expected.moments(0.1, 4)) < 1e-9


def test_what_needs_a_polynomial_names_the_factor(model):
    with system() as full:
        for refused in (
            lambda: parkrylov.moments(model, 0.1, 2),
            lambda: parkrylov.properties(model),
            lambda: parkrylov.first_order(full),
            lambda: parkrylov.block_krylov(full, blocks=2, shift=0.1),
            lambda: parkrylov.reduce(full, shifts=0.1, size=4),
            lambda: parkrylov.reduce(full, band=BAND, expansion="krylov"),
            lambda: parkrylov.reduce(full, band=BAND, initial_state=[np.ones(90)]),
            lambda: parkrylov.simulate(full, "step", duration=1),
        ):
            with pytest.raises(parkrylov.InputError, match=r"polynomials in s.* the factor layer \* s\*\*0\.6"):
                refused()


def fractional_poles(stiffnesses):
    """The roots of s^2 + k (1 + 0.1 sqrt(s)), which is a quartic in sqrt(s)."""
    roots = np.concatenate([np.roots([1, 0, 0, 0.1 * k, k]) for k in stiffnesses])
    poles = roots[(roots.real > 0) & (roots.imag > 0)] ** 2
    return poles[np.argsort(poles.imag)]


@pytest.mark.parametrize("near", [0, 0.03])
def test_the_poles_of_a_full_model_are_a_closed_forms_with_their_multiplicity(near):
    twin_k, twin_m = la.block_diag(K[30:, 30:], K[30:, 30:]), la.block_diag(M[30:, 30:], M[30:, 30:])
    expected = fractional_poles(la.eigvalsh(twin_k, twin_m))
    expected = expected[np.sort(np.argsort(np.abs(expected - 2j * np.pi * near))[:4])]
    with parkrylov.from_terms(P=[("1 + 0.1 * sqrt(s)", twin_k), ("s**2", twin_m)]) as full:
        found = parkrylov.poles(full, near=near, count=4)
    assert found.s == pytest.approx(expected, rel=1e-9)
    assert found.backward_error.max() < 1e-9


def test_the_poles_of_a_reduced_model_are_all_those_of_its_band():
    expected = fractional_poles(la.eigvalsh(K, M))
    expected = expected[(expected.imag > 2 * np.pi * BAND[0]) & (expected.imag < 2 * np.pi * BAND[1])]
    with parkrylov.from_terms(P=[("1 + 0.1 * sqrt(s)", K), ("s**2", M)], B=CHAIN.B) as full:
        model = parkrylov.reduce(full, band=BAND, tol=1e-8)
    assert parkrylov.poles(model).s == pytest.approx(expected, rel=1e-7)
    seen = 2 * np.pi * features_of(unwrap(model), BAND, COMM).poles
    assert (np.abs(seen - expected[:, None]).min(axis=1) < 0.05 * -expected.real).all()


def test_the_waveguide_filter_conserves_energy_without_losses():
    frequencies = np.linspace(8.2e9, 12.4e9, 43)
    with parkrylov.example("waveguide", 700) as full:
        with full.at(resistivity=0) as lossless:
            S = parkrylov.reduce(lossless, band=(8.2e9, 12.4e9)).sweep(frequencies)
            assert np.abs(S[::7] - lossless.sweep(frequencies[::7])).max() < 1e-6
        copper = full.sweep([1e10])[0]
    assert np.abs(S @ S.conj().transpose(0, 2, 1) - np.eye(2)).max() < 1e-6
    assert np.abs(S[[0, -1], 1, 0]).max() < 0.1 < 0.9 < np.abs(S[18, 1, 0])
    assert 0.95 < np.linalg.norm(copper[:, 0]) < 0.999


def scalar_model(P, B=1, L=1, band=(1e-3, 100)):
    one = np.ones((1, 1))
    with parkrylov.from_terms(P=[(P, one)], B=[(B, one)], L=[(L, one)]) as full:
        return parkrylov.reduce(full, band=band, tol=1e-5)


def test_a_fractional_step_response_is_the_closed_form():
    response = parkrylov.simulate(scalar_model("1 + sqrt(s)", band=(1e-5, 1e3)), "step", duration=2, points=21)
    assert response.fit_error < 1e-5
    assert response.y[1:, 0] == pytest.approx(1 - scipy.special.erfcx(np.sqrt(response.t[1:])), abs=1e-3)


@pytest.mark.parametrize("P", ["1 + s + 0.5 * sqrt(s)", "4 + s**2 + 0.3 * s**0.7 + 0.5 * exp(-s) / (1 + s)"])
@pytest.mark.long
def test_the_fitted_form_has_the_factors_response_and_stable_poles(P):
    model, grid = scalar_model(P, "exp(-0.5 * s)", "1 / sqrt(1 + s)", band=(0.01, 1)), np.geomspace(0.01, 1, 50)
    form = parkrylov.to_scipy(model)
    H = Dense([-form.A, np.eye(len(form.A))], form.B, [form.C], form.D).response(grid)
    assert promised_error(model.sweep(grid), H) < 1e-5
    assert np.linalg.eigvals(form.A).real.max() < 0


def test_a_factor_that_is_not_causal_has_no_form_in_time():
    with pytest.raises(parkrylov.InputError, match="no form in time"):
        parkrylov.simulate(scalar_model("1 + s", B="1j + sqrt(s)", band=(1e-5, 1e3)), "step", duration=1)


@pytest.mark.complex_petsc  # SLEPc's NEP finds complex poles only there
def test_a_pole_is_the_one_that_slepc_finds():
    from slepc4py import SLEPc

    def fill(target, values):
        target.setValues(range(90), range(90), values)
        target.assemble()

    with system() as full:
        [ours] = parkrylov.poles(full, near=0.02, count=1).s
    function, slope = (PETSc.Mat().createDense((90, 90), comm=PETSc.COMM_SELF).setUp() for _ in range(2))
    solver = SLEPc.NEP().create(PETSc.COMM_SELF)
    solver.setFunction(lambda _, s, F, P: fill(F, matrix(s)), function)
    solver.setJacobian(lambda _, s, J: fill(J, C + 2 * s * M + 0.1**1.5 * 0.6 * s**-0.4 * HALF), slope)
    solver.setType("slp")
    solver.setTarget(0.04j * np.pi)
    solver.setTolerances(1e-12)
    solver.solve()
    theirs = solver.getEigenpair(0)
    for held in (solver, function, slope):
        held.destroy()
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("seed", [6, 17, 28])
def test_a_slice_of_the_campaign(seed):
    import term_campaign

    outcome = term_campaign.run(seed, COMM)
    assert outcome.model.converged
    assert outcome.error <= outcome.tol, outcome


def test_a_reduced_model_refuses_a_function_that_has_changed():
    material = {"loss": 1.0}
    terms = [(1, np.eye(2)), (lambda s, gain: s * s + gain * material["loss"] * s, np.diag([1.0, 2]))]
    gain = {"range": (0, 1), "nominal": 0}
    with parkrylov.from_terms(P=terms, B=np.ones((2, 1)), parameters={"gain": gain}) as full:
        model = parkrylov.reduce(full, band=(0.01, 0.05))
    fixed = model.at(gain=0.5)
    before = fixed.sweep([0.02])
    material["loss"] = 50.0
    for use in (model.sweep, fixed.sweep, model.derivatives, lambda hertz: parkrylov.verify(fixed, fixed)):
        with pytest.raises(parkrylov.InputError, match="variable that it uses has changed"):
            use([0.02])
    material["loss"] = 1.0
    assert np.array_equal(fixed.sweep([0.02]), before)


@pytest.mark.distributed
def test_a_function_that_has_changed_on_one_rank_and_in_part_of_the_band_is_refused_on_all():
    notch = {"depth": 0.0}

    def inertia(f):
        return -((2 * np.pi * f) ** 2) * (1 + notch["depth"] * (0.030 < f.real < 0.032))

    with parkrylov.from_terms(P=[(1, np.eye(2)), (inertia, np.diag([1.0, 2]))], B=np.ones((2, 1))) as full:
        model = parkrylov.reduce(full, band=(0.01, 0.05), keep_basis=True)
        notch["depth"] = 0.1 * (COMM.rank == COMM.size - 1)
        uses = (
            lambda: model.sweep([0.02], comm=COMM),
            lambda: parkrylov.verify(full, model),
            lambda: parkrylov.reduce(model, band=(0.01, 0.02)),
            lambda: parkrylov.reconstruct(model, frequency=0.02),
        )
        for use in uses:
            with pytest.raises(parkrylov.InputError, match="variable that it uses has changed"):
                use()
