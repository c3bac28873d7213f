"""Theorems 1 and 2, and the systems as their instances, against the dense deflated block-Krylov matrix."""

import numpy as np
import pytest
import scipy.linalg as la
from dense import COMM, KINDS, Dense, deflated_krylov, distance, largest_angle, noise, stacked, whole
from hypothesis import given
from hypothesis import strategies as st

import parkrylov
from parkrylov import InputError

pytestmark = pytest.mark.distributed

SIZE, BLOCKS = 30, 4


def starting_block(rng, operator, is_complex):
    """The third column depends on the first two, and the fourth is deflated in the second block."""
    R = noise(rng, SIZE, 2, is_complex=is_complex)
    return np.column_stack([R, R @ [1, -2], operator @ R[:, 0]])


def check_basis(basis, M, R, factors, is_triangular=True):
    expected, kept = deflated_krylov(M, R, BLOCKS)
    V, W = stacked(basis.V()), whole(basis.W)
    assert basis.block_sizes == [len(columns) for columns in kept]
    chosen = np.eye(R.shape[1])
    for E, columns in zip(basis.E, kept, strict=True):
        chosen = chosen @ E
        assert chosen.argmax(axis=0).tolist() == columns
    assert largest_angle(V, expected) < 1e-8
    assert distance(V.conj().T @ V, np.eye(V.shape[1])) < 1e-13
    assert distance(W.conj().T @ W, np.eye(W.shape[1])) < 1e-13
    assert distance(np.vstack([C @ W @ U for C, U in zip(factors, basis.U, strict=True)]), V) < 1e-9
    assert distance(basis.apply_adjoint(basis.V()), np.eye(V.shape[1])) < 1e-13
    for U in basis.U if is_triangular else ():
        assert U.shape == (V.shape[1],) * 2
        assert not np.tril(U, -1).any()
        assert np.abs(U.diagonal()).min() > 1e-8
    return kept


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans(), st.booleans())
def test_theorem_1(seed, parts, is_complex, deflates_later):
    seed, parts, is_complex, deflates_later = COMM.bcast((seed, parts, is_complex, deflates_later))
    rng = np.random.default_rng(seed)
    c = rng.uniform(0.5, 2, parts) * (np.exp(6j * rng.random(parts)) if is_complex else rng.choice([-1, 1], parts))
    Sigma, M = noise(rng, parts, parts, is_complex=is_complex), noise(rng, parts, SIZE, SIZE, is_complex=is_complex) / 5
    if deflates_later:
        # With Sigma c = 0.7 c, M maps c x r to a vector of the same form.
        Sigma = Sigma + np.outer(0.7 * c - Sigma @ c, c.conj()) / np.vdot(c, c)
    R = starting_block(rng, np.tensordot(c, M, 1), is_complex)
    pair = parkrylov.CaseI(c=c, Sigma=Sigma, M=list(M), R=R)
    large = np.kron(c[:, None], np.hstack(M)) + np.kron(Sigma, np.eye(SIZE))
    basis = parkrylov.block_krylov(pair, blocks=BLOCKS)
    is_later = deflates_later or parts == 1
    kept = check_basis(basis, large, np.kron(c[:, None], R), [np.eye(SIZE)] * parts, is_triangular=is_later)
    assert kept[:2] == [[0, 1, 3], [1, 3] if is_later else [0, 1, 3]]
    # Otherwise W is deflated while the chain goes on, and U has fewer rows than columns.
    assert (len(basis.U[0]) < sum(basis.block_sizes)) != is_later
    generic = parkrylov.block_krylov(parkrylov.CaseI(c=c, Sigma=Sigma, M=list(M), R=R[:, :3]), blocks=BLOCKS)
    check_basis(generic, large, np.kron(c[:, None], R[:, :3]), [np.eye(SIZE)] * parts)


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans(), st.booleans())
def test_theorem_2(seed, parts, is_complex, deflates_later):
    seed, parts, is_complex, deflates_later = COMM.bcast((seed, parts, is_complex, deflates_later))
    rng = np.random.default_rng(seed)
    heights = [35, *rng.integers(2, 40, parts - 1)]
    C = [noise(rng, height, SIZE, is_complex=is_complex) / 5 for height in heights]
    M = [noise(rng, SIZE, height, is_complex=is_complex) / 5 for height in heights]
    sigma = noise(rng, 1 if deflates_later else parts, is_complex=is_complex) * np.ones(parts)
    R = starting_block(rng, np.hstack(M) @ np.vstack(C), is_complex)[:, : 3 + deflates_later]
    basis = parkrylov.block_krylov(parkrylov.CaseII(C=C, M=M, sigma=sigma, R=R), blocks=BLOCKS)
    large = np.vstack(C) @ np.hstack(M) + np.diag(np.repeat(sigma, heights))
    kept = check_basis(basis, large, np.vstack(C) @ R, C)
    assert kept[:2] == ([[0, 1, 3], [1, 3]] if deflates_later else [[0, 1]] * 2)


