"""Finite-element exports and workspaces: each is read to the right response, or refused by name."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense import COMM, chain, distance, once
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import (
    Structure,
    cload,
    dmig,
    dof_list,
    exports,
    folders,
    harwell_boeing,
    labelled,
    mapping,
    octave,
    op4,
    table,
    triplets,
    user_element,
    workspaces,
    write,
)

import parkrylov
from parkrylov import InputError
from parkrylov.export.dmig import write_dmig
from parkrylov.interface.models import unwrap

K, C, M = (np.round(A, 4) for A in chain(6, (0,), 0.1).P)
LABELS = [(node, dof) for node in (4, 7) for dof in (1, 2, 3)]
HERTZ, ROWS = 0.05, np.eye(6)
S = 2j * np.pi * HERTZ
DASHPOTS = np.pad([[5.0, -2], [-2, 2]], (0, 4))
ONE_SIDED = sp.coo_matrix(([5, 10, 1], ([0, 0, 5], [0, 5, 5]))).toarray()
EIGENVALUES = np.diag(scipy.linalg.eigvalsh(K, M))
PUNCH = dmig("KAAX", K, LABELS) + dmig("MAAX", M, LABELS)
PLAIN = {"K.txt": triplets(K), "M.txt": triplets(M)}


def receptance(K=K, C=0 * C, M=M):
    return np.linalg.inv(K + S * C + S * S * M)


def read(path, **options):
    """The response, and the summary's notes."""
    with parkrylov.load(path, **options) as system:
        return system.sweep([HERTZ])[0], "\n".join(unwrap(system).description.notes)


def assert_read(path, expected, words="", **options):
    H, notes = read(path, **options)
    assert H.shape == expected.shape
    assert distance(H, expected) < 1e-11
    assert re.search(words, notes), notes


@settings(max_examples=2)
@given(st.integers(0, 2**32))
@pytest.mark.long
def test_one_model_in_every_layout_and_naming(folder, seed):
    rng = np.random.default_rng([seed, COMM.size])  # so that each run of the tests tries other models
    model = Structure.random(rng)
    cases = [(name, files, {}) for name, files in (*folders(model), *workspaces(model))]
    rows = [int(np.flatnonzero(row)[0]) + 1 for row in model.Cp]
    cases += [(name, files, {"outputs": rows}) for name, files in exports(model, rng)]
    for number, (name, files, options) in enumerate(cases):
        own = f"{seed}-{number}"
        write(folder, {f"{own}/{file}": content for file, content in files.items()})
        try:
            H, _ = read(folder / own, **options)
        except InputError as refusal:
            # Only a list of entries can leave two readings, as it does not state its shape.
            assert name.startswith(("triplets", "one triangle", "from zero")), (name, refusal)  # noqa: PT017
            assert re.search("whether [BCD] is the damping|whether D or C is", str(refusal)), (name, refusal)  # noqa: PT017
        else:
            expected = model.response(HERTZ) / (model.Cp.max() if options else 1)
            assert H.shape == expected.shape, name
            assert distance(H, expected) < 1e-10, name


ENDS = {"inputs": [1], "outputs": [6]}


