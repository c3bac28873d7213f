"""From files to systems: names, roles, labels, manifests, and saving."""

import numpy as np
import pytest
from dense import KINDS, Dense, chain, distance
from layouts import write
from samples import SAVINGS

import parkrylov
from parkrylov import InputError
from parkrylov.interface.models import unwrap

FULL, F = chain(6, ports=(0, 3), damping=0.1), [0.05]
K, C, M = FULL.P
B, H = FULL.B, FULL.response(F)


@pytest.mark.parametrize(
    "variables",
    [
        {"M": M, "K": K, "C": C, "B": B},
        {"M": M, "K": K, "D": C, "B": B.T, "C": B.T},
        {"M": M, "K": K.astype(np.int8), "E": C, "B": B > 0, "Cp": B, "D": 0},
        {"model": {"M": M, "K": K, "C": C, "B": B}, "comment": "unused"},
        {"P0": K, "P1": C, "P2": M, "B": B, "L0": B.T, "L1": []},
        dict(zip("EABC", FULL.linearised(), strict=True)),
    ],
)
def test_roles_follow_from_names_and_shapes(folder, variables):
    assert distance(parkrylov.load(write(folder, {"model.mat": variables})).sweep(F), H) < 1e-13


@pytest.mark.parametrize(
    "names",
    [
        "K.mtx C.mtx M.mtx B.mtx",
        "gyro.K gyro.E gyro.M gyro.B",
        "mass_spring_K.mtx mass_spring_D.mtx mass_spring_M.mtx mass_spring_B.mtx",
        "stiffness.txt damping.txt mass.txt b.txt",
        "k.mtx c.mtx m.mtx b.mtx",
    ],
)
def test_a_folder_of_matrices(folder, names):
    write(folder, dict(zip(names.split(), (K, C, M, B), strict=True)) | {"README": "text"})
    system = parkrylov.load(folder)
    assert distance(system.sweep(F), H) < 1e-13
    assert "no outputs were given, so they are B^T" in unwrap(system).description.notes


@pytest.mark.parametrize("saving", ["plain", "crlf", "cr", "bom", "utf-16", "blank lines", "gzip"])
def test_a_manifest_finds_files_beside_itself(folder, saving):
    text = "rayleigh = [0.01, 0.1]\ninputs = [1, '4']\n[matrices]\nK = 'parts\\all.mat:stiff'\nM = \"parts/é.mtx\"\n"
    path = write(folder, {"recipe": SAVINGS[saving](text), "parts/all.mat": {"stiff": K, "other": C}, "parts/é.mtx": M})
    assert distance(parkrylov.load(path).sweep(F), H) < 1e-13
    assert distance(parkrylov.load(path, outputs=[4]).sweep(F), H[:, 1:]) < 1e-13


def labelled(matrix, labels):
    return "".join(
        f"{labels[i]}, {labels[j]}, {matrix[i, j]:.17g}\n" for i, j in zip(*np.nonzero(np.tril(matrix)), strict=True)
    )


def test_abaqus_matrices_are_aligned_by_label_and_constraints_hold(folder):
    labels = ["9,1", "-2,1", "9,3", "4,2", "4,1", "30,6"]
    masses, held = M * [1, 0, 1, 1, 1, 1], np.diag([0, 0, 0, 0, 0, 1e36])
    write(folder, {"job_STIF1.mtx": labelled(K + held, labels), "job_MASS1.mtx": labelled(masses + held, labels)})
    system = parkrylov.load(folder, inputs=["9:1"], outputs=["-2:1", "4:UY"])
    # F lies so near a resonance of this model that one rounding in K would show in the 13th digit.
    expected = np.linalg.inv((K - (0.2 * np.pi) ** 2 * masses)[:5, :5])[[1, 3], :1]
    assert distance(system.sweep([0.1])[0], expected) < 1e-13
    assert len(parkrylov.poles(system).s) == 4
    with pytest.raises(InputError, match="constrained"):
        parkrylov.load(folder, inputs=["30:6"])


