"""Pade and Pade-type models (section 5.3 of the paper), from small matrices alone.

The right Krylov space of the first-order form is V = [W U(1); ...], so projecting on it is projecting the
Galerkin model's first-order form on U. The left space is of neither class. But where W also holds the
adjoint sequence, the Galerkin model has the same leading moments from the left, and its own left space serves.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from parkrylov.errors import SolverError
from parkrylov.krylov.arnoldi import CompactArnoldi, padded
from parkrylov.krylov.cases import CaseI, recurrence_of
from parkrylov.krylov.space import KrylovSequence
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import real_if_real
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.pencil import Pencil
from parkrylov.systems.terms import Terms


def first_order_model(
    galerkin: DenseModel, sequences: list[KrylovSequence], shares: list[int], is_two_sided: bool
) -> tuple[DenseModel, np.ndarray]:
    """Return the model with `shares` columns of each sequence, and the matrix from its state to Galerkin's."""
    pencil = galerkin.pencil(max(sequence.rate or 0 for sequence in sequences))
    layout = Layout.even(MPI.COMM_SELF, len(pencil.A))
    blocks = []
    start = None
    if galerkin.initial_state is not None:
        start = sum(pencil.from_derivative[j] @ x for j, x in enumerate(galerkin.initial_state))
        blocks.append(np.reshape(start, (-1, 1)))
    blocks += [
        _krylov_vectors(galerkin, pencil, sequence)[:, :share]
        for sequence, share in zip(sequences, shares, strict=False)
    ]
    columns = np.hstack(blocks)[:, : sum(shares)]
    right = TallBasis(layout, is_real=np.isrealobj(columns))
    right.absorb(columns)
    V = Z = right.columns(0, right.size)
    # An invariant right space makes the one-sided model exact already.
    if is_two_sided and not sequences[0].state.is_exhausted:
        Z = _left_basis(pencil, layout, sequences, shares)
        V, Z = (Z, Z) if Z.shape[1] < V.shape[1] and start is None else (V[:, : Z.shape[1]], Z[:, : V.shape[1]])
    test = Z.conj().T
    P = Terms.of_powers({0: -test @ pencil.A @ V, 1: test @ pencil.E @ V / pencil.rate})
    B = Terms.of_constant(test @ pencil.B)
    L = Terms.of_constant(pencil.L @ V)
    state = None if start is None else (V.conj().T @ start)[None]
    return replace(galerkin, P=P, B=B, L=L, initial_state=state), pencil.to_state @ V


def _krylov_vectors(galerkin: DenseModel, pencil: Pencil, sequence: KrylovSequence) -> np.ndarray:
    U = padded(sequence.state.U, galerkin.size)
    if galerkin.is_integro:
        return pencil.from_derivative[0] @ U[:, 0] + pencil.from_derivative[-1] @ U[:, 1] / real_if_real(sequence.shift)
    return sum(pencil.from_derivative[j] @ U[:, j] * (sequence.rate or 1) ** j for j in range(galerkin.order))  # type: ignore[return-value]


def _left_basis(pencil: Pencil, layout: Layout, sequences: list[KrylovSequence], shares: list[int]) -> np.ndarray:
    """Return a basis of K((s0 E - A)^-H E^H, (s0 E - A)^-H L^H), which is Case I with l = 1."""
    basis = TallBasis(layout, is_real=True)
    for sequence, reached in zip(sequences, np.cumsum(shares), strict=False):
        matrix = (real_if_real(sequence.shift) / pencil.rate * pencil.E - pencil.A).conj().T
        try:
            M, R = np.hsplit(np.linalg.solve(matrix, np.vstack([pencil.E, pencil.L]).conj().T), [len(matrix)])
        except la.LinAlgError:
            raise SolverError("the pade projection breaks down: its matrix is singular at the shift") from None
        pair = CaseI(c=[1], Sigma=[[0]], M=[partial(np.matmul, M)], R=R, comm=MPI.COMM_SELF)
        process = CompactArnoldi(recurrence_of(pair), basis, split=False)
        while basis.size < reached and not process.state.is_exhausted:
            process.step()
    return basis.columns(0, basis.size)
