#!/usr/bin/env python
"""Reduce seeded random systems with terms and parameters, and search band and box for the true error by SciPy alone.

Usage: .venv/bin/python scripts/checks/term_campaign.py [--first 0] [--count 500]
It fails if a model that claims its tolerance misses it, or if fewer than 97% claim it.
"""

import argparse
import itertools
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from attempts import best_model
from mpi4py import MPI
from random_terms import KINDS, Case, Term, power
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

import parkrylov

_SHARE_BY_ENTRY = 0.2
_RANDOM_SETTINGS, _CORNERS, _SCAN, _ZOOMS, _CLIMBS = 5, 4, 300, 5, 2


@dataclass(frozen=True)
class Outcome:
    seed: int
    tol: float
    error: float
    model: parkrylov.ReducedModel

    def __str__(self) -> str:
        verdict = "gave up" if not self.model.converged else "ok" if self.error <= self.tol else "WRONG"
        report = self.model.report
        return (
            f"{verdict:8}{self.seed:5} {KINDS[self.seed % len(KINDS)].__name__:17} {len(self.model.parameters)} "
            f"tol {self.tol:.0e}  true {self.error:.1e}  estimated {self.model.error_estimate:.1e}  "
            f"size {self.model.size:3} of {report['basis_size']:3} of {report['unknowns']:3}  "
            f"factors {report['factorizations']}  {report['seconds']['total']:.1f} s"
            + "  each entry"
            * report["options"]["each_entry"]
        )