def test_each_matrix_follows_its_own_mapping(folder):
    def mapping(order):
        return "  Matrix Eqn   Node   DOF\n" + "".join(f"{row} {10 + node} UX\n" for row, node in enumerate(order, 1))

    order = [3, 1, 0, 5, 4, 2]
    files = {"K.mtx": K, "K.mapping": mapping(range(6)), "M.mtx": M[np.ix_(order, order)], "M.mapping": mapping(order)}
    write(folder, files)
    assert distance(parkrylov.load(folder, inputs=["10:UX", "13:1"], rayleigh=(0.01, 0.1)).sweep(F), H) < 1e-13


def test_a_dof_map_names_the_rows(folder):
    path = write(folder, {"model.mat": {"M": M, "K": K, "C": C}, "rows.txt": "5.1\n5.2\n5.3\n8.1\n8.2\n8.3\n"})
    assert distance(parkrylov.load(path, dof_map=folder / "rows.txt", inputs=["5:1", "8:1"]).sweep(F), H) < 1e-13


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"a.mat": {"M": M, "K": K, "C": C, "D": C}}, {}, "whether D or C is the damping"),
        ({"a.mat": {"A": M, "B": C, "C": K}}, {}, "all square"),
        ({"a.mat": {"M": M, "K": np.triu(K)}}, {}, "one triangle only"),
        ({"a.mat": {"M": M[:5, :5], "K": K}}, {}, r"M \(.*a.mat:M\) is 5 x 5"),
        ({"a.mat": {"M": M, "K": K * np.nan}}, {}, r"a.mat:K\) holds nan in row 1"),
        ({"a.mat": {"K": K}}, {}, "M is missing"),
        ({"a.mat": {"P0": K, "F1": B, "G": np.eye(2)}}, {}, "form is missing"),
        ({"a.mat": {"M": M, "K": K}}, {"inputs": [0]}, "counted from 1 to 6"),
        ({"a.mat": {"M": M, "K": K}}, {"inputs": ["3:1"]}, "no node labels"),
        ({"a.mat": {"M": M, "K": K}}, {"matrices": {"dampng": "a"}}, "did you mean damping"),
        ({"a.toml": "input = [1]"}, {}, "did you mean inputs"),
        ({"a.toml": "[matrices]\nK = 'K.mtx'\nrayleigh = [1, 2]"}, {}, "rayleigh belongs above"),
        ({"a.toml": "[matrices]\nK = K.mtx"}, {}, "line 2"),
        ({"a.toml": "[matrices]\nK = 'K.mtx'"}, {}, "K.mtx: cannot read"),
        ({"a.toml": "[matrices]\nK = ''"}, {}, "a.toml: a file's name is empty"),
        ({"a.toml": "format_version = 5"}, {}, "a later parkrylov"),
    ],
)
def test_what_cannot_be_settled_is_asked(folder, files, options, message):
    with pytest.raises(InputError, match=message):
        parkrylov.load(write(folder, files), **options)


@pytest.mark.parametrize("kind", [*KINDS[1::2], "product"])
def test_a_saved_system_loads_as_it_was(folder, kind):
    full = Dense.random(kind, outputs=24, is_complex=kind in (2, "inverse"))
    for _ in range(2):
        parkrylov.save(full.system(), folder / "model")
    assert distance(parkrylov.load(folder / "model").sweep(F), full.response(F)) < 1e-12


def test_saving_never_replaces_a_folder_of_other_files(folder):
    write(folder, {"thesis.tex": "precious"})
    with pytest.raises(InputError, match=r"thesis\.tex, which would be lost"):
        parkrylov.save(FULL.system(), folder)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("options", [{"band": (0.01, 0.1)}, {"shifts": [0.5j], "size": 1}])
@pytest.mark.parametrize("kind", [3, "inverse"])
def test_a_saved_reduced_model_loads_bit_for_bit(folder, kind, options, suffix):
    model = parkrylov.reduce(Dense.random(kind, size=8).system(), **options)
    parkrylov.save(model, folder / f"rom{suffix}")
    loaded = parkrylov.load(folder / f"rom{suffix}")
    assert {name: A.tolist() for name, A in loaded.matrices().items()} == {
        name: A.tolist() for name, A in model.matrices().items()
    }
    facts = ("method", "shifts", "band", "tolerance", "error_estimate", "converged", "input_names", "doubtful")
    assert [getattr(unwrap(loaded), name) for name in facts] == [getattr(unwrap(model), name) for name in facts]