@pytest.mark.parametrize(
    ("files", "damping", "words"),
    [
        (PLAIN | {"C.txt": triplets(DASHPOTS)}, DASHPOTS, "damping from C.txt"),
        (PLAIN | {"C.txt": "4 4 3.0\n"}, 3 * np.diag(ROWS[3]), "damping from C.txt"),
        (PLAIN | {"damping.txt": triplets(ONE_SIDED)}, ONE_SIDED, "one-sided, and not mirrored"),
        (PLAIN | {"damping.txt": "** nothing\n\n"}, 0 * C, "damping.txt is empty"),
        (PLAIN | {"damping.txt": table(C.diagonal()[:, None])}, np.diag(C.diagonal()), r"damping.txt \(a diagonal"),
        ({"K.txt": triplets(np.tril(K)), "M.txt": triplets(M), "D.txt": triplets(np.triu(C))}, C, r"D.txt \(mirrored"),
        ({"K.op4": op4("KAA", K), "M.op4": op4("MAA", M), "B.op4": op4("BAA", C)}, C, "damping from B.op4:BAA"),
        ({"K.op4": op4("K", K), "M.op4": op4("M", M), "B.op4": op4("B", C)}, C, "damping from B.op4:B"),
        ({"a.mat": {"K": K, "M": M, "D": np.sqrt(EIGENVALUES), "V": np.triu(K)}}, 0 * C, "not used: a.mat:D"),
        ({"a.mat": {"K": K, "M": M, "C": C, "E": np.ones((6, 1)), "D": np.eye(12)}}, C, "not used: a.mat:E, a.mat:D"),
        (PLAIN | {"damping_ratios.txt": "0.02\n" * 6}, 0 * C, "not used: damping_ratios"),
        ({"K.mtx": K, "M.mtx": M, "C.mtx": np.triu(C)}, np.triu(C), "triangular, and not mirrored"),
        ({"K.mtx": K, "M.mtx": M, "C.mtx": ROWS[:2]}, 0 * C, r"C.mtx \(replaced by the named outputs"),
        (
            {"b.K": K, "b.M": M, "b.C.names": "x\n", "b_mass.dat": "text", "damping.pdf": b"%PDF\0"},
            0 * C,
            "not used: b.C",
        ),
        ({"a.mat": {"K": K, "M": M, "D": np.diag([1.0, 2]), "V": np.ones((6, 2))}}, 0 * C, "not used: a.mat:D"),
        ({"a.mat": {"K": K, "M": M.diagonal(), "E": 2e11, "A": 0.01, "B": 0.1, "D": 0.2}}, 0 * C, "not used: a.mat:E"),
        ({"K.mat": octave({"K": sp.csr_matrix(K), "u": K[:, :1]}), "M.mat": octave({"M": M})}, 0 * C, "used: K.mat:u"),
        (
            {"K.txt": triplets(K, 0), "M.txt": triplets(M, 0), "D.txt": "3 3 2\n"},
            2 * np.diag(ROWS[3]),
            "counted from 0",
        ),
        ({"K.txt": re.sub(r"(?m)$(?<=\d)", ".0E 00", triplets(K)), "M.mtx": M}, 0 * C, "K from K.txt"),
        ({"K.mtx": "%%MatrixMarket matrix array real symmetric\n6 6\n" + table(K, "\n"), "M.mtx": M}, 0 * C, ""),
        ({"a.pch": PUNCH + "ENDDATA\n" + dmig("BAAX", C, LABELS)}, 0 * C, ""),
        ({"a.pch": PUNCH + "$TITLE   = A    1\n   4   G   1.0E-01   2\n-CONT-   0.0   3\n"}, 0 * C, ""),
        ({"a.pch": PUNCH + dmig("BAAX", np.eye(6, k=-4), LABELS, 2)}, np.eye(6, k=-4), ""),
    ],
)
def test_the_damping_is_found_and_nothing_else_is_taken_for_it(folder, files, damping, words):
    write(folder, files)
    assert_read(folder, receptance(C=damping)[5:, :1], words, **ENDS)


def test_outputs_are_not_taken_for_damping(folder):
    outputs = ROWS[[5, 3, 4, 1]]
    write(folder, PLAIN | {"B.txt": "1 1 1\n", "C.txt": triplets(outputs)})
    assert_read(folder, outputs @ receptance()[:, :1], "Cp from C.txt")
    path = write(folder, {"a.mat": {"K": K, "M": M, "B": ROWS[:, :1], "C": ROWS, "D": np.zeros((6, 1))}})
    assert_read(path, receptance()[:, :1], "Cp from a.mat:C")


@pytest.mark.parametrize(
    "masses", ["1 1 2\n2 2 2\n3 3 2\n", "2 2 2\n3 3 2\n1 1 2\n", "2\n2\n2\n", "2 0 0\n0 2 0\n0 0 2\n"]
)
def test_three_lines_of_three_whole_numbers(folder, masses):
    stiffness = np.array([[4, 1, 2], [1, 4, 1], [2, 1, 2]])
    write(folder, {"K.txt": table(stiffness), "M.txt": masses})
    assert_read(folder, np.linalg.inv(stiffness + 2 * S * S * np.eye(3))[:1, :1], inputs=[1])


