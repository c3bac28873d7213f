"""The response and the poles of a random system, by SciPy alone."""

import numpy as np
import scipy.sparse as sp
from random_systems import LARGEST_DENSE, Case
from scipy.sparse.linalg import LinearOperator, eigs, splu


def polynomial_form(case: Case) -> list[sp.csc_matrix]:
    """With the inductors' currents as unknowns."""
    if case.factors is None:
        return [sp.csc_matrix(case.P[k]) for k in sorted(case.P)]
    F, G = case.factors
    return [sp.bmat([[case.P[0], F], [-F.T, None]]).tocsc(), sp.block_diag([case.P[1], G]).tocsc()]


def _balancing(sizes: sp.spmatrix) -> np.ndarray:
    """From the diagonal, and for a multiplier from what it constrains."""
    diagonal = sizes.diagonal()
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)
    if scale.all():
        return scale
    largest = (sizes @ sp.diags(scale)).max(axis=1).toarray().ravel()
    return np.where(scale > 0, scale, 1 / np.where(largest > 0, largest, 1))


def true_response(case: Case, frequencies: np.ndarray) -> np.ndarray:
    """By sparse LU, refined with residuals in extended precision."""
    P = polynomial_form(case)
    precise = [matrix.tocsr().astype(np.clongdouble) for matrix in P]
    B = np.pad(case.B, ((0, P[0].shape[0] - len(case.B)), (0, 0))).astype(complex)
    # On one pattern, each frequency's matrix is a sum of arrays.
    pattern = sum(map(abs, P)).tocoo()
    values = np.array([np.asarray(matrix[pattern.row, pattern.col]).ravel() for matrix in P])
    powers = np.arange(len(P))
    H = []
    for s in 2j * np.pi * frequencies:
        pattern.data = abs(s) ** powers @ np.abs(values)
        scale = _balancing(pattern)
        scaled = scale[pattern.row] * (s**powers @ values) * scale[pattern.col]
        lu = splu(sp.csc_matrix((scaled, (pattern.row, pattern.col)), pattern.shape))
        x = np.zeros(B.shape, np.clongdouble)
        residual = B
        for step in range(3):
            if step:
                residual = B - sum(np.clongdouble(s) ** k * (matrix @ x) for k, matrix in enumerate(precise))
            x += scale[:, None] * lu.solve(scale[:, None] * residual.astype(complex))
        H.append(sum(s**j * (Lj @ x[: len(case.B)].astype(complex)) for j, Lj in case.L.items()))
    return np.array(H) + (0 if case.D is None else case.D)


def poles_of(P: list[sp.csc_matrix], top: float) -> np.ndarray:
    """Divided by 2 pi. Of a large system, those of the band and a little beyond."""
    rate = np.pi * top
    P = [rate**k * matrix for k, matrix in enumerate(P)]
    scale = sp.diags(_balancing(sum(map(abs, P))))
    P = [scale @ matrix @ scale for matrix in P]
    size, order = P[0].shape[0], len(P) - 1
    E = sp.block_diag([sp.identity(size * (order - 1)), P[-1]])
    A = sp.vstack([sp.eye(size * (order - 1), size * order, size), -sp.hstack(P[:-1])])
    if size <= LARGEST_DENSE:
        values = np.linalg.eigvals(np.linalg.solve((E - A).toarray(), E.toarray())).astype(complex)
    else:
        lu = splu((E - A).tocsc())
        inverted = LinearOperator(E.shape, lambda x: lu.solve(E @ x), dtype=A.dtype)
        values = eigs(inverted, 100, v0=np.ones(size * order), return_eigenvectors=False)
    return rate * (1 - 1 / values[np.abs(values) > 1e-10]) / (2 * np.pi)


def is_stable(poles: np.ndarray, top: float) -> bool:
    """But for those that rounding has moved from the origin or from infinity, and those at negative frequencies."""
    # A constraint's infinite poles move by the fourth root of the rounding, to a few thousand times the top.
    poles = poles[(poles.imag >= 0) & (np.abs(poles) > 1e-3 * top) & (np.abs(poles) < 1e3 * top)]
    return not (poles.real > 1e-7 * np.abs(poles)).any()
