"""Pade and Pade-type models (section 5.3 of the paper), from small matrices alone.

The right Krylov space of the first-order form is V = [W U(1); ...], so projecting on it is projecting the
Galerkin model's first-order form on U. The left space is of neither class. But where W also holds the
adjoint chain, the Galerkin model has the same leading moments from the left, and its own left space serves.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from parkrylov.errors import SolverError
from parkrylov.krylov.arnoldi import Chain, padded
from parkrylov.krylov.cases import CaseI
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import real_if_real
from parkrylov.reduction.space import Leg
from parkrylov.systems.pencil import Pencil
from parkrylov.systems.reduced import ReducedModel


def first_order_model(
    galerkin: ReducedModel, legs: list[Leg], shares: list[int], is_two_sided: bool
) -> tuple[ReducedModel, np.ndarray]:
    """The model with `shares` columns from each leg, and the matrix from its state to the Galerkin model's."""
    pencil = galerkin._pencil(max(leg.rate or 0 for leg in legs))
    layout = Layout.even(MPI.COMM_SELF, len(pencil.A))
    blocks, start = [], None
    if galerkin.initial_state is not None:
        start = sum(pencil.from_derivative[j] @ x for j, x in enumerate(galerkin.initial_state))
        blocks.append(np.reshape(start, (-1, 1)))
    blocks += [_krylov_vectors(galerkin, pencil, leg)[:, :share] for leg, share in zip(legs, shares, strict=False)]
    columns = np.hstack(blocks)[:, : sum(shares)]
    right = TallBasis(layout, is_real=np.isrealobj(columns))
    right.absorb(columns)
    V = Z = right.columns(0, right.size)
    # An invariant right space makes the one-sided model exact already.
    if is_two_sided and not legs[0].state.is_exhausted:
        Z = _left_basis(pencil, layout, legs, shares)
        V, Z = (Z, Z) if Z.shape[1] < V.shape[1] and start is None else (V[:, : Z.shape[1]], Z[:, : V.shape[1]])
    test = Z.conj().T
    P = {0: -test @ pencil.A @ V, 1: test @ pencil.E @ V / pencil.rate}
    state = None if start is None else (V.conj().T @ start)[None]
    return replace(galerkin, P=P, B=test @ pencil.B, L={0: pencil.L @ V}, initial_state=state), pencil.to_state @ V


def _krylov_vectors(galerkin: ReducedModel, pencil: Pencil, leg: Leg) -> np.ndarray:
    U = padded(leg.state.U, galerkin.size)
    if galerkin.is_integro:
        return pencil.from_derivative[0] @ U[:, 0] + pencil.from_derivative[-1] @ U[:, 1] / real_if_real(leg.shift)
    return sum(pencil.from_derivative[j] @ U[:, j] * (leg.rate or 1) ** j for j in range(galerkin.order))  # type: ignore[return-value]


def _left_basis(pencil: Pencil, layout: Layout, legs: list[Leg], shares: list[int]) -> np.ndarray:
    """Of K((s0 E - A)^-H E^H, (s0 E - A)^-H L^H), which is Case I with l = 1."""
    basis = TallBasis(layout, is_real=True)
    for leg, reached in zip(legs, np.cumsum(shares), strict=False):
        matrix = (real_if_real(leg.shift) / pencil.rate * pencil.E - pencil.A).conj().T
        try:
            M, R = np.hsplit(np.linalg.solve(matrix, np.vstack([pencil.E, pencil.L]).conj().T), [len(matrix)])
        except la.LinAlgError:
            raise SolverError("the pade projection breaks down: its matrix is singular at the shift") from None
        pair = CaseI(c=[1], Sigma=[[0]], M=[partial(np.matmul, M)], R=R, comm=MPI.COMM_SELF)
        chain = Chain(pair, basis, split=False)
        while basis.size < reached and not chain.state.is_exhausted:
            chain.step()
    return basis.columns(0, basis.size)
