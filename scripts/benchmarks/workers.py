"""The measured parts that run under MPI. Each task prints one line of JSON.

The rivals here use the library's own solver, so they have the same MUMPS with the same settings. Their
clocks leave out reading, assembly and the evaluation of errors, and they are told the true error for free.
"""

import bisect
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from models import build
from mpi4py import MPI

import parkrylov
from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.interface.models import unwrap, wrap
from parkrylov.krylov.tall import TallBasis
from parkrylov.parallel.collectives import column_norms, total
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.ledger import recording
from parkrylov.parallel.memory import peak_bytes
from parkrylov.parallel.runtime import PETSc, petsc_options
from parkrylov.reduction.grow.shifts import first_shift
from parkrylov.reduction.projection import Projection
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.linearization import Linearization
from parkrylov.systems.shifted_solver import Part

COMM = MPI.COMM_WORLD
Result = dict[str, Any]


def load(folder: str, name: str) -> Any:
    return unwrap(parkrylov.load(Path(folder, name)))


class Oracle:
    """A model of a hundredth of the tolerance, which the direct sweep confirms."""

    def __init__(self, folder: str, setting: Setting = ()) -> None:
        self.model, self.setting = load(folder, "oracle.npz").at(setting), setting
        self.grid = features_of(self.model, self.model.band).critical_grid()
        self.H = self.model.sweep(self.grid)
        self.norm = ErrorNorm.of(self.grid, self.H)

    def errors(self, model: DenseModel, points: slice = slice(None)) -> np.ndarray:
        return self.norm.errors(self.H[points], model.at(self.setting).sweep(self.grid[points], comm=COMM))

    def worst(self, model: DenseModel, points: slice) -> tuple[float, float, Setting]:
        errors = self.errors(model, points)
        return errors.max(), self.grid[points][errors.argmax()], self.setting


def oracles(folder: str) -> list[Oracle]:
    """At the centre of the parameters' box, its corners and four settings inside."""
    box = load(folder, "oracle.npz").description.box
    return [Oracle(folder, own) for own in ([box.centre, *box.corners(8), *box.sample(4, 0)] if box.free else [()])]


def real_shift(folder: str) -> float:
    """That of our own Krylov sequences."""
    return first_shift(load(folder, "rom.npz").band, load(folder, "model"), real_only=True).real


def gigabytes() -> float:
    return COMM.allreduce(peak_bytes()) / 1e9


def generate(folder: str, name: str, *sizes: str) -> Result:
    system = build(name, *sizes)
    parkrylov.save(system, Path(folder, "model"))
    return {"unknowns": system.size, "gigabytes_by_rank": [size / 1e9 for size in COMM.allgather(peak_bytes())]}


def make_oracle(folder: str) -> Result:
    """With the error of our own model against it."""
    system, ours = load(folder, "model"), load(folder, "rom.npz")
    oracle = parkrylov.reduce(wrap(system), band=ours.band, tol=ours.tolerance / 100)
    parkrylov.save(oracle, Path(folder, "oracle.npz"))
    return {"basis_size": oracle.report["basis_size"], "error": max(own.errors(ours).max() for own in oracles(folder))}


def prepare(folder: str) -> Result:
    """Make the oracle, find the fewest block steps that suffice at a real shift, and save the matrices for pyMOR."""
    oracle, system, ours = make_oracle(folder), load(folder, "model"), load(folder, "rom.npz")
    check, inputs = Oracle(folder), len(system.input_names)
    shift = real_shift(folder)
    plain = unwrap(parkrylov.reduce(wrap(system), shifts=shift, size=2 * oracle["basis_size"]))
    sizes = range(inputs, plain.size, inputs)
    steps = 1 + bisect.bisect_left(
        sizes, True, key=lambda size: check.errors(plain.truncated(size)).max() <= ours.tolerance
    )
    P = [system.P.by_power()[k].rows().gather() for k in range(system.order + 1)]
    B, L = system.B.constant().gather(), {f"L{j}": LH.gather().T for j, LH in system.LH.by_power().items()}
    if system.is_integro:
        F, G = system.P.by_power()[-1].F1.rows().gather(), system.P.by_power()[-1].G.rows().gather()
        P = [sp.bmat([[P[0], F], [-F.T, None]]), sp.block_diag([P[1], G])]
        B = sp.vstack([B, sp.csr_matrix((G.shape[0], inputs))])
        L = {"L0": B.T}
    if COMM.rank == 0:
        facts = {"nodes": system.size, "steps": steps, "shift": shift, "top": ours.band[1]}
        scipy.io.savemat(Path(folder, "plain.mat"), {f"P{k}": A for k, A in enumerate(P)} | L | {"B": B} | facts)
    return {"steps": steps, "error": oracle["error"]}


