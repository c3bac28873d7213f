#!/usr/bin/env python
"""Reduce seeded random systems, and measure the true error of each model by SciPy alone.

Usage: .venv/bin/python scripts/checks/campaign.py [--first 0] [--count 400] [--expansion residual]
It fails if a model that claims its tolerance misses it, if fewer than 99% claim it, or if a stable system gets an
unstable model without a warning.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass

import coupled_systems as coupled
import numpy as np
import random_systems as plain
import scipy.sparse as sp
from attempts import best_model
from mpi4py import MPI
from random_systems import Case
from true_answers import is_stable, poles_of, polynomial_form, true_response

import parkrylov

KINDS = (
    *(plain.structure, plain.undamped, plain.free, plain.from_zero, plain.narrow, plain.singular_mass),
    *(plain.weak_resonance, plain.unsymmetric, plain.complex_valued, plain.high_order, plain.mixed_units),
    *(plain.dependent_inputs, plain.many_ports, plain.tiny, plain.transport, plain.curl_curl, plain.rcl),
    *(plain.six_decades, plain.iterative, plain.weak_resonance),
    *(coupled.vibroacoustic, coupled.thermoelastic, coupled.piezoelectric, coupled.multipliers, coupled.isolator),
    *(coupled.mesh, plain.diffusion),
)
_SHARE_BY_ENTRY, _MOST_ENTRIES = 0.25, 36


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    tol: float
    error: float
    model: parkrylov.ReducedModel
    lost_stability: bool  # the system is stable, and the model is not
    was_warned: bool  # that the model is unstable

    @property
    def is_silently_unstable(self) -> bool:
        return self.lost_stability and not self.was_warned

    def __str__(self) -> str:
        verdict = "gave up" if not self.model.converged else "ok" if self.error <= self.tol else "WRONG"
        report = self.model.report
        remarks = {
            "each entry": report["options"]["each_entry"],
            "lost stability": self.lost_stability,
            "warned": self.was_warned,
            "SILENT": self.is_silently_unstable,
        }
        return (
            f"{verdict:8}{self.seed:5} {self.kind:17} tol {self.tol:.0e}  true {self.error:.1e}  estimated "
            f"{self.model.error_estimate:.1e}  size {self.model.size:3} "
            f"of {report['basis_size']:3} of {report['unknowns']:3}"
            f"  shifts {len(self.model.shifts)}  {report['seconds']['total']:.1f} s  "
            + ", ".join(remark for remark, holds in remarks.items() if holds)
        )


def build(case: Case, comm: MPI.Comm) -> parkrylov.System:
    if case.factors:
        F, G = case.factors
        return parkrylov.integro_dae(
            P0=case.P[0], P1=case.P[1], F1=F, G=G, form="inverse", B=case.B, L=case.L[0], comm=comm
        )
    L = [case.L.get(j) for j in range(max(case.P))]
    return parkrylov.higher_order([case.P[k] for k in sorted(case.P)], B=case.B, L=L, D=case.D, comm=comm)


def plain_response(model: parkrylov.ReducedModel, frequencies: np.ndarray) -> np.ndarray:
    def at(matrices: dict[int, np.ndarray], s: complex) -> np.ndarray:
        return sum(s**k * matrix for k, matrix in matrices.items())

    return np.array(
        [model.D + at(model.L, s) @ np.linalg.solve(at(model.P, s), model.B) for s in 2j * np.pi * frequencies]
    )


def sizes_of(H: np.ndarray, each_entry: bool) -> np.ndarray:
    return np.abs(H).reshape(len(H), -1) if each_entry else np.linalg.norm(H, 2, axis=(1, 2))[:, None]


def true_error(case: Case, model: parkrylov.ReducedModel, poles: np.ndarray) -> float:
    """At even grids, on and beside the poles of both models, and at the reduced response's dips."""
    low, high = model.band
    even = np.union1d(np.linspace(low, high, 90), np.geomspace(low or high / 1e7, high, 50))
    each_entry = bool(case.options.get("each_entry"))
    features = np.r_[poles, parkrylov.poles(model).s / (2 * np.pi)]
    features = features[(features.imag > 0.9 * low) & (features.imag < 1.1 * high) & (-features.real < features.imag)]
    widths = np.maximum(np.abs(features.real), 1.001e-4 * features.imag)
    beside = features.imag[:, None] + widths[:, None] * (-2.5, -1, 0, 1, 2.5)
    scan = np.linspace(low or high / 1e4, high, 4000)
    exempt = [row * case.B.shape[1] + column for row, column in model.report["exempt_entries"] or ()]
    sizes = np.delete(sizes_of(model.sweep(scan), each_entry), exempt, axis=1)
    dips = scan[1:-1][((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])).any(axis=1)]
    frequencies = np.r_[even, beside.ravel(), dips]
    frequencies = np.sort(frequencies[(frequencies >= low) & (frequencies <= high)])
    frequencies = frequencies[np.r_[True, np.diff(frequencies) > 1e-6 * frequencies[1:]]]
    sharp = poles.imag[np.abs(poles.real) < 1e-4 * poles.imag]
    frequencies = frequencies[(np.abs(frequencies[:, None] - sharp) >= 1e-4 * sharp).all(axis=1)]
    H = true_response(case, frequencies)
    sizes, gaps = (sizes_of(values, each_entry) for values in (H, H - plain_response(model, frequencies)))
    medians = np.median(sizes[np.isin(frequencies, even)], axis=0)
    if (medians[exempt] > 1e-6 * medians.max()).any():
        return np.inf
    return float(np.delete(gaps / np.maximum(sizes, 1e-3 * medians + 1e-300), exempt, axis=1).max())