@pytest.mark.parametrize("shift", [0.7, 0.4 + 0.5j])
@pytest.mark.parametrize("kind", KINDS)
def test_systems_give_the_subspaces_of_their_linearisation(kind, shift):
    full = Dense.random(kind, inputs=3)
    full.B[:, 1] = 3 * full.B[:, 0]
    M, R = full.pair(shift)
    factors = [np.eye(24)] * (len(full.P) - 1)
    if full.factors:
        F2H = full.factors.get("F2", np.eye(24)).conj().T
        factors.append((np.linalg.solve(full.factors["G"], F2H) if kind == "inverse" else F2H) / shift)
    with full.system() as system:
        check_basis(parkrylov.block_krylov(system, shift=shift, blocks=BLOCKS, balance=False), M, R, factors)
        balanced = parkrylov.block_krylov(system, shift=shift, blocks=BLOCKS)
    assert largest_angle(stacked(balanced.V()), deflated_krylov(M, R, BLOCKS)[0]) < 1e-8


def test_at_shift_zero_the_later_parts_of_u_are_singular():
    full = Dense.random(3)
    basis = parkrylov.block_krylov(full.system(), shift=0, blocks=BLOCKS, balance=False)
    check_basis(basis, *full.pair(0), [np.eye(24)] * 3, is_triangular=False)
    assert [np.linalg.matrix_rank(U) for U in basis.U] == [8, 6, 4]


def test_a_real_w_has_two_rows_of_u_for_each_column():
    full = Dense.random(2)
    basis = parkrylov.block_krylov(full.system(), shift=0.5j, blocks=BLOCKS, balance=False, real_basis=True)
    check_basis(basis, *full.pair(0.5j), [np.eye(24)] * 2, is_triangular=False)
    assert np.isrealobj(basis.W)
    assert basis.U[0].shape == (16, 8)


def test_the_process_stops_at_an_invariant_subspace():
    M = la.block_diag(noise(np.random.default_rng(0), 5, 5), np.eye(7))
    basis = parkrylov.block_krylov(parkrylov.CaseI(c=[1], Sigma=[[0]], M=[M], R=np.eye(12, 2)), blocks=50)
    assert basis.is_invariant
    assert basis.block_sizes == [2, 2, 1]


@pytest.mark.parametrize(("tolerance", "sizes"), [(1e-12, [2, 2]), (1e-6, [1, 1])])
def test_deflation_is_inexact_below_the_tolerance(tolerance, sizes):
    rng = np.random.default_rng(0)
    R = noise(rng, 12, 2) @ [[1, 1], [0, 1e-9]]
    pair = parkrylov.CaseI(c=[1], Sigma=[[0]], M=[noise(rng, 12, 12)], R=R)
    assert parkrylov.block_krylov(pair, blocks=2, deflation_tol=tolerance).block_sizes == sizes


def test_operators_may_be_functions_of_local_rows():
    weights, R = np.linspace(1, 2, SIZE), noise(np.random.default_rng(0), SIZE, 2)
    rows = parkrylov.CaseI(c=[1], Sigma=[[0]], M=[np.eye(SIZE)], R=R).rows
    C = [lambda X: 1j * X, lambda X: np.vstack([X, X])]
    M = [lambda X: weights[rows, None] * X, lambda X: X[: len(X) // 2]]
    basis = parkrylov.block_krylov(parkrylov.CaseII(C=C, M=M, sigma=[0, 0.5], R=R), blocks=BLOCKS)
    images = np.vstack([1j * np.eye(SIZE), np.eye(SIZE)])
    large = images @ np.hstack([np.diag(weights), np.eye(SIZE)]) + np.diag(np.repeat([0, 0.5], SIZE))
    first, second = basis.V()
    assert largest_angle(stacked([first, second[: len(first)]]), deflated_krylov(large, images @ R, BLOCKS)[0]) < 1e-8


def test_an_exception_in_one_ranks_function_reaches_all():
    def operator(X):
        return X * (1 / (COMM.size - 1 - COMM.rank))

    with pytest.raises(ZeroDivisionError):
        parkrylov.block_krylov(parkrylov.CaseI(c=[1], Sigma=[[0]], M=[operator], R=np.eye(9, 2)), blocks=3)


def test_a_zero_in_c_is_refused():
    with pytest.raises(InputError, match="no entry of c"):
        parkrylov.CaseI(c=[1, 0], Sigma=np.eye(2), M=[np.eye(3)] * 2, R=np.eye(3))
