"""Show how a model was understood, and what factoring it will take.

parkrylov info plate
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from parkrylov.cli.parser import add_model, add_setting
from parkrylov.errors import SolverError
from parkrylov.phrases import about, listing

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_setting(parser, "the others stay free")


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.parallel.collectives import on_root
    from parkrylov.systems.dense import DenseModel
    from parkrylov.systems.full import summary

    loaded = job.read()
    model = job.pinned(loaded.model)
    if isinstance(model, DenseModel):
        lines = [on_root(job.comm, lambda: describe_reduced(model))]
    else:
        lines = [f"model: {summary(model)}", *_matrix_lines(model, loaded.roles), _factor_line(model)]
        lines += _parameter_lines(model)
    for side, names in (("inputs", model.input_names), ("outputs", model.output_names)):
        lines.append(f"{side}: {listing(names, 30) or 'none'}")
    if model.description.immittance:
        lines.append(
            "H is S" if model.description.immittance == "scattering" else f"H is an {model.description.immittance}"
        )
    job.console.result("\n".join([*lines, *(f"note: {note}" for note in model.description.notes)]))


def describe_reduced(model: Any) -> str:
    from parkrylov.analysis.properties import verdicts
    from parkrylov.systems.frequencies import hertz_text
    from parkrylov.systems.full import summary
    from parkrylov.systems.shifted_solver import shift_text

    lines = [f"reduced: {summary(model)}; {verdicts(model)}"]
    lines.append(f"method: {model.method} at {listing([shift_text(shift) for shift in model.shifts], 6)} rad/s")
    if model.band:
        verdict = f"{'within' if model.converged else 'NOT within'} the tolerance of {model.tolerance:g}"
        lines.append(f"error: {about(model.error_estimate)} from {' to '.join(map(hertz_text, model.band))}, {verdict}")
    lines += _parameter_lines(model)
    if model.exempt_entries is not None:
        lines.append("entries: the tolerance is on each by itself")
    if model.exempt_entries:
        names = [model.entry_name(*entry) for entry in model.exempt_entries]
        lines.append(f"exempt, as zero but for rounding: {listing(names, 30)}")
    if model.description.z0:
        quantities = "H, and on S" if model.description.has_response else "S"
        lines.append(f"network: the tolerance is on {quantities} at {model.description.z0:g} ohms")
    if model.at_dc:
        lines.append("exact at 0 Hz")
    return "\n".join(lines)


def _parameter_lines(model: Any) -> list[str]:
    return [f"parameter: {parameter}" for parameter in model.description.parameters]


def _symmetry(matrix: Any) -> str:
    if matrix.shape[0] != matrix.shape[1] or not matrix.layout.matches(matrix.column_layout):
        return ""
    return "symmetric" if matrix.is_symmetric else "hermitian" if matrix.is_hermitian else "unsymmetric"


def _matrix_lines(system: Any, roles: dict[str, Any]) -> list[str]:
    from parkrylov.systems.factors.folding import factors_in
    from parkrylov.systems.terms import power_name

    origins = {role: f"{found.place} ({found.format})" for role, found in roles.items()}
    if "A" in origins:
        origins["P0"] = f"minus {origins.pop('A')}"

    def line(role: str, shape: tuple[int, int], entries: int, is_real: bool, symmetry: str = "") -> str:
        size, kind = f"{shape[0]} x {shape[1]}", "real" if is_real else "complex"
        return f"  {role:4}{size:>22}{entries:>14,} entries  {kind:8}{symmetry:12}{origins.pop(role, '')}".rstrip()

    matrices = {power_name("P", k): term for k, term in sorted(system.P.powers().items())}
    if hasattr(matrices.get("Pm1"), "G"):
        factors = matrices.pop("Pm1")
        matrices |= {"F1": factors.F1, "G": factors.G} | ({} if factors.F2 is factors.F1 else {"F2": factors.F2})
    lines = [line(role, A.shape, A.stored_entries, A.is_real, _symmetry(A)) for role, A in matrices.items()]
    lines += [line("B", B.shape, B.count_nonzero(), B.is_real) for B in system.B.powers().values()]
    lines += [line(f"L{j}", LH.shape[::-1], LH.count_nonzero(), LH.is_real) for j, LH in system.LH.powers().items()]
    for f, A in ((f, system.P[f]) for f in factors_in(system.P)):
        lines.append(f"{line('P', A.shape, A.stored_entries, A.is_real, _symmetry(A))}  times {f}")
    for letter, terms, step in (("B", system.B, 1), ("L", system.LH, -1)):
        for f, A in ((f, terms[f]) for f in factors_in(terms)):
            lines.append(f"{line(letter, A.shape[::step], A.count_nonzero(), A.is_real)}  times {f}")
    for role, origin in origins.items():
        if ":" in role:
            lines.append(f"  term {int(role[2:]) + 1} of {role[0]}: {origin}")
        else:
            lines.append(f"  {role}: {origin}, which is zero" if role[0] == "P" else f"  {role}: {origin}")
    return lines


def _factor_line(system: Any) -> str:
    try:
        with system.solver() as solver:
            nodes = solver.predicted_needs(system.typical_rate() / 30)
    except SolverError as error:
        return f"factor: its memory cannot be predicted, as {error}"
    if nodes is None:
        return "factor: only MUMPS can predict its memory"
    needed, free = sum(node.needed for node in nodes), sum(node.free for node in nodes)
    line = f"factor: about {needed / 1e9:.3g} GB at a real shift, of {free / 1e9:.3g} GB that are free"
    if len(nodes) > 1:
        fullest = max(nodes, key=lambda node: node.needed - node.free)
        line += f"; {fullest.needed / 1e9:.3g} of {fullest.free / 1e9:.3g} GB on {fullest.name}"
    return line