@pytest.mark.parametrize("labels", [LABELS, None])
def test_loads_with_cases_phases_and_enforced_motion(folder, labels):
    mass, penalty = M + 0.1 * abs(K), 1e36 * np.diag(ROWS[0] + ROWS[5])
    loads = np.column_stack([1e36 * 0.5 * ROWS[0] + ROWS[2], (1 + 2j) * ROWS[3] + 7 * ROWS[5]])
    written = (lambda A: labelled(np.tril(A), labels)) if labels else triplets
    files = {"j_STIF1.mtx": written(K + penalty), "j_MASS1.mtx": written(mass + penalty)}
    write(folder, files | {"j_LOAD1.mtx": cload(loads, labels)})
    P = (1 + 0.03j + 0.2 * S) * K + (0.1 * S + S * S) * mass
    inner = np.linalg.solve(P[1:5, 1:5], loads[1:5] - np.outer(P[1:5, 0], [0.5, 0]))
    options = {"outputs": [1, 2, 5], "rayleigh": (0.1, 0.2), "loss_factor": 0.03}
    assert_read(folder, np.vstack([[0.5, 0], inner[[0, 3]]]), "1 unknown held by 1e36; 1 unknown moved", **options)
    with pytest.raises(InputError, match="no outputs"):
        read(folder)
    parkrylov.save(parkrylov.load(folder, **options), folder / "converted")
    assert_read(folder / "converted", np.vstack([[0.5, 0], inner[[0, 3]]]))
    with pytest.raises(InputError, match="further damping would not reach"):
        read(folder / "converted", loss_factor=0.1)


def test_loads_element_by_element(folder):
    loads = "** Element nodal loads (real)\n** Load case 0: \n1, 7,2, 0,  2.0\n2, 7,2, 0, 1.0\n"
    loads += "** Element nodal loads - imaginary\n** Load case 0: \n2, 4,1, 0, 1.0\n"
    write(folder, {"j_STIF1.mtx": labelled(K, LABELS), "j_MASS1.mtx": labelled(M, LABELS), "j_LOAD1.mtx": loads})
    assert_read(folder, receptance()[:1] @ (3 * ROWS[:, 4:5] + 1j * ROWS[:, :1]), outputs=[1])


def test_a_right_hand_side_follows_its_own_mapping(folder):
    order, load = [3, 1, 0, 5, 4, 2], np.arange(6.0)
    files = {"K.hb": harwell_boeing("Stiffness", K), "K.mapping": mapping(LABELS)}
    files["M.hb"] = harwell_boeing("Mass", M[np.ix_(order, order)], load[order])
    write(folder, files | {"M.mapping": mapping([LABELS[row] for row in order])})
    for options in ({}, {"matrices": {"B": f"{folder}/M.hb:rhs"}}, {"dof_map": folder / "M.mapping"}):
        assert_read(folder, receptance()[1:2] @ load[:, None], "B from M.hb:rhs", outputs=["4:2"], **options)
    other = write(folder, {"maps/other.dof": dof_list([(node, 1) for node in range(1, 7)])})
    assert_read(folder, receptance()[1:2] @ load[:, None], outputs=["2:1"], dof_map=other)
    with pytest.raises(InputError, match=r"nothing\.dof: cannot read"):
        read(folder, dof_map=folder / "nothing.dof")


