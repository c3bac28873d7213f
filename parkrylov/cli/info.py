"""Show how a model was understood, and what factoring it will take.

parkrylov info plate
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from parkrylov.cli.parser import add_model

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.parallel.collectives import on_root
    from parkrylov.systems.reduced import ReducedModel
    from parkrylov.systems.system import summary

    loaded = job.read()
    model = loaded.model
    if isinstance(model, ReducedModel):
        lines = [on_root(job.comm, lambda: describe_reduced(model))]
    else:
        lines = [f"model: {summary(model)}", *_matrix_lines(model, loaded.roles), _factor_line(model)]
    for side, names in (("inputs", model.input_names), ("outputs", model.output_names)):
        lines.append(f"{side}: {', '.join(names[:30]) or 'none'}{' ...' * (len(names) > 30)}")
    lines += [f"H is an {model._description.immittance}"] if model._description.immittance else []
    job.console.result("\n".join([*lines, *(f"note: {note}" for note in model._description.notes)]))


def describe_reduced(model: Any) -> str:
    from parkrylov.analysis.properties import properties
    from parkrylov.systems.frequencies import hertz_text
    from parkrylov.systems.shifted import shift_text
    from parkrylov.systems.system import summary

    lines = [f"reduced: {summary(model)}; {properties(model)}"]
    lines.append(f"method: {model.method} at {', '.join(map(shift_text, model.shifts))} rad/s")
    if model.band:
        verdict = f"{'within' if model.converged else 'NOT within'} the tolerance of {model.tolerance:g}"
        lines.append(
            f"error: about {model.error_estimate:.1e} from {' to '.join(map(hertz_text, model.band))}, {verdict}"
        )
    return "\n".join(lines)


def _matrix_lines(system: Any, roles: dict[str, Any]) -> list[str]:
    matrices = {f"P{k}".replace("-", "m"): term for k, term in sorted(system._P.items())}
    if hasattr(matrices.get("Pm1"), "G"):
        factors = matrices.pop("Pm1")
        matrices |= {"F1": factors.F1, "G": factors.G} | ({} if factors.F2 is factors.F1 else {"F2": factors.F2})
    facts = {}
    for role, matrix in matrices.items():
        symmetry = (
            ""
            if role[0] == "F"
            else "symmetric"
            if matrix.is_symmetric
            else "hermitian"
            if matrix.is_hermitian
            else "unsymmetric"
        )
        facts[role] = matrix.shape, matrix.stored_entries, matrix.is_real, symmetry
    for role, rows in {"B": system._B, **{f"L{j}": LH for j, LH in system._LH.items()}}.items():
        facts[role] = rows.shape[:: 1 if role == "B" else -1], rows.count_nonzero(), rows.is_real, ""
    origins = {
        "P0" if role == "A" else role: f"{'minus ' * (role == 'A')}{found.place} ({found.format})"
        for role, found in roles.items()
    }
    lines = [
        f"  {role:4}{f'{shape[0]} x {shape[1]}':>22}{entries:>14,} entries  {'real' if is_real else 'complex':8}{symmetry:12}{origins.get(role, '')}".rstrip()
        for role, (shape, entries, is_real, symmetry) in facts.items()
    ]
    return lines + [
        f"  {role}: {origin}{', which is zero' * (role[0] in 'PL')}"
        for role, origin in origins.items()
        if role not in facts
    ]


def _factor_line(system: Any) -> str:
    from parkrylov.parallel.memory import available_bytes

    with system._solver() as solver:
        needed = solver.predicted_bytes(system._typical_rate() / 30)
    if needed is None:
        return "factor: only MUMPS can predict its memory"
    return f"factor: about {needed / 1e9:.3g} GB at a real shift, of {available_bytes(system.comm) / 1e9:.3g} GB that are free"
