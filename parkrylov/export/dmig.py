"""A second-order reduced model as Nastran's DMIG entries."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parkrylov.errors import InputError
from parkrylov.export.tables import one_line
from parkrylov.parallel.files import atomic
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.folding import powers_of
from parkrylov.systems.factors.laurent import by_exponent
from parkrylov.systems.terms import power_name

_SYMMETRIC, _SQUARE, _RECTANGULAR = 6, 1, 9  # DMIG's forms


def holds_as_it_is(model: DenseModel) -> bool:
    """Whether only the ports have factors, and those are sums of powers of s."""
    return model.order == 2 and model.P.is_polynomial and all(map(powers_of, model.factors))


def write_dmig(path: Path, model: DenseModel, first_point: int) -> None:
    """KAAX, BAAX and MAAX on scalar points, with B as PAX, and the transposed output matrices as CPAX and CVAX.

    Ports with other powers of s are named by those instead: IN0, IN2, INM1 for 1 / s, OUT2 and so on.
    """
    if model.order != 2 or model.D.any():
        raise InputError("DMIG holds a second-order model without feedthrough, and this is none")
    P, B, L = model.P.by_power(), by_exponent(model.B), by_exponent(model.L)
    if model.factors:
        inputs, outputs = ({power_name(side, k).upper(): k for k in own} for side, own in (("IN", B), ("OUT", L)))
    else:
        inputs, outputs = {"PAX": 0}, {("CPAX", "CVAX")[j]: j for j in L}
    last = first_point + model.size - 1
    if not 0 < first_point <= last < 10**8:
        raise InputError("scalar points are numbered from 1 to 99999999")
    lines = ["$ A reduced model written by parkrylov.", *_selection(P)]
    lines += ["$ INk and OUTk are multiplied by s**k, and INMk by s**-k."] if model.factors else []
    names_in, names_out = ("INk", "OUTk") if model.factors else ("PAX", "CPAX, CVAX")
    lines += [f"$ column {k} of {names_in}: {one_line(name)}"[:72] for k, name in enumerate(model.input_names, 1)]
    lines += [f"$ column {k} of {names_out}: {one_line(name)}"[:72] for k, name in enumerate(model.output_names, 1)]
    lines.append(f"SPOINT  {first_point:8d}" + (f"    THRU{last:8d}" if last > first_point else ""))
    for name, k in (("KAAX", 0), ("BAAX", 1), ("MAAX", 2)):
        form = _SYMMETRIC if np.array_equal(P[k], P[k].T) else _SQUARE
        lines += _dmig(name, P[k], form, first_point)
    for name, tall in (
        {name: B[k] for name, k in inputs.items()} | {name: L[k].T for name, k in outputs.items()}
    ).items():
        lines += _dmig(name, tall, _RECTANGULAR, first_point)
    with atomic(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")


def _selection(P: dict[int, np.ndarray]) -> list[str]:
    """Return the advice for the case control. K2GG and its like take only real symmetric matrices."""
    is_plain = {k: np.isrealobj(matrix) and np.array_equal(matrix, matrix.T) for k, matrix in P.items()}
    K, B, M = (f"{letter}2{'GG' if is_plain[k] else 'PP'}={letter}AAX" for k, letter in enumerate("KBM"))
    lines = [f"$ Select it with {K}, {B} and {M}."]
    if not all(is_plain.values()):
        lines.append("$ Those of 2PP are unsymmetric or complex. Normal modes leave them out.")
    return lines


def _dmig(name: str, matrix: np.ndarray, form: int, first_point: int) -> Iterator[str]:
    is_complex = np.iscomplexobj(matrix)
    columns = f"{matrix.shape[1]:24d}" if form == _RECTANGULAR else ""
    yield f"DMIG    {name:8}{0:8d}{form:8d}{4 if is_complex else 2:8d}{0:8d}{columns}"
    for j, column in enumerate(matrix.T):
        yield f"DMIG*   {name:16}{j + (1 if form == _RECTANGULAR else first_point):16d}{0:16d}"
        for i in range(j if form == _SYMMETRIC else 0, len(column)):
            imaginary = _field(column[i].imag) if is_complex else ""
            yield f"*       {first_point + i:16d}{0:16d}{_field(column[i].real)}{imaginary}"


def _field(value: float) -> str:
    """As many digits as 16 columns hold."""
    for digits in range(12, 0, -1):
        mantissa, exponent = f"{value:.{digits}e}".split("e")
        if len(text := f"{mantissa}D{int(exponent)}") <= 16:
            break
    return text.rjust(16)
