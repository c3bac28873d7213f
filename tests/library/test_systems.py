import numpy as np
import pytest
import scipy.sparse as sp
from dense import COMM, KINDS, Dense, chain, distance, noise, stacked
from layouts import write
from mpi4py import MPI
from petsc4py import PETSc

import parkrylov
from parkrylov import InputError
from parkrylov.interface.models import unwrap

pytestmark = pytest.mark.distributed

FREQUENCIES = [0.03, 0.1]


def petsc_matrix(A, local_rows, comm=COMM, kind="aij"):
    start = sum(comm.allgather(local_rows)[: comm.rank])
    rows = sp.csr_matrix(A[start : start + local_rows].astype(PETSc.ScalarType))
    sizes = (local_rows, len(A)), (local_rows if A.shape[0] == A.shape[1] else PETSc.DECIDE, A.shape[1])
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm).convert(kind)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_full_sweep_is_that_of_the_linearised_system(kind, is_complex):
    full = Dense.random(kind, inputs=3, is_complex=is_complex)
    with full.system() as system:
        assert system.is_real != is_complex
        assert distance(system.sweep(FREQUENCIES), full.response(FREQUENCIES)) < 1e-12


@pytest.mark.parametrize("form", ["product", "inverse"])
@pytest.mark.parametrize("is_sparse", [True, False])
def test_a_factored_term_is_formed_only_if_it_stays_sparse(form, is_sparse):
    size, full = 150, Dense.random("direct", size=150)
    F = np.eye(size, 3) + (0 if is_sparse else 1)
    full.factors = {"F1": F, "G": np.diag([1.0, 2, 3]), "F2": F, "form": form}
    with full.system() as system:
        assert (unwrap(system).P.by_power()[-1].formed is not None) == is_sparse
        assert distance(system.sweep(FREQUENCIES), full.response(FREQUENCIES)) < 1e-11


@pytest.mark.parametrize("kind", [1, 3, "direct", "product", "inverse"])
def test_first_order_forms_are_the_papers(kind):
    full, rng = Dense.random(kind, is_complex=True), np.random.default_rng(1)
    E, A, B, L = full.linearised()
    with full.system() as system:
        form, z = parkrylov.first_order(system), noise(rng, len(A), 2)
        parts = [z[24 * k :][rows] for k, rows in enumerate(form.rows)]
        assert distance(stacked(form.E(parts)), E @ z) < 1e-14
        assert distance(stacked(form.A(parts)), A @ z) < 1e-14
        assert distance(form.L(parts), L @ z) < 1e-14
        assert np.array_equal(stacked(form.B), B)
        assert np.array_equal(stacked(form.initial_state([z[:24, 0]]))[:, 0], z[:, 0] * (np.arange(len(z)) < 24))


@pytest.mark.parametrize("storage", ["aij", "dense"])
def test_petsc_matrices_keep_their_layout_even_with_an_empty_rank(storage):
    full = chain(30, ports=(0, 17))
    shares = {1: [30], 2: [0, 30], 3: [23, 0, 7]}.get(COMM.size, [30] + [0] * (COMM.size - 1))
    K, C, M, B = (petsc_matrix(A, shares[COMM.rank], kind=storage) for A in (*full.P, full.B))
    with parkrylov.second_order(M=M, K=K, damping=C, B=B) as system:
        assert (system.rows.start, system.rows.stop) == K.getOwnershipRange()
        assert (unwrap(system).P.by_power()[0]._parts[1].handle == K.handle) == (storage == "aij")
        model = parkrylov.reduce(system, band=(0.005, 0.05), tol=1e-10)
    assert distance(model.sweep([0.01, 0.04]), full.response([0.01, 0.04])) < 1e-9
    assert K.norm() == pytest.approx(np.linalg.norm(full.P[0]))


