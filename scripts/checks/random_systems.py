"""Seeded random systems of the kinds that are hard to reduce."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

LARGEST_DENSE = 800  # unknowns, for which all poles are found


@dataclass
class Case:
    """H(s) = D + (sum s^j L[j]) (sum s^k P[k])^-1 B. `factors` are F and G in P[-1] = F G^-1 F^T."""

    P: dict[int, sp.csr_matrix]
    B: np.ndarray
    L: dict[int, np.ndarray]
    band: tuple[float, float]
    D: np.ndarray | None = None
    factors: tuple[sp.csr_matrix, sp.csr_matrix] | None = None
    options: dict[str, str | bool] = field(default_factory=dict)


def unit_vectors(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    return 1.0 * (np.arange(size)[:, None] == rng.choice(size, min(count, size), replace=False))


def grid_incidence(height: int, width: int) -> sp.csr_matrix:
    def difference(n: int) -> sp.spmatrix:
        return sp.diags([1.0, -1.0], [0, 1], (n - 1, n))

    return (
        sp.vstack([sp.kron(difference(height), sp.identity(width)), sp.kron(sp.identity(height), difference(width))])
        .tocsr()
        .T
    )


def _modes(case: Case) -> np.ndarray:
    """Undamped frequencies in Hz, rising; of a large system the lowest few."""
    if len(case.B) > LARGEST_DENSE:
        values = eigsh(case.P[0], 20, case.P[2], sigma=-1e-6, v0=np.ones(len(case.B)), return_eigenvectors=False)
        return np.sqrt(np.abs(np.sort(values))) / (2 * np.pi)
    inverses = la.eigvalsh(case.P[2].toarray(), (case.P[0] + case.P[2]).toarray())[::-1]
    return np.sqrt(np.abs(1 / inverses[inverses > 1e-12] - 1)) / (2 * np.pi)


def structure(
    rng: np.random.Generator,
    *,
    grounded: bool = True,
    damping: float | None = None,
    ports: int = 0,
    large: bool = False,
) -> Case:
    """A net of random springs and masses, with Rayleigh damping and a few dashpots."""
    lengths, widths = ((90, 160), (20, 30)) if large else ((12, 40), (2, 9))
    A = grid_incidence(int(rng.integers(*lengths)), int(rng.integers(*widths)))
    size = A.shape[0]
    K = A @ sp.diags(10 ** rng.uniform(-0.7, 0.7, A.shape[1])) @ A.T + sp.diags(grounded * 1.0 * (np.arange(size) < 2))
    M = sp.diags(rng.uniform(0.5, 2, size))
    level = 10 ** rng.uniform(-4.5, -1.5) if damping is None else damping
    C = level * (0.1 * M + K + sp.diags(20 * unit_vectors(rng, size, 3).sum(axis=1)))
    B = unit_vectors(rng, size, ports or int(rng.integers(1, 4)))
    case = Case({0: K.tocsr(), 1: C.tocsr(), 2: M.tocsr()}, B, {int(rng.random() < 0.3): B.T}, (0, 1))
    modes = _modes(case)
    return replace(case, band=(modes[1] * rng.uniform(0.02, 0.6), modes[int(rng.integers(4, 18))] * 1.03))


def undamped(rng: np.random.Generator) -> Case:
    return structure(rng, damping=0)


def free(rng: np.random.Generator) -> Case:
    return structure(rng, grounded=False)


def from_zero(rng: np.random.Generator) -> Case:
    case = structure(rng, grounded=rng.random() < 0.7) if rng.random() < 0.7 else rcl(rng)
    return replace(case, band=(0.0, case.band[1]))


def narrow(rng: np.random.Generator) -> Case:
    case = structure(rng)
    centre = rng.choice(_modes(case)[15:]) * rng.uniform(0.99, 1.01)
    return replace(case, band=(centre, centre * (1 + 10 ** rng.uniform(-2.5, -0.8))))


def singular_mass(rng: np.random.Generator) -> Case:
    case = structure(rng)
    case.P[2] = (case.P[2] @ sp.diags(1.0 * (rng.random(len(case.B)) < 0.5))).tocsr()
    return case


def weak_resonance(rng: np.random.Generator) -> Case:
    """Tiny undamped absorbers on a well-damped structure: their peaks stand a little above the tolerances."""
    case = structure(rng, damping=10 ** rng.uniform(-2, -0.5))
    size, count = len(case.B), 3
    masses = 10 ** rng.uniform(-11, -4, count)
    omega = 2 * np.pi * case.band[1] * np.r_[rng.uniform(0.9, 1), rng.uniform(0.1, 1, count - 1)]
    A = sp.csr_matrix(np.vstack([unit_vectors(rng, size, count), -np.eye(count)]))
    P = {k: sp.block_diag([matrix, sp.diags(masses * (k == 2))]).tocsr() for k, matrix in case.P.items()}
    P[0] = (P[0] + A @ sp.diags(masses * omega**2) @ A.T).tocsr()
    B = np.pad(case.B, ((0, count), (0, 0)))
    outputs = B.T if rng.random() < 0.6 else np.pad(unit_vectors(rng, size, 2), ((0, count), (0, 0))).T
    return Case(P, B, {0: outputs}, case.band)


def unsymmetric(rng: np.random.Generator) -> Case:
    case = structure(rng)
    size = len(case.B)
    case.P[1] = (case.P[1] + rng.uniform(0.01, 0.3) * sp.diags([1.0, -1.0], [1, -1], (size, size))).tocsr()
    outputs = unit_vectors(rng, size, int(rng.integers(1, 4))).T
    return replace(case, L={0: outputs}, D=rng.standard_normal((len(outputs), case.B.shape[1])) * (rng.random() < 0.3))


def complex_valued(rng: np.random.Generator) -> Case:
    case = structure(rng) if rng.random() < 0.5 else unsymmetric(rng)
    case.P[0] = case.P[0] * (1 + 1j * 10 ** rng.uniform(-3, -1))
    return replace(case, B=case.B * np.exp(1j * rng.random(case.B.shape[1])) if rng.random() < 0.5 else case.B)


def high_order(rng: np.random.Generator) -> Case:
    """Relaxation terms, with their denominators cleared."""
    case, polynomial = structure(rng), np.polynomial.Polynomial
    factors = [
        polynomial([1, 1 / (2 * np.pi * case.band[1] * 10 ** rng.uniform(-1, 1))]) for _ in range(rng.integers(1, 4))
    ]
    common, half = np.prod(factors), sp.diags(1.0 * (np.arange(len(case.B)) < len(case.B) // 2))
    terms = [(polynomial.basis(k) * common, matrix) for k, matrix in case.P.items()]
    terms += [((factor - 1) * (common // factor), 0.05 * half @ case.P[0] @ half) for factor in factors]
    P = {k: sum(w.coef[k] * A for w, A in terms if k < len(w.coef)).tocsr() for k in range(len(factors) + 3)}
    return Case(P, case.B, {j: weight * case.B.T for j, weight in enumerate(common.coef)}, case.band)


def mixed_units(rng: np.random.Generator) -> Case:
    case = (structure, unsymmetric, weak_resonance)[rng.integers(3)](rng)
    units, rate = 10 ** rng.uniform(-6, 6, len(case.B)), 10 ** rng.uniform(-3, 11)
    P = {k: (sp.diags(units) @ matrix @ sp.diags(units)).tocsr() / rate**k for k, matrix in case.P.items()}
    L = {j: matrix * units / rate**j for j, matrix in case.L.items()}
    return Case(P, units[:, None] * case.B, L, (case.band[0] * rate, case.band[1] * rate), case.D)


def dependent_inputs(rng: np.random.Generator) -> Case:
    case = structure(rng, ports=2)
    B = np.column_stack(
        [0 * case.B[:, 0], case.B, case.B @ rng.standard_normal(2), 1e-7 * unit_vectors(rng, len(case.B), 1)]
    )
    return replace(case, B=B, L={0: B.T})


def many_ports(rng: np.random.Generator) -> Case:
    case = structure(rng, ports=int(rng.integers(12, 30)))
    return replace(case, B=case.B[:, :1]) if rng.random() < 0.5 else case


def tiny(rng: np.random.Generator) -> Case:
    size, order = int(rng.integers(1, 7)), int(rng.integers(1, 4))
    P = {k: sp.csr_matrix(rng.standard_normal((size, size))) for k in range(order + 1)}
    return Case(P, rng.standard_normal((size, 2)), {order - 1: rng.standard_normal((1, size))}, (0.01, 1.0))


def transport(rng: np.random.Generator) -> Case:
    """A delay line beside a feedthrough. At a real shift nothing arrives, and all models agree on that."""
    size = int(rng.integers(60, 200))
    flow = sp.diags([-1.0, 1.0], [-1, 1], (size, size)) / 2
    losses = sp.diags(10 ** rng.uniform(-3, -2) + np.isin(np.arange(size), (0, size - 1)) / 2)
    P = {0: (flow + losses).tocsr(), 1: sp.identity(size, format="csr")}
    return Case(P, np.eye(size, 1), {0: np.eye(size)[-1:]}, (0.001, rng.uniform(0.01, 0.04)), np.ones((1, 1)))


def curl_curl(rng: np.random.Generator) -> Case:
    """Edges of a plane grid, whose gradients make a null space of half the unknowns."""
    x, y = (sp.diags([1.0, -1.0], [0, -1], (n, n - 1)) for n in rng.integers(7, 14, 2))
    curl = sp.hstack([sp.kron(x, sp.identity(y.shape[0])), -sp.kron(sp.identity(x.shape[0]), y)])
    size = curl.shape[1]
    B = unit_vectors(rng, size, int(rng.integers(1, 3)))
    losses = sp.diags(10 ** rng.uniform(-5, -2) * (rng.random(size) < 0.2) + 0.01 * B.sum(axis=1))
    P = {0: (curl.T @ curl).tocsr(), 1: losses.tocsr(), 2: sp.diags(rng.uniform(1, 3, size)).tocsr()}
    return Case(P, B, {1: B.T}, (rng.uniform(0.002, 0.03), rng.uniform(0.06, 0.13)))


def rcl(rng: np.random.Generator) -> Case:
    F = grid_incidence(int(rng.integers(8, 20)), int(rng.integers(2, 7))).tocsr()
    size, branches = F.shape
    B = unit_vectors(rng, size, int(rng.integers(1, 4)))
    resistors = F @ sp.diags(10 ** rng.uniform(-4, -2) * rng.random(branches)) @ F.T + sp.diags(B.sum(axis=1) / 50)
    P = {0: resistors.tocsr(), 1: sp.diags(1e-12 * rng.uniform(0.5, 1, size) * (rng.random(size) < 0.8)).tocsr()}
    G = 1e-9 * sp.diags([0.2, 1.0, 0.2], [-1, 0, 1], (branches, branches)).tocsr()
    return Case(P, B, {0: B.T}, (10 ** rng.uniform(6, 8), rng.uniform(2e9, 6e9)), factors=(F, G))


def six_decades(rng: np.random.Generator) -> Case:
    if rng.random() < 0.4:
        case = structure(rng) if rng.random() < 0.5 else rcl(rng)
        return replace(case, band=(case.band[1] / 1e6, case.band[1]))
    A = grid_incidence(int(rng.integers(60, 150)), 2)
    size = A.shape[0]
    conductance = A @ sp.diags(10 ** rng.uniform(-1, 1, A.shape[1])) @ A.T + sp.diags(np.eye(size)[-1])
    P = {0: conductance.tocsr(), 1: sp.diags(np.geomspace(1e-3, 1e2, size)).tocsr()}
    return Case(P, np.eye(size, 1), {0: np.eye(size)[[0, size // 2]]}, (1e-5, 10.0))


def diffusion(rng: np.random.Generator) -> Case:
    """An RC grid with weak links, whose islands have slow poles close together."""
    A = grid_incidence(int(rng.integers(4, 20)), int(rng.integers(10, 30)))
    size, links = A.shape
    conductances = 10 ** rng.uniform(-1, 1, links)
    is_weak = rng.random(links) < rng.choice([0, 0.3, 0.5])
    conductances[is_weak] *= 10 ** rng.uniform(-7, -2) * 10 ** rng.uniform(-1, 0, is_weak.sum())
    leaks = 10 ** rng.uniform(-4, 0) * unit_vectors(rng, size, 3).sum(axis=1)
    capacitances = 10 ** (rng.uniform(0, 3) * rng.uniform(-1, 1, size)) * (rng.random(size) < rng.choice([0.7, 1]))
    P = {0: (A @ sp.diags(conductances) @ A.T + sp.diags(leaks)).tocsr(), 1: sp.diags(capacitances).tocsr()}
    B = unit_vectors(rng, size, int(rng.choice([1, 1, 2, 5])))
    L = B.T if rng.random() < 0.5 else unit_vectors(rng, size, int(rng.choice([1, 3, 30]))).T
    top = 10 ** rng.uniform(-4, 0)
    return Case(P, B, {0: L}, (top * rng.choice([0, 1e-6, 1e-3, 0.1, 0.7]), top))


def iterative(rng: np.random.Generator) -> Case:
    return replace((structure, weak_resonance)[rng.integers(2)](rng), options={"solver": "iterative"})