def test_a_port_covers_all_rows_of_its_label_and_survives_conversion(folder):
    labels, penalty = [(1, 1), (2, 3), (3, 1), (2, 3), (5, 1), (6, 1)], 1e36 * np.diag(ROWS[5])
    write(folder, {"j/a.sti": triplets(np.triu(K + penalty)), "j/a.mas": triplets(M), "j/a.dof": dof_list(labels)})
    parkrylov.save(parkrylov.load(folder / "j"), folder / "converted")
    for path in (folder / "j", folder / "converted"):
        expected = receptance(K[:5, :5], 0, M[:5, :5])[np.ix_([1, 3], [1, 3])].mean(keepdims=True)
        assert_read(path, expected, inputs=["2:3"])
        with pytest.raises(InputError, match="constrained"):
            read(path, inputs=["6:1"])


def test_rows_that_no_matrix_has_are_held(folder):
    spread = np.eye(9)[:, [0, 1, 2, 5, 6, 7]]
    path = write(folder, {"g.op4": op4("KGG", spread @ K @ spread.T) + op4("MGG", spread @ M @ spread.T)})
    assert_read(path, receptance()[5:, :1], "g-set.*3 unknowns held", inputs=[1], outputs=[8])


def test_user_elements_are_summed_and_may_have_modes(folder):
    unsymmetric, zero = K + np.eye(6, k=1) / 4, np.zeros((3, 3))
    first = user_element({"STIFFNESS": unsymmetric, "MASS": M}, [7, 4], ["1, 2, 3"], is_unsymmetric=True)
    text = f"** ELEMENT NUMBER 1\n{first}** ELEMENT NUMBER 2\n{user_element({'MASS': np.eye(3)}, [4], ['1, 2, 3'])}"
    expected = receptance(unsymmetric, M=M + scipy.linalg.block_diag(zero, np.eye(3)))[5:, :1]
    assert_read(write(folder, {"e.mtx": text}), expected, "without supports", inputs=["7:1"], outputs=["4:3"])
    text = user_element({"STIFFNESS": K, "MASS": M}, [7, 4, 0, 0], ["1, 2, 3", "2, 6", "3, 0"])
    assert_read(write(folder, {"s.mtx": text}), receptance()[3:4, :1], inputs=["7:1"], outputs=["4:6"])


def test_an_exported_model_reads_back_with_its_ports(folder):
    system = parkrylov.second_order(K=K, M=M, damping=C, B=ROWS[:, :2], Cp=ROWS[3:4], Cv=ROWS[5:])
    model = parkrylov.reduce(system, band=(0.01, 0.1))
    once(lambda: write_dmig(folder / "rom.pch", unwrap(model), 1))
    assert distance(read(folder / "rom.pch")[0], model.sweep([HERTZ])[0]) < 1e-8


@pytest.mark.parametrize(
    ("loss", "spin", "advice"),
    [
        (0, 0, "K2GG=KAAX, B2GG=BAAX and M2GG=MAAX"),
        (0, 1, "K2GG=KAAX, B2PP=BAAX and M2GG=MAAX"),
        (0.02j, 0, "K2PP=KAAX, B2GG=BAAX and M2GG=MAAX"),
    ],
)
def test_dmig_advises_the_selection_that_takes_its_matrices(folder, loss, spin, advice):
    P = {0: (1 + loss) * np.eye(2), 1: np.array([[1.0, spin], [-spin, 1]]), 2: np.eye(2)}
    model = parkrylov.ReducedModel(P, np.ones((2, 1)), {0: np.ones((1, 2))}, np.zeros((1, 1)))
    once(lambda: write_dmig(folder / "rom.pch", unwrap(model), 1))
    assert advice in (folder / "rom.pch").read_text()


def test_heat_is_of_order_1_as_the_advice_says(folder):
    write(folder, {"j_STIF1.mtx": labelled(np.tril(K), LABELS), "j_DMPV1.mtx": labelled(np.tril(C), LABELS)})
    with pytest.raises(InputError, match="order 1") as refusal:
        read(folder)
    matrices = dict(re.findall(r"(P\d)=(\S+)", str(refusal.value)))
    assert_read(folder, receptance(C=C, M=0)[5:, :1], matrices=matrices, **ENDS)