def error(folder: str, name: str) -> Result:
    stored = dict(np.load(Path(folder, name)))
    P, L = ({int(key[1]): stored[key] for key in stored if key[0] == letter} for letter in "PL")
    oracle = Oracle(folder)
    return {"error": oracle.errors(unwrap(parkrylov.ReducedModel(P, stored["B"], L, oracle.model.D))).max()}


def direct(folder: str) -> Result:
    """Seconds for a frequency once the analysis is done, and the true error of the oracle and of our model."""
    system, oracle = load(folder, "model"), Oracle(folder)
    ours = load(folder, "rom.npz")
    frequencies, seconds, H = np.array([f for f, _ in ours.doubtful[:3]]), [], []
    with system.solver() as solver:
        for s in 2j * np.pi * frequencies:
            with recording() as ledger:
                solver.move_to(s)
                solver.solve(system.B.constant().block())
            seconds.append(ledger.seconds["factorize"] + ledger.seconds["solve"])
            H.append(system.transfer(solver, s))
    errors = [oracle.norm.errors(np.array(H), model.sweep(frequencies)).max() for model in (oracle.model, ours)]
    return {"per_frequency": min(seconds), "oracle_error": errors[0], "our_error": errors[1], "gigabytes": gigabytes()}


def true_errors(folder: str) -> Result:
    """At the most doubtful frequencies, where a complex factor does not fit.

    The solve is an iteration on true residuals, preconditioned by the real part of P at that frequency.
    """
    system, ours = load(folder, "model"), load(folder, "rom.npz")
    B, L, rows = system.B.constant().block(), system.LH.constant(), []
    with system.solver() as solver:
        for frequency, estimate in ours.doubtful[:2]:
            s = 2j * np.pi * frequency
            solver.move_to(s, Part.REAL)
            W, residuals = TallBasis(system.layout, is_real=True, scale=solver.scale), B
            projection = Projection(system, W, W, precise=True)
            for _ in range(10):
                W.absorb(solver.solve(residuals))
                state = W @ projection.model(W.size).state_at(frequency)
                residuals = B - system.combine({f: f(s) * state for f in system.P}, precise=True)
            # The system is symmetric and its outputs are its inputs, so this corrects H to second order.
            H = L.adjoint_times(state) + total(COMM, state.T @ residuals)
            error = np.linalg.norm(H - ours.sweep([frequency])[0], 2) / np.linalg.norm(H, 2)
            residual = (column_norms(COMM, residuals) / column_norms(COMM, B)).max()
            rows.append({"frequency": frequency, "estimate": estimate, "error": error, "residual": residual})
    return {"true_errors": rows}


def greedy(folder: str) -> Result:
    system, checks = load(folder, "model"), oracles(folder)
    tol = load(folder, "rom.npz").tolerance
    worst, W, frequency, setting = np.inf, None, checks[0].grid[-1] / 2, checks[0].setting
    with system.solver() as solver, recording() as ledger:
        while worst > tol and ledger.counts["factorizations"] < 120:
            solver.use(setting)
            solver.move_to(2j * np.pi * frequency)
            if W is None:
                W = TallBasis(system.layout, is_real=True, scale=solver.scale)
                projection = Projection(system, W, W)
            W.absorb(solver.solve(system.B.constant().block()))
            # With many settings every third point is enough to find the next sample, until those pass.
            model, some = projection.model(W.size), slice(W.size % 3, None, 3)
            for points in (some, slice(None))[len(checks) == 1 :]:
                worst, frequency, setting = max(check.worst(model, points) for check in checks)
                if worst > tol:
                    break
    seconds = sum(ledger.seconds.values()) - ledger.seconds["assemble"]
    samples = int(ledger.counts["factorizations"])
    return {"seconds": seconds, "error": worst, "size": W.size, "samples": samples, "gigabytes": gigabytes()}


