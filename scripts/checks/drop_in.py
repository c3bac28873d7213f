#!/usr/bin/env python
"""Reduce and export seeded random networks, and compare each export with its original in ngspice.

Usage: .venv/bin/python scripts/checks/drop_in.py [--count 200] [--first 0] [--periods OF_THE_TOP_IN_AN_EDGE]
Every pin gets a source behind a resistor. The operating point must agree to 1e-6 of the supply, S to the
tolerance, and a pulse's response to 1e-2 of its swing. The pulse's edges are the fastest that an export allows.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI
from ngspice import simulate
from random_circuits import Network, interconnect

import parkrylov
from parkrylov.export.spice.subcircuit import PERIODS_IN_AN_EDGE, write_subcircuit
from parkrylov.interface.models import unwrap

Z0 = 50.0


def exported(text: str, band: tuple[float, float], tol: float, subcircuit: str | None = None) -> str:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", parkrylov.ModelWarning)
        Path(folder, "in.sp").write_text(text)
        with parkrylov.load(Path(folder, "in.sp"), subcircuit=subcircuit, comm=MPI.COMM_SELF) as system:
            model = parkrylov.reduce(system, band=band, tol=tol)
        write_subcircuit(Path(folder, "out.sp"), unwrap(model), None, None)
        return Path(folder, "out.sp").read_text()


def scattering(text: str, name: str, pins: list[str], reference: str, band: tuple[float, float]) -> np.ndarray:
    """S by ngspice, from a copy of the subcircuit for each driven port."""
    ports, lines = [pin for pin in pins if pin != reference], ["S", text, ".options noopac"]
    for k in range(len(ports)):
        nodes = ["0" if pin == reference else f"p{k}_{ports.index(pin)}" for pin in pins]
        lines += [f"X{k} {' '.join(nodes)} {name}", f"I{k} 0 p{k}_{k} AC {2 / Z0}"]
        lines += [f"R{k}_{j} p{k}_{j} 0 {Z0}" for j in range(len(ports))]
    probes = [f"v(p{k}_{j})" for j in range(len(ports)) for k in range(len(ports))]
    voltages = simulate("\n".join(lines), f"ac dec 12 {band[0] or band[1] * 1e-7} {band[1]}", probes)[1]
    return voltages.reshape(-1, len(ports), len(ports)) - np.eye(len(ports))


def bench(text: str, pins: list[str], seed: int, edge: float) -> str:
    """With unequal terminations, and the reference pin driven like any other."""
    rng, lines = np.random.default_rng(seed), ["bench", text, f"X1 {' '.join(pins)} net"]
    for k, pin in enumerate(pins):
        level = rng.uniform(0.2, 1)
        waveform = f"PULSE({level} {level + 1} 0.1n {edge} {edge} 0.7n 1)" if k == 0 else ""
        lines += [f"V{k} s{k} 0 DC {level} {waveform}", f"Rs{k} s{k} {pin} {10 ** rng.uniform(1, 2.5)}"]
    return "\n".join(lines)


def differences(network: Network, seed: int, tol: float, periods: float) -> dict[str, float]:
    """Each as a share of what is allowed."""
    texts, probes = (network.text(), exported(network.text(), network.band, tol)), [f"v({p})" for p in network.pins]
    edge = periods / network.band[1]
    benches = [bench(text, network.pins, seed, edge) for text in texts]
    at_rest, at_rest_found = (simulate(circuit, "op", probes)[1] for circuit in benches)
    S, S_found = (scattering(text, "net", network.pins, network.reference, network.band) for text in texts)
    (t, v), (t_found, v_found) = (simulate(circuit, f"tran 2p {2 * edge + 2e-9}", probes) for circuit in benches)
    v_found = np.column_stack([np.interp(t, t_found, column) for column in v_found.T])
    return {
        "op": np.abs(at_rest_found - at_rest).max() / np.abs(at_rest).max() / 1e-6,
        "ac": (np.linalg.norm(S_found - S, 2, axis=(1, 2)) / np.linalg.norm(S, 2, axis=(1, 2))).max() / tol,
        "tran": np.abs(v_found - v).max() / np.ptp(v, axis=0).max() / 1e-2,
    }


def campaign(seeds: range, periods: float = PERIODS_IN_AN_EDGE) -> tuple[dict[str, float], list[str]]:
    """The worst share of each allowance, and the faults. To refuse a network is one too."""
    worst, faults = dict.fromkeys(("op", "ac", "tran"), 0.0), []
    for seed in seeds:
        try:
            shares = differences(interconnect(seed), seed, (1e-3, 1e-4, 1e-6)[seed // 6 % 3], periods)
        except (parkrylov.SolverError, parkrylov.ToleranceError) as error:
            faults.append(f"seed {seed}: {error}")
            continue
        worst = {name: max(worst[name], float(share)) for name, share in shares.items()}
        faults += [f"seed {seed}: {name} at {share:.3g}" for name, share in shares.items() if not share <= 1]
    return worst, faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--periods", type=float, default=PERIODS_IN_AN_EDGE)
    options = parser.parse_args()
    worst, faults = campaign(range(options.first, options.first + options.count), options.periods)
    shares = ", ".join(f"{name} {share:.2g}" for name, share in worst.items())
    print(*faults, f"{options.count} networks, {len(faults)} faults; worst shares of the allowance: {shares}", sep="\n")
    sys.exit(bool(faults))
