"""Seeded random systems of several fields, with multipliers, or with entries of very different size."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from random_systems import Case, grid_incidence, structure, unit_vectors


def _shuffled(rng: np.random.Generator, case: Case) -> Case:
    """Half of them with the fields' unknowns interleaved."""
    order = rng.permutation(len(case.B)) if rng.random() < 0.5 else np.arange(len(case.B))
    P = {k: sp.csr_matrix(matrix)[order][:, order] for k, matrix in case.P.items()}
    return replace(case, P=P, B=case.B[order], L={j: matrix[:, order] for j, matrix in case.L.items()})


def _potential(rng: np.random.Generator) -> sp.spmatrix:
    """A Laplacian on a small grid, held weakly at one corner."""
    A = grid_incidence(int(rng.integers(8, 25)), int(rng.integers(2, 6)))
    return A @ sp.diags(10 ** rng.uniform(-0.3, 0.3, A.shape[1])) @ A.T + sp.diags(0.1 * np.eye(1, A.shape[0])[0])


def _interface(rng: np.random.Generator, rows: int, columns: int, count: int) -> sp.csr_matrix:
    weights = rng.uniform(0.5, 1, count)
    return sp.csr_matrix((unit_vectors(rng, rows, count) * weights) @ unit_vectors(rng, columns, count).T)


def vibroacoustic(rng: np.random.Generator, *, large: bool = False) -> Case:
    """In displacement and pressure, whose equation has units of its own."""
    solid, H = structure(rng, large=large), _potential(rng)
    (K, damping, M), rate, size = solid.P.values(), 2 * np.pi * solid.band[1], H.shape[0]
    Q = sp.diags(rng.uniform(0.5, 1, size)) * 10 ** rng.uniform(-1.3, -0.5) / rate**2
    C = _interface(rng, K.shape[0], size, 10) * 10 ** rng.uniform(-1.5, 0.3)
    unit, weight = 10 ** rng.uniform(-5, 5, 2)
    P = {
        0: sp.bmat([[K, -unit * C], [None, weight * unit * H]]),
        1: sp.block_diag([damping, weight * unit * rate * 10 ** rng.uniform(-3, -1.5) * Q]),
        2: sp.bmat([[M, None], [weight * C.T, weight * unit * Q]]),
    }
    outputs = sp.block_diag([solid.B.T, unit_vectors(rng, size, 1).T]).toarray()
    outputs = outputs[-1:] if rng.random() < 0.3 else outputs
    return _shuffled(rng, Case(P, np.pad(solid.B, ((0, size), (0, 0))), {0: outputs}, solid.band))


def thermoelastic(rng: np.random.Generator) -> Case:
    solid, H = structure(rng), _potential(rng)
    (K, damping, M), rate, size = solid.P.values(), 2 * np.pi * solid.band[1], H.shape[0]
    C = _interface(rng, K.shape[0], size, 12) * 10 ** rng.uniform(-2, -0.5)
    P = {
        0: sp.bmat([[K, -C], [None, rate * 10 ** rng.uniform(-0.5, 1) * H]]),
        1: sp.bmat([[damping, None], [C.T, sp.identity(size)]]),
        2: sp.block_diag([M, 0 * H]),
    }
    B = np.pad(solid.B, ((0, size), (0, 0)))
    return _shuffled(rng, Case(P, B, {0: B.T}, solid.band))


def piezoelectric(rng: np.random.Generator) -> Case:
    """Driven by a charge, or through a multiplier by a voltage."""
    solid, E = structure(rng, grounded=rng.random() < 0.6), _potential(rng)
    (K, damping, M), size, unit = solid.P.values(), E.shape[0], 10 ** rng.uniform(-10, 0)
    strains = sp.diags([1.0, -1.0], [0, 1], (K.shape[0] - 1, K.shape[0])).T
    C = unit * 10 ** rng.uniform(-1.5, -0.3) * strains @ _interface(rng, K.shape[0] - 1, size, 14)
    P = {0: sp.bmat([[K, C], [C.T, -(unit**2) * E]]), 1: sp.block_diag([damping, 0 * E]), 2: sp.block_diag([M, 0 * E])}
    electrode = np.pad(unit_vectors(rng, size, 1), ((K.shape[0], 0), (0, 0)))
    case = Case(P, -electrode, {0: electrode.T}, solid.band)
    if rng.random() < 0.5:
        case = _constrained(case, sp.csr_matrix(electrode.T))
        voltage = np.eye(len(case.B), 1, 1 - len(case.B))
        case = replace(case, B=voltage, L={1: voltage.T})
    return _shuffled(rng, case)


def _constrained(case: Case, C: sp.spmatrix) -> Case:
    count = C.shape[0]
    P = {k: sp.block_diag([matrix, sp.csr_matrix((count, count))]) for k, matrix in case.P.items()}
    P[0] = sp.bmat([[case.P[0], C.T], [C, None]])
    L = {j: np.pad(matrix, ((0, 0), (0, count))) for j, matrix in case.L.items()}
    return Case(P, np.pad(case.B, ((0, count), (0, 0))), L, case.band)


def multipliers(rng: np.random.Generator, *, large: bool = False) -> Case:
    """Some unknowns are held and some are tied in pairs. The outputs may be the reactions."""
    solid = structure(rng, grounded=False, large=large)
    size, count = len(solid.B), int(rng.integers(2, 12 if not large else 25))
    rows = rng.permutation(np.flatnonzero(~solid.B.any(axis=1)))
    count = min(count, len(rows) // 3)
    held, tied = (sp.identity(size, format="csr")[np.sort(rows[k * count : (k + 1) * count])] for k in (0, 1))
    C = (held - sp.diags(1.0 * (np.arange(count) >= 2)) @ tied) * 10 ** rng.uniform(-6, 6)
    case = _constrained(replace(solid, band=(solid.band[0], 1.5 * solid.band[1])), C)
    return _shuffled(rng, replace(case, L={0: np.eye(count, size + count, size)}) if rng.random() < 0.6 else case)


def isolator(rng: np.random.Generator) -> Case:
    """Stiff chains on soft springs, whose far end moves up to a million times less. Ports differ in their units."""
    stages, length = int(rng.integers(2, 4)), int(rng.integers(15, 40))
    size = stages * length
    springs = np.where(np.arange(1, size + 1) % length, 1.0, 10 ** rng.uniform(-3.5, -2)) * rng.uniform(0.7, 1.4, size)
    A = sp.diags([1.0, -1.0], [0, -1], (size, size))
    K, M = A @ sp.diags(springs) @ A.T, sp.diags(rng.uniform(0.5, 2, size))
    ends = np.eye(size)[[0, length + 2, size - 3]] * 10 ** rng.uniform(-4, 4, (3, 1))
    P = {0: K.tocsr(), 1: (10 ** rng.uniform(-2, -0.5) * (K + 1e-3 * M)).tocsr(), 2: M.tocsr()}
    band = 1e-4, rng.uniform(0.5, 2) / length
    return Case(P, ends.T[:, : rng.integers(1, 3)], {0: ends}, band, options={"each_entry": True})


def mesh(rng: np.random.Generator) -> Case:
    """A few thousand unknowns."""
    return (structure, vibroacoustic, multipliers)[rng.integers(3)](rng, large=True)