def test_comsols_mass_as_the_advice_says(folder):
    path = write(folder, {"a.mat": {"K": K, "D": C, "E": M, "L": ROWS[:, :1], "M": np.zeros((2, 1))}})
    with pytest.raises(InputError, match=r"COMSOL .* M=\S+a\.mat:E"):
        read(path)
    assert_read(path, receptance(C=C)[:1, :1], "B from a.mat:L", matrices={"M": f"{path}:E"})


DECK = "*HEADING\nbracket\n*NODE, NSET=ALL\n1, 0., 0., 0.\n"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (PLAIN | {"C.txt": "1 1 50\n2 2 20\n"}, "whether C is the damping.*Cp="),
        (PLAIN | {"B.txt": triplets(DASHPOTS)}, "whether B is the damping"),
        (PLAIN | {"damping.txt": triplets(np.triu(C))}, "damping.txt: it holds one triangle"),
        (PLAIN | {"damping.txt": "1 1 2\n0 0 2\n2 2 1\n3 3 1\n"}, "count from 0, but"),
        (PLAIN | {"beam_damping.txt": "i j value\n1 1 2\n"}, "beam_damping.txt, line 1"),
        ({"K.txt": triplets(K).replace("2 1 ", "2 0 "), "M.txt": triplets(M)}, "K.txt, line 2: expected indices"),
        ({"K.txt": triplets(K, 0), "M.txt": triplets(M, 0), "D.txt": triplets(C)}, "seem to count from 1"),
        ({"a.mat": {"K": K, "M": M, "C": np.triu(C)}}, "a.mat:C: it holds one triangle"),
        ({"K.mtx": K, "M.mtx": M, "B.mtx": C}, "whether B is the damping"),
        ({"a.mat": {"K": K, "M": M, "B": ROWS[:, :1], "C": ROWS}}, "whether C is the damping"),
        ({"a.mat": {"K": K, "M": M, "D": EIGENVALUES}}, "D is the damping or holds eigenvalues"),
        ({"K.hb": harwell_boeing("Mass", M), "M.mtx": M}, "its name makes it K, but it says that it is M"),
        ({"a.pch": PUNCH + dmig("BAAX", np.eye(6, 8), LABELS, 9)}, "6 x 8"),
        ({"j_STIF1.mtx": "0 1 1 1.0\n0 1 2 1.0\n1 1 1 2.0\n", "j_MASS1.mtx": triplets(M)}, "FORMAT=MATRIX INPUT"),
        ({"s.mtx": user_element({"STIFFNESS": K}, [1, 2], ["1, 2, 3"])[:-30]}, "line 6: .* cut short"),
        ({"a.txt": octave({"K": K, "M": M})[:-30]}, "line 14: the variable M .* cut short"),
        ({"file.full": b"d\0\0\0\0\0\0\x80\4\0\0\0"}, "ANSYS.*HBMAT"),
        ({"job.frd": "    1C\n 9999\n"}, "CalculiX's results.*MATRIXSTORAGE"),
        ({"job.inp": DECK}, "input deck of Abaqus or CalculiX.*MATRIX GENERATE"),
        ({"job.bdf": "SOL 103\nCEND\nBEGIN BULK\n"}, "Nastran.*EXTSEOUT"),
        ({"model.mph": b"PK\3\4\0"}, "COMSOL.*mphmatrix"),
        ({"K": b"Octave-1-L\0\0"}, "Octave's own binary.*-v7"),
    ],
)
def test_two_readings_and_unusable_files_are_named(folder, files, message):
    path = write(folder, files)
    for place in [folder, path] if len(files) == 1 else [folder]:
        with pytest.raises(InputError, match=message):
            parkrylov.load(place)


def test_a_matlab_object_is_named(folder):
    h5py = pytest.importorskip("h5py")

    def save():
        with h5py.File(folder / "sys.mat", "w", userblock_size=512) as file:
            file["sys"] = np.ones((1, 6), np.uint32)
            file["sys"].attrs.update(MATLAB_class=b"mechss", MATLAB_object_decode=3)
        with (folder / "sys.mat").open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    once(save)
    with pytest.raises(InputError, match=r"MATLAB object.*mechssdata"):
        parkrylov.load(folder / "sys.mat")
