"""Each format, as programs write it and as people then save it."""

import gzip
import io
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from dense import COMM, once
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc
from samples import BANNER, LOWER, SAVINGS, TEXTS, A

from parkrylov import InputError
from parkrylov.formats import numbers
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.tables.columns import Sheet
from parkrylov.formats.tables.samples import samples_in_time
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.matrices.triangles import completed

pytestmark = pytest.mark.distributed


def read(path, data=None, variable=""):
    if data is not None:
        once(lambda: path.write_bytes(data))
    found = MatrixFinder(COMM).one(f"{path}{variable}")
    return completed({"P0": found}, is_structure=not found.has_header)["P0"].read().gather().toarray()


@pytest.mark.parametrize("name", TEXTS)
def test_text_however_it_is_saved(folder, name):
    for saving, encode in SAVINGS.items():
        assert np.array_equal(read(folder / saving, encode(TEXTS[name])), A), saving
    if name not in ("harwell-boeing", "dmig", "octave", "substructure", "from zero"):
        assert np.array_equal(read(folder / "tabs", TEXTS[name].replace(" ", "\t").encode()), A)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [np.array([[0, 2], [-2, 0]]), np.array([[1, 2j], [-2j, 3]]), np.array([[1j, 2], [2, 3]]), np.eye(5, 2) / 3],
)
def test_matrix_market_as_scipy_writes_it(folder, matrix, is_sparse):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, sp.coo_matrix(matrix) if is_sparse else matrix)
    assert np.array_equal(read(folder / "a", stream.getvalue()), matrix)


def test_a_file_of_many_pieces_is_shared_without_losing_a_line(folder, monkeypatch):
    monkeypatch.setattr(numbers, "_PIECE", 100)
    matrix, stream = sp.random(40, 30, 0.3, random_state=0), io.BytesIO()
    scipy.io.mmwrite(stream, matrix)
    lines = stream.getvalue().split(b"\n")
    assert np.array_equal(read(folder / "a", b"\n".join(lines)), matrix.toarray())
    lines[300] += b"x"
    with pytest.raises(InputError, match="a, line 301: "):
        read(folder / "a", b"\n".join(lines))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{BANNER} general\n2 2 2\n1 1 1.0\n2 2 2,5\n", "line 4: '2,5' .* decimal mark"),
        (f"{BANNER} general\n2 2 2\n1 1 1.0 7.0\n2 2 2.5\n", "line 3: there are 4 numbers"),
        (f"{BANNER} general\n2 2 2\n1 1 1.0\n2 2 nan\n", "line 4: a value is not finite"),
        (f"{BANNER} general\n2 2 2\n1 1 1.0\n2 2 1e999\n", "line 4: a value is not finite"),
        (f"{BANNER} general\n2 2 2\n1 1 1.0\n2 2 1.5-3\n", "line 4: '1.5-3' is not"),
        (f"{BANNER} general\n2 2 2\n0 0 1.0\n1 1 2.0\n", "line 3: the indices are not within"),
        (f"{BANNER} general\n2 2 2\n1 1 1.0\n3 1 2.0\n", "line 4: the indices are not within"),
        (f"{BANNER} general\n2 2 3\n1 1 1.00000\n2 2 2.00000\n", "3 entries are announced, but it holds 2"),
        (f"{BANNER} general\n2 2 1\n1 1 1.0\n2 2 2.0\n", "1 entries are announced, but it holds 2"),
        (f"{BANNER} general\n9 9 99999999999\n1 1 1.0\n", "line 2: .* more than the file can hold"),
        (f"{BANNER} general\n99999999999999 9 1\n1 1 1.0\n", "too large"),
        (f"{BANNER} symmetric\n2 2 2\n1 2 1.0\n2 1 2.0\n", r"\(1, 2\) and \(2, 1\) disagree"),
        ("%%MatrixMarket matrix coordinate quaternion general\n1 1 1\n", "line 1: the banner"),
        ("".join(f"{k} {k} 1.25e+08\n" for k in range(1, 7))[:-2], "line 6: .* middle of a number"),
        (f"3 3 7\n{LOWER}", "cut short"),
        (TEXTS["harwell-boeing"].rpartition(" 2.500")[0], "cut short"),
        (TEXTS["harwell-boeing"].replace("12233", "12243"), "line 6: row 4 is not within"),
        (TEXTS["dmig"] + "DMIG,KAAX,9,0,,1,2,0.25\n", "both sides of the diagonal"),
        (TEXTS["dmig"].replace("6.0", "six"), "line 9: a field is not"),
        (f"{BANNER} general\n2 2 1\n1\x1f 1 1.0\n", "line 3: .* is not a finite number"),
        (f"{BANNER} general\n2 2 1\n1 1 1,\n", "line 3: '1,' is not a finite number"),
        ("1,1,2.0\n#N/A,2,3.0\n2,2,4.0\n", "line 2: '#N/A' is not"),
        ("", "empty"),
        ("hello\n", "none of the formats"),
    ],
)
def test_faults_are_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        read(folder / "K.mtx", text.encode())


