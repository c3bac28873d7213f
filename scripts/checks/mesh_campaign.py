#!/usr/bin/env python
"""Reduce seeded random cavities and solids on graded 3D meshes, and judge them by a reference that has all their modes.

Usage: .venv/bin/python scripts/checks/mesh_campaign.py [--first 0] [--count 100] [--unknowns 15000 30000]
It fails if a model that claims its tolerance misses it, or if fewer than 99% claim it.
"""

import argparse
import sys
import time
import warnings

import numpy as np
from attempts import best_model
from mesh_reference import Reference
from mpi4py import MPI
from random_meshes import MeshCase, cavity, solid

import parkrylov

_SHARPEST = 1e-4  # the promise keeps this share of its frequency away from a sharper pole


def draw(seed: int, fewest: int, most: int) -> tuple[MeshCase, float]:
    """Return a model with unknowns in this range, and a tolerance."""
    rng = np.random.default_rng(seed)
    while True:
        case = (cavity, solid)[seed % 2](rng, int(fewest * (most / fewest) ** rng.random()))
        if fewest <= len(case.B) <= most:
            return case, 10.0 ** -int(rng.integers(2, 7))


def reduced(case: MeshCase, tol: float, comm: MPI.Comm = MPI.COMM_SELF) -> parkrylov.ReducedModel:
    outputs = [None] * case.output_power + [case.B.T]
    with parkrylov.higher_order([case.K, case.C, case.M], B=case.B, L=outputs, comm=comm) as system:
        return best_model(system, band=case.band, tol=tol)


def true_error(reference: Reference, model: parkrylov.ReducedModel) -> tuple[float, float]:
    """Return the largest error and its frequency: on a grid, on and beside the poles of both, and at the dips."""
    low, high = model.band
    even = np.linspace(low, high, 60)
    poles = reference.poles()
    features = np.r_[poles, parkrylov.poles(model).s / (2 * np.pi)]
    features = features[-features.real < 0.1 * features.imag]
    widths = np.maximum(np.abs(features.real), 1.001 * _SHARPEST * features.imag)
    beside = features.imag[:, None] + widths[:, None] * (-2.5, -1, 0, 1, 2.5)
    scan = np.linspace(low, high, 20_000)
    sizes = np.linalg.norm(model.sweep(scan), 2, axis=(1, 2))
    dips = scan[1:-1][(sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])]
    others = np.sort(np.r_[beside.ravel(), dips])
    others = others[np.r_[True, np.diff(others) > 1e-6 * others[1:]]]
    frequencies = np.r_[even, others[(others >= low) & (others <= high)]]
    sharp = poles.imag[np.abs(poles.real) < _SHARPEST * poles.imag]
    frequencies = frequencies[(np.abs(frequencies[:, None] - sharp) >= _SHARPEST * sharp).all(axis=1)]
    H = reference.response(frequencies)
    gaps = np.linalg.norm(H - model.sweep(frequencies), 2, axis=(1, 2))
    errors = gaps / np.maximum(np.linalg.norm(H, 2, axis=(1, 2)), 1e-3 * np.median(sizes))
    return float(errors.max()), float(frequencies[errors.argmax()])


def reference_for(case: MeshCase, tol: float) -> Reference:
    """Its error is of second order in its residual. That leaves room for a peak 1,000 times as high as its tail."""
    return Reference(case, residual=np.sqrt(1e-6 * tol))


def trial(seed: int, fewest: int, most: int) -> tuple[str, float, str]:
    """Return the verdict, the share of the tolerance that is used, and a line on the run."""
    started = time.perf_counter()
    case, tol = draw(seed, fewest, most)
    model = reduced(case, tol)
    error, frequency = true_error(reference_for(case, tol), model)
    report = model.report
    confirmation = report.get("confirmation", {"misses": 0, "seconds": 0})
    seconds = report["seconds"]
    verdict = "gave up" if not model.converged else "ok" if error <= tol else "WRONG"
    line = (
        f"{seed:5} {case.kind:6} tol {tol:.0e}  true {error / tol:.2f} of it at {frequency / case.band[1]:.4f} "
        f"of the top  size {model.size:3} of {report['basis_size']:3} of {len(case.B)}  "
        f"factors {report['factorizations']}  misses {confirmation['misses']}  "
        f"confirmed in {confirmation['seconds']:.1f} of {seconds['total']:.1f} s, "
        f"judged in {time.perf_counter() - started - seconds['total']:.0f} s  {report['shortfall'] or ''}"
    )
    return verdict, error / tol, line


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--unknowns", type=int, nargs=2, default=(15_000, 30_000), metavar=("FEWEST", "MOST"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", parkrylov.ModelWarning)
    shares = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        verdict, share, line = trial(seed, *arguments.unknowns)
        print(f"{verdict:8}{line}", flush=True)
        if verdict != "gave up":
            shares.append(share)
    wrong = sum(not share <= 1 for share in shares)
    print(
        f"{len(shares)} of {arguments.count} claim their tolerance and {wrong} miss it; "
        f"the worst uses {max(shares, default=0):.2f} of it"
    )
    return int(wrong > 0 or len(shares) < 0.99 * arguments.count)


if __name__ == "__main__":
    sys.exit(main())