def judge(case: Case, model: parkrylov.ReducedModel) -> tuple[float, bool]:
    """The true error, and whether the model has lost the system's stability."""
    top = case.band[1]
    poles = poles_of(polynomial_form(case), top)
    reduced = poles_of([sp.csc_matrix(model.P[k]) for k in sorted(model.P)], top)
    return true_error(case, model, poles), is_stable(poles, top) and not is_stable(reduced, top)


def draw(seed: int) -> tuple[Case, float]:
    """A system and a tolerance."""
    rng = np.random.default_rng(seed)
    case, tol = KINDS[seed % len(KINDS)](rng), 10.0 ** -int(rng.integers(2, 9))
    if rng.random() < _SHARE_BY_ENTRY and case.B.shape[1] * len(next(iter(case.L.values()))) <= _MOST_ENTRIES:
        case.options["each_entry"] = True
    return case, tol


def run(seed: int, comm: MPI.Comm = MPI.COMM_SELF, expansion: str = "auto") -> Outcome:
    case, tol = comm.bcast(draw(seed))
    return Outcome(seed, KINDS[seed % len(KINDS)].__name__, tol, *try_case(case, tol, comm, expansion))


def try_case(
    case: Case, tol: float, comm: MPI.Comm, expansion: str
) -> tuple[float, parkrylov.ReducedModel, bool, bool]:
    """Return the true error, the model, whether it has lost the system's stability, and whether a warning said so."""
    with build(case, comm) as system, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", parkrylov.ModelWarning)
        model = best_model(system, band=case.band, tol=tol, expansion=expansion, **case.options)
        was_warned = any("unstable" in str(warning.message) for warning in caught)
        error, lost_stability = comm.bcast(judge(case, model) if comm.rank == 0 else None)
    return error, model, lost_stability, was_warned


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--expansion", default="auto", help="which is krylov for systems as small as these")
    arguments = parser.parse_args()
    ratios, lost, silent = [], 0, 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        print(outcome := run(seed, expansion=arguments.expansion), flush=True)
        ratios += [outcome.error / outcome.tol] if outcome.model.converged else []
        lost, silent = lost + outcome.lost_stability, silent + outcome.is_silently_unstable
    wrong = sum(not ratio <= 1 for ratio in ratios)
    print(
        f"{len(ratios)} of {arguments.count} claim their tolerance and {wrong} miss it; "
        f"the worst uses {max(ratios):.2f} of it. {lost} lost their stability, {silent} without a warning"
    )
    return wrong + silent > 0 or len(ratios) < 0.99 * arguments.count


if __name__ == "__main__":
    sys.exit(main())