class Judge:
    """Uses the reduced model's matrices, and none of the library's methods."""

    def __init__(self, case: Case, model: parkrylov.ReducedModel, tol: float) -> None:
        self._case, self._tol, self._band = case, tol, model.band
        self._by_entry, self._shape = model.report["options"]["each_entry"], model.D.shape
        functions = {term.formula: term.function for term in (*case.P, *case.B, *case.L)}
        powers = {"P": model.P, "B": {0: model.B}, "L": model.L}
        self._reduced = [
            [power(k, matrix) for k, matrix in own.items()]
            + [Term(formula, functions[formula], matrix) for to, formula, matrix in model.terms if to == letter]
            for letter, own in powers.items()
        ]
        low, high = self._band
        self._even = np.union1d(np.linspace(low, high, 40), np.geomspace(low or high / 1e6, high, 25))

    def _values(self, shares: np.ndarray) -> dict[str, float]:
        values = {}
        for (name, own), share in zip(self._case.parameters.items(), shares, strict=True):
            low, high = own["range"]
            values[name] = low * (high / low) ** share if own["log"] else low + (high - low) * share
        return values

    def _sizes(self, H: np.ndarray) -> np.ndarray:
        return np.abs(H).reshape(len(H), -1) if self._by_entry else np.linalg.norm(H, 2, axis=(1, 2))[:, None]

    def _reduced_response(self, frequencies: np.ndarray, values: dict[str, float]) -> np.ndarray:
        s = 2j * np.pi * frequencies
        P, B, L = (
            np.tensordot(np.transpose([term.function(s, **values) for term in terms]), [t.matrix for t in terms], 1)
            for terms in self._reduced
        )
        return L @ np.linalg.solve(P, B)

    def _true_response(self, frequency: float, values: dict[str, float]) -> np.ndarray:
        s, case = np.complex128(2j * np.pi * frequency), self._case
        P, B, L = (sum(term.function(s, **values) * term.matrix for term in own) for own in (case.P, case.B, case.L))
        lu, x = splu(sp.csc_matrix(P, dtype=complex)), np.zeros(B.shape, np.clongdouble)
        for _ in range(2):
            x += lu.solve((B - sum(term.function(s, **values) * (term.matrix @ x) for term in case.P)).astype(complex))
        return L @ x.astype(complex)

    def _is_beside_a_sharp_pole(self, frequency: float, values: dict[str, float]) -> bool:
        def P(s: complex) -> np.ndarray:
            return sum(term.function(np.complex128(s), **values) * term.matrix for term in self._case.P).toarray()

        s = 2j * np.pi * frequency
        inverses = np.linalg.eigvals(np.linalg.solve(P(s), (P(s * (1 + 1e-7)) - P(s * (1 - 1e-7))) / 2e-7))
        offsets = 1 / inverses[np.abs(inverses) > 1e3]
        return bool(((np.abs(offsets.real) < 1e-4) & (np.abs(offsets.imag) < 1e-4)).any())

    def errors(self, frequencies: np.ndarray, shares: np.ndarray, floors: np.ndarray | None = None) -> np.ndarray:
        values = self._values(shares)
        floors = self._floors(values) if floors is None else floors
        H = np.array([self._true_response(frequency, values) for frequency in frequencies])
        gaps = self._sizes(H - self._reduced_response(frequencies, values))
        errors = (gaps / np.maximum(self._sizes(H), floors)).max(axis=1)
        # Seeking a pole is dear, so an error below half of the tolerance counts even where the promise does not hold.
        for k in np.argsort(-errors):
            if errors[k] < 0.5 * self._tol or not self._is_beside_a_sharp_pole(frequencies[k], values):
                break
            errors[k] = 0
        return errors

    def _floors(self, values: dict[str, float]) -> np.ndarray:
        return 1e-3 * np.median(self._sizes(self._reduced_response(self._even, values)), axis=0) + 1e-300

    def _features(self, shares: np.ndarray) -> np.ndarray:
        """The reduced response's peaks and dips, each closed in on, and points beside them."""
        values, scan = self._values(shares), np.union1d(self._even, np.linspace(*self._band, _SCAN))
        sizes = self._sizes(self._reduced_response(scan, values))
        slopes = np.sign(np.diff(sizes, axis=0))
        places, parts = np.nonzero(slopes[1:] * slopes[:-1] < 0)
        places, parts = places[:: 1 + len(places) // 50], parts[:: 1 + len(places) // 50]
        signs, low, high, rows = slopes[places, parts], scan[places], scan[places + 2], np.arange(len(places))
        for _ in range(_ZOOMS if len(places) else 0):
            points = np.linspace(low, high, 6)
            found = self._sizes(self._reduced_response(points[1:-1].ravel(), values)).reshape(4, len(places), -1)
            best = (signs * found[:, rows, parts]).argmax(axis=0)
            low, high = points[best, rows], points[best + 2, rows]
        return np.clip(np.outer((low + high) / 2, (1 - 1.5e-4, 1, 1 + 1.5e-4)).ravel(), *self._band)

    def _tuned_peaks(self, shares: np.ndarray) -> np.ndarray:
        """Where the system is known to have one that may be too weak for the reduced model to show."""
        rate = self._values(shares).get("rate", 0) / (2 * np.pi)
        rows = [table[0] for table in self._case.tables.values()]
        points = np.concatenate([rate * (1 + np.array([-3, -1.05, 1.05, 3]) * 1e-4), *rows])
        return points[(points > self._band[0]) & (points < self._band[1])]

    def worst(self, rng: np.random.Generator) -> float:
        """Over corners and random settings, and then by Nelder and Mead's method from the worst points."""
        count, found = len(self._case.parameters), []
        corners = rng.permutation(list(itertools.product((0.0, 1.0), repeat=count)))[:_CORNERS]
        for shares in (*corners, *rng.random((_RANDOM_SETTINGS, count))) if count else [np.zeros(0)]:
            frequencies = np.concatenate(
                [self._even[::2], self._band, self._features(shares), self._tuned_peaks(shares)]
            )
            errors = self.errors(frequencies, shares)
            found.append((errors.max(), frequencies[errors.argmax()], shares))
        found.sort(key=lambda item: -item[0])
        return max(max(error, self._climbed(frequency, shares)) for error, frequency, shares in found[:_CLIMBS])

    def _climbed(self, frequency: float, shares: np.ndarray) -> float:
        (low, high), floors = self._band, self._floors(self._values(shares))

        def error_at(x: np.ndarray, floors: np.ndarray | None) -> float:
            return self.errors(np.array([low + (high - low) * x[0]]), x[1:], floors)[0]

        start = np.r_[(frequency - low) / (high - low), shares]
        steps = np.diag(np.where(start > 0.5, -1, 1) * np.r_[0.003, np.full(len(shares), 0.05)])
        options = {"maxfev": 40 * len(start), "initial_simplex": np.vstack([start, start + steps]), "fatol": 0}
        best = minimize(
            lambda x: -error_at(x, floors), start, method="Nelder-Mead", bounds=[(0, 1)] * len(start), options=options
        )
        return error_at(best.x, None)


def build(case: Case, comm: MPI.Comm) -> parkrylov.System:
    P, B, L = ([(term.formula, term.matrix) for term in own] for own in (case.P, case.B, case.L))
    return parkrylov.from_terms(P=P, B=B, L=L, parameters=case.parameters, tables=case.tables, comm=comm)


def run(seed: int, comm: MPI.Comm = MPI.COMM_SELF) -> Outcome:
    rng = np.random.default_rng(seed)
    case, tol = KINDS[seed % len(KINDS)](rng), 10.0 ** -int(rng.integers(2, 9))
    with build(case, comm) as system, warnings.catch_warnings():
        warnings.simplefilter("ignore", parkrylov.ModelWarning)
        model = best_model(system, band=case.band, tol=tol, each_entry=bool(rng.random() < _SHARE_BY_ENTRY))
    return Outcome(seed, tol, comm.bcast(Judge(case, model, tol).worst(rng) if comm.rank == 0 else None), model)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    arguments, ratios = parser.parse_args(), []
    for seed in range(arguments.first, arguments.first + arguments.count):
        print(outcome := run(seed), flush=True)
        ratios += [outcome.error / outcome.tol] if outcome.model.converged else []
    wrong = sum(not ratio <= 1 for ratio in ratios)
    print(
        f"{len(ratios)} of {arguments.count} claim their tolerance and {wrong} miss it; "
        f"the worst uses {max(ratios):.2f} of it"
    )
    return wrong > 0 or len(ratios) < 0.97 * arguments.count


if __name__ == "__main__":
    sys.exit(main())
