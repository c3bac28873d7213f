#!/usr/bin/env python
"""Every route to a 1,000-point sweep at an error of 1e-6, side by side on the same two cores.

Jobs whose time goes to the small model follow, beside greedy sampling alone.

Usage: .venv/bin/python scripts/benchmarks/compare.py [MODEL ...] [--limit SECONDS]
Writes compare.json, compare.md and compare.png to build/benchmarks. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from common import COMMAND, HERE, KERNELS, RESULTS, ROOT, complex_build, launch, record, reduce, worker
from matplotlib.figure import Figure

RANKS, POINTS = 2, 1000
MODELS = {
    "structure": (("plate", 100, 40, 8, 1.0, 0.4, 0.1), "10:10kHz"),
    "many modes": (("plate", 60, 24, 6, 1.0, 0.4, 0.1), "10:20kHz"),
    "many ports": (("plate", 60, 24, 6, 1.0, 0.4, 0.1, 32), "10:10kHz"),
    "cavity": (("cavity", 30_000), "1GHz:16GHz"),
    "rcl": (("rcl", 30_000), "1MHz:500MHz"),
}
JOBS = {
    "lossy pair": (("pair", 2), ("--band", "10MHz:20GHz", "--tol", 1e-4, "--z0", 50)),
    "component": (("component", 60, 24, 6, 264), ("--band", "100:5kHz", "--tol", 1e-4)),
    "microphones": (("microphones", 60, 24, 6, 3000), ("--band", "10:5kHz", "--tol", 1e-4)),
    "RC mesh": (("mesh", 70, 500), ("--band", "0:10GHz", "--tol", 1e-6)),
}


def pymor(route: str, folder: Path, limit: float) -> dict[str, Any]:
    python = ROOT / ".venv-pymor" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "pymor"], check=True)
    try:
        command = [python, HERE / "pymor_routes.py", route, folder]
        done = subprocess.run(command, env=KERNELS | os.environ, stdout=subprocess.PIPE, timeout=limit, check=True)
        return json.loads(done.stdout.splitlines()[-1])
    except subprocess.TimeoutExpired:
        return {"seconds": limit, "note": "at least; stopped at the time limit"}


def compare(name: str, limit: float) -> dict[str, Any]:
    (recipe, band), folder = MODELS[name], RESULTS / name
    unknowns = worker(RANKS, "generate", folder, *recipe)["unknowns"]
    ours = reduce(RANKS, folder, "--band", band, "--tol", 1e-6)
    options = "--points", POINTS, "-o", folder / "H.npz", "--quiet"
    sweep, _ = launch(RANKS, COMMAND, "sweep", folder / "rom.npz", *options)
    prepared = worker(RANKS, "prepare", folder)
    direct = worker(RANKS, "direct", folder, environment=complex_build())
    routes = {
        "parkrylov": {"seconds": ours["process"] + sweep, "error": prepared["error"]}
        | {key: ours[key] for key in ("size", "gigabytes")},
        "its factorisations and solves": {"seconds": ours["floor"]},
        "direct sweep": {
            "seconds": POINTS * direct["per_frequency"],
            "gigabytes": direct["gigabytes"],
            "note": "extrapolated",
        },
        "greedy sampling": worker(RANKS, "greedy", folder, environment=complex_build()),
        "linearised Arnoldi": worker(RANKS, "linearised", folder, prepared["steps"]),
        "pyMOR, one LU": pymor("arnoldi", folder, limit),
        "pyMOR, stock": pymor("stock", folder, limit / 6),
    }
    if recipe[0] == "plate":
        routes["modal superposition"] = worker(RANKS, "modal", folder)
    if "note" not in routes["pyMOR, one LU"]:
        routes["pyMOR, one LU"] |= worker(RANKS, "error", folder, "pymor.npz")
    stock = routes["pyMOR, stock"]
    stock["seconds"] *= routes["greedy sampling"]["samples"]
    stock["note"] = f"extrapolated from one sample{', which was stopped' * ('note' in stock)}"
    stepping = sum(
        ours["seconds"].get(phase, 0)
        for phase in ("solve", "multiply", "orthogonalize", "expand", "coefficients", "sample")
    )
    per_vector = {"parkrylov": stepping / ours["basis_size"], "toar": worker(RANKS, "toar", folder)["per_vector"]}
    return {"unknowns": unknowns, "routes": routes, "per_vector": per_vector, "direct": direct, "report": ours}


def compare_a_job(name: str) -> dict[str, Any]:
    recipe, options = JOBS[name]
    folder = RESULTS / name
    unknowns = worker(RANKS, "generate", folder, *recipe)["unknowns"]
    ours = reduce(RANKS, folder, *options)
    figures = {"seconds": ours["process"], "error": worker(RANKS, "make_oracle", folder)["error"]}
    routes = {
        "parkrylov": figures | {key: ours[key] for key in ("size", "gigabytes")},
        "its factorisations and solves": {"seconds": ours["floor"]},
        "greedy sampling": worker(RANKS, "greedy", folder, environment=complex_build()),
    }
    return {"unknowns": unknowns, "routes": routes, "report": ours}


def table(name: str, result: dict[str, Any]) -> str:
    lines = [
        f"### {name}, {result['unknowns']:,} unknowns",
        "",
        "| Route | Seconds | Over ours | GB | Size | Error | |",
        "|---" * 7 + "|",
    ]
    for route, found in result["routes"].items():
        found = found | {"ratio": found["seconds"] / result["routes"]["parkrylov"]["seconds"]}
        formats = {"seconds": ",.1f", "ratio": ",.1f", "gigabytes": ".1f", "size": "d", "error": ".1e", "note": "s"}
        lines.append(
            " | ".join(
                [f"| {route}", *(format(found[key], spec) if key in found else "" for key, spec in formats.items())]
            )
            + " |"
        )
    report = result["report"]
    lines += ["", f"Time after reading: {report['after_reading']:.1f} s."]
    if times := result.get("per_vector"):
        lines += [f"A basis vector takes {1e3 * times['parkrylov']:.1f} ms, and TOAR's {1e3 * times['toar']:.1f} ms."]
    return "\n".join([*lines, ""])


def plot(results: dict[str, Any]) -> None:
    figure = Figure(figsize=(8, 0.5 + 2 * len(results)), layout="constrained")
    for panel, (name, result) in zip(
        figure.subplots(len(results), sharex=True, squeeze=False)[:, 0], results.items(), strict=True
    ):
        routes = dict(reversed(result["routes"].items()))
        colors = [
            "C0" if route == "parkrylov" else "0.8" if "note" in found else "0.5" for route, found in routes.items()
        ]
        panel.bar_label(
            panel.barh(list(routes), [found["seconds"] for found in routes.values()], color=colors), fmt=" %.0f"
        )
        panel.set(xscale="log", xmargin=0.1, title=f"{name}, {result['unknowns']:,} unknowns")
    panel.set_xlabel("seconds on 2 cores (light: extrapolated, or stopped)")
    figure.savefig(RESULTS / "compare.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[*MODELS, *JOBS], help=", ".join(MODELS | JOBS))
    parser.add_argument("--limit", type=float, default=360, help="seconds after which pyMOR is stopped")
    arguments, results = parser.parse_args(), {}
    for model in arguments.models:
        results[model] = compare(model, arguments.limit) if model in MODELS else compare_a_job(model)
        print(table(model, results[model]), flush=True)
        record("compare", results)
    (RESULTS / "compare.md").write_text("\n".join(table(*item) for item in results.items()))
    if compared := {name: result for name, result in results.items() if name in MODELS}:
        plot(compared)