def test_sub_communicators_work_side_by_side():
    half = COMM.Split(COMM.rank % 2)
    full = chain(40, ports=(COMM.rank % 2, 9))
    K, C, M = (petsc_matrix(A, 40 // half.size, half) for A in full.P)
    with parkrylov.second_order(M=M, K=K, damping=C, B=full.B) as system:
        assert system.comm.size == half.size
        model = parkrylov.reduce(system, shifts=0.05, size=40)
    assert distance(model.sweep([0.01]), full.response([0.01])) < 1e-9


@pytest.mark.parametrize("kind", [2, 4, "inverse"])
@pytest.mark.parametrize("size", [2, 30])
def test_all_ranks_together_give_what_one_gives(kind, size):
    full, responses = Dense.random(kind, size=size), []
    for comm in (COMM, MPI.COMM_SELF):
        with full.system(comm) as system:
            responses.append(parkrylov.reduce(system, shifts=[0.3, 0.5j], size=10).sweep(FREQUENCIES))
    assert distance(*responses) < 1e-9
    assert len({response.tobytes() for response in COMM.allgather(responses[0])}) == 1


def test_state_space_and_damping_shorthands():
    rng, s = np.random.default_rng(2), 0.2j * np.pi
    A, B, C = noise(rng, 6, 6), noise(rng, 6, 2), noise(rng, 1, 6)
    H = parkrylov.state_space(A=A, B=B, C=C, D=0).sweep([0.1])
    assert distance(H[0], C @ np.linalg.solve(s * np.eye(6) - A, B)) < 1e-13
    K, M = A @ A.T, np.diag(np.arange(1, 7))
    H = parkrylov.second_order(M=M, K=K, B=B[:, 0], Cv=C.T, rayleigh=(0.1, 0.2), loss_factor=0.3).sweep([0.1])
    matrix = s**2 * M + s * (0.1 * M + 0.2 * K) + (1 + 0.3j) * K
    assert distance(H[0], s * C @ np.linalg.solve(matrix, B[:, :1])) < 1e-13


EYE = np.eye(4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: parkrylov.second_order(M=EYE, K=np.eye(5)), "K is 5 x 5"),
        (lambda: parkrylov.second_order(M=EYE, K=EYE, B=np.ones((3, 2))), "B is 3 x 2"),
        (lambda: parkrylov.second_order(M=EYE, K=np.diag([1, 1, 1, np.nan])), "K holds nan in row 4, column 4"),
        (lambda: parkrylov.second_order(M=EYE, K="K"), "K is not a matrix of numbers"),
        (lambda: parkrylov.second_order(M=EYE, K=EYE).sweep([1]), "no inputs"),
        (lambda: parkrylov.higher_order([EYE, EYE], B=EYE, L=[EYE, EYE]), "outputs up to L0"),
        (lambda: parkrylov.higher_order([EYE, EYE], B=EYE, D=np.ones((2, 2))), "D is 2 x 2"),
        (lambda: parkrylov.integro_dae(P0=EYE, F1=EYE, G=EYE), "form is missing"),
        (lambda: parkrylov.reduce(parkrylov.state_space(A=-EYE, B=0 * EYE), shifts=1, size=2), "every input is zero"),
        (lambda: parkrylov.reduce(parkrylov.state_space(A=-EYE, B=EYE), band=(2, 1)), "LO < HI"),
        (lambda: parkrylov.reduce(parkrylov.integro_dae(P0=EYE, Pm1=EYE, B=EYE), shifts=0, size=2), "other than 0"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_singular_g_is_refused_in_the_inverse_form():
    system = parkrylov.integro_dae(P0=EYE, F1=EYE[:, :2], G=np.ones((2, 2)), form="inverse", B=EYE)
    with pytest.raises(InputError, match="G must be nonsingular"):
        parkrylov.reduce(system, shifts=1, size=2)


def test_lists_of_petsc_vectors_are_ports():
    full = chain(7, (0, 3))
    vectors = [PETSc.Vec().createMPI(7, comm=COMM) for _ in range(2)]
    for vector, column in zip(vectors, full.B.T, strict=True):
        vector.setArray(column[slice(*vector.getOwnershipRange())])
    K, damping, M = full.P
    H = full.response([0.05])
    assert (
        distance(parkrylov.second_order(K=K, damping=damping, M=M, B=vectors, Cp=vectors[1:]).sweep([0.05]), H[:, 1:])
        < 1e-13
    )
    assert distance(parkrylov.higher_order(full.P, B=vectors[0], L=[vectors]).sweep([0.05]), H[:, :, :1]) < 1e-13
    for vector in vectors:
        vector.destroy()


@pytest.mark.parametrize("kind", ["second order", "integro-DAE", "netlist"])
def test_a_closed_system_is_refused_by_name(folder, kind):
    G = np.diag([1.0, 2, 3, 4])
    makers = {
        "second order": lambda: parkrylov.second_order(K=G, M=np.eye(4), damping=G, B=np.ones((4, 1))),
        "integro-DAE": lambda: parkrylov.integro_dae(
            P0=G, P1=G, F1=np.eye(4, 2), G=np.eye(2), form="product", B=np.ones((4, 1))
        ),
        "netlist": lambda: parkrylov.load(write(folder, {"a.sp": "t\nI1 0 a ac 1\nR1 a b 1\nL1 b 0 1\nC1 a 0 1\n"})),
    }
    with makers[kind]() as system:
        model = parkrylov.reduce(system, band=(0.01, 1))
    uses = [
        lambda: system.sweep([0.1]),
        lambda: parkrylov.verify(system, model),
        lambda: parkrylov.reduce(system, band=(0.01, 1)),
        lambda: parkrylov.poles(system, count=1),
        lambda: parkrylov.simulate(system, "step", duration=1),
        lambda: parkrylov.save(system, folder / "model"),
    ]
    for use in uses:
        with pytest.raises(parkrylov.InputError, match="system is closed"):
            use()
    system.close()
    assert "unknowns" in repr(system)
