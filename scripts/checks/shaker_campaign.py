#!/usr/bin/env python
"""Reduce seeded random trusses with supports, kinds of port, dashpots and modal damping, and judge them by all modes.

Usage: .venv/bin/python scripts/checks/shaker_campaign.py [--first 0] [--count 300]
Tolerances go from 1e-2 to 1e-8. Half of the runs resume a checkpoint: of a looser run, or of one that was stopped.
It fails if a model that claims its tolerance misses it, or if fewer than 97% claim it. Runs below 1e-6 that
name rounding as their cause count for neither, since the matrices' own digits often do not reach that far.
"""

import argparse
import itertools
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from attempts import best_model
from mpi4py import MPI

import parkrylov

MOTIONS = ("displacement", "velocity", "acceleration")
Port = tuple[list[int], str]


def truss(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
    """K and M of a braced plane lattice, and how many nodes lie along its first edge."""
    height, length = rng.integers(2, 11), rng.integers(8, 26)
    is_regular, lumping = rng.random() < 0.3, rng.choice([0, 1])
    points = np.array(list(np.ndindex(length, height)), float)
    points += (not is_regular) * rng.uniform(-0.2, 0.2, points.shape)
    K, M = np.zeros((2, points.size, points.size))
    for first, second in itertools.combinations(range(len(points)), 2):
        if (span := np.linalg.norm(along := points[second] - points[first])) < 1.9:
            rows = [2 * first, 2 * first + 1, 2 * second, 2 * second + 1]
            strain, area = np.r_[-along, along] / span, 1 if is_regular else 10 ** rng.uniform(-1, 1)
            K[np.ix_(rows, rows)] += 2e7 * area / span * np.outer(strain, strain)
            M[np.ix_(rows, rows)] += area * span * np.kron(np.eye(2) * (1 + 2 * lumping) + 1 - lumping, np.eye(2)) / 6
    if lumping and rng.random() < 0.4:
        M *= rng.random(len(M)) < 0.7
    return K, M, height


@dataclass
class Case:
    K: np.ndarray
    M: np.ndarray
    fixed: list[int]
    forces: list[Port]
    moves: list[Port]
    outputs: list[Port]
    rayleigh: tuple[float, float] = (0.0, 0.0)
    ratios: list[tuple[float, float]] | None = None
    dashpots: dict[int, float] = field(default_factory=dict)  # from a row to the ground

    def __post_init__(self) -> None:
        held = np.isin(np.arange(len(self.K)), self.fixed + [row for rows, _ in self.moves for row in rows])
        K, M = (matrix[np.ix_(~held, ~held)] for matrix in (self.K, self.M))
        shares, vectors = la.eigh(1e5 * M, K + 1e5 * M)
        self.k, self.m = np.einsum("ij,ij->j", vectors, K @ vectors), shares / 1e5 * (shares > 1e-13)
        self.hertz = np.sqrt(np.abs(self.k) / np.where(self.m > 0, self.m, np.nan)) / (2 * np.pi)
        if not held.any():
            # Rounding in K gives the three rigid motions a stiffness, which only extended precision can measure.
            rigid = vectors[:, -3:].astype(np.longdouble)
            self.k[-3:], turn = la.eigh((rigid.T @ (K @ rigid)).astype(float))
            vectors[:, -3:], self.hertz[-3:] = vectors[:, -3:] @ turn, 0
        self.modes = np.eye(len(held))[:, ~held] @ vectors
        self.static = np.diag(held * 1.0)
        if held.any():
            self.static[np.ix_(~held, held)] = -la.solve(K, self.K[np.ix_(~held, held)])

    def columns(self, ports: list[Port]) -> np.ndarray:
        return np.array([np.isin(np.arange(len(self.K)), rows) for rows, _ in ports], float).reshape(-1, len(self.K)).T

    def response(self, hertz: np.ndarray) -> np.ndarray:
        """Each dashpot feeds its row's velocity back as a force."""
        count = len(self.dashpots)
        forces = [([row], "force") for row in self.dashpots] + self.forces
        outputs = [([row], "velocity") for row in self.dashpots] + self.outputs
        H = self._without_dashpots(hertz, forces, outputs)
        loop = H[:, :count, :count] + np.diag([1 / value for value in self.dashpots.values()])
        return H[:, count:, count:] - H[:, count:, :count] @ np.linalg.solve(loop, H[:, :count, count:])

    def _without_dashpots(self, hertz: np.ndarray, forces: list[Port], outputs: list[Port]) -> np.ndarray:
        """The motion is the supports' static deflection plus a sum over the modes."""
        s, (alpha, beta) = 2j * np.pi * hertz[:, None, None], self.rayleigh
        ratios = np.interp(np.nan_to_num(self.hertz), *np.transpose(self.ratios)) if self.ratios else 0
        elastic, inertial = 1 + beta * s, alpha * s + s**2
        stiffness = elastic * self.k[:, None] + inertial * self.m[:, None]
        stiffness = stiffness + s * (4 * np.pi * ratios * np.nan_to_num(self.hertz) * self.m)[:, None]
        f = np.hstack([self.columns(forces), 0 * self.columns(self.moves)])
        u = self.static @ np.hstack([0 * self.columns(forces), self.columns(self.moves)])
        q = (self.modes.T @ f - inertial * (self.modes.T @ self.M @ u)) / stiffness
        read = self.columns(outputs).T
        motions = read @ u + read @ self.modes @ q
        supports = read @ self.static.T
        reactions = elastic * (supports @ self.K @ u) - supports @ f
        reactions = reactions + inertial * (supports @ self.M @ u + supports @ self.M @ self.modes @ q)
        is_reaction = np.array([[kind == "reaction"] for _, kind in outputs])
        before, after = (
            np.array([MOTIONS.index(kind) if kind in MOTIONS else 0 for _, kind in ports])
            for ports in (forces + self.moves, outputs)
        )
        return np.where(is_reaction, reactions, motions) * s ** (after[:, None] - before)

    def load(self, folder: str) -> parkrylov.System:
        def named(ports: list[Port]) -> list[str]:
            return [f"{','.join(str(row + 1) for row in rows)}:{kind}" for rows, kind in ports]

        matrices = {"K": sp.csc_matrix(self.K), "M": sp.csc_matrix(self.M)}
        if self.dashpots:
            matrices["D"] = sp.diags([self.dashpots.get(row, 0.0) for row in range(len(self.K))], format="csc")
        scipy.io.savemat(path := Path(folder, "truss.mat"), matrices)
        return parkrylov.load(
            path,
            inputs=named(self.forces),
            outputs=named(self.outputs),
            fix=[row + 1 for row in self.fixed],
            move=named(self.moves),
            rayleigh=self.rayleigh if any(self.rayleigh) else None,
            damping_ratio=self.ratios,
            units="SI",
            comm=MPI.COMM_SELF,
        )


def rows_above(rng: np.random.Generator, top: float, ratio: float) -> list[tuple[float, float]]:
    """Return up to three rows of a damping table that lie above the band. Two of them may form a step."""
    hertz = np.sort(top * 30 ** rng.random(rng.integers(4)))
    if len(hertz) > 1 and rng.random() < 0.4:
        hertz[1] = hertz[0] * (1 + 1e-9)
    return [(float(frequency), ratio * rng.uniform(0.3, 5)) for frequency in hertz]


def random_case(rng: np.random.Generator) -> tuple[Case, tuple[float, float]]:
    K, M, height = truss(rng)
    along, across = list(range(0, 2 * height, 2)), list(range(1, 2 * height, 2))
    inner = rng.permutation(np.arange(2 * height, len(K) - 1)).tolist()
    support = rng.choice(["free", "clamped", "shaken", "shaken twice", "one of two"])
    fixed = {"free": [], "shaken": along, "shaken twice": []}.get(support, along + across)
    moved = {"shaken": [across], "shaken twice": [across, along], "one of two": [[len(K) - 1]]}.get(support, [])
    forces = [([inner.pop()], "force") for _ in range(rng.integers(not moved, 3))]
    outputs = [([inner.pop()], str(rng.choice(MOTIONS))) for _ in range(rng.integers(1, 4))]
    if support != "free" and rng.random() < 0.6:
        outputs.append((across if rng.random() < 0.7 else along[:1], "reaction"))
    case = Case(K, M, fixed, forces, [(rows, str(rng.choice(MOTIONS))) for rows in moved], outputs)
    elastic = np.sort(case.hertz[case.hertz > 0])
    top = elastic[rng.integers(15)] * rng.uniform(0.7, 1.3)
    damping, ratio = rng.choice(["ratio", "table", "rayleigh", "both"]), 10 ** rng.uniform(-3, -1)
    if damping in ("rayleigh", "both"):
        case.rayleigh = (ratio * elastic[0], ratio / (2 * np.pi * top))
    if damping != "rayleigh":
        case.ratios = [(top / 10, ratio), (top, ratio * (rng.uniform(0.3, 3) if damping == "table" else 1))]
    if damping == "table" or (damping == "both" and rng.random() < 0.5):
        case.ratios += rows_above(rng, top, ratio)
    if rng.random() < 0.3:
        # They range from a slight loss to a firm hold.
        impedance = 2 * np.pi * top * M.sum() / 2
        case.dashpots = {inner.pop(): impedance * 10 ** rng.uniform(-3, 1) for _ in range(rng.integers(1, 4))}
    return case, (rng.choice([0, top / 300, top / 10, top / 2]), top)


def true_error(case: Case, model: parkrylov.ReducedModel, *, each_entry: bool) -> float:
    low, high = model.band
    even = np.linspace(max(low, high * 1e-4), high, 3001)
    flanks = np.outer(case.hertz[case.hertz < 2 * high], 1 + np.linspace(-0.01, 0.01, 21)).ravel()
    hertz = np.r_[even, np.geomspace(even[0], high, 200), flanks[(even[0] < flanks) & (flanks < high)]]
    H = case.response(hertz)
    difference = H - model.sweep(hertz)
    if each_entry or any(len({kind for _, kind in own}) > 1 for own in (case.outputs, case.forces + case.moves)):
        sizes, errors = np.abs(H), np.abs(difference)
        for row, column in model.report["exempt_entries"]:
            if sizes[:, row, column].max() < 1e-6 * max(sizes[:, row].max(), sizes[:, :, column].max()):
                errors[:, row, column] = 0
    else:
        sizes, errors = (np.linalg.norm(own, 2, axis=(1, 2)) for own in (H, difference))
    return float((errors / np.maximum(sizes, 1e-3 * np.median(sizes[: len(even)], axis=0))).max())


def trial(seed: int) -> tuple[str, str]:
    """The verdict, and a line on the run."""
    case, band = random_case(rng := np.random.default_rng(seed))
    tol, each_entry = 10.0 ** -rng.integers(2, 9), bool(rng.random() < 0.2)
    start = rng.choice(["fresh", "looser", "stopped"], p=[0.5, 0.3, 0.2])
    warnings.simplefilter("ignore", parkrylov.ModelWarning)
    with tempfile.TemporaryDirectory() as folder, case.load(folder) as system:
        options = {"band": band, "each_entry": each_entry, "checkpoint": Path(folder, "saved")}
        if start == "looser":
            best_model(system, tol=min(tol * 10.0 ** rng.integers(6), 1e-2), **options)
        if start == "stopped":
            calls, last_call = itertools.count(), rng.integers(40)
            with suppress(parkrylov.Interrupted):
                best_model(system, tol=tol, should_stop=lambda: next(calls) >= last_call, **options)
        model = best_model(system, tol=tol, **options)
    error = true_error(case, model, each_entry=each_entry)
    verdict = "ok" if error <= tol else "WRONG"
    if not model.converged:
        verdict = "rounded" if tol < 1e-6 and "rounding" in model.report["shortfall"] else "gave up"
    return verdict, (
        f"{seed:5} tol {tol:.0e}  true {error / tol:.2f} of it  estimated {model.error_estimate / tol:.2f}  "
        f"size {model.size:3} of {model.report['basis_size']:3} of {len(case.K):3}  "
        f"factors {model.report['factorizations']}  {start:7}  dashpots {len(case.dashpots)}  "
        f"{model.report['seconds']['total']:.1f} s  "
        f"{model.report['shortfall'] or ''}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    given, verdicts = parser.parse_args(), []
    for seed in range(given.first, given.first + given.count):
        verdict, line = trial(seed)
        verdicts.append(verdict)
        print(f"{verdict:8}{line}", flush=True)
    counts = Counter(verdicts)
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in ("ok", "gave up", "rounded", "WRONG")))
    return int(counts["WRONG"] > 0 or counts["ok"] < 0.97 * (len(verdicts) - counts["rounded"]))


if __name__ == "__main__":
    sys.exit(main())
