"""Other people's models and files, against the answers that come with them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from dense import COMM, distance

import parkrylov
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.interface.models import unwrap
from parkrylov.loading.matrices.finder import MatrixFinder


def matrix(place):
    return MatrixFinder(COMM).one(str(place)).read().gather().toarray()


@pytest.mark.parametrize("name", ["building", "CDplayer", "iss"])
def test_slicots_stored_magnitudes(data, name):
    stored = scipy.io.loadmat(data / "slicot" / f"{name}.mat")
    with parkrylov.load(data / "slicot" / f"{name}.mat") as system:
        H = system.sweep(stored["w"][::12, 0] / (2 * np.pi))
    assert np.abs(H).transpose(0, 2, 1).reshape(len(H), -1) == pytest.approx(stored["mag"][::12], rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("path", "hertz", "digits"),
    [
        ("abaqus/truss", np.array([0.19125, 0.31429, 0.51206]) / (2 * np.pi), 4),
        ("abaqus/boom", [1.41385, 1.87251, 28.6297], 5),
        ("ansys/beam_tmd_hb", [0.067468, 0.071962], 5),
        ("ansys/rotor_mmf", [104.637], 5),
        ("calculix", [79.184, 112.301], 5),
        ("nastran/swept", [1.339207, 3.406026, 5.610046, 10.88232], 6),
    ],
)
@pytest.mark.long
def test_natural_frequencies_of_fe_exports(data, path, hertz, digits):
    with parkrylov.load(data / path) as system:
        undamped = parkrylov.second_order(
            K=unwrap(system).P.by_power()[0].rows(), M=unwrap(system).P.by_power()[2].rows()
        )
    found = parkrylov.poles(undamped, count=20).frequency_hz
    assert found[found > hertz[0] / 10][: len(hertz)] == pytest.approx(hertz, rel=10.0**-digits)


def test_names_and_shapes_of_the_collections(data):
    beam = parkrylov.load(data / "oberwolfach/LF10.mat")
    K, D, M = (unwrap(beam).P.by_power()[k].rows().gather().toarray() for k in range(3))
    assert distance(D, 100 * M + 0.01 * K) < 1e-6
    sizes = {
        "slicot/mna1.mat": (578, 9),
        "mess/triplechain": (301, 0),
        "nlevp/shaft.mat": (400, 0),
        "nlevp/concrete.mat": (2472, 0),
    }
    for path, expected in sizes.items():
        with parkrylov.load(data / path) as system:
            assert (system.size, len(system.input_names)) == expected
            assert list(unwrap(system).P.by_power()) == [0, 1, 2][: system.order + 1]
    assert parkrylov.load(data / "nlevp/hospital_KD.mat", matrices={"M": "I"}).size == 24
    assert matrix(data / "oberwolfach/gyro_incomplete/gyro_B.mtx").sum(axis=0).tolist() == [8]


def test_the_speaker_box_is_the_same_in_both_formats(data):
    path = data / "nlevp/speaker_box.mat"
    named = parkrylov.load(path, matrices={"M": f"{path}:A", "damping": f"{path}:B", "K": f"{path}:C"})
    binary = parkrylov.load(data / "slepc")
    for k in range(3):
        assert (
            distance(*(unwrap(system).P.by_power()[k].rows().gather().toarray() for system in (named, binary))) < 1e-14
        )


def test_one_matrix_in_two_formats(data):
    assert distance(*(matrix(data / f"ansys/stiffma/STIFF_ANSYS.{kind}") for kind in ("hb", "mmf"))) < 2e-15
    assert np.array_equal(*(matrix(data / f"hb_mm/bcsstk01.{kind}") for kind in ("rb", "rsa")))
    assert np.array_equal(matrix(data / "hb_mm/young1c.mtx"), scipy.io.mmread(data / "hb_mm/young1c.mtx").toarray())
    assert np.count_nonzero(matrix(data / "hb_mm/west0067.rua")) == 294
    assert np.count_nonzero(matrix(f"{data}/hb_mm/bcsstm01.mat:Problem.A")) == 24


def test_mat_73_equals_its_older_twin(data):
    for name, twin in scipy.io.loadmat(data / "mat73/sparse_v7_twin.mat").items():
        if sp.issparse(twin):
            assert np.array_equal(matrix(f"{data}/mat73/sparse.mat:{name}"), twin.toarray())
    assert matrix(data / "mat73/testhdf5_7.4_GLNX86.mat")[0] == pytest.approx(np.pi / 4 * np.arange(9))
    assert matrix(data / "mat73/complex.mat").imag.any()


def test_nastrans_layouts_agree(data):
    folder = data / "nastran/pyyeti"
    layouts = sorted(folder.glob("double_*.op4"))
    assert len(layouts) == 9
    for name in ("RMAT", "CMAT", "RCMAT"):
        assert max(distance(matrix(f"{path}:{name}"), matrix(f"{layouts[1]}:{name}")) for path in layouts) < 1e-9
    assert parkrylov.load(folder / "inboard.op4").size == 32
    punched = {
        name: found.read().gather().toarray()
        for name, found in MatrixFinder(COMM).contents(folder / "matrix_factory.pch").items()
        if isinstance(found, FileMatrix)
    }
    assert np.array_equal(punched["IDENT"], np.eye(21))
    assert np.array_equal(punched["PATRN"][:6, 0], np.ones(6))
    assert punched["CMPLX"].shape == (21, 50)
    assert punched["CMPLX"][0, 0] == 6.223991745e-01 + 9.231721747e-02j


@pytest.mark.long
def test_the_reduced_gun_has_the_published_eigenvalues(data):
    stored, k = scipy.io.loadmat(data / "nlevp/gun.mat"), "(omega / 299792458)"
    factors = {"K": "1", "M": f"-{k}**2", "W1": f"1j * {k}", "W2": f"1j * sqrt({k}**2 - 108.8774**2)"}
    B = np.column_stack([sp.csc_matrix(stored[name])[:, 0].toarray().real for name in ("L1", "L2")])
    with parkrylov.from_terms(P=[(factor, stored[name]) for name, factor in factors.items()], B=B) as system:
        model = parkrylov.reduce(system, band=(7e9, 11.5e9), tol=1e-8)
    found = (parkrylov.poles(model).s / 299792458j) ** 2
    for published in (22345.1168 + 0.6450j, 54550.139 + 459.517j):
        assert np.abs(found / published - 1).min() < 1e-6


@pytest.mark.long
def test_the_reduced_microthruster_has_the_published_gain(data):
    stored = scipy.io.loadmat(data / "oberwolfach/T2DAL_BCI.mat", squeeze_me=True, struct_as_record=False)["sys"]
    P = [("s", stored.E), (-1, stored.A[3]), *(("film", matrix) for matrix in stored.A[:3])]
    B, L = (sp.csr_matrix(part, dtype=float) for part in (stored.B, stored.C))
    with parkrylov.from_terms(P=P, B=B, L=L, parameters={"film": {"range": (1, 1e4), "log": True}}) as system:
        model = parkrylov.reduce(system, band=(0, 0.1), tol=1e-5)
    assert np.linalg.norm(model.at(film=1e4).sweep([0.0])) == pytest.approx(11.5429, abs=1e-4)
