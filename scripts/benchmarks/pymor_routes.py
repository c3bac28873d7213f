"""pyMOR's two routes, run in a virtual environment of its own. Each prints one line of JSON."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.reductors.interpolation import LTIBHIReductor, SOBHIReductor
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse.linalg import splu

route, folder = sys.argv[1], Path(sys.argv[2])
set_log_levels({"pymor": "ERROR"})
stored = scipy.io.loadmat(folder / "plain.mat")
P = [stored[f"P{k}"].tocsc() for k in range(3) if f"P{k}" in stored]
B, L = stored["B"].toarray(), {name: stored[name].toarray() for name in ("L0", "L1") if name in stored}
size, inputs = B.shape


def arnoldi() -> None:
    """Block Arnoldi around one LU, with SuperLU's best ordering for these matrices."""
    shift, nodes, products = stored["shift"].item(), stored["nodes"].item(), [A.tocsr() for A in P]
    settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    lu = splu(sum(shift**k * A for k, A in enumerate(P)).tocsc(), **settings)
    space, x = NumpyVectorSpace(size * (len(P) - 1)), lu.solve(B)
    V, block = space.empty(), np.vstack([x] * (len(P) - 1))
    for _ in range(stored["steps"].item()):
        known = len(V)
        V.append(space.from_numpy(block))
        gram_schmidt(V, offset=known, atol=0, check=False, copy=False)
        first, *others = np.vsplit(V[known:].to_numpy(), len(P) - 1)
        right = shift * (products[1] @ first) + sum(shift**2 * (products[2] @ (first + part)) for part in others)
        x = lu.solve(right)
        block = np.vstack([x, *(x - first for _ in others)])
    vectors = V.to_numpy()
    W = np.linalg.qr(vectors[:size])[0] if nodes == size else vectors
    if nodes < size:
        # Voltages and currents get bases of their own, which doubles the moments that match.
        W = scipy.linalg.block_diag(np.linalg.qr(vectors[:nodes])[0], np.linalg.qr(vectors[nodes:])[0])
    reduced = {f"P{k}": W.T @ (A @ W) for k, A in enumerate(products)} | {name: Lj @ W for name, Lj in L.items()}
    np.savez(folder / "pymor.npz", B=W.T @ B, **reduced)


def stock() -> None:
    """One pair of conjugate interpolation points of the stock reductor."""
    points, directions = np.array([1j, -1j]) * np.pi * stored["top"].item(), np.ones((2, inputs))
    if len(P) == 3:
        model = SecondOrderModel.from_matrices(P[2], P[1], P[0], B, L.get("L0", 0 * B.T), L.get("L1"))
        SOBHIReductor(model).reduce(points, directions, directions)
    else:
        LTIBHIReductor(LTIModel.from_matrices(-P[0], B, L["L0"], E=P[1])).reduce(points, directions, directions)


started = time.perf_counter()
{"arnoldi": arnoldi, "stock": stock}[route]()
seconds = time.perf_counter() - started
print(json.dumps({"seconds": seconds, "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))