def linearised(folder: str, steps: str) -> Result:
    """Block Arnoldi on whole first-order vectors, at a real shift; the model is Galerkin's on their first parts."""
    system, oracle = load(folder, "model"), Oracle(folder)
    form, shift = Linearization(system), real_shift(folder)
    with system.solver() as solver, recording() as ledger:
        solver.move_to(shift)
        parts = form.solve(solver, form.B)
        cuts = np.cumsum([len(part) for part in parts])
        scale = np.concatenate([np.full(len(part), np.sqrt(COMM.allreduce((part**2).sum()))) for part in parts])
        V = TallBasis(Layout.from_local_size(COMM, cuts[-1]), is_real=True, scale=scale)
        for step in range(int(steps)):
            newest = V.absorb(np.vstack(parts)).columns * V.scale
            if step + 1 < int(steps):
                parts = form.solve(solver, form.E(np.split(newest, cuts[:-1])))
        W = TallBasis(system.layout, is_real=True, scale=solver.scale)
        for start in range(0, V.size, 16):
            W.absorb(V.columns(start, start + 16)[: cuts[0]])
        model = Projection(system, W, W).model(W.size)
        seconds = ledger.timings()["total"] - ledger.seconds["assemble"]
    figures = {"size": W.size, "gigabytes": gigabytes(), "basis_bytes": COMM.allreduce(V.local_bytes)}
    return {"seconds": seconds, "error": oracle.errors(model).max()} | figures


def modal(folder: str) -> Result:
    """Twice the band's undamped modes by SLEPc and the static deflections, with the damping projected in full."""
    from slepc4py import SLEPc

    system, oracle = load(folder, "model"), Oracle(folder)
    count = 2 * len(features_of(oracle.model, oracle.model.band).peaks())
    K, M = (system.P.by_power()[k]._parts[1] for k in (0, 2))
    for matrix in (K, M):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver = SLEPc.EPS().create()
    solver.setOperators(K, M)
    options = {"eps_gen_hermitian": "true", "eps_nev": count, "eps_target": 0, "st_type": "sinvert"}
    options |= {"st_ksp_type": "preonly", "st_pc_type": "cholesky", "st_pc_factor_mat_solver_type": "mumps"}
    started = time.perf_counter()
    with petsc_options("", options | {"st_mat_mumps_icntl_15": -3}):
        solver.setFromOptions()
        solver.solve()
    vector, force = K.createVecs()
    columns = []
    for k in range(count):
        solver.getEigenvector(k, vector)
        columns.append(vector.getArray().copy())
    for column in system.B.constant().block().T:
        force.setArray(column)
        solver.getST().getKSP().solve(force, vector)
        columns.append(vector.getArray().copy())
    W = TallBasis(system.layout, is_real=True)
    W.absorb(np.column_stack(columns))
    model = Projection(system, W, W).model(W.size)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "error": oracle.errors(model).max(), "size": W.size, "gigabytes": gigabytes()}


def toar(folder: str) -> Result:
    """Seconds for each of 100 vectors of SLEPc's TOAR, without its factorisation."""
    from slepc4py import SLEPc

    system = load(folder, "plain.mat")
    matrices = [system.P.by_power()[k]._parts[1] for k in range(system.order + 1)]
    options = {"pep_type": "toar", "st_type": "sinvert", "pep_ncv": 100, "pep_nev": 50, "pep_max_it": 1}
    options |= {"st_pc_factor_mat_solver_type": "mumps", "st_ksp_type": "preonly", "pep_scale": "scalar"}
    options |= {"st_pc_type": "cholesky" if system.order == 2 else "lu"}
    if system.order == 1:
        matrices.append(PETSc.Mat().createAIJ(matrices[0].getSizes(), nnz=0))
        matrices[-1].assemble()
        options["pep_scale"] = "none"
    solver = SLEPc.PEP().create()
    solver.setOperators(matrices)
    solver.setTarget(real_shift(folder))
    solver.setWhichEigenpairs(SLEPc.PEP.Which.TARGET_MAGNITUDE)
    with petsc_options("", options):
        solver.setFromOptions()
        solver.setUp()
    started = time.perf_counter()
    solver.solve()
    return {"per_vector": (time.perf_counter() - started) / 100}