@pytest.mark.one_rank  # which parses one piece
@given(
    st.lists(st.lists(st.sampled_from([*"12 .-+eE\r", "1 ", "2 ", "1.5", "e-3"]), max_size=7), min_size=30, max_size=30)
)
def test_the_fast_parser_agrees_with_python_or_declines(lines):
    for line in ("".join(parts) for parts in lines):
        for data in (f"1 1 1\n1 2 {line}\n".encode(), f"{line}\n2 1 3 4\n".encode(), f"{line} 1\n".encode()):
            if entries := numbers.Piece(None, 0, data).plain_entries((222, 222)):
                rows = [row.split() for row in data.decode().split("\n")[:-1]]
                assert [(int(i) - 1, int(j) - 1, float(value)) for i, j, value in rows] == list(
                    zip(*entries, strict=True)
                )


@pytest.mark.parametrize("scalar", [">f8", ">c16"])
@pytest.mark.parametrize("index", [">i4", ">i8"])
def test_petsc_binary_of_any_build(folder, index, scalar):
    matrix = sp.csr_matrix(A * (1j if scalar == ">c16" else 1))
    integers = np.r_[1211216, 3, 3, matrix.nnz, np.diff(matrix.indptr), matrix.indices]
    data = integers.astype(index).tobytes() + matrix.data.astype(scalar).tobytes()
    assert np.array_equal(read(folder / "a", data), matrix.toarray())
    assert np.array_equal(read(folder / "b", gzip.compress(data)), matrix.toarray())
    with pytest.raises(InputError, match="cut short"):
        read(folder / "c", data[:-3])


def test_petsc_binary_as_petsc_writes_it(folder):
    def write():
        matrix = PETSc.Mat().createDense(A.shape, array=A.astype(PETSc.ScalarType), comm=MPI.COMM_SELF)
        for name, item in {"matrix": matrix.convert("aij", PETSc.Mat()), "vector": matrix.getDiagonal()}.items():
            viewer = PETSc.Viewer().createBinary(str(folder / name), "w", comm=MPI.COMM_SELF)
            item.view(viewer)
            viewer.destroy()

    once(write)
    assert np.array_equal(read(folder / "matrix"), A)
    assert np.array_equal(read(folder / "vector")[:, 0], A.diagonal())


def test_matlab_and_numpy_files(folder):
    def write():
        scipy.io.savemat(folder / "v4", {"K": sp.csc_matrix(A), "B": A}, format="4", appendmat=False)
        scipy.io.savemat(
            folder / "v7", {"model": {"K": sp.csc_matrix(A), "n": np.uint8(200)}}, False, do_compression=True
        )
        np.save(folder / "a.npy", A.astype(">f8"))
        sp.save_npz(folder / "sparse.npz", sp.csc_matrix(A))
        np.savez(folder / "pickled.npz", K=sp.csc_matrix(A))

    once(write)
    for name, variable in [
        ("v4", ":K"),
        ("v4", ":B"),
        ("v7", ":model.K"),
        ("v7", ":K"),
        ("a.npy", ""),
        ("sparse.npz", ""),
    ]:
        assert np.array_equal(read(folder / name, variable=variable), A)
    assert -read(folder / "v7", variable=":n") == -200
    with pytest.raises(InputError, match="pickled"):
        read(folder / "pickled.npz")
    with pytest.raises(InputError, match="cut short or damaged"):
        read(folder / "cut", (folder / "v7").read_bytes()[:-20])
    with pytest.raises(InputError, match="more than the file holds"):
        read(folder / "liar", (folder / "a.npy").read_bytes().replace(b"(3, 3), }" + b" " * 10, b"(3, 30000000000), }"))


def test_compressed_data_that_is_cut_short(folder):
    once(lambda: (folder / "a.gz").write_bytes(gzip.compress(struct.pack("100d", *range(100)))[:-9]))
    with pytest.raises(InputError, match="cut short"):
        InputFile(folder / "a.gz", COMM)


@pytest.mark.parametrize(
    "text",
    [
        "0 5\n1  7\n",
        '"time","force"\r\n"0","5"\r\n"1","7"\r\n,\r\n',
        "# logged\nforce;Time (s)\n5;0\n7;1",
        "0\t5\t\n1D0\t+7\t\n",
    ],
)
def test_samples_of_an_input(folder, text):
    once(lambda: (folder / "u.csv").write_bytes(text.encode()))
    assert [part.tolist() for part in samples_in_time(Sheet(InputFile(folder / "u.csv", COMM)), ["u"])] == [
        [0, 1],
        [[5], [7]],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u\n#DIV/0!,1\n2,3\n", "line 2: '#DIV/0!' is not"),
        ("0.1;1,5\n", "decimal mark"),
        ("t,u\nNaN,1\n2,3\n3,4\n", "line 2: 'NaN' is not"),
        ("1,1\n0,2\n", "line 2: .* rise"),
    ],
)
def test_faulty_samples_are_named(folder, text, message):
    once(lambda: (folder / "u.csv").write_text(text))
    with pytest.raises(InputError, match=message):
        samples_in_time(Sheet(InputFile(folder / "u.csv", COMM)), ["u"])
