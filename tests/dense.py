"""Small systems as dense matrices, linearised explicitly: the answers that the library is tested against."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import splu

import parkrylov

COMM = MPI.COMM_WORLD
KINDS = (1, 2, 3, 4, 5, "direct", "product", "inverse")


def once(action):
    """Do something to files on rank 0, and let the others wait for it."""
    COMM.Barrier()  # Another rank may still be reading what the action replaces.
    return COMM.bcast(action() if COMM.rank == 0 else None)


def whole(block):
    return np.concatenate(COMM.allgather(block))


def stacked(parts):
    return np.vstack([whole(part) for part in parts])


def noise(rng, *shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def largest_angle(first, second):
    """Between the spans of the leading columns, for every number of them."""
    first, second = la.qr(first, mode="economic")[0], la.qr(second, mode="economic")[0]
    assert first.shape == second.shape
    return max(la.subspace_angles(first[:, :n], second[:, :n])[0] for n in range(1, first.shape[1] + 1))


def deflated_krylov(M, R, blocks):
    """The paper's V(M, R), orthonormalised column by column, and which columns of R each block keeps."""
    V, kept, candidates = np.zeros((len(M), 0)), [], dict(enumerate(R.T))
    for _ in range(blocks):
        survivors = {}
        for j, column in candidates.items():
            rest = column - V @ (V.conj().T @ column)
            rest = rest - V @ (V.conj().T @ rest)
            if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
                V = np.column_stack([V, rest / np.linalg.norm(rest)])
                survivors[j] = M @ V[:, -1]
        candidates = survivors
        kept += [list(survivors)] if survivors else []
    return V, kept


@dataclass
class Dense:
    P: list
    B: np.ndarray
    L: list
    D: np.ndarray
    factors: dict | None = None

    @classmethod
    def random(cls, kind, seed=0, size=24, inputs=2, outputs=2, is_complex=False, singular_lead=True):
        """Of order `kind`, or an integro-DAE in that form. Its poles stay clear of shifts below 1 or so."""
        rng = np.random.default_rng(seed)

        def matrix(rows=size, columns=size):
            return noise(rng, rows, columns, is_complex=is_complex) / np.sqrt(size)

        order, inner = kind if isinstance(kind, int) else 1, size // 2 + 1
        P = [matrix() + 4 * np.eye(size), *(matrix() for _ in range(order))]
        P[-1][:, : singular_lead * (size // 6)] = 0
        factors = None
        if kind == "direct":
            factors = {"Pm1": matrix()}
        elif kind in ("product", "inverse"):
            G = matrix(inner, inner) + 2 * np.eye(inner)
            G[0] *= kind == "inverse"
            factors = {"F1": matrix(size, inner), "G": G, "F2": matrix(size, inner), "form": kind}
        return cls(P, matrix(size, inputs), [matrix(outputs) for _ in range(order)], matrix(outputs, inputs), factors)

    @classmethod
    def of(cls, model):
        powers = range(model.order + 1)
        L = [model.L.get(j, np.zeros((len(model.D), model.size))) for j in powers[:-1]]
        return cls([model.P[k] for k in powers], model.B, L, model.D, {"Pm1": model.P[-1]} if -1 in model.P else None)

    def system(self, comm=None):
        if self.factors is None:
            return parkrylov.higher_order(self.P, B=self.B, L=self.L, D=self.D, comm=comm)
        return parkrylov.integro_dae(
            P0=self.P[0], P1=self.P[1], B=self.B, L=self.L[0], D=self.D, **self.factors, comm=comm
        )

    def linearised(self):
        """E, A, B and L, as the paper prints them."""
        size, order = len(self.B), len(self.P) - 1
        identity = np.eye(size)
        if self.factors is None:
            E = la.block_diag(*[identity] * (order - 1), self.P[-1])
            A = np.vstack([np.eye(size * (order - 1), size * order, size), -np.hstack(self.P[:-1])])
            return E, A, np.pad(self.B, ((size * (order - 1), 0), (0, 0))), np.hstack(self.L)
        factors = {"F1": identity, "F2": identity, "G": self.factors.get("Pm1"), "form": "product"} | self.factors
        F1, G, F2 = factors["F1"], factors["G"], factors["F2"]
        force, storage = (F1, G) if factors["form"] == "inverse" else (F1 @ G, np.eye(len(G)))
        A = np.block([[-self.P[0], -force], [F2.conj().T, 0 * G]])
        return (
            la.block_diag(self.P[1], storage),
            A,
            np.pad(self.B, ((0, len(G)), (0, 0))),
            np.pad(self.L[0], ((0, 0), (0, len(G)))),
        )

    def pair(self, s0):
        E, A, B, _ = self.linearised()
        return np.linalg.solve(s0 * E - A, E), np.linalg.solve(s0 * E - A, B)

    def response(self, frequencies):
        E, A, B, L = self.linearised()
        points = 2j * np.pi * np.asarray(frequencies)
        if len(A) < 100 or np.count_nonzero(A) > A.size / 10:
            return np.array([self.D + L @ np.linalg.solve(s * E - A, B) for s in points])
        # A long chain takes a small part of the time as a sparse matrix.
        E = sp.csc_matrix(E)
        A = sp.csc_matrix(A)
        return np.array([self.D + L @ splu(s * E - A).solve(B.astype(complex)) for s in points])

    def moments(self, s0, count):
        (M, R), L = self.pair(s0), self.linearised()[3]
        return np.array([L @ np.linalg.matrix_power(-M, j) @ R + self.D * (j == 0) for j in range(count)])

    def poles(self):
        E, A, *_ = self.linearised()
        values = la.eigvals(A, E)
        return values[np.abs(values) < 1e7]


def matched_moments(full, model, s0, count):
    """How many leading moments agree; the next must differ clearly."""
    gaps = [
        distance(found, true)
        for found, true in zip(Dense.of(model).moments(s0, count), full.moments(s0, count), strict=True)
    ]
    matched = int(np.argmax(np.array([*gaps, 1]) > 1e-9))
    assert matched < count
    assert gaps[matched] > 1e-7, gaps
    return matched


def chain(size=120, ports=(0, 50), damping=2e-3):
    """Masses and springs in a row, fixed at one end, with inputs and outputs at the same places."""
    K = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    K[0, 0] = 1
    M, B = np.diag(1 + 0.5 * np.sin(np.arange(size))), np.eye(size)[:, list(ports)]
    return Dense([K, damping * (K + 0.1 * M), M], B, [B.T, 0 * B.T], np.zeros((len(ports),) * 2))


def promised_error(H, approximation):
    sizes = np.linalg.norm(H, 2, axis=(1, 2))
    return (np.linalg.norm(H - approximation, 2, axis=(1, 2)) / np.maximum(sizes, 1e-3 * np.median(sizes))).max()