def orthogonalise(rows: str, columns: str) -> Result:
    """Blocks of 4, against the time that the bandwidth of a matrix-vector product allows for four passes each."""
    layout = Layout.even(COMM, int(rows))
    W, seconds, passes = TallBasis(layout, is_real=True), 0.0, 0
    while W.size < int(columns):
        # Most of a Krylov block lies in the span of the newest columns.
        block = layout.random(4, seed=W.size) + (30 * W.columns(W.size - 4, W.size) * layout.size**0.5 if W.size else 0)
        passes += 4 * W.local_bytes
        COMM.Barrier()
        started = time.perf_counter()
        W.absorb(block)
        seconds += time.perf_counter() - started
    streams = []
    for _ in range(5):
        COMM.Barrier()
        started = time.perf_counter()
        W._QT @ block[:, 0]
        streams.append(time.perf_counter() - started)
    bandwidth = W.local_bytes / np.median(streams)
    return {"seconds": seconds, "bandwidth": COMM.size * bandwidth, "of_limit": passes / bandwidth / seconds}


def basis_memory(order: str, rows: str, columns: str) -> Result:
    """How much the peak of resident memory rises with each column, over 8 n0 bytes."""
    size, rng = int(rows), np.random.default_rng(0)
    P = [sp.diags([rng.uniform(-1, 1, size - 1), rng.uniform(1, 4, size)], [1, 0]) for _ in range(int(order) + 1)]
    system = parkrylov.higher_order(P, B=rng.standard_normal((size, 4)))
    parkrylov.reduce(system, shifts=0.8, size=16)
    before = gigabytes()
    parkrylov.reduce(system, shifts=0.8, size=16 + int(columns))
    return {"ratio": 1e9 * (gigabytes() - before) / (8 * size * int(columns))}


def counts(size: str) -> Result:
    system = parkrylov.example("structure", int(size))
    report = parkrylov.reduce(system, shifts=9425, size=64).report
    rows = unwrap(system).P.by_power()[0].rows()
    halo = np.unique(
        rows.local.indices[(rows.local.indices < system.rows.start) | (rows.local.indices >= system.rows.stop)]
    )
    steps = report["counts"]["block steps"]
    return {
        "unknowns": system.size,
        "collectives_per_step": report["counts"]["reductions"] / steps,
        "basis_bytes": report["basis_bytes"],
        "bytes_read_on_rank_0": report["counts"]["basis bytes read"],
        "largest_halo": COMM.allreduce(len(halo), MPI.MAX),
    }


def shuffle(folder: str) -> Result:
    """Renumber the model's nodes at random."""
    system = load(folder, "model")
    order = (3 * np.random.default_rng(0).permutation(system.size // 3)[:, None] + np.arange(3)).ravel()
    P = [system.P.by_power()[k].rows().gather()[order][:, order] for k in range(3)]
    parkrylov.save(parkrylov.higher_order(P, B=system.B.constant().gather()[order]), Path(folder, "model"))
    return {}


def read(path: str) -> Result:
    before = peak_bytes()
    COMM.Barrier()
    started = time.perf_counter()
    parkrylov.load(matrices={"P0": path, "P1": "I"})
    seconds = COMM.allreduce(time.perf_counter() - started, MPI.MAX)
    return {"seconds": seconds, "largest_rank_gigabytes": COMM.allreduce(peak_bytes() - before, MPI.MAX) / 1e9}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*sys.argv[2:])
    if COMM.rank == 0:
        print(json.dumps(result))
