"""A free steel beam with labelled unknowns, and what dense linear algebra gives for it on supports."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from layouts import dof_list, write

import parkrylov

POWERS = {"displacement": 0, "velocity": 1, "acceleration": 2}


@dataclass
class Beam:
    """1 m long, along x. Each node, counted from 1, has a deflection 3 and a rotation 5."""

    K: np.ndarray
    M: np.ndarray

    @classmethod
    def of(cls, elements=16, *, is_lumped=False):
        h, stiffness, density = 1 / elements, 350.0, 1.57
        lengths = np.outer(*[[1, h, 1, h]] * 2)
        k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * lengths * stiffness / h**3
        m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * lengths / 420
        K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
        for element in range(elements):
            place = np.ix_(*[range(2 * element, 2 * element + 4)] * 2)
            K[place] += k
            M[place] += density * h * (np.diag([0.5, 0, 0.5, 0]) if is_lumped else m)
        return cls(K, M)

    def write(self, folder):
        labels = [(1 + row // 2, (3, 5)[row % 2]) for row in range(len(self.K))]
        return write(folder, {"beam/K.mtx": self.K, "beam/M.mtx": self.M, "beam/job.dof": dof_list(labels)}).parent

    def load(self, folder, **options):
        return parkrylov.load(path := self.write(folder), dof_map=path / "job.dof", **options)

    def port(self, text, default):
        """Its kind, and a one in each of its rows."""
        where, kind = text.rsplit(":", 1) if text[-1].isalpha() else (text, default)
        rows = [2 * int(node) - 2 + (dof == "5") for node, dof in (word.split(":") for word in where.split(","))]
        return kind, np.isin(np.arange(len(self.K)), rows).astype(float)

    def is_free(self, fix=(), move=()):
        return sum((self.port(text, "")[1] for text in [*fix, *move]), np.zeros(len(self.K))) == 0

    def modal_damping(self, is_free, ratios):
        """It acts on the motion relative to the static deflection by the supports."""
        K, M = (matrix[np.ix_(is_free, is_free)] for matrix in (self.K, self.M))
        shares, modes = la.eigh(1e6 * M, K + 1e6 * M)
        shares, modes = shares[shares > 1e-13], modes[:, shares > 1e-13]
        rates, modes = np.sqrt(np.maximum(1e6 / shares - 1e6, 0)), M @ modes * np.sqrt(1e6 / shares)
        ratio = ratios if np.isscalar(ratios) else np.interp(rates / (2 * np.pi), *np.transpose(ratios))
        relative = np.eye(len(self.K))[is_free]
        if not is_free.all():
            relative[:, ~is_free] = la.solve(K, self.K[np.ix_(is_free, ~is_free)])
        return relative.T @ (modes * 2 * ratio * rates) @ modes.T @ relative

    def response(
        self, frequencies, *, outputs, inputs=(), fix=(), move=(), rayleigh=(0, 0), damping_ratio=0, added=lambda s: 0
    ):
        free, H = self.is_free(fix, move), []
        C = rayleigh[0] * self.M + rayleigh[1] * self.K
        C = C + self.modal_damping(free, damping_ratio) if damping_ratio else C
        forces = [rows / rows.sum() for _, rows in (self.port(text, "") for text in inputs)]
        moves = [self.port(text, "displacement") for text in move]
        f = np.column_stack(forces + [0 * rows for _, rows in moves])
        observed = [self.port(text, "displacement") for text in outputs]
        for s in 2j * np.pi * np.asarray(frequencies):
            P = self.K + s * C + s**2 * self.M + added(s)
            x = np.column_stack([0j * own for own in forces] + [rows / s ** POWERS[kind] for kind, rows in moves])
            x[free] = np.linalg.solve(P[np.ix_(free, free)], (f - P @ x)[free])
            H.append(
                [
                    rows @ (P @ x - f) if kind == "reaction" else s ** POWERS[kind] * rows @ x / rows.sum()
                    for kind, rows in observed
                ]
            )
        return np.array(H)


def entry_error(H, approximation):
    sizes = np.abs(H)
    return (np.abs(H - approximation) / np.maximum(sizes, 1e-3 * np.median(sizes, axis=0))).max()


CLAMPED = {"fix": ["1:3", "1:5"], "inputs": ["17:3"]}
SHAKEN = {"fix": ["1:5"], "move": ["1:3:acceleration"]}
CASES = {
    "clamped": CLAMPED | {"outputs": ["17:3", "9:3:velocity", "17:3:acceleration", "1:3:reaction"]},
    "shaken": SHAKEN | {"outputs": ["17:3:acceleration", "1:3:reaction", "9:3"]},
    "moved": {"move": ["1:3,17:3"], "outputs": ["9:3", "1:3,17:3:reaction"]},
    "one end moved": {"fix": ["17:3", "17:5", "1:5"], "move": ["1:3:velocity"], "outputs": ["6:3", "17:5:reaction"]},
    "pushed and shaken": SHAKEN | {"inputs": ["12:3"], "outputs": ["17:3:acceleration", "1:5:reaction"]},
}
