"""A reduced model as .npz or .mat: dense matrices under their usual names, and what is known of it.

Version 2 adds what a netlist's model or a network has: H and S at 0 Hz, and the keys `circuit` and `z0` of the
description. Version 3 adds parameters, a scattering H, and further terms: the JSON list `terms` gives each one's
sum and formula, and the matrices are term0, term1 and so on. The JSON list `tables` names table0, table1 and so on,
whose columns are frequency, real part and imaginary part. A model is written in the lowest version that holds it.

In any version, `exempt_entries` is there only if each entry keeps the tolerance. A reader may ignore it, and
likewise the description's kinds and units of ports, and the `modal_damping` that the matrices include.
"""

import json
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.arrays import write_arrays
from parkrylov.formats.matrices.file_matrix import Contents, FileMatrix
from parkrylov.storage.manifest import OF_STRUCTURES, description_from
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.declared import declared_factor, formula_of
from parkrylov.systems.factors.table import Table
from parkrylov.systems.network import NetworkResponse
from parkrylov.systems.small.model import Term

FORMAT_VERSION = 3
SUFFIXES = (".npz", ".mat")
_FIRST_VERSION_WITH = {"circuit": 2, "z0": 2, "parameters": 3}
_OPTIONAL = (*OF_STRUCTURES, "modal_damping", "rigid_below")


def write_reduced(path: Path, model: DenseModel) -> None:
    def known(value: Any) -> Any:
        return np.nan if value is None else value

    description, version = asdict(model.description), _version(model)
    description = {key: value for key, value in description.items() if _FIRST_VERSION_WITH.get(key, 1) <= version}
    description = {key: value for key, value in description.items() if value or key not in _OPTIONAL}
    facts = {
        "format_version": version,
        "method": model.method,
        "shifts": np.array(model.shifts, complex),
        "band": np.array(model.band or (np.nan, np.nan)),
        "tolerance": known(model.tolerance),
        "error_estimate": known(model.error_estimate),
        "converged": known(model.converged),
        "input_names": np.array(model.input_names),
        "output_names": np.array(model.output_names),
        "doubtful": np.reshape(model.doubtful, (-1, 2)),
        "description": json.dumps(description),
    }
    if model.initial_state is not None:
        facts["initial_state"] = model.initial_state
    if model.at_dc is not None:
        facts |= {"dc_H": known(model.at_dc.H), "dc_S": known(model.at_dc.S)}
    if model.exempt_entries is not None:
        facts["exempt_entries"] = json.dumps(model.exempt_entries)
    write_arrays(path, model.matrices() | facts | (_terms_and_tables(model) if version >= 3 else {}))


def _version(model: DenseModel) -> int:
    if model.factors or model.description.immittance == "scattering":
        return 3
    return max([1, *(version for key, version in _FIRST_VERSION_WITH.items() if getattr(model.description, key))])


def _terms_and_tables(model: DenseModel) -> dict[str, Any]:
    tables = list(dict.fromkeys(table for factor in model.factors for table in factor.tables))
    return {
        "terms": json.dumps([{"to": term.to, "factor": formula_of(term.factor).text} for term in model.further_terms]),
        "tables": json.dumps([table.name for table in tables]),
        "doubtful_settings": json.dumps([dict(setting) for setting in model.doubtful_settings]),
    } | {f"table{k}": table.columns for k, table in enumerate(tables)}


def is_reduced(contents: Contents) -> bool:
    return {"format_version", "method", "description"} <= contents.keys()


def read_reduced(place: str, contents: Contents) -> DenseModel:
    """Collective."""
    arrays = {
        name: value.read().gather().toarray() for name, value in contents.items() if isinstance(value, FileMatrix)
    }
    try:
        if arrays["format_version"].item() > FORMAT_VERSION:
            raise InputError(f"{place}: a later parkrylov wrote this model; upgrade to read it")
        P = {int(name[1:].replace("m", "-")): arrays[name] for name in arrays if re.fullmatch(r"P(\d+|m1)", name)}
        L = {int(name[1:]): arrays[name] for name in arrays if re.fullmatch(r"L\d+", name)}
        band, tolerance, estimate, converged = (
            None if np.isnan(arrays[name]).any() else arrays[name].ravel().tolist()
            for name in ("band", "tolerance", "error_estimate", "converged")
        )
        model = DenseModel.polynomial(
            dict(sorted(P.items())),
            arrays["B"],
            dict(sorted(L.items())),
            arrays["D"],
            method=str(contents["method"]),
            shifts=tuple(map(complex, arrays["shifts"].ravel())),
            band=band and (band[0], band[1]),
            tolerance=tolerance and tolerance[0],
            error_estimate=estimate and estimate[0],
            converged=converged and bool(converged[0]),
            initial_state=arrays.get("initial_state"),
            description=description_from(json.loads(str(contents["description"])), place),
            doubtful=tuple(map(tuple, arrays["doubtful"].reshape(-1, 2).tolist())),
            at_dc=_at_dc(arrays),
            exempt_entries=_entries(str(contents["exempt_entries"])) if "exempt_entries" in contents else None,
        )
        return (_with_terms(model, contents, arrays) if arrays["format_version"].item() >= 3 else model).checked()
    except (KeyError, IndexError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError) and str(error).startswith(place):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{place}: this reduced model is damaged: {cause}") from None


def _with_terms(model: DenseModel, contents: Contents, arrays: dict[str, np.ndarray]) -> DenseModel:
    stated, names, settings = (json.loads(str(contents[key])) for key in ("terms", "tables", "doubtful_settings"))
    box, tables = model.description.box, {}
    for k, name in enumerate(names):
        hertz, real, imaginary = arrays[f"table{k}"].T
        tables[name] = Table.of(name, (hertz, real + 1j * imaginary))
    if any(term["to"] not in ("P", "B", "L") for term in stated):
        raise ValueError("a term belongs to none of P, B and L")
    terms = [
        Term(own["to"], declared_factor(own["factor"], box, tables), arrays[f"term{k}"]) for k, own in enumerate(stated)
    ]
    return replace(model, doubtful_settings=tuple(map(box.checked, settings))).with_terms(terms)


def _entries(text: str) -> tuple[tuple[int, int], ...]:
    return tuple((int(row), int(column)) for row, column in json.loads(text))


def _at_dc(arrays: dict[str, np.ndarray]) -> NetworkResponse | None:
    if "dc_H" not in arrays:
        return None
    H, S = (
        None if np.isnan(arrays[name]).any() else arrays[name].reshape(arrays["D"].shape) for name in ("dc_H", "dc_S")
    )
    return NetworkResponse(H, S)
