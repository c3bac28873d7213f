#!/usr/bin/env python
"""Reduce and export seeded passive boards, and measure each subcircuit's gain in ngspice.

Usage: .venv/bin/python scripts/checks/passive_exports.py [--count 100] [--first 0]
Unless the export warns of it, S between 50 ohms must have no gain above 1 + 1e-6 from 0 to 1,000 times the band's top,
no pole may grow, and H must be the full model's in the band. One export in twenty may warn.
"""

import argparse
import re
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse.linalg as sla
from attempts import best_model
from drop_in import Z0
from mpi4py import MPI
from ngspice import simulate
from random_boards import KINDS
from random_terms import Case
from term_campaign import build

import parkrylov
from parkrylov.export.checks import exportable
from parkrylov.export.spice.subcircuit import write_subcircuit
from parkrylov.interface.models import unwrap, wrap

MOST_GAIN = 1 + 1e-6


class Outcome(NamedTuple):
    seed: int
    gain: float
    growth: float  # the largest real part of a pole, over its size
    error: float  # as a share of what the export claims
    elements: int
    warnings: list[str]

    @property
    def warns(self) -> bool:
        return any(re.search("unstable|not passive", text) for text in self.warnings)

    @property
    def is_wrong(self) -> bool:
        is_safe = self.gain <= MOST_GAIN and self.growth <= 0
        is_accurate = self.error <= 1 or any("differ from the model" in text for text in self.warnings)
        return not (is_accurate and (is_safe or self.warns))

    def __str__(self) -> str:
        verdict = "WRONG" if self.is_wrong else "warns" if self.warns else "ok"
        figures = f"gain 1{self.gain - 1:+.1e}  growth {self.growth:+.0e}  error {self.error:.2f} of the claim"
        name = KINDS[self.seed % len(KINDS)].__name__
        return f"{verdict:6}{self.seed:5} {name}  {figures}  {self.elements} elements  {'; '.join(self.warnings)}"


def scattering(text: str, ports: int, analysis: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and S by ngspice, from a copy of the subcircuit for each driven port."""
    lines = ["S", text, ".options noopac"]
    for k in range(ports):
        nodes = [f"p{k}_{j}" for j in range(ports)]
        lines += [f"X{k} {' '.join(nodes)} part", f"I{k} 0 p{k}_{k} DC {2 / Z0} AC {2 / Z0}"]
        lines += [f"R{node} {node} 0 {Z0}" for node in nodes]
    probes = [f"v(p{k}_{j})" for j in range(ports) for k in range(ports)]
    hertz, voltages = simulate("\n".join(lines), analysis, probes)
    return hertz, voltages.reshape(-1, ports, ports) - np.eye(ports)


def poles_between_loads(text: str, ports: int, rate: float) -> np.ndarray:
    """Return those of a subcircuit of R, C and G with Z0 at each pin, from its nodal matrices."""
    cards = [line.split() for line in text.splitlines() if line[0] in "RCG"]
    cards += [["R", f"p{k + 1}", "0", str(Z0)] for k in range(ports)]
    nodes = list(dict.fromkeys(["0", *(node for card in cards for node in card[1:-1])]))
    numbers = {node: k for k, node in enumerate(nodes)}
    G, C = np.zeros((2, len(nodes), len(nodes)))
    for name, *ends, value in cards:
        rows, columns = ([numbers[end] for end in pair] for pair in (ends[:2], ends[-2:]))
        weight = 1 / float(value) if name[0] == "R" else float(value)
        (C if name[0] == "C" else G)[np.ix_(rows, columns)] += weight * np.array([[1, -1], [-1, 1]])
    stores = C[1:, 1:].any(axis=0)
    inverse = np.linalg.solve(G[1:, 1:] + rate * C[1:, 1:], C[1:, 1:][:, stores])[stores]
    return rate - 1 / la.eigvals(inverse)


def true_impedance(case: Case, frequency: float) -> np.ndarray:
    """Return it with residuals in extended precision, as Maxwell's equations are ill-conditioned at low frequencies."""
    s = np.complex128(2j * np.pi * frequency)
    P, B, L = (sum(term.function(s) * term.matrix for term in own) for own in (case.P, case.B, case.L))
    factor = sla.splu(P.tocsc())
    state = np.zeros(B.shape, np.clongdouble)
    for _ in range(4):
        residual = B - sum(term.function(s) * (term.matrix @ state) for term in case.P)
        state += factor.solve(residual.astype(complex))
    return L @ state.astype(complex)


def exported(case: Case, tol: float, z0: float | None) -> tuple[str, tuple[float, float], float, list[str]]:
    """Return the subcircuit, its band, the error that it claims, and the export's warnings."""
    with build(case, MPI.COMM_SELF) as plain, warnings.catch_warnings():
        warnings.simplefilter("ignore", parkrylov.ModelWarning)
        inner = unwrap(plain)
        system = wrap(replace(inner, description=replace(inner.description, immittance="impedance")))
        model = best_model(system, band=case.band, tol=tol, z0=z0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", parkrylov.ModelWarning)
        form = exportable(unwrap(model), is_checked_later=True).model
        write_subcircuit(Path(folder, "part.sp"), form, None, None)
        claim = max(1.1 * tol, 1.1 * form.error_estimate)
        return Path(folder, "part.sp").read_text(), model.band, claim, [str(own.message) for own in caught]


def run(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    case = KINDS[seed % len(KINDS)](rng)
    ports = case.B[0].matrix.shape[1]
    text, (low, top), claim, said = exported(case, 10.0 ** -rng.integers(2, 6), rng.choice([Z0, None]))
    poles = poles_between_loads(text, ports, 2 * np.pi * top / 30)
    analyses = ["ac lin 1 0 0", f"ac dec 40 1e-6 {1000 * top}", f"ac lin 1500 {top / 500} {3 * top}"]
    gain = max(np.linalg.norm(scattering(text, ports, own)[1], 2, axis=(1, 2)).max() for own in analyses)

    hertz, S = scattering(text, ports, f"ac lin 25 {low} {top}")
    Z = Z0 * np.linalg.solve(np.eye(ports) - S, np.eye(ports) + S)
    true = np.array([true_impedance(case, frequency) for frequency in hertz])
    sizes = np.linalg.norm(true, 2, axis=(1, 2))
    errors = np.linalg.norm(Z - true, 2, axis=(1, 2)) / np.maximum(sizes, 1e-3 * np.median(sizes))
    # A pole's own rounding in the eigenvalue problem goes with the rate.
    growth = ((poles.real - 1e-12 * top) / np.abs(poles)).max()
    return Outcome(seed, gain, growth, errors.max() / claim, text.count("\n"), said)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    arguments = parser.parse_args()
    outcomes = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcomes.append(run(seed))
        print(outcomes[-1], flush=True)
    wrong = sum(outcome.is_wrong for outcome in outcomes)
    warned = sum(outcome.warns for outcome in outcomes)
    gain = max(outcome.gain for outcome in outcomes if not outcome.warns)
    print(f"{len(outcomes)} exports: {wrong} wrong, {warned} warn; the largest gain of the others is 1{gain - 1:+.1e}")
    return wrong > 0 or warned > len(outcomes) / 20


if __name__ == "__main__":
    sys.exit(main())
